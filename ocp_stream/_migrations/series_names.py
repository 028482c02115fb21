"""Gives stored series the names that today's readers give them."""

import collections
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import joined_keys
from ocp_stream.engine._segments import Segment
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._encode import as_written, from_written

_log = logging.getLogger("ocp_stream")


class Renaming:
    """`count_outcomes` is asked only about series that would get the same name."""

    def __init__(
        self,
        keys: Iterable[str],
        name_of: Callable[[str], str],
        count_outcomes: Callable[[set[str]], Mapping[str, int]],
    ) -> None:
        claims = collections.defaultdict[str, list[str]](list)
        for key in keys:
            claims[name_of(key)].append(key)
        outcomes = count_outcomes({key for keys in claims.values() if keys[1:] for key in keys})
        self._names: dict[str, str] = {}
        self._clashes: list[tuple[str, str, str]] = []
        for name, rivals in claims.items():
            winner, *others = sorted(rivals, key=lambda k: (-outcomes.get(k, 0), k != name, k))
            if winner != name:
                self._names[winner] = name
                if name in others:  # It cannot keep its name, so the two change places.
                    self._names[name] = winner
            self._clashes += [(name, winner, other) for other in others]

    def __bool__(self) -> bool:
        return bool(self._names)

    def __call__(self, key: str) -> str:
        return self._names.get(key, key)

    def log(self) -> None:
        if self._names:
            old, new = next(iter(self._names.items()))
            _log.warning(
                "%d stored series are renamed, such as %r to %r", len(self._names), old, new
            )
        for name, winner, other in self._clashes:
            _log.warning(
                "the records of the stored series %r and %r are now one series, %r. It goes on "
                "from the first, which has the most outcomes; the second is kept as %r",
                *(winner, other, name, self(other)),
            )

    def of_segment(self, segment: Segment) -> Segment:
        rows, text = segment.rows.copy(), segment.text.tobytes()
        is_series = rows["horizon"] == NO_HORIZON
        ends = np.cumsum(rows["key_size"][is_series], dtype=np.int64).tolist()
        keys = [self(text[a:b].decode()) for a, b in zip([0, *ends], ends, strict=False)]
        new_text, new_ends = joined_keys(keys)
        rows["key_size"] = np.diff(new_ends)[np.cumsum(is_series) - 1]
        message_keys = {self(key): raw for key, raw in segment.message_keys.items()}
        return segment._replace(rows=rows, text=new_text, message_keys=message_keys)

    def of_join_and_pages(self, snapshot: Snapshot) -> Snapshot:
        join, fleet = (own and decode_snapshot(own) for own in (snapshot.join, snapshot.fleet))
        if join:
            ids = [record_id for record_id, _ in join["settled"]]
            for record in (*join["forecasts"], *join["outcomes"], *ids):
                record[0] = self(record[0])
        if fleet:
            pager = from_written(fleet["pager"])
            for record in (*pager["open"], *_held_records(pager["held"])):
                if record["scope"] != "fleet":
                    record["key"] = self(record["key"])
            fleet["pager"] = as_written(pager)
        return snapshot._replace(
            join=join and encode_snapshot(join), fleet=fleet and encode_snapshot(fleet)
        )


def _held_records(held: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [alarm["record"] for raised in held for alarm in (raised, raised["cleared"]) if alarm]
