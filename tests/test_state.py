"""State folders: crashes, refusals, clusters, and the `state` command."""

import contextlib
import fcntl
import gzip
import itertools
import json
import os
import resource
import shutil
import signal
import sqlite3
import stat
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest

from deploy.local_kafka import free_port
from tests import forks
from tests.helpers import (
    Fleet,
    by_key,
    cluster,
    command,
    eventually,
    fingerprint,
    finished,
    jsonl,
    line_count,
    noisy,
    read_jsonl,
    residuals,
    started,
)
from tests.test_engine import mixed_stream

OUTPUTS = {
    "--intervals": "i.csv.gz",
    "--alarms": "a.jsonl",
    "--errors": "e.csv",
    "--expired": "x.jsonl",
}


def size(path):
    try:
        return os.path.getsize(path)
    except FileNotFoundError:  # Not yet written, or just deleted by the run.
        return 0


def outputs_in(folder):
    os.makedirs(folder, exist_ok=True)
    return [word for flag, name in OUTPUTS.items() for word in (flag, f"{folder}/{name}")]


def contents(folder):
    read = {name: Path(folder, name).read_bytes() for name in OUTPUTS.values()}
    return {
        name: gzip.decompress(data) if name.endswith(".gz") else data for name, data in read.items()
    }


# It reads in small batches, and is killed as soon as its intervals have reached some size.
KILLED_AT_A_SIZE = """
import os, signal, sys
from ocp_stream._files import lines, raw, reader, sink, sorter
from ocp_stream._service.run import Run
from ocp_stream.cli import main

def write_batch(self, values, original=sink.FileWriter.write_batch):
    original(self, values)
    if os.path.getsize("broken/i.csv.gz") > float(size):
        os.kill(os.getpid(), signal.SIGKILL)

driver, size, *arguments = sys.argv[1:]
Run.needs_dataflow, sink.FileWriter.write_batch = driver == "dataflow", write_batch
lines.CHUNK_BYTES = reader.CHUNK_BYTES = 50_000
raw.RawFile.read = lambda self, most=50_000, read=raw.RawFile.read: read(self, most)
sorter._BATCH_RECORDS = 700
main(arguments)
"""


@pytest.mark.parametrize(
    ("sort", "drivers"),
    [
        ("always", ["loop"]),
        ("always", ["dataflow"]),
        ("never", ["dataflow", "dataflow", "loop", "loop"]),
    ],
    ids=["the loop", "the dataflow", "both in turn"],
)
def test_outputs_survive_kill_9_exactly(cli, sort, drivers):
    records = [{**r, "key": f"{r['key']}{i % 7}"} for i, r in enumerate(mixed_stream(1, 15_000))]
    arguments = ["run", jsonl("in.jsonl", records), "--max-pending", 9, "--sort", sort]
    assert cli(*arguments, *outputs_in("unbroken"), "--state", "other").status == 0
    arguments += [*outputs_in("broken"), "--state", "state", "--snapshot-every", "0.005s"]
    whole = size("unbroken/i.csv.gz")
    for share, driver in zip((0, 0.2, 0.4, 0.6, 0.8), itertools.cycle(drivers)):
        words = [sys.executable, "-c", KILLED_AT_A_SIZE, driver, share * whole, *arguments]
        assert (done := forks.run(words)).returncode == -signal.SIGKILL, done.stderr
    resumed = cli(*arguments)
    assert 0 < int(resumed.summary("records").replace(",", "")) < len(records)
    assert contents("broken") == contents("unbroken")


def test_a_crash_at_any_step_of_storing_a_checkpoint_changes_no_output(cli, monkeypatch):
    def copy_all_first(original):
        def step(*arguments):
            shutil.copytree(here / "run", here / f"crash-{next(crashes)}")
            return original(*arguments)

        return step

    records, crashes, here = noisy(60), itertools.count(), Path.cwd()
    arguments = ["run", "in.jsonl", "--state", "state", "--intervals", "out.jsonl"]
    os.mkdir("run")
    for stop in (30, 60):
        jsonl("run/in.jsonl", records[:stop])
        with monkeypatch.context() as patch, contextlib.chdir("run"):
            for name in ("fsync", "replace", "unlink"):
                patch.setattr(os, name, copy_all_first(getattr(os, name)))
            assert cli(*arguments).status == 0
    copies = list(Path().glob("crash-*"))
    for copy in copies:
        with contextlib.chdir(copy):
            jsonl("in.jsonl", records)
            assert cli(*arguments).status == 0
            assert Path("out.jsonl").read_bytes() == (here / "run/out.jsonl").read_bytes()
    assert len(copies) > 20


def the(pattern):
    return min(Path().glob(pattern))


