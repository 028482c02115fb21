"""`--processes` and `--addresses` on topics, where each process reads its own partitions."""

import itertools
import json
import math
import os
import random
import shutil
import signal
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
from kafka.partitioner.default import murmur2

from deploy.local_kafka import free_port
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._reading.cluster_merge import Delivery, Gatherer, Round
from ocp_stream._reading.cluster_reader import ClusterReader, ColumnTurns, gathered_positions
from ocp_stream._reading.merge import Timed
from ocp_stream._reading.reader import Inputs
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.engine._fleet import FleetWatch
from ocp_stream.engine._partitioners import partition_hashes
from ocp_stream.engine._routing import Routing, joined_keys, split
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout
from tests.helpers import (
    Fleet,
    by_key,
    cluster,
    command,
    eventually,
    finished,
    noisy,
    read_jsonl,
    started,
)
from tests.stored import defaults
from tests.test_deploy import samples
from tests.test_stored import STORED, about, expected

AS_JAVA = {"partitioner": "murmur2_random"}
AT_RANDOM = {"partitioner": "random", "sticky.partitioning.linger.ms": 0}


def in_order(records):
    """By series, each in the order in which it was written."""
    return sorted(records, key=lambda record: record["key"])


def children_of(process):
    path = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return list(map(int, path.read_text().split()))


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_the_number_of_processes_and_of_partitions_can_change(real_kafka):
    kafka, source, target = real_kafka, real_kafka.topic(4), real_kafka.topic()
    paired = noisy(7200, keys=60)
    # Some outcomes are pending at each restart.
    forecasts, outcomes = ([{**r, name: None} for r in paired] for name in ("y", "y_pred"))
    records = [*forecasts[:120], *itertools.chain(*zip(outcomes, forecasts[120:], strict=False))]
    parts = (records[start : start + 2400] for start in range(0, len(records), 2400))
    arguments = ["run", kafka.url(source), "--intervals", kafka.url(target), "--until-end"]
    arguments += ["--state", "state", "--exactly-once", "--processes"]

    def forwards(processes, *flags):
        kafka.produce(source, next(parts), **AS_JAVA)
        outcome = command(*arguments, processes, *flags)
        assert outcome.summary("series") == "60" and outcome.err.count("coverage  ") == 1
        return "forwarded" in outcome.err

    assert not (forwards(1) or forwards(2, "--kafka-client", "kafka-python") or forwards(3))
    kafka.produce(source, next(parts), **AS_JAVA)
    kafka.grow(source, 7)
    assert forwards(2)  # The backlog is from before and after the change.
    assert not forwards(1)
    assert in_order(kafka.records(target)) == by_key(Fleet().feed(records).intervals)


def test_series_that_are_spread_over_partitions_keep_their_order(real_kafka):
    kafka, records = real_kafka, noisy(60_000, keys=30)
    halves = ([{**r, name: None} for r in records] for name in ("y", "y_pred"))
    topics = [kafka.produce(kafka.topic(n), half, **AT_RANDOM) for n, half in enumerate(halves, 2)]
    outcome = command("run", *map(kafka.url, topics), "--until-end", "--processes", 2)
    assert "records are passed between processes" in outcome.err
    settled = [record for record in in_order(outcome.records) if record["y"] is not None]
    bounds = [
        [(r["ts"], r["lower"], r["upper"]) for r in own]
        for own in (settled, by_key(Fleet().feed(records).intervals))
    ]
    assert bounds[0] == bounds[1]


def test_strays_far_down_a_backlog_keep_their_order(real_kafka):
    kafka, source = real_kafka, real_kafka.topic(2)
    names = [[f"k{i}" for i in range(200) if murmur2(b"k%d" % i) % 2 == p] for p in (0, 1)]
    few, many = names[0][:2], names[1][:40]
    records = [{"key": k, "ts": t, "residual": t % 7} for t in range(2500) for k in few + many]
    in_first = [r["key"] in few and not 2300 <= r["ts"] < 2310 for r in records]
    for partition, wanted in enumerate((True, False)):
        own = [record for record, is_in in zip(records, in_first, strict=True) if is_in == wanted]
        kafka.produce(source, own, partition, **{"queue.buffering.max.messages": len(records)})
    outcome = command("run", kafka.url(source), "--until-end", "--processes", 2)
    assert outcome.summary("forwarded").startswith("20 ")
    assert [record["ts"] for record in outcome.records if record["key"] == few[0]] == [*range(2500)]


def test_the_fleet_is_not_judged_at_times_that_some_partition_has_not_reached():
    fleet, watch = Fleet(), FleetWatch(Settings.of())
    records = [{"ts": time, "residual": 1 + time % 3} for time in range(300)]
    items = [(f"k{key}", record) for record in records for key in range(30)]
    ((_, part),) = split(Decoder.of(Layout()).from_items(items, Origin({})), Routing(1))
    watch.add(Steps.of(fleet.engines[0].process(part).steps, part.batch.keys), 0)
    for watch.read_until, judged in ((100, 99), (math.inf, 298)):
        watch.judge_settled(math.inf)
        assert watch.judged_until == judged


