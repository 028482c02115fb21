"""The steps of the dataflow. Every process of a cluster builds the same ones."""

import functools
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ocp_stream._bytewax import steps
from ocp_stream._bytewax.polling import NewEpoch
from ocp_stream._kafka.client import Outgoing
from ocp_stream._kafka.sink import MessageEncoder
from ocp_stream._reading.cluster_reader import ClusterReader
from ocp_stream._service.dataflow.reading import read_own_partitions
from ocp_stream._service.dataflow.steps import (
    Processes,
    SinkStep,
    SinkStepOfEachProcess,
    SourceStep,
)
from ocp_stream._service.dataflow.storing import add_store
from ocp_stream._service.parts import Parts
from ocp_stream._service.summary import count
from ocp_stream._state.rejected import as_json_lines
from ocp_stream.engine._fleet_stage import ReadUntil
from ocp_stream.engine._shard import Forget
from ocp_stream.operators._calibrate import records_of
from ocp_stream.operators._fleet import watch_fleet
from ocp_stream.operators._host import Host
from ocp_stream.operators._shards import run_shards


def build_flow(parts: Parts, processes: Processes) -> Dataflow:
    flow, outputs, store, guard = Dataflow(steps.FLOW), parts.outputs, parts.store, processes.guard
    source = op.input(steps.INPUT_STEP, flow, SourceStep(parts.pulse, processes))
    host = _host(parts, processes)
    results = run_shards(_records(source, parts, processes), parts.settings, outputs.has_ids, host)
    progress = op.filter("read_until", source, lambda item: type(item) is ReadUntil)
    fleet = watch_fleet(results, parts.settings, host, progress)
    held: list[Stream[Outgoing]] = []
    for name in outputs.targets:
        records, step = records_of(results, fleet, name), steps.OUTPUT_STEP.format(name)
        records = op.map(f"before_{name}", records, processes.about_to_write)
        if name in outputs.files:
            if processes.keys[1:]:
                # Each process encodes its share, before that travels to the one that writes.
                records = op.map_value(f"encode_{name}", records, outputs.files[name].encode)
            op.output(step, records, SinkStep(outputs.writers.get(name), guard))
        elif store and store.outbox:
            encode = functools.partial(_messages, outputs.topic_writers[name].encode, processes)
            held.append(op.flat_map(f"encode_{name}", records, encode))
        else:
            op.output(step, records, SinkStepOfEachProcess(outputs.topic_writers[name], guard))
    if store:
        add_store(source, results, held, store, processes)
    if parts.keeps_rejected:
        errors = records_of(results, fleet, "errors")
        lines = op.map_value("encode_errors", errors, as_json_lines)
        op.output(steps.REJECTED_STEP, lines, SinkStep(parts.rejected, guard))
    if outputs.alertmanager:
        # Bytewax stores a sink only in an epoch in which it got something.
        epochs = op.filter_map("alert_epochs", source, _keyed_epoch)
        pages = op.merge("to_alerts", records_of(results, fleet, "pages"), epochs)
        op.output(steps.ALERTS_STEP, pages, SinkStep(parts.alerts, guard))
    every_result: Stream[Any] = op.merge("every_result", results, fleet)
    counts = op.map("count", every_result, lambda result: ("", count(result, outputs.logged)))
    op.output("tally", counts, SinkStep(parts.summary, guard, stores=False))
    return flow


def _keyed_epoch(item: Any) -> tuple[str, Any] | None:
    return ("", item) if type(item) is NewEpoch else None


def _host(parts: Parts, processes: Processes) -> Host:
    snapshot, size = parts.checkpoint.snapshot, len(processes.keys)
    fed = range(snapshot.routing.shards)
    if isinstance(parts.reader, ClusterReader):  # Shards go to the processes in turn.
        fed = fed[processes.own :: size]
    files = parts.store.files if parts.store else None
    return Host(snapshot, size, fed, files, processes.guard, parts.shards)


def _records(source: Stream[Any], parts: Parts, processes: Processes) -> Stream[Any]:
    if not isinstance(parts.reader, ClusterReader):
        return op.filter("records", source, lambda item: type(item) is not NewEpoch)
    records, reports = read_own_partitions(source, parts.reader, processes)
    rounds = parts.pulse and parts.pulse.source
    op.output("reports", reports, SinkStep(rounds, processes.guard, stores=False))
    asked = op.filter("asked", source, lambda item: type(item) is Forget)
    return op.merge("with_asked", records, asked)


def _messages(encode: MessageEncoder, processes: Processes, item: Any) -> list[Outgoing]:
    with processes.guard():
        return list(encode(*item))
