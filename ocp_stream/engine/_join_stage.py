"""The first stage of the pipeline, for records that have ids. It sees all of them."""

import logging

from ocp_stream.engine._encoding import Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._join import Join
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._shard import EarlyOutcomes, Forget
from ocp_stream.records._batch import Batch, Status

_log = logging.getLogger("ocp_stream")


class JoinStage:
    def __init__(self, settings: Settings, stored: Encoded | None) -> None:
        self._join = Join(settings, stored and decode_snapshot(stored))
        self._told = 0

    def take(self, item: Batch | Status | Forget) -> list[Batch | Status | EarlyOutcomes | Forget]:
        """Pass an item on, joined, after the count of waiting outcomes if that has changed."""
        join, lacked_age = self._join, self._join.lacked_age
        if isinstance(item, Forget):
            join.forget(item.key)
        joined = join(item) if isinstance(item, Batch) else item
        if join.lacked_age and not lacked_age:
            _log.warning("--max-age has no effect on records with an id that have no ts")
        told, self._told = self._told, len(join.outcomes)
        return [joined] if told == self._told else [EarlyOutcomes(self._told), joined]

    def snapshot(self) -> Encoded:
        return encode_snapshot(self._join.stored())
