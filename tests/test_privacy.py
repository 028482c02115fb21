"""Under default settings, other users of the machine can read and change nothing."""

import contextlib
import os
import pickle
import shutil
import socket
import sqlite3
import stat
import subprocess
import sys
import threading
from multiprocessing.connection import Connection
from pathlib import Path

import pytest

from deploy.local_kafka import free_port
from ocp_stream._jit import cache
from ocp_stream._service.secret import read_secret
from tests import forks
from tests.helpers import ROOT, Outcome, eventually, fingerprint, finished, jsonl, noisy, started
from tests.test_cluster import children_of

NOBODY = 65_534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


class Canary:
    """Unpickling one makes a folder."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.fixture(autouse=True)
def records_and_a_generous_umask():
    jsonl("in.jsonl", [*noisy(60, keys=20), {"y": "junk"}])
    before = os.umask(0)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def open_to_others(folder):
    return [path.name for path in (Path(folder), *Path(folder).iterdir()) if mode(path) & 0o077]


def listening_ports(pid):
    """Those of one process."""
    own = set()
    for path in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            own.add(os.readlink(path))
    rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]


def test_processes_that_are_starting_have_no_port_open():
    arguments = ["run", "-", "--processes", 2, "--state", "state"]
    with started(*arguments, stdin=subprocess.PIPE, env=os.environ) as parent:
        (child,) = eventually(lambda: children_of(parent))
        for pid in (parent.pid, child):
            eventually(lambda pid=pid: "bytewax" in Path(f"/proc/{pid}/maps").read_text())
            assert not listening_ports(pid)


# Process 1 is sent to another port than that of process 0, whose address it leaves in a file.
DETOUR = """
import pathlib, sys
from ocp_stream._service.dataflow import run
from ocp_stream.cli import main

def cli_main(flow, addresses, original=run.cli_main, **options):
    if options["process_id"]:
        pathlib.Path("address").write_text(addresses[0])
        addresses = [sys.argv[1], addresses[1]]
    original(flow, addresses=addresses, **options)

