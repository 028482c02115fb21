import contextlib
import hashlib
import json
import os
import re
import subprocess
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from deploy.local_kafka import free_port
from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._join import Join
from ocp_stream.engine._results import merge
from ocp_stream.engine._room import Room
from ocp_stream.engine._routing import Routing, split
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import Snapshots
from ocp_stream.records._batch import Origin
from ocp_stream.records._decode import Decoder
from ocp_stream.records._fields import Layout
from ocp_stream.records._outputs import Records

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "ocp_stream"]


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def refusal(self, status=1):
        """The one line that says why the command failed."""
        assert self.status == status, self.err
        assert "Traceback" not in self.err and "panicked" not in self.err, self.err
        (line,) = [
            line for line in self.err.splitlines() if re.search(r"ocp-stream( \w+)?: error: ", line)
        ]
        return line

    def summary(self, name):
        (line,) = [line for line in self.err.splitlines() if line.startswith(f"{name}  ")]
        return line.removeprefix(name).strip()


def command(*arguments, **options):
    """Run the command in a process of its own."""
    words = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, timeout=180, **options)
    return Outcome(done.returncode, done.stdout.decode(), done.stderr.decode())


@contextlib.contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def cluster(*arguments, second_only=(), **options):
    """Both processes of a cluster of two."""
    arguments = [*arguments, "--addresses", f"127.0.0.1:{free_port()},127.0.0.1:{free_port()}"]
    with (
        started(*arguments, "--process-id", 0, **options) as first,
        started(*arguments, "--process-id", 1, *second_only) as second,
    ):
        yield first, second


def finished(process):
    err = process.stderr.read() if process.wait(120) is not None else ""
    return Outcome(process.returncode, "", err)


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def shrink_merge_buffers(monkeypatch, chunk, look_ahead):
    """Make a few hundred records a backlog that has to be merged in parts."""
    for name, value in (
        ("_kafka.topic.CHUNK_RECORDS", chunk),
        ("_reading.merge._HOLD_ABOVE", 2 * look_ahead),
        ("_reading.merge._RESUME_BELOW", look_ahead),
    ):
        monkeypatch.setattr(f"ocp_stream.{name}", value)


def noisy(count, keys=3, seed=0):
    """Paired records, each key once an hour."""
    rng, start = np.random.default_rng(seed), datetime(2024, 1, 13)
    return [
        {
            "key": f"k{i % keys}",
            "ts": (start + timedelta(hours=i // keys)).isoformat(),
            "y": round(1500 + 20 * rng.normal(), 2),
            "y_pred": round(1500 + rng.normal(), 2),
        }
        for i in range(count)
    ]


def jsonl(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_jsonl(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def line_count(path):
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0


def by_key(records):
    return sorted(records, key=lambda record: (record["key"], record["seq"]))


def fingerprint(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path(folder).iterdir()}


class Fleet:
    """The engine as the operator drives it, without Bytewax."""

    def __init__(self, method=None, shards=1, id_col=None, **options):
        self.settings = Settings.of(method, shards=shards, **options)
        self._layout, self.join = Layout({"id": id_col} if id_col else {}), Join(self.settings)
        self.engines = [Engine(self.settings, shard) for shard in range(shards)]
        self._snapshots = [Snapshots(engine) for engine in self.engines]
        self._room = Room(self.settings)
        self.stored = [[None, {}] for _ in self.engines]
        self.intervals, self.alarms, self.errors, self.expired = [], [], [], []
        self.counts = np.zeros(6, int)

    def feed(self, records):
        items = [(record.get("key", ""), record) for record in records]
        return self.take(Decoder(self._layout).from_items(items, Origin({})))

    def take(self, batch):
        parts = split(self.join(batch), Routing(len(self.engines)))
        results = [one for i, part in parts for one in self._room.process(self.engines[i], part)]
        return self._collect(merge(results))

    def wait(self, seconds):
        for engine in self.engines:
            engine.clock += seconds
        return self._collect([engine.sweep() for engine in self.engines])

    def snapshot(self):
        """Returns the bytes written."""
        written = 0
        for snapshots, stored in zip(self._snapshots, self.stored, strict=True):
            index = snapshots.next_index()
            stored[0], segment = snapshots.take(index)
            if segment:
                stored[1][index] = segment
                written += len(segment["msgpack"])
        return written

    def restart(self):
        self.snapshot()
        self.join = Join(self.settings, decode_snapshot(encode_snapshot(self.join.stored())))
        self.engines = [Engine(self.settings, engine.index) for engine in self.engines]
        self._snapshots = [Snapshots(engine) for engine in self.engines]
        for snapshots, stored in zip(self._snapshots, self.stored, strict=True):
            snapshots.restore(*stored)
        return self

    @property
    def settled(self):
        return [record for record in self.intervals if record["y"] is not None]

    def _collect(self, results):
        for result in results:
            self.intervals += Records(result.interval_records())
            self.alarms += Records(result.alarm_records())
            self.errors += Records(result.error_records())
            self.expired += Records(result.expired_records())
            self.counts += result.counts
        return self


def residuals(values, **fields):
    return [{"residual": value, "ts": i, **fields} for i, value in enumerate(map(float, values))]


def episodes(found):
    return [(alarm["kind"], alarm["state"]) for alarm in found]


def coverage(records):
    return np.mean([record["covered"] for record in records])


def mean_width(records):
    return np.mean([record["upper"] - record["lower"] for record in records])
