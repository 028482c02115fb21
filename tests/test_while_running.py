"""Forgetting a series, and making a backup, while a service has the state folder."""

import json
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from ocp_stream._state.lock import take_lock
from tests.helpers import (
    by_key,
    eventually,
    finished,
    jsonl,
    line_count,
    noisy,
    read_jsonl,
    started,
)
from tests.test_alertmanager import send

RECORDS = noisy(4000, keys=20)
OFTEN = ["--snapshot-every", "0.02s"]


def outcomes(cli, key, folder="state"):
    shown = cli("state", folder, "--key", key)
    return None if shown.status else json.loads(shown.out)["horizons"][0]["outcomes"]


def test_forgetting_outlasts_a_crash_and_is_as_if_the_service_had_been_stopped(cli, driver):
    records = [own | {"id": n} for n, own in enumerate(RECORDS[:400])]
    before = [*records[:200], {"key": "k1", "id": "late", "y_pred": 1500}, records[200]]
    after = [{"key": "k1", "id": "late", "y": 1500}, *records[201:]]
    flags = ["--id-col", "id", "--sort", "never"]
    run = ["run", "-", *flags, "--state", "state", "--intervals", "out", *OFTEN]
    with started(*run, stdin=subprocess.PIPE) as process:
        send(process, before)
        eventually(lambda: outcomes(cli, "k0") == 11)
        assert "no series" in cli("state", "state", "--forget", "k99").refusal()
        assert cli("state", "state", "--forget", "k1").status == 0
    assert outcomes(cli, "k1") == 0 and not list(Path("state").glob("forget-*"))
    assert cli("run", jsonl("before", before), *flags, "--state", "stopped").status == 0
    assert cli("state", "stopped", "--forget", "k1").status == 0
    run = ["run", jsonl("after", after), *flags, "--state"]
    assert cli(*run, "state").records == cli(*run, "stopped").records


def test_a_job_is_waited_for_or_given_up_on(cli, monkeypatch):
    assert cli("run", jsonl("in", RECORDS[:200]), "--state", "state").status == 0
    with take_lock(Path("state")) as lock:
        with monkeypatch.context() as patch:
            patch.setattr("ocp_stream._state.requests._PATIENCE_SECONDS", 0)
            assert "nothing was forgotten" in cli("state", "state", "--forget", "k1").refusal()
        assert outcomes(cli, "k1") == 10 and not list(Path("state").glob("forget-*"))

        def end_job():
            eventually(lambda: any(Path("state").glob("forget-*.asked")))
            lock.close()

        threading.Thread(target=end_job).start()
        assert cli("state", "state", "--forget", "k1").status == 0
    assert outcomes(cli, "k1") == 0 and not list(Path("state").glob("forget-*"))


@pytest.mark.parametrize("processes", [1, 2])
def test_a_backup_of_a_busy_service_restores(cli, kafka, processes):
    source, is_over = kafka.topic(2), threading.Event()
    run = ["run", kafka.url(source), "--intervals", "out", "--processes", processes]

    def produce():
        start = 0
        while start < len(RECORDS) and not is_over.wait(0.1):
            kafka.produce(source, RECORDS[start : (start := start + 20)], partitioner="murmur2")
        kafka.produce(source, RECORDS[start:], partitioner="murmur2")

    producer = threading.Thread(target=produce)
    with started(*run, "--state", "state", *OFTEN) as process:
        producer.start()
        eventually(lambda: outcomes(cli, "k1"))
        for name in "abc":
            assert cli("state", "state", "--backup", f"backups/{name}").status == 0
        is_over.set()
        producer.join()
        eventually(lambda: line_count("out") == len(RECORDS))
        assert cli("state", "state", "--forget", "k1").status == 0
        assert outcomes(cli, "k1") == 0 and outcomes(cli, "k2") == 200
        process.terminate()
        assert finished(process).status == 0
    whole = by_key(read_jsonl("out"))
    shutil.rmtree("state")
    assert 0 < outcomes(cli, "k1", "backups/b") < 200
    assert cli(*run, "--state", "backups/b", "--until-end").status == 0
    assert by_key(read_jsonl("out")) == whole


def test_a_backup_is_private_can_be_taken_back_and_is_whole_or_absent(cli):
    for name, records in (("first", RECORDS[:200]), ("second", RECORDS[200:400])):
        assert cli("run", jsonl(name, records), "--state", "state").status == 0
    assert cli("state", "state", "--backup", "copy").status == 0
    assert cli("state", "copy").out == cli("state", "state").out
    assert not any(path.stat().st_mode & 0o77 for path in [Path("copy"), *Path("copy").iterdir()])
    assert cli("state", "copy", "--undo").status == 0 and outcomes(cli, "k1", "copy") == 10
    for target in ("copy", "state/inside"):
        assert "new folder" in cli("state", "state", "--backup", target).refusal()
    for path in Path("state").glob("series-*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert "state is damaged" in cli("state", "state", "--backup", "more/copy").refusal()
    assert not list(Path("more").iterdir())


def test_a_backup_of_a_service_that_publishes_exactly_once_goes_on_when_told(cli, real_kafka):
    kafka, source, target = real_kafka, real_kafka.topic(1), real_kafka.topic(1)
    run = ["run", kafka.url(source), "--intervals", kafka.url(target), "--exactly-once"]
    kafka.produce(source, RECORDS[:200])
    with started(*run, "--state", "state", *OFTEN) as process:
        eventually(lambda: outcomes(cli, "k19") == 10)
        assert cli("state", "state", "--backup", "copy").status == 0
        kafka.produce(source, RECORDS[200:400])
        eventually(lambda: outcomes(cli, "k19") == 20)
        process.terminate()
        assert finished(process).status == 0
    run += ["--state", "copy", "--until-end"]
    assert "old copy" in cli(*run).refusal()
    restored = cli(*run, "--start", "earliest")
    assert restored.status == 0, restored.err
    published = kafka.records(target)
    assert len(published) == 600 and published[400:] == published[200:400]