run.cli_main = cli_main
sys.exit(main(sys.argv[2:]))
"""


def relay(listener, passed):
    def pump(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65_536):
                passed.append(data)
                target.sendall(data)

    with listener.accept()[0] as near, socket.socket() as far:
        port = int(Path("address").read_text().partition(":")[2])
        eventually(lambda: far.connect_ex(("127.0.0.1", port)) == 0)
        threading.Thread(target=pump, args=(far, near), daemon=True).start()
        pump(near, far)


def run_with_a_detour(stranger, *more):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=stranger, args=(listener, *more), daemon=True).start()
        words = [sys.executable, "-c", DETOUR, f"127.0.0.1:{listener.getsockname()[1]}"]
        words += ["run", "in.jsonl", "--processes", "2", "--state", "state"]
        done = forks.run(words, text=True)
    return Outcome(done.returncode, done.stdout, done.stderr)


def test_no_pickle_crosses_a_bytewax_connection_that_a_stranger_holds():
    """The stranger passes every byte on, so Bytewax itself notices nothing."""
    passed = []
    outcome = run_with_a_detour(relay, passed)
    assert passed and b"ocp_stream." not in b"".join(passed) and not outcome.out
    assert "outside the cluster" in outcome.refusal()


def test_a_stranger_that_bytewax_notices_is_named_too():
    def knock(listener):
        held.append(listener.accept()[0])  # Process 1 must not fail first.
        port = int(Path("address").read_text().partition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as far:
            far.sendall(b"GET / HTTP/1.1\r\n\r\n")

    held = []
    assert "outside the cluster" in run_with_a_detour(knock).refusal()
    held.pop().close()


def secret_file(name, text, permissions=0o600):
    Path(name).write_text(text)
    os.chmod(name, permissions)
    return ["--secret-file", name]


def test_a_cluster_on_addresses_turns_strangers_away_and_goes_on():
    port, right = free_port(), secret_file("right", "r" * 32)
    arguments = ["run", "in.jsonl", "--addresses", f"127.0.0.1:{port},127.0.0.1:{free_port()}"]
    with started(*arguments, *right, "--process-id", 0) as first, contextlib.ExitStack() as stack:
        silent, sending = (stack.enter_context(socket.socket()) for _ in range(2))
        for stranger in (silent, sending):
            eventually(lambda stranger=stranger: stranger.connect_ex(("127.0.0.1", port)) == 0)
        stack.enter_context(Connection(os.dup(sending.fileno()))).send(Canary())
        with started(*arguments, *secret_file("wrong", "w" * 32), "--process-id", 1) as second:
            assert "same --secret-file" in finished(second).refusal()
        with started(*arguments, *right, "--process-id", 1) as second:
            outcome = finished(first)
            assert outcome.status == finished(second).status == 0
    assert outcome.summary("intervals") == "60" and outcome.err.count("turned away") == 1
    assert "cannot be checked" not in outcome.err and not os.path.exists("unpickled")


def test_a_process_takes_nothing_from_a_false_process_0():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        addresses = f"127.0.0.1:{listener.getsockname()[1]},127.0.0.1:{free_port()}"
        arguments = ["run", "in.jsonl", "--addresses", addresses, "--process-id", 1]
        with (
            started(*arguments, *secret_file("secret", "s" * 32)) as process,
            Connection(listener.accept()[0].detach()) as connection,
        ):
            connection.send(Canary())
            assert "another secret" in finished(process).refusal()
    assert not os.path.exists("unpickled")


@pytest.mark.parametrize(
    ("text", "permissions", "cause"), [("s" * 32, 0o644, "chmod"), ("short", 0o640, "16 or more")]
)
def test_a_secret_that_others_could_know_is_refused(cli, text, permissions, cause):
    flags = ["--addresses", "127.0.0.1:1,127.0.0.1:2", *secret_file("secret", text, permissions)]
    assert cause in cli("run", "in.jsonl", *flags, "--process-id", 1).refusal()


def test_the_default_secret_is_made_once_for_its_user_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert read_secret(None) == read_secret(None) and not open_to_others(".config/ocp-stream")


def test_a_state_folder_is_private_while_it_is_in_use_and_outputs_follow_the_umask(driver):
    arguments = ["run", "-", "--state", "state", "--intervals", "out.jsonl"]
    with started(*arguments, "--snapshot-every", "0.05s", stdin=subprocess.PIPE) as process:
        print(Path("in.jsonl").read_text(), file=process.stdin, flush=True)
        eventually(lambda: any(Path().glob("state/series-*")))
        eventually(lambda: os.path.exists("state/rejected.jsonl"))
    names = {path.name for path in Path("state").rglob("*")}
    assert "ocp-stream.lock" in names and ("part-0.sqlite3-wal" in names) == (driver == "dataflow")
    assert not open_to_others("state") and mode("out.jsonl") == 0o666


def test_an_open_state_folder_is_closed_by_the_next_run_that_is_not_refused(cli):
    assert cli("run", "in.jsonl", "--state", "state").records
    for path in (Path("state"), *Path("state").iterdir()):
        path.chmod(0o2775 if path.is_dir() else 0o664)  # As Kubernetes' fsGroup leaves it.
    assert cli("run", "in.jsonl", "--state", "state", "--floor", 0).refusal()
    assert mode("state") == 0o2775
    assert cli("run", "in.jsonl", "--state", "state").status == 0 and not open_to_others("state")


def test_the_files_are_private_in_a_volume_whose_mode_cannot_be_changed(cli, monkeypatch):
    def chmod(path, permissions, original=Path.chmod):
        if path.name == "volume":
            raise PermissionError
        original(path, permissions)

    os.mkdir("volume", 0o775)
    monkeypatch.setattr(Path, "chmod", chmod)
    assert cli("run", "in.jsonl", "--state", "volume").records
    assert open_to_others("volume") == ["volume"]


@as_root
def test_a_state_folder_that_another_user_left_in_a_shared_folder_is_refused(cli):
    os.mkdir("shared", 0o1777)
    os.mkdir("shared/state", 0o755)
    os.chown("shared/state", NOBODY, NOBODY)
    assert "another user" in cli("run", "in.jsonl", "--state", "shared/state").refusal()
    assert not os.listdir("shared/state")


@as_root
def test_what_root_changes_in_a_services_folder_stays_the_services(cli):
    assert cli("run", "in.jsonl", "--state", "state").records
    for path in (Path("state"), *Path("state").iterdir()):
        os.chown(path, NOBODY, NOBODY)
    assert cli("state", "state", "--forget", "k1").status == 0
    assert {path.stat().st_uid for path in Path("state").iterdir()} == {NOBODY}


def test_a_snapshot_that_holds_code_is_refused(cli):
    shutil.copytree(ROOT / "tests/stored/format-2-killed/state", "state")
    with contextlib.closing(sqlite3.connect("state/part-0.sqlite3")) as database, database:
        row = "ocp_stream.shards", "99", 0, pickle.dumps(Canary())
        columns = "step_id, state_key, snap_epoch, ser_change"
        database.execute(f"REPLACE INTO snaps ({columns}) VALUES (?,?,?,?)", row)
    before = fingerprint("state")
    assert "plain values" in cli("run", "in.jsonl", "--state", "state").refusal()
    assert fingerprint("state") == before and not os.path.exists("unpickled")


@pytest.fixture
def cache_folder(monkeypatch):
    """Gives the cache's folder. The usual place is in `home`, and the fallback in `temporary`."""
    os.mkdir("home", 0o755)
    os.mkdir("temporary", 0o1777)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "home")
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: "temporary")
    return cache.folder.__wrapped__


def test_a_cache_that_was_opened_to_its_group_is_closed_and_used(cache_folder):
    os.mkdir("home/ocp-stream", 0o775)
    assert cache_folder().parent.samefile("home/ocp-stream") and mode("home/ocp-stream") == 0o700


def given_away(path):
    os.lchown(path, NOBODY, NOBODY)


def plant_a_file(folder):
    (folder / "kernel.nbi").touch()
    given_away(folder / "kernel.nbi")


def plant_a_link(folder):
    os.rename("home/ocp-stream", "private")
    os.symlink("../private", "home/ocp-stream")
    given_away("home/ocp-stream")


@pytest.mark.parametrize(
    "expose",
    [
        lambda _: os.chmod("home/ocp-stream", 0o777),
        lambda _: os.chmod("home", 0o777),
        pytest.param(lambda _: given_away("home/ocp-stream"), marks=as_root),
        pytest.param(plant_a_file, marks=as_root),
        pytest.param(plant_a_link, marks=as_root),
    ],
)
def test_a_cache_that_another_user_could_have_filled_is_not_used(cache_folder, expose):
    expose(cache_folder())
    fallback = cache_folder().parent
    assert fallback.parent.name == "temporary" and mode(fallback) == 0o700
    fallback.chmod(0o777)
    assert cache_folder() is None
