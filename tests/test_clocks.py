"""A process that is paused, or a clock that is set back, changes no alarm."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.helpers import episodes, eventually, line_count, read_jsonl, started, unavailable
from tests.test_pages import spiky


def send(process, records):
    process.stdin.write("".join(json.dumps(record) + "\n" for record in records))
    process.stdin.flush()


def test_a_pause_is_no_silence():
    flags = ["--stale-after", "5s", "--intervals", "i.jsonl", "--alarms", "a.jsonl"]
    with started("run", "-", *flags, stdin=subprocess.PIPE) as process:
        send(process, [{"key": key, "residual": 1} for key in ("goes on", "stops")])
        eventually(lambda: line_count("i.jsonl") == 2)
        process.send_signal(signal.SIGSTOP)
        time.sleep(7)
        process.send_signal(signal.SIGCONT)
        while not line_count("a.jsonl"):
            time.sleep(0.5)
            send(process, [{"key": "goes on", "residual": 1}])
    assert [alarm["key"] for alarm in read_jsonl("a.jsonl")] == ["stops"]


@pytest.fixture
def settable_clock():
    """The environment of a process whose wall clock is off by the seconds in the file `offset`."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if not library:
        unavailable("libfaketime is not installed")
    Path("offset").write_text("+0")
    return os.environ | {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": os.path.abspath("offset"),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "NO_FAKE_STAT": "1",
    }


def test_pages_and_stale_alarms_still_come_after_the_clock_is_set_back(settable_clock):
    records = spiky({(3, 60): 1e6}, keys=20, steps=61, ts=int)
    flags = ["--intervals", "i.jsonl", "--alarms", "a.jsonl", "--pages", "p.jsonl"]
    flags += ["--stale-after", "8s"]
    with started("run", "-", *flags, stdin=subprocess.PIPE, env=settable_clock) as process:
        send(process, records[:-20])
        eventually(lambda: line_count("i.jsonl") == 1200)
        Path("offset").write_text("-3600")
        time.sleep(1.5)
        send(process, records[-20:])
        eventually(lambda: line_count("p.jsonl") and line_count("a.jsonl") > 20)
    assert read_jsonl("p.jsonl")[0]["key"] == "k3"
    assert episodes(read_jsonl("a.jsonl")).count(("stale", "raised")) == 20