@pytest.fixture
def unfinished(through_bytewax, monkeypatch):
    """A run leaves Bytewax's database in its folder, as if it had died after its last snapshot."""
    monkeypatch.setattr("ocp_stream._state.folder.StateFolder.end", lambda *_: None)


@pytest.mark.parametrize("length", [0, 16, 32, 33, 56, 1000])
def test_a_kill_during_the_first_write_to_the_databases_log_loses_nothing(cli, length, unfinished):
    records = noisy(60)
    before = cli("run", jsonl("in.jsonl", records[:30]), "--state", "live").records
    with contextlib.closing(sqlite3.connect(the("live/*/part-0.sqlite3"))) as database:
        with database:
            database.execute("DELETE FROM snaps")
        shutil.copytree("live", "state")
    os.truncate(the("state/*/part-0.sqlite3-wal"), length)
    assert json.loads(cli("state", "state").out)["series"] == 3
    after = cli("run", jsonl("in.jsonl", records), "--state", "state").records
    assert before + after == cli("run", "in.jsonl").records


@pytest.mark.parametrize("name", ["alarms.csv", "alarms.csv.gz"])
def test_an_output_with_no_record_so_far_is_known_by_any_spelling_of_its_path(cli, name):
    records = noisy(60)
    assert cli("run", jsonl("a.jsonl", records[:30]), "--state", "state", "--alarms", name).records
    later = ("run", jsonl("b.jsonl", records[30:]), "--state", "state")
    assert len(cli(*later, "--alarms", Path(name).resolve()).records) == 30


def test_sigterm_stops_a_file_run_without_repeats(driver):
    records = noisy(60_000, keys=500)
    arguments = ["run", jsonl("in.jsonl", records), "--state", "state"]
    with started(*arguments, stdout=subprocess.PIPE) as process:
        first = [process.stdout.readline()]  # The full pipe now holds the run in its first batch.
        process.send_signal(signal.SIGTERM)
        first += process.stdout.readlines()
        assert finished(process).status == 0 and len(first) < len(records)
    resumed = command(*arguments).records
    assert [*map(json.loads, first), *resumed] == Fleet().feed(records).intervals


def test_appended_moved_and_new_files_go_on(cli):
    records, flags = noisy(400), ["--state", "state", "--intervals", "out.jsonl"]
    for name, part, count in (
        ("a", records[:100], 100),
        ("a", records[:200], 100),
        ("b", records[:300], 100),
        ("c", records[300:], 100),
        ("c", records[300:], 100),  # A repeat, which adds nothing.
    ):
        assert cli("run", jsonl(name, part), *flags).summary("records") == str(count)
    assert read_jsonl("out.jsonl") == Fleet().feed(records).intervals


def edit(path, old, new):
    data = Path(path).read_bytes()
    assert old in data
    Path(path).write_bytes(data.replace(old, new))


def checkpoint_file():
    return "state/" + json.loads(Path(MANIFEST).read_text())["checkpoint"]


MANIFEST, SEGMENT = "state/ocp-stream.json", "state/series-*"
DATABASE = "state/*/part-0.sqlite3"
HARMS_AFTER_A_CRASH = {
    "part-0.sqlite3 is missing": lambda: os.remove(the(DATABASE)),
    "is damaged: no such table": lambda: os.truncate(the(DATABASE), 0),
    "is damaged": lambda: os.truncate(the(DATABASE), 9000),
    "checksum": lambda: edit(the(DATABASE), b"sorting", b"sortinG"),
}
HARMS = {
    "floor was None and is now 0": lambda: ["--floor", 0],
    "season was None and is now 24": lambda: ["--season", 24],
    "from a newer ocp-stream": lambda: edit(MANIFEST, b'"format": 3', b'"format": 4'),
    "ocp-stream.json cannot be read": lambda: os.truncate(MANIFEST, 30),
    "no ocp-stream.json": lambda: os.remove(MANIFEST),
    "is damaged: checkpoint-": lambda: os.remove(checkpoint_file()),
    "a snapshot does not match": lambda: edit(checkpoint_file(), b"sorting", b"sortinG"),
    "does not match its checksum": lambda: edit(the(SEGMENT), b"receipts", b"receipTs"),
    "is damaged: series-": lambda: os.remove(the(SEGMENT)),
    " cannot be read": lambda: os.truncate(the(SEGMENT), 5),
    "in.jsonl was changed or replaced": lambda: jsonl("in.jsonl", [{"residual": 1}]) and [],
    "out.jsonl was changed": lambda: edit("out.jsonl", b"k1", b"k9"),
}


