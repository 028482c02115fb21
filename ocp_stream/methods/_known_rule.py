"""Where features and groups lie in a state and in an issued interval, and which kernels use them.

state   ... the rule's state | features | groups ...
issued  ... what the rule noted | ADJUSTMENT | `Known.encoded` | what those two noted ...
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ocp_stream._jit import Floats, address_of
from ocp_stream._structs import as_floats, extended, new_struct
from ocp_stream.methods import _features, _groups
from ocp_stream.methods._interface import ADJUSTMENT, KNOWN
from ocp_stream.methods._known import MOST_GROUPS, NAME_SIZE, Known

Fields = list[tuple[str, np.dtype]]


class KnownRule(NamedTuple):
    known: Known
    alphas: Sequence[float]

    @property
    def state(self) -> Fields:
        columns, groups = len(self.known.columns), len(self.known.groups)
        fields = {}
        if columns:
            fields["features"] = extended(
                _features.ERRORS, ("columns", _features.COLUMN, (columns,))
            )
        if groups:
            debts = ("debts", "f8", (len(self.alphas), groups, MOST_GROUPS))
            fields["groups"] = extended(_groups.SEEN, ("columns", _groups.GROUPS, (groups,)), debts)
        return [*fields.items()]

    @property
    def issued(self) -> Fields:
        columns, groups = len(self.known.columns), len(self.known.groups)
        parts = [("codes", "f8", (columns,)), ("names", "u8", (NAME_SIZE * groups,))]
        parts += [("noted", _features.NOTED, (columns,)), ("counts", "f8", (groups,))]  # type: ignore[list-item]
        filled = (part for part in parts if part[2][0])
        return [("known", extended(ADJUSTMENT, *filled))] if columns else []

    def compiled(self, state: np.dtype, issued: np.dtype, sides: int) -> dict[str, Any]:
        """Its fields of a `CompiledSpec`."""
        fields: dict[str, Any] = {"known_at": 0, "admit": 0, "known": np.zeros(0)}
        if self.known.columns:
            fields["known_at"] = _place(issued, "known") + _place(issued["known"], "codes")
            fields["known"] = self._params(state, issued, sides)
        if self.known.groups:
            fields["admit"] = address_of(_groups.admit, numba.int64, *(numba.float64[::1],) * 3)
        return fields

    def _params(self, state: np.dtype, issued: np.dtype, sides: int) -> Floats:
        """A `KNOWN` and then the alphas. It compiles the kernels."""
        floats, issued_at = numba.float64[::1], _place(issued, "known")
        arrays = (floats,) * 3
        made = new_struct(
            KNOWN,
            adjust=address_of(_features.adjust, numba.void, *arrays),
            learn_features=address_of(_features.learn, numba.void, *arrays, numba.float64),
            columns=len(self.known.columns),
            groups=len(self.known.groups),
            levels=len(self.alphas),
            sides=sides,
            features_at=_place(state, "features"),
            issued_at=issued_at,
            noted_at=issued_at + _place(issued["known"], "noted"),
        )
        if self.known.groups:
            made["widen"] = address_of(_groups.widen, numba.void, *arrays)
            made["learn_groups"] = address_of(_groups.learn, numba.void, *arrays, numba.float64)
            made["groups_at"] = _place(state, "groups")
            made["counts_at"] = issued_at + _place(issued["known"], "counts")
        return np.append(as_floats(made), self.alphas)


def _place(struct: np.dtype, name: str) -> int:
    """In floats."""
    fields: Any = struct.fields
    return fields[name][1] // 8