def test_uneven_partitions_give_the_fleet_alarms_of_one_process(real_kafka, cli):
    kafka, rng = real_kafka, np.random.default_rng(0)
    names = [[f"k{i}" for i in range(200) if murmur2(b"k%d" % i) % 2 == p] for p in (0, 1)]
    records = [
        {"key": key, "ts": 1_700_000_000 + 60 * t, "residual": rng.normal(0, 1 + 2 * (t > 1100))}
        for t in range(1200)
        for key in names[0][:10] + names[1][:30]
    ]
    source = kafka.url(kafka.produce(kafka.topic(2), records, **AS_JAVA))
    for run, processes in ((cli, 1), (command, 2)):
        flags = ["--intervals", os.devnull, "--alarms", processes, "--snapshot-every", "0.1s"]
        assert run("run", source, "--until-end", "--processes", processes, *flags).status == 0
    one, two = ([a for a in read_jsonl(name) if a["scope"] == "fleet"] for name in "12")
    assert one and two == one


def test_a_share_of_a_topic_keyed_by_librdkafka_forwards_nothing(real_kafka):
    kafka, records = real_kafka, noisy(2000, keys=50)
    url = kafka.url(kafka.produce(kafka.topic(6), records)) + "?partitions=1-4"
    outcome = command("run", url, "--until-end", "--processes", 2)
    own = [record for record in records if 1 <= zlib.crc32(record["key"].encode()) % 6 <= 4]
    assert in_order(outcome.records) == by_key(Fleet().feed(own).intervals)
    assert "forwarded" not in outcome.err


def test_one_port_and_one_signal_and_all_stop_if_one_dies(real_kafka, cli):
    kafka, source, port = real_kafka, real_kafka.topic(4), free_port()
    records, arguments = noisy(900, keys=30), ["run", kafka.url(source), "--state", "state"]
    arguments += ["--intervals", "out.jsonl", "--processes", 2, "--metrics-port", port]
    for turn, victim in enumerate(["child", "parent", None]):
        with started(*arguments, "--snapshot-every", "0.1s") as parent:
            eventually(lambda: samples(port).get(("ocp_stream_series",), 0) or not turn)  # noqa: B023
            kafka.produce(source, records[300 * turn : 300 * (turn + 1)], **AS_JAVA)
            eventually(lambda: samples(port).get(("ocp_stream_records_total",), 0) >= 300)
            (child,) = children_of(parent)
            if victim == "child":
                os.kill(child, signal.SIGKILL)
                assert "another process" in finished(parent).refusal()
            elif victim == "parent":
                parent.kill()
            else:
                eventually(lambda: samples(port)["ocp_stream_consumer_lag", source] == 0)
                assert samples(port)["ocp_stream_forwarded_total",] == 0
                shown = eventually(lambda: json.loads(cli("state", "state").out)["next_offsets"])
                assert len(shown[source]) == 4
                parent.terminate()
                assert finished(parent).status == 0
            eventually(lambda child=child: not is_running(child), 10)
    assert in_order(read_jsonl("out.jsonl")) == by_key(Fleet().feed(records).intervals)
    assert kafka.committed(source, "ocp-stream") == 900


def test_machines_need_not_share_the_state_folder_and_any_can_stop_all(real_kafka, cli):
    kafka, source, target = real_kafka, real_kafka.topic(4), real_kafka.topic()
    records = noisy(900, keys=30)
    arguments = ["run", kafka.url(source), "--intervals", kafka.url(target), "--exactly-once"]
    arguments += ["--state", "state", "--snapshot-every", "0.1s"]
    kafka.produce(source, records[:300], **AS_JAVA)
    assert cli(*arguments, "--until-end").status == 0
    kafka.produce(source, records[300:600], **AS_JAVA)
    with cluster(*arguments, second_only=["--state", "elsewhere"]) as (first, second):
        eventually(lambda: len(kafka.records(target)) == 600)
        second.terminate()
        assert "process 0 stores for it" in finished(first).err
        assert first.returncode == finished(second).status == 0
    kafka.produce(source, records[600:], **AS_JAVA)
    assert cli(*arguments, "--until-end").status == 0 and not os.path.exists("elsewhere")
    assert in_order(kafka.records(target)) == by_key(Fleet().feed(records).intervals)


def test_the_cause_of_a_failure_reaches_process_0(real_kafka):
    kafka, source = real_kafka, real_kafka.topic(2)
    with cluster("run", kafka.url(source), second_only=["--y-col", "load"]) as (first, second):
        assert "process 1: the processes of this cluster" in finished(first).refusal()
        assert "flags for columns must be the same" in finished(second).refusal()


