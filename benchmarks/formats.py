"""The command on topics of each format, and on records that are joined by id."""

import io
import json
import sys
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

import fastavro
import numpy as np
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.common import Context, Ratio, records, run_usage, usage_of, warm_up, write_jsonl
from benchmarks.topics import broker_for, filled_topic, url
from deploy.local_registry import Registry

Record = dict[str, Any]
TELEGRAF = "--key-col tags.host --key-col tags.cpu --y-col fields.load --pred-col fields.expected"
_TYPES = {"key": "string", "ts": "int64", "y": "double", "y_pred": "double"}
CONNECT = {
    "type": "struct",
    "fields": [
        {"type": kind, "optional": False, "field": name}
        | ({"name": "org.apache.kafka.connect.data.Timestamp"} if name == "ts" else {})
        for name, kind in _TYPES.items()
    ],
}
_MILLISECONDS = {"ts": {"type": "long", "logicalType": "timestamp-millis"}}
AVRO = {
    "type": "record",
    "name": "Reading",
    "fields": [{"name": name, "type": kind} for name, kind in (_TYPES | _MILLISECONDS).items()],
}


def run(context: Context) -> Iterator[Ratio | str]:
    warm_up(context)
    count = context.size(1_000_000)
    with broker_for(context) as broker, Registry(context.fresh()) as registry:

        def topic_of(encode: Callable[[Record], Any]) -> str:
            return filled_topic(broker, records(count, context.size(100_000)), encode)

        def seconds(topic: str, *flags: str) -> Callable[[], float]:
            source = url(broker, topic)
            return lambda: run_usage(context, source, "--until-end", *flags).cpu

        def rates(*measures: Callable[[], float]) -> list[float]:
            return [count / own for own in context.medians(*measures)]

        flat = topic_of(json.dumps)
        nested = seconds(topic_of(as_telegraf), *TELEGRAF.split())
        theirs, *ours = rates(seconds(flat), nested, seconds(topic_of(in_envelope)))
        for name, own in zip(("Telegraf's JSON", "Connect's envelopes"), ours, strict=True):
            yield Ratio(name, "flat JSON", own, theirs, 0.6)
        avro = topic_of(avro_writer(registry.address))
        loop = ["-m", "benchmarks.baselines", "avro_loop", broker.address, avro, registry.address]
        found = rates(
            seconds(avro, "--schema-registry", registry.address),
            lambda: usage_of(sys.executable, *loop, count).cpu,
        )
        yield Ratio("Avro", "a loop that only deserializes", *found, 1)

    many, few = (
        write_jsonl(context.folder / f"{pending}.jsonl", requests(count, pending))
        for pending in (context.size(100_000), 100)
    )

    def by_id(path: Any) -> Callable[[], float]:
        return lambda: run_usage(context, path, "--id-col", "id").cpu

    if not context.quick:
        by_id(few)()  # Compiles the kernels for ids.
    yield Ratio("ids, 100,000 pending in one series", "100", *rates(by_id(many), by_id(few)), 0.8)


def as_telegraf(record: Record) -> str:
    fields = {"load": record["y"], "expected": record["y_pred"]}
    tags, seconds = {"host": record["key"], "cpu": "all"}, _milliseconds(record) // 1000
    return json.dumps({"fields": fields, "name": "cpu", "tags": tags, "timestamp": seconds})


def in_envelope(record: Record) -> str:
    payload = record | {"ts": _milliseconds(record)}
    return json.dumps({"schema": CONNECT, "payload": payload}, separators=(",", ":"))


def avro_writer(registry: str) -> Callable[[Record], bytes]:
    client, schema = SchemaRegistryClient({"url": registry}), fastavro.parse_schema(AVRO)
    frame = b"\0" + client.register_schema("readings", Schema(json.dumps(AVRO), "AVRO")).to_bytes(4)

    def write(record: Record) -> bytes:
        body = io.BytesIO()
        fastavro.schemaless_writer(body, schema, record | {"ts": _milliseconds(record)})
        return frame + body.getvalue()

    return write


def requests(count: int, pending: int) -> Iterator[Record]:
    """Once so many wait, each new one is followed by the outcome of a random one."""
    rng, waiting = np.random.default_rng(0), []
    for i, (share, error) in enumerate(rng.random(((count + pending) // 2, 2)).tolist()):
        waiting.append(f"request-{i}")
        yield {"key": "one", "id": waiting[-1], "y_pred": 100.0}
        if len(waiting) > pending:
            place = int(share * len(waiting))
            waiting[place], waiting[-1] = waiting[-1], waiting[place]
            yield {"id": waiting.pop(), "y": 100 + error}


def _milliseconds(record: Record) -> int:
    return int(datetime.fromisoformat(record["ts"]).timestamp() * 1000)
