"""The step that joins by id, and so sees all records. Its name is part of the stored format."""

import functools
import logging
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._join import Join
from ocp_stream.engine._settings import Settings
from ocp_stream.records._batch import Batch

_log = logging.getLogger("ocp_stream")
JOIN_STEP, JOIN_KEY = "ids", ""


class EarlyOutcomes(NamedTuple):
    """How many wait in the join, which no shard can count."""

    waiting: int


def join_by_id(batches: Stream[Any], settings: Settings, stores: bool) -> Stream[Any]:
    """The items of a source that reads no ids pass by."""
    ways = op.branch("has_ids", batches, _has_ids)
    keyed = op.key_on("all_ids", ways.trues, lambda _: JOIN_KEY)
    joined = op.stateful_batch(JOIN_STEP, keyed, functools.partial(_JoinLogic, settings, stores))
    return op.merge("joined", op.key_rm("with_roles", joined), ways.falses)


def _has_ids(item: Any) -> bool:
    return item.ids is not None if isinstance(item, Batch) else getattr(item, "has_ids", False)


class _JoinLogic(StatefulBatchLogic[Any, Any, Any]):
    def __init__(self, settings: Settings, stores: bool, resumed: Any) -> None:
        self._join = Join(settings, resumed and decode_snapshot(resumed))
        self._stores, self._told = stores, 0

    def on_batch(self, values: list[Any]) -> tuple[list[Any], bool]:
        join, items, lacked_age = self._join, [], self._join.lacked_age
        for item in values:
            items.append(join(item) if isinstance(item, Batch) else item)
            if len(join.outcomes) != self._told:
                self._told = len(join.outcomes)
                items.insert(-1, EarlyOutcomes(len(join.outcomes)))
        if join.lacked_age and not lacked_age:
            _log.warning("--max-age has no effect on records with an id that have no ts")
        return items, self.RETAIN

    def snapshot(self) -> Any:
        return encode_snapshot(self._join.stored()) if self._stores else None
