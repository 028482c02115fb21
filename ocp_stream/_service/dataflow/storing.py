"""The step that completes each process's snapshot, and acts once that has been stored."""

from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.polling import NewEpoch
from ocp_stream._bytewax.steps import STORE_STEP
from ocp_stream._kafka.client import Outgoing
from ocp_stream._service.dataflow.steps import Processes
from ocp_stream._service.parts import Store
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._results import Result


def add_store(
    source: Stream[Any],
    results: Stream[Result],
    messages: list[Stream[Outgoing]],
    store: Store,
    processes: Processes,
) -> None:
    epochs = op.filter("epochs", source, lambda item: type(item) is NewEpoch)
    # Being downstream of the shards, it takes its snapshot after they have written their files.
    after_shards: Stream[Outgoing] = op.flat_map_batch("after_shards", results, lambda _: ())
    outgoing = op.merge("outgoing", after_shards, *messages)
    own = processes.to_own("own_outgoing", outgoing)
    items = op.merge("to_store", processes.to_all("stored", epochs), own)
    op.stateful_batch(STORE_STEP, items, lambda _: _StoreLogic(store, processes))


class _StoreLogic(StatefulBatchLogic[Any, None, Any]):
    def __init__(self, store: Store, processes: Processes) -> None:
        self._store, self._processes = store, processes

    def on_batch(self, values: list[Any]) -> tuple[list[None], bool]:
        with self._processes.guard():
            for item in map(self._processes.received, values):
                if isinstance(item, NewEpoch):
                    self._store.stored()
                elif self._store.outbox:
                    self._store.outbox.add(item)
        return [], self.RETAIN

    def snapshot(self) -> Any:
        outbox = self._store.outbox
        with self._processes.guard():
            history = outbox and outbox.seal()
            self._store.files.seal()
        return history and encode_snapshot(history.stored(self._processes.own))