@pytest.mark.parametrize("cause", HARMS | HARMS_AFTER_A_CRASH)
def test_a_refusal_leaves_the_folder_untouched(cli, cause, request):
    if cause in HARMS_AFTER_A_CRASH:
        request.getfixturevalue("unfinished")
    arguments = [
        "run",
        jsonl("in.jsonl", noisy(50)),
        "--state",
        "state",
        "--intervals",
        "out.jsonl",
    ]
    assert cli(*arguments).status == 0
    flags = (HARMS | HARMS_AFTER_A_CRASH)[cause]() or []
    before = fingerprint("state"), Path("out.jsonl").read_bytes()
    assert cause in cli(*arguments, *flags).refusal()
    assert (fingerprint("state"), Path("out.jsonl").read_bytes()) == before


def test_a_folder_in_use_can_be_shown_but_not_shared_and_does_not_grow(cli, driver):
    arguments, sizes = ["run", "-", "--state", "state", "--intervals", "out.jsonl"], []
    with started(*arguments, "--snapshot-every", "0.01s", stdin=subprocess.PIPE) as process:
        for turn in range(1, 61):
            print(
                *map(json.dumps, noisy(1000, keys=1000)), sep="\n", file=process.stdin, flush=True
            )
            eventually(lambda turn=turn: line_count("out.jsonl") == 1000 * turn)
            sizes.append(sum(size(path) for path in Path("state").rglob("*")))
        assert "in use" in cli(*arguments).refusal()
        assert "in use" in cli("state", "state", "--undo").refusal()
        assert json.loads(cli("state", "state").out)["series"] == 1000
    # One size may be from the middle of a snapshot, when the folder has both old files and new.
    assert min(sizes[-10:]) < 1.2 * statistics.median(sizes[25:35])
    before = fingerprint("state")
    edit("out.jsonl", b"k", b"K")
    assert "was changed" in cli(*arguments).refusal() and fingerprint("state") == before


def test_the_lock_holds_where_only_regular_files_share_their_locks(cli, monkeypatch):
    def as_on_another_machine(handle, kind, flock=fcntl.flock):
        if stat.S_ISREG(os.fstat(handle).st_mode):
            flock(handle, kind)

    monkeypatch.setattr(fcntl, "flock", as_on_another_machine)
    with started("run", "-", "--state", "state", stdin=subprocess.PIPE) as process:
        print(json.dumps(noisy(1)[0]), file=process.stdin, flush=True)
        eventually(lambda: any(Path().glob("state/series-*")))
        assert "in use" in cli("run", jsonl("in.jsonl", noisy(9)), "--state", "state").refusal()
        assert json.loads(cli("state", "state").out)["in_use"]
    assert not json.loads(cli("state", "state").out)["in_use"]
    assert cli("run", "in.jsonl", "--state", "state").status == 0


def test_a_restart_stores_only_what_changes(cli):
    def segments():
        return set(Path("state").glob("series-*"))

    def stored_seq(key):
        return json.loads(cli("state", "state", "--key", key).out)["next_seq"]

    records = noisy(3000, keys=1000)
    cli("run", jsonl("in.jsonl", records[:1000]), "--state", "state")
    before = segments()
    for record in records[1000:1002]:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with started("run", "-", "--state", "state", **pipes) as process:
            print(json.dumps(record), file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["seq"] == 1
            eventually(lambda record=record: stored_seq(record["key"]) == 2)
    assert before <= segments() and len(segments() - before) <= 2
    resumed = cli("run", jsonl("rest.jsonl", records[1002:]), "--state", "state")
    assert resumed.records == Fleet().feed(records).intervals[1002:]


def test_a_state_folder_that_cannot_be_written_is_one_line(cli, driver):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    records = noisy(5000, keys=5000)
    assert cli("run", jsonl("warm.jsonl", records), "--state", "warm").status == 0
    arguments = ["run", jsonl("in.jsonl", records), "--state", "state"]
    assert "state folder" in command(*arguments, preexec_fn=small_files).refusal()
    assert len(cli(*arguments).records) == 5000


def test_a_database_that_cannot_be_made_is_one_line(cli, through_bytewax):
    def tiny_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))  # A checkpoint still fits.

    arguments = ["run", jsonl("in.jsonl", noisy(9)), "--state", "state"]
    assert cli(*arguments).status == 0
    before = fingerprint("state")
    jsonl("in.jsonl", noisy(12))
    assert "cannot use the state folder" in command(*arguments, preexec_fn=tiny_files).refusal()
    assert fingerprint("state") == before


