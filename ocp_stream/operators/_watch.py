"""The watch as a Bytewax step, which gathers what all workers see. It stores nothing."""

import functools
import threading
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._diagnosis.causes import Advice
from ocp_stream._diagnosis.glimpse import Sight
from ocp_stream._diagnosis.watch import Watch
from ocp_stream.engine._results import Result


def watched(step_id: str, results: Stream[Result], advice: Advice) -> Stream[Result]:
    """The same results."""
    healthy = threading.Event()
    sights = op.flat_map_batch("sights", results, functools.partial(_sights, healthy))
    nothing: Stream[Any] = op.stateful_batch(
        "progress", sights, lambda _: _WatchLogic(Watch(advice, f"{step_id}: "), healthy)
    )
    # A dataflow ends with its outputs, and would not wait for the last word of a step beside them.
    return op.merge("watched", results, nothing)


def _sights(healthy: threading.Event, results: list[Result]) -> list[tuple[str, Sight]]:
    return [] if healthy.is_set() else [("", Sight(result)) for result in results]


class _WatchLogic(StatefulBatchLogic[Sight, None, None]):
    def __init__(self, watch: Watch, healthy: threading.Event) -> None:
        self._watch, self._healthy = watch, healthy

    def on_batch(self, values: list[Sight]) -> tuple[list[None], bool]:
        self._watch.see(values)
        if self._watch.is_healthy:
            self._healthy.set()
        return [], self.RETAIN

    def on_eof(self) -> tuple[list[None], bool]:
        self._healthy.clear()  # The same dataflow may be run again.
        if finding := self._watch.conclude():
            self._watch.tell(finding)
        return [], self.DISCARD

    def snapshot(self) -> None:
        """Each run is watched afresh."""
