"""The operators beside `stateful_map` with a Jackknife for each key, all with recovery on."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.outputs import DynamicSink, StatelessSinkPartition
from bytewax.testing import TestingSource

import ocp_stream.operators as ocp
from benchmarks.baselines import jackknife_step, run_with_recovery
from benchmarks.common import Context, Ratio, cpu_seconds, records
from ocp_stream._decoding.decoder import Decoder
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout

BATCH = 1000


class Discard(DynamicSink, StatelessSinkPartition):
    def build(self, *_: Any) -> "Discard":
        return self

    def write_batch(self, items: list[Any]) -> None:
        pass


def run(context: Context) -> Iterator[Ratio]:
    count = context.size(200_000)
    items = [(record.pop("key"), record) for record in records(count, context.size(100_000))]
    decode = Decoder.of(Layout()).from_items
    batches = [decode(items[i : i + 10 * BATCH], Origin({})) for i in range(0, count, 10 * BATCH)]

    def seconds(source: list[Any], batch_size: int, step: Callable[[Any], Any]) -> float:
        flow = Dataflow("benchmark")
        op.output("out", step(op.input("in", flow, TestingSource(source, batch_size))), Discard())
        return cpu_seconds(lambda: run_with_recovery(flow, context.fresh()))

    measures = [
        functools.partial(
            seconds, items, BATCH, lambda up: op.stateful_map("s", up, jackknife_step)
        ),
        functools.partial(seconds, batches, 1, lambda up: ocp.calibrate_batches("s", up).intervals),
        functools.partial(seconds, items, BATCH, lambda up: ocp.calibrate("s", up).intervals),
    ]
    measures[1]()
    theirs, batched, single = (count / seconds for seconds in context.medians(*measures))
    yield Ratio("calibrate_batches", "stateful_map + Jackknife", batched, theirs, 10)
    yield Ratio("calibrate", "stateful_map + Jackknife", single, theirs, 4)
