"""The dataflow of a run. Every process of a cluster builds the same steps."""

import dataclasses
import functools
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ocp_stream._files import sink as file_sink
from ocp_stream._kafka.client import Outgoing
from ocp_stream._kafka.sink import MessageEncoder
from ocp_stream._reading import reader as _reader
from ocp_stream._reading.cluster_reader import ClusterReader
from ocp_stream._service.epochs import Epochs, NewEpoch
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.reading import read_own_partitions
from ocp_stream._service.steps import Processes, SinkStep, SinkStepOfEachProcess, SourceStep
from ocp_stream._service.storing import Store, add_store
from ocp_stream._service.summary import Summary, count, count_fleet
from ocp_stream._state.rejected import RejectedRecords, as_json_lines
from ocp_stream._state.steps import FLOW, INPUT_STEP, OUTPUT_STEP, REJECTED_STEP
from ocp_stream.engine._settings import Settings
from ocp_stream.operators._calibrate import records_of
from ocp_stream.operators._fleet import ReadUntil, watch_fleet
from ocp_stream.operators._placement import Placement
from ocp_stream.operators._shards import Host, run_shards


@dataclasses.dataclass
class Parts:
    """What one process has opened. Only process 0 has the last three."""

    settings: Settings
    placement: Placement
    processes: Processes
    outputs: Outputs
    reader: _reader.Reader | None
    store: Store | None
    epochs: Epochs | None = None
    summary: Summary | None = None
    rejected: RejectedRecords | None = None


def build_flow(parts: Parts) -> Dataflow:
    flow, processes, outputs, store = Dataflow(FLOW), parts.processes, parts.outputs, parts.store
    guard = processes.guard
    source = op.input(INPUT_STEP, flow, SourceStep(_reader.PART, parts.epochs, processes))
    host = Host(parts.placement, store.files if store else None, guard)
    results = run_shards(_records(source, parts), parts.settings, outputs.has_ids, host)
    progress = op.filter("read_until", source, lambda item: type(item) is ReadUntil)
    fleet = watch_fleet(results, parts.settings, bool(store), progress=progress)
    held: list[Stream[Outgoing]] = []
    for name in outputs.targets:
        records, step = records_of(results, fleet, name), OUTPUT_STEP.format(name)
        records = op.map(f"before_{name}", records, processes.about_to_write)
        if name in outputs.files:
            if processes.keys[1:]:
                # Each process encodes its share, before that travels to the one that writes.
                records = op.map_value(f"encode_{name}", records, outputs.files[name].encode)
            op.output(step, records, SinkStep(file_sink.PART, outputs.writers.get(name), guard))
        elif store and store.outbox:
            encode = functools.partial(_messages, outputs.topic_writers[name].encode, processes)
            held.append(op.flat_map(f"encode_{name}", records, encode))
        else:
            op.output(step, records, SinkStepOfEachProcess(outputs.topic_writers[name], guard))
    if store:
        add_store(source, results, held, store, processes)
    if store and "errors" not in outputs.targets:
        errors = records_of(results, fleet, "errors")
        lines = op.map_value("encode_errors", errors, as_json_lines)
        op.output(REJECTED_STEP, lines, SinkStep(file_sink.PART, parts.rejected, guard))
    logged = {"errors", "alarms", "pages"} - set(outputs.targets)
    counts = op.map("count", results, lambda result: ("", count(result, logged)))
    of_fleet = op.map("count_fleet", fleet, lambda result: ("", count_fleet(result, logged)))
    summary = SinkStep("tally", parts.summary, guard)
    op.output("tally", op.merge("counts", counts, of_fleet), summary)
    return flow


def _records(source: Stream[Any], parts: Parts) -> Stream[Any]:
    if not isinstance(parts.reader, ClusterReader):
        return op.filter("records", source, lambda item: type(item) is not NewEpoch)
    records, reports = read_own_partitions(source, parts.reader, parts.processes)
    rounds = parts.epochs and parts.epochs.source
    op.output("reports", reports, SinkStep("reports", rounds, parts.processes.guard, stores=False))
    return records


def _messages(encode: MessageEncoder, processes: Processes, item: Any) -> list[Outgoing]:
    with processes.guard():
        return list(encode(*item))
