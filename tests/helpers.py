import contextlib
import functools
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
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine._events import COUNTED
from ocp_stream.engine._pipeline import STREAMS_OF, Pipeline, Snapshot, records_in
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import Snapshots
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout
from tests import forks

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "ocp_stream"]
#: The command, with a dataflow even where it would take the plain loop.
THROUGH_BYTEWAX = [
    sys.executable,
    "-c",
    "import sys; from ocp_stream._service.run import Run; from ocp_stream.cli import main\n"
    "Run.needs_dataflow = True; sys.exit(main())",
]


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
    done = forks.run(words, **options)
    return Outcome(done.returncode, done.stdout.decode(), done.stderr.decode())


@contextlib.contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True} | options
    with forks.popen([*COMMAND, *arguments], **options) as process:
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
    while True:
        began = time.monotonic()
        if value := condition():
            return value
        assert time.monotonic() < deadline, "timed out"
        # A dear question is asked less often, which leaves the cores to what is awaited.
        time.sleep(np.clip(2 * (time.monotonic() - began), 0.02, 0.3))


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


def about(records):
    return [
        {name: pytest.approx(v, rel=1e-13) if type(v) is float else v for name, v in record.items()}
        for record in records
    ]


def by_key(records):
    return sorted(records, key=lambda record: (record["key"], record["seq"]))


def fingerprint(folder):
    paths = Path(folder).rglob("*")
    return {path: path.is_dir() or hashlib.sha256(path.read_bytes()).digest() for path in paths}


def edit_checkpoint(change, path="state"):
    """Replace a state folder's checkpoint with what a function makes of it and of the folder."""
    folder = StateFolder(path)
    checkpoint = folder.load(Settings.from_identity(folder.stored_identity()))
    folder.store(change(checkpoint, folder))


class InMemory:
    """Keeps the header and the segments of a shard in a list, as the operators' steps would."""

    def __init__(self, stored, engine):
        self._stored, self._snapshots = stored[engine.index], Snapshots(engine)

    def take(self):
        index = self._snapshots.next_index()
        self._stored[0], segment = self._snapshots.take(index)
        if segment:
            self._stored[1][index] = segment
        return self._stored[0]

    def restore(self, header):
        self._snapshots.restore(header, self._stored[1])


class Fleet:
    """A pipeline that is fed dicts, and keeps the records of its series."""

    def __init__(self, method=None, shards=1, id_col=None, **options):
        self.settings = Settings.of(method, shards=shards, **options)
        self._layout = Layout(
            {"id": id_col} if id_col else {},
            **self.settings.known._asdict(),
            _forecasts="forecast" in options,
        )
        self.intervals, self.alarms, self.errors, self.expired = [], [], [], []
        self.counts = np.zeros(len(COUNTED), int)
        self.restore([(None, {})] * shards)

    def feed(self, records):
        items = [(record.get("key", ""), record) for record in records]
        return self.take(Decoder.of(self._layout).from_items(items, Origin({})))

    def take(self, batch):
        return self._collect(self.pipeline.process(batch))

    def wait(self, seconds):
        for engine in self.engines:
            engine.clock += seconds
        return self._collect(self.pipeline.sweep())

    def snapshot(self):
        """Returns the bytes of the segments that it wrote."""
        before = [segment for _, segments in self.stored for segment in segments.values()]
        self.last_snapshot = self.pipeline.snapshot()
        after = (segment for _, segments in self.stored for segment in segments.values())
        return sum(len(new["msgpack"]) for new in after if not any(new is old for old in before))

    def restart(self):
        self.snapshot()
        return self.restore(self.stored, self.last_snapshot)

    def restore(self, stored, snapshot=None):
        """Go on from a header and its segments for each shard."""
        self.stored = [[header, dict(segments)] for header, segments in stored]
        headers = {index: header for index, (header, _) in enumerate(stored) if header}
        snapshot = (snapshot or Snapshot(Routing(len(stored))))._replace(shards=headers)
        store_for = functools.partial(InMemory, self.stored)
        self.pipeline = Pipeline(self.settings, bool(self._layout.names("id")), snapshot, store_for)
        self.engines = self.pipeline.engines
        return self

    @property
    def join(self):
        return self.pipeline._join._join

    @property
    def settled(self):
        return [record for record in self.intervals if record["y"] is not None]

    def _collect(self, results):
        for result in (result for result in results if isinstance(result, Result)):
            for stream in STREAMS_OF[Result]:
                getattr(self, stream).extend(records_in(result, stream) or ())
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
