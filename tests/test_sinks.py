"""No snapshot passes a record that is unwritten, and what is written fits its topic."""

import json
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path

import bytewax.operators as op
import pytest
from bytewax.dataflow import Dataflow, Stream, operator
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSource as Source
from bytewax.testing import cluster_main, run_main

from ocp_stream._errors import StreamError
from ocp_stream._service.dataflow.steps import SinkStepOfEachProcess
from ocp_stream.connectors import FileSink, KafkaOptions, KafkaSink
from tests.helpers import jsonl, noisy, read_jsonl

ITEMS = [(f"tenant-{number % 4}", {"number": number}) for number in range(12)]
VALUES = [value for _, value in ITEMS]


def flow_to(sink, items=ITEMS, steps=80):
    flow = Dataflow("far")
    stream = op.input("in", flow, Source(items, 4))
    for step in range(steps):
        stream = op.map(f"step_{step}", stream, lambda item: item)
    op.output("out", stream, sink)
    return flow


def fail_and_resume(refusing, accepting):
    Path("state").mkdir()
    init_db_dir(Path("state"), 1)
    config = {"recovery_config": RecoveryConfig(Path("state")), "epoch_interval": timedelta(0)}
    with pytest.raises(BaseException, match=r"(?i)sink|writ|output"):
        run_main(flow_to(refusing), **config)
    run_main(flow_to(accepting), **config)


def test_a_kafka_sink_far_downstream_loses_nothing(real_kafka, client):
    kafka, options = real_kafka, KafkaOptions(client[1])
    closed, target = kafka.allow_only("TOPIC", kafka.topic(1), "READ"), kafka.topic(1)
    fail_and_resume(*(KafkaSink(kafka.url(topic), options) for topic in (closed, target)))
    assert kafka.records(target) == VALUES


def test_a_file_sink_far_downstream_loses_nothing():
    fail_and_resume(FileSink("no-such-folder/out.jsonl"), FileSink("out.jsonl"))
    assert read_jsonl("out.jsonl") == VALUES


def test_the_commands_own_step_far_downstream_loses_nothing():
    class Writer(list):
        write_batch = list.extend

        def close(self):
            pass

    class Refusing(Writer):
        def write_batch(self, items):
            raise StreamError("cannot write")

    written = Writer()
    fail_and_resume(*(SinkStepOfEachProcess(w, nullcontext) for w in (Refusing(), written)))
    assert written == ITEMS


def test_messages_are_keyed_as_the_items_are_on_several_workers(real_kafka, client):
    kafka, target = real_kafka, real_kafka.topic(1)

    @operator
    def publish(step_id: str, up: Stream, sink: KafkaSink) -> None:
        op.output("out", op.redistribute("spread", up), sink=sink)

    flow = Dataflow("keys")
    stream = op.input("in", flow, Source([list(item) for item in ITEMS]))
    publish("publish", stream, KafkaSink(kafka.url(target), KafkaOptions(client[1])))
    cluster_main(flow, [], 0, worker_count_per_proc=2)
    found = [(m.key().decode(), json.loads(m.value())) for m in kafka.messages(target)]
    assert sorted(found, key=lambda item: item[1]["number"]) == ITEMS


@pytest.mark.parametrize(("limit", "may_look"), [(9_000, True), (40_000, False)])
def test_batches_fit_the_topic(cli, real_kafka, client, limit, may_look):
    kafka, target = real_kafka, real_kafka.topic(1, max_message_bytes=limit)
    for operation in () if may_look else ("READ", "WRITE"):
        kafka.allow_only("TOPIC", target, operation)
    source = jsonl("in.jsonl", noisy(3000))
    assert cli("run", source, "--intervals", kafka.url(target), *client).status == 0
    assert kafka.records(target) == cli("run", source).records
