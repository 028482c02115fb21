"""The steps in which each process of a cluster reads its own partitions.

They are not Bytewax sources. Each of those ends its epochs by its own clock and then waits for the
others, so one that is ahead starves. These read on a timer, from the start of each epoch of the one
source until its end. All that the source tells them thus takes effect within the same snapshot.
"""

import functools
from datetime import UTC, datetime, timedelta
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.polling import NewEpoch
from ocp_stream._bytewax.steps import READ_STEP
from ocp_stream._reading.cluster_merge import Delivery, Gatherer, Round
from ocp_stream._reading.cluster_reader import ClusterReader, Report
from ocp_stream._reading.reader import LONG_AGO
from ocp_stream._service.dataflow.steps import Processes
from ocp_stream.records._batch import Batch, Status

_IDLE = timedelta(milliseconds=10)


def read_own_partitions(
    orders: Stream[Any], reader: ClusterReader, processes: Processes
) -> tuple[Stream[Batch | Status], Stream[tuple[str, Report]]]:
    """The records of each process's own series, and the readers' reports."""
    logic = functools.partial(_ReadLogic, reader, processes)
    read = op.stateful_batch(READ_STEP, processes.to_all("orders", orders), logic)
    kinds = op.branch("is_report", read, lambda item: type(item[1]) is Report)
    sent = op.map("send", kinds.falses, lambda item: (processes.keys[item[1][0]], item[1][1]))
    gatherer = Gatherer(len(processes.keys))
    gathered = op.stateful_batch("gather", sent, lambda _: _GatherLogic(gatherer))
    return op.key_rm("own_records", gathered), kinds.trues


class _ReadLogic(StatefulBatchLogic[Any, Any, Any]):
    def __init__(self, reader: ClusterReader, processes: Processes, _: None) -> None:
        self._reader, self._processes = reader, processes
        self._may_read = False
        self._reported: Report | None = None

    def on_batch(self, values: list[Any]) -> tuple[list[Any], bool]:
        reader, sent = self._reader, []
        for order in map(self._processes.received, values):
            if isinstance(order, NewEpoch):
                self._may_read = True
                reader.commit()
            elif isinstance(order, Round):
                sent += reader.merger.take_part(order)
            elif isinstance(order, Status):
                sent.append((reader.process, Delivery(reader.process, order)))
        return sent, self.RETAIN

    def on_notify(self) -> tuple[list[Any], bool]:
        if not self._may_read:
            return [], self.RETAIN
        with self._processes.guard():
            sent: list[Any] = self._reader.deliveries()
        if (report := self._reader.report()) != self._reported:
            self._reported = report
            sent.append(report)
        return sent, self.RETAIN

    def notify_at(self) -> datetime | None:
        if not self._may_read:
            return None
        has_ended = all(topic.ended for topic in self._reader.topics)
        return datetime.now(UTC) + _IDLE if has_ended else LONG_AGO

    def snapshot(self) -> Any:
        self._may_read = False
        return self._reader.snapshot()


class _GatherLogic(StatefulBatchLogic[Delivery, Batch | Status, None]):
    def __init__(self, gatherer: Gatherer) -> None:
        self._gatherer = gatherer

    def on_batch(self, values: list[Delivery]) -> tuple[list[Batch | Status], bool]:
        return [item for delivery in values for item in self._gatherer.add(delivery)], self.RETAIN

    def snapshot(self) -> None:
        """A round never spans two epochs, so nothing is held now."""