def test_the_state_command_shows_and_forgets_a_series(cli):
    errors = [1.0, -2.0, 0.5] * 200 + [40.0] * 10
    records = (
        residuals(errors, key="=a")
        + residuals(errors, key="b")
        + [{"key": "b", "ts": 900, "y_pred": 0}]
    )
    last = cli("run", jsonl("in.jsonl", records), "--state", "state").records[609]
    overview = json.loads(cli("state", "state").out)
    assert (overview["series"], overview["pending_forecasts"], overview["first_keys"]) == (
        2,
        1,
        ["=a", "b"],
    )
    assert (
        overview["lines_read"] == {"in.jsonl": 1221}
        and overview["settings"]["method"] == "pretrained-up"
    )
    (shown,) = json.loads(cli("state", "state", "--key", "=a").out)["horizons"]
    assert shown["radius"] == last["next_radius"] and "jump" in shown["open_alarms"]
    assert "no series 'c'" in cli("state", "state", "--forget", "c").refusal()

    assert cli("state", "state", "--forget", "=a").status == 0
    more = residuals([3.0, 4.0] * 40, key="=a") + residuals([3.0], key="b")
    *fresh, kept = cli(
        "run", jsonl("more.jsonl", more), "--state", "state", "--alarms", "a.jsonl"
    ).records
    assert [{**r, "seq": r["seq"] - 610} for r in fresh] == Fleet().feed(more[:-1]).intervals
    assert kept == Fleet().feed(records + more).intervals[-1]
    cleared = [alarm["kind"] for alarm in read_jsonl("a.jsonl") if alarm["key"] == "=a"]
    assert sorted(cleared) == sorted(shown["open_alarms"])


def test_a_cluster_rescales_and_survives_losing_a_process(cli):
    records = noisy(240_000, keys=200)
    arguments = [
        "run",
        "in.jsonl",
        "--state",
        "state",
        "--intervals",
        "out.jsonl",
        "--snapshot-every",
        "0.05s",
    ]
    jsonl("in.jsonl", records[:20_000])
    assert cli(*arguments).status == 0
    jsonl("in.jsonl", records[:220_000])
    with cluster(*arguments, second_only=["--alpha", 0.1]) as (first, second):
        assert "different settings" in finished(second).refusal() and finished(first).status == 1
    with cluster(*arguments) as (first, second):
        eventually(lambda: size("out.jsonl") > 15_000_000)
        second.kill()
        assert "another process" in finished(first).refusal()
    with cluster(*arguments) as (first, second):
        assert finished(first).summary("series") == "200" and finished(second).status == 0
    jsonl("in.jsonl", records)
    assert cli(*arguments).summary("records") == "20,000"
    assert by_key(read_jsonl("out.jsonl")) == by_key(Fleet().feed(records).intervals)


def test_a_folder_can_be_copied(cli):
    cli("run", jsonl("in.jsonl", noisy(9)), "--state", "state")
    shutil.move("state", "elsewhere")
    assert [
        r["seq"] for r in cli("run", jsonl("in.jsonl", noisy(12)), "--state", "elsewhere").records
    ] == [3] * 3


def test_a_process_that_waits_for_its_cluster_can_be_stopped():
    addresses = f"127.0.0.1:{free_port()},127.0.0.1:{free_port()}"
    arguments = ["run", jsonl("in.jsonl", noisy(9)), "--intervals", "out.csv"]
    with started(*arguments, "--addresses", addresses, "--process-id", 0) as process:
        eventually(lambda: size("out.csv"))
        time.sleep(1)
        process.terminate()
        assert "waiting for the other processes" in finished(process).refusal()


def test_a_run_that_used_nothing_can_be_tried_again(cli, driver):
    arguments = ["run", jsonl("in.jsonl", [{"load": 1, "fc": 2}]), "--state", "state"]
    assert "no record was usable" in cli(*arguments, "--errors", "e.jsonl").refusal()
    arguments += ["--y-col", "load", "--pred-col", "fc", "--errors", "e.jsonl"]
    assert len(cli(*arguments).records) == 1 == line_count("e.jsonl")
    with open("in.jsonl", "a") as file:
        file.write("junk\n")
    for _ in range(2):
        assert "no record was usable" in cli(*arguments).refusal()
    assert line_count("e.jsonl") == 2


def test_a_line_that_was_half_written_is_read_again(cli):
    Path("in.csv").write_text("ts,y,y_pred\n1,5,4\n2,6")
    assert cli("run", "in.csv", "--state", "state").summary("rejected") == "1"
    Path("in.csv").write_text("ts,y,y_pred\n1,5,4\n2,60,59\n3,7,7")
    assert [r["y"] for r in cli("run", "in.csv", "--state", "state").records] == [60, 7]
    Path("in.csv").write_text("ts,y,y_pred\n1,5,4\n2,60,59\n3,7,7\n4,8,8\n")
    assert [r["y"] for r in cli("run", "in.csv", "--state", "state").records] == [8]


def test_stopping_early_without_state_is_a_failure():
    with started("run", jsonl("in.jsonl", noisy(100_000)), stdout=subprocess.PIPE) as process:
        process.stdout.read(1)  # The full pipe now holds the run in its first batch.
        process.terminate()
        process.stdout.read()
        assert "the output is incomplete" in finished(process).refusal()
