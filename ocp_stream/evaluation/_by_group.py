"""The coverage of each group, over all series."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ocp_stream._jit import Array
from ocp_stream.methods._known import group_label, group_order

# Each series has few groups, but those of a million series may all differ.
MOST_COUNTED = 1000


@dataclasses.dataclass
class GroupCoverage:
    #: For each column and name, the outcomes and how many of them were covered.
    counts: dict[tuple[str, str], list[int]] = dataclasses.field(default_factory=dict)
    is_cut: bool = False

    @classmethod
    def of(cls, columns: Sequence[str], names: Array, covered: Array) -> "GroupCoverage":
        """`names` has a row for each outcome, with the bytes of its group in each column."""
        found = cls()
        for column, own in zip(columns, names.T, strict=True):
            distinct, places = np.unique(own, return_inverse=True)
            sums = np.bincount(places).tolist(), np.bincount(places, covered).tolist()
            for name, outcomes, hits in zip(distinct.tolist(), *sums, strict=True):
                found.add(column, name.decode(), outcomes, int(hits))
        return found

    def add(self, column: str, name: str, outcomes: int, covered: int) -> None:
        if len(self.counts) == MOST_COUNTED and (column, name) not in self.counts:
            self.is_cut = True
            return
        own = self.counts.setdefault((column, name), [0, 0])
        own[:] = own[0] + outcomes, own[1] + covered

    def update(self, other: "GroupCoverage") -> None:
        self.is_cut |= other.is_cut
        for group, counts in other.counts.items():
            self.add(*group, *counts)

    def rows(self) -> list[tuple[str, int, float]]:
        """The label, the outcomes and the coverage of each group, in order."""
        order = sorted(self.counts, key=lambda group: (group[0], group_order(group[1])))
        counts = map(self.counts.__getitem__, order)
        return [
            (group_label(*group), outcomes, covered / outcomes)
            for group, (outcomes, covered) in zip(order, counts, strict=True)
        ]

    @property
    def left_out(self) -> list[str]:
        return [f"all but the first {MOST_COUNTED:,} groups"] * self.is_cut