def test_later_records_do_not_wait_for_a_busy_partition(real_kafka):
    """The output is a pipe, so the run gets through the backlog only as fast as this reads."""
    kafka, source, backlog = real_kafka, real_kafka.topic(4), 400_000
    homes = {murmur2(b"k%d" % i) % 4: b"k%d" % i for i in range(50)}
    busy = [(homes[0], b'{"ts": %d, "residual": 1}' % i) for i in range(backlog)]
    kafka.produce(source, busy, **AS_JAVA, **{"queue.buffering.max.messages": backlog})
    with started("run", kafka.url(source), "--processes", 2, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        quiet = [(homes[p], b'{"ts": 9999999, "residual": 1}') for p in (1, 2, 3)]
        kafka.produce(source, quiet, **AS_JAVA)
        places = (place for place, line in enumerate(process.stdout) if "9999999," in line[:40])
        *_, last = itertools.islice(places, 3)
    assert last < 0.75 * backlog


def test_a_backlog_that_was_held_back_goes_on_in_small_batches(real_kafka):
    kafka, records = real_kafka, noisy(80_000, keys=800)
    inputs = Inputs([kafka.url(kafka.produce(kafka.topic(8), records, **AS_JAVA))])
    own = [record for record in records if murmur2(record["key"].encode()) % 2 == 0]
    stored, routing = (None, Settings.of().given, True), Routing.following("murmur2", 8, 2, 2)
    reader = ClusterReader(inputs, *stored, ColumnTurns(), routing, 0)
    assert eventually(lambda: reader.deliveries() or reader.merger.taken_in == len(own)) is True
    reader.merger.take_part(Round(1, math.inf, merges_all=False))
    batches = [delivery.content for ((_, delivery),) in iter(reader.deliveries, [])]
    reader.close()
    reader.finish()
    assert max(map(len, batches)) < 0.6 * len(own)
    passed = [pair for batch in batches for pair in zip(batch.keys, batch.raw_ts, strict=True)]
    assert sorted(passed, key=lambda pair: pair[0]) == [(r["key"], r["ts"]) for r in in_order(own)]


def test_state_of_format_1_goes_on_in_a_cluster():
    shutil.copytree(STORED / "format-1-defaults/state", "state")
    outcome = command("run", defaults.write_input(defaults.END), *defaults.FLAGS, "--processes", 2)
    went_on = expected("format-1-defaults", "state")["intervals"]
    assert in_order(outcome.records) == about(in_order(went_on))


def test_processes_read_a_topic_by_the_same_fields(real_kafka):
    kafka, source, turns = real_kafka, real_kafka.topic(2), ColumnTurns()
    fields = {"actual": 2.0, "forecast": 1.0}
    kafka.produce(source, [(None, json.dumps({"sensor": "a", **fields}))] * 3, 0)
    kafka.produce(source, [(None, json.dumps({"series": "b", "sensor": "a", **fields}))] * 3, 1)
    inputs, routing = Inputs([kafka.url(source)], sort="never"), Routing.following("crc32", 2, 2, 2)
    keys, parts = [], []
    for process in range(2):
        reader = ClusterReader(inputs, None, Settings.of().given, True, turns, routing, process)
        keys += [key for _, own in eventually(reader.deliveries) for key in own.content.keys]
        parts.append(decode_snapshot(reader.snapshot()))
        reader.close()
        reader.finish()
    assert keys == ["a"] * 6
    assert gathered_positions(None, parts)["topics"] == {source: {0: 3, 1: 3}}


def test_offsets_of_a_replaced_topic_are_not_kept():
    def part(offsets, topic_id, replacements):
        identity = {"topic": topic_id, "partitions": 2}
        own = {"offsets": offsets, "identity": identity, "replacements": replacements}
        return {"topics": {"t": own}, "columns": {}}

    before = {"topics": {"t": {0: 50, 1: 60}}}
    after = gathered_positions(before, [part({0: 70}, "old", 0), part({1: 3}, "new", 1)])
    assert after["topics"] == {"t": {1: 3}} and after["topic_identities"]["t"]["topic"] == "new"


def test_a_round_is_merged_between_what_each_sender_sent_before_and_after():
    def batch(time):
        return Decoder.of(Layout()).from_items([("a", {"ts": time, "residual": 1})], Origin({}))

    def share(time):
        return [Timed(batch(time), np.array([time]))]

    gatherer = Gatherer(2)
    arrivals = [(1, share(2)), (1, batch(4)), (0, batch(1)), (0, share(3))]
    gathered = [batch for arrival in arrivals for batch in gatherer.add(Delivery(*arrival))]
    assert [batch.raw_ts for batch in gathered] == [[1], [2, 3], [4]]


def test_the_partitioners_are_those_of_the_clients():
    chance = random.Random(0)
    keys = ["".join(chance.choices("az09/é漢", k=size % 23)) for size in range(500)]
    raw, joined = [key.encode() for key in keys], joined_keys(keys)
    assert partition_hashes("murmur2", *joined).tolist() == [murmur2(k) & 0x7FFFFFFF for k in raw]
    assert partition_hashes("crc32", *joined).tolist() == list(map(zlib.crc32, raw))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--processes 0", "from 1 to 64"),
        ("--processes 2 --addresses 127.0.0.1:1,127.0.0.1:2 --process-id 0", "cannot be combined"),
        ("--processes 2 --alpha 7", "alpha"),
    ],
)
def test_what_processes_needs(cli, flags, cause):
    assert cause in cli("run", "in.jsonl", *flags.split()).refusal(2)
