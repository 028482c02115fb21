"""The join by id as a Bytewax step."""

import functools
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.steps import JOIN_STEP, ONLY_KEY
from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._join_stage import JoinStage
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._shard import Forget
from ocp_stream.operators._host import Host
from ocp_stream.records._batch import Batch


def join_by_id(batches: Stream[Any], settings: Settings, host: Host | None) -> Stream[Any]:
    """Add the step that joins. The items of a source that reads no ids pass it by."""
    ways = op.branch("has_ids", batches, _has_ids)
    keyed = op.key_on("all_ids", ways.trues, lambda _: ONLY_KEY)
    joined = op.stateful_batch(JOIN_STEP, keyed, functools.partial(_JoinLogic, settings, host))
    return op.merge("joined", op.key_rm("with_roles", joined), ways.falses)


def _has_ids(item: Any) -> bool:
    if isinstance(item, Forget):
        return True
    return item.ids is not None if isinstance(item, Batch) else getattr(item, "has_ids", False)


class _JoinLogic(StatefulBatchLogic[Any, Any, Any]):
    def __init__(self, settings: Settings, host: Host | None, resumed: Encoded | None) -> None:
        self._stage = JoinStage(settings, host.stored.join if host else resumed)
        self._is_stored = not host or host.files is not None

    def on_batch(self, values: list[Any]) -> tuple[list[Any], bool]:
        return [joined for item in values for joined in self._stage.take(item)], self.RETAIN

    def snapshot(self) -> Any:
        return self._stage.snapshot() if self._is_stored else None
