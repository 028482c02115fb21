"""Each thing that `ocp_stream._bytewax` assumes of Bytewax. These fail if Bytewax changes."""

import contextlib
import socket
import sqlite3
import time
from datetime import timedelta
from pathlib import Path

import bytewax.operators as op
import pytest
from bytewax.dataflow import Dataflow
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from bytewax.operators import StatefulBatchLogic
from bytewax.outputs import DynamicSink, StatelessSinkPartition
from bytewax.recovery import RecoveryConfig
from bytewax.testing import TestingSink as Sink
from bytewax.testing import TestingSource as Source
from bytewax.testing import cluster_main, run_main

from ocp_stream._bytewax import database
from ocp_stream._bytewax.awaited import AwaitedSink
from ocp_stream._bytewax.panics import Panic, explain
from ocp_stream._bytewax.placement import key_for
from ocp_stream._bytewax.polling import Epochs, NewEpoch
from ocp_stream._bytewax.timers import on_the_wall

HERE = Path()


def run_stored(flow):
    run_main(flow, epoch_interval=timedelta(0), recovery_config=RecoveryConfig(HERE))


def stored(step, running=False):
    with database.opened(HERE, "it", running, flow="flow") as found:
        found.check()
        return found.snapshots(step)


def sums_of(source):
    def add(total, value):
        return ((total or 0) + value,) * 2

    flow = Dataflow("flow")
    return flow, op.stateful_map("sum", op.input("in", flow, source), add)


SUMS = "sum.stateful_flat_map.stateful.stateful_batch"


def test_the_database_gives_the_snapshots_that_bytewax_resumes_from():
    database.create(HERE)
    flow, sums = sums_of(Source([("a", 1), ("b", 5), ("a", 2), Source.EOF(), ("a", 10)]))
    op.output("out", sums, Sink(found := []))
    run_stored(flow)
    with contextlib.closing(sqlite3.connect(database.FILE)) as connection, connection:
        connection.execute(  # As a crash leaves it of an epoch that was not finished.
            "INSERT INTO snaps (step_id, state_key, snap_epoch, ser_change) SELECT step_id, 'a', "
            "(SELECT worker_frontier FROM fronts), ser_change FROM snaps WHERE state_key = 'b'"
        )
    assert stored(SUMS) == {"a": 3, "b": 5}
    run_stored(flow)
    assert found[-1] == ("a", 13)


def test_a_source_is_polled_only_once_its_last_snapshot_is_stored():
    class Counting(FixedPartitionedSource, StatefulSourcePartition, Epochs):
        next_awake, snapshot, close = Epochs.next_awake, Epochs.snapshot, Epochs.close

        def list_parts(self):
            return ["only"]

        def build_part(self, *_):
            return self

        def next_batch(self):
            items = Epochs.next_batch(self)
            if NewEpoch in map(type, items):
                sent = sum(type(item) is tuple for item in everything)
                checks.append((stored(SUMS, running=True).get("a", 0), sent))
            everything.extend(items)
            return [item for item in items if type(item) is tuple]

    database.create(HERE)
    checks, everything = [], []
    flow, sums = sums_of(Counting(Source([("a", 1)] * 20).build_part("in", "iterable", None)))
    for step in range(50):
        sums = op.map(f"far_{step}", sums, lambda item: item)
    op.output("out", sums, Sink([]))
    run_stored(flow)
    assert len(checks) > 10 and all(in_database == sent for in_database, sent in checks)


class Noting(DynamicSink):
    def __init__(self):
        self.workers = {}

    def build(self, step_id, worker_index, worker_count):
        class Part(StatelessSinkPartition):
            def write_batch(_, items):
                self.workers |= {key: worker_index for key, _ in items}

        return Part()


@pytest.mark.parametrize("workers", [2, 3])
def test_a_key_goes_to_the_worker_that_it_was_made_for(workers):
    wanted = {key_for(number, workers): number % workers for number in range(16)}
    flow, sums = sums_of(Source([(key, 1) for key in wanted]))
    op.output("out", sums, sink := Noting())
    cluster_main(flow, [], 0, worker_count_per_proc=workers)
    assert sink.workers == wanted and len(wanted) == 16


def test_an_awaited_sink_learns_its_stream_and_adds_a_stateful_step_to_it():
    class Awaited(Noting, AwaitedSink):
        pass

    flow, sums = sums_of(Source([]))
    op.output("out", sums, Awaited())
    (twin,) = [step for step in flow.substeps if step.step_name == "out_awaited"]
    assert twin.up.stream_id == sums.stream_id


def test_a_step_is_asked_for_its_timer_anew_after_each_item():
    class Waiting(StatefulBatchLogic):
        def on_batch(self, values):
            self.seconds = values[-1]
            return [], self.RETAIN

        def notify_at(self):
            return on_the_wall(time.monotonic() + self.seconds)

        def on_notify(self):
            return ["woken"], self.DISCARD

        def snapshot(self):
            pass

    flow = Dataflow("flow")
    items = [("a", 3600), ("a", -1), ("b", 3600), ("b", 3600), ("b", 3600)]
    woken = op.stateful_batch("wait", op.input("in", flow, Source(items)), lambda _: Waiting())
    op.output("out", woken, Sink(found := []))
    run_main(flow)
    assert found == [("a", "woken")]


def panic_of(run, capfd):
    flow, sums = sums_of(Source([("a", 1)]))
    op.output("out", sums, Sink([]))
    with pytest.raises(BaseException) as caught:
        run(flow)
    return explain(caught.value, capfd.readouterr().err)


def test_the_panic_of_a_database_that_cannot_be_written(capfd):
    database.create(HERE)
    with contextlib.closing(sqlite3.connect(database.FILE)) as connection:
        connection.execute(
            "CREATE TRIGGER full BEFORE INSERT ON snaps BEGIN SELECT RAISE(FAIL, 'no room'); END"
        )
    assert panic_of(run_stored, capfd) == (Panic.DATABASE, "no room")


def test_the_panic_of_a_port_that_is_taken(capfd):
    """The tests of the cluster and of its privacy bring about the other two kinds."""
    with socket.create_server(("127.0.0.1", 0)) as taken:
        addresses = [f"127.0.0.1:{taken.getsockname()[1]}"] * 2
        kind, details = panic_of(lambda flow: cluster_main(flow, addresses, 0), capfd)
    assert kind is Panic.NETWORK and "in use" in details
