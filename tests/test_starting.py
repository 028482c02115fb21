"""A service that is starting: its probes, its signals and its name."""

import contextlib
import http.client
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from deploy.local_kafka import free_port
from tests import forks
from tests.helpers import COMMAND, Fleet, eventually, finished, jsonl, noisy, read_jsonl, started
from tests.test_cluster import children_of, is_running
from tests.test_deploy import CLUSTER, KUBERNETES, samples
from tests.test_engine import mixed_stream

AS_PID_1 = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]


def cold():
    return os.environ | {"NUMBA_CACHE_DIR": "empty"}


def answer(port, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as client:
        try:
            client.request("GET", path)
        except OSError:
            return None
        response = client.getresponse()
        return response.status, response.read().decode().strip()


def shipped_probes(port):
    """The status that each kind of probe in the Kubernetes files gets."""
    pods = [own[-1]["spec"]["template"]["spec"]["containers"][0] for own in (KUBERNETES, CLUSTER)]
    return {
        kind: {answer(port, pod[f"{kind}Probe"]["httpGet"]["path"])[0] for pod in pods}
        for kind in ("startup", "liveness", "readiness")
    }


@pytest.mark.parametrize("processes", [1, 2])
def test_a_service_that_compiles_is_alive_but_not_ready_and_stops_at_once(kafka, processes):
    records, port = noisy(30), free_port()
    arguments = ["run", kafka.url(kafka.produce(kafka.topic(), records)), "--state", "state"]
    arguments += ["--intervals", "out.jsonl", "--metrics-port", port]
    with started(*arguments, "--processes", processes, env=cold()) as process:
        eventually(lambda: answer(port, "/healthz") == (503, "compiling"))
        assert shipped_probes(port) == {"startup": {200}, "liveness": {200}, "readiness": {503}}
        assert samples(port)["ocp_stream_healthy",] == 0
        children = children_of(process)
        process.terminate()
        outcome = finished(process)
    assert outcome.status == 0 and "stopped while compiling" in outcome.err
    assert len(children) == processes - 1 and not any(map(is_running, children))
    with started(*arguments) as process:
        eventually(lambda: samples(port).get(("ocp_stream_records_total",)) == 30)
        assert shipped_probes(port) == {"startup": {200}, "liveness": {200}, "readiness": {200}}
        process.terminate()
        assert finished(process).status == 0
    assert sorted(read_jsonl("out.jsonl"), key=str) == sorted(
        Fleet().feed(records).intervals, key=str
    )


@pytest.fixture(params=[[], AS_PID_1], ids=["plain", "as PID 1"])
def launcher(request):
    if subprocess.run(["env", *request.param, "true"], capture_output=True).returncode:
        pytest.skip("needs a PID namespace")
    return request.param


STOPPED_WHILE_IMPORTING = """
import os, signal, sys
from ocp_stream.cli import main

def stop(event, arguments):
    if event == "import" and arguments[0] == "ocp_stream._service.cluster":
        os.kill(os.getpid(), signal.SIGTERM)

sys.addaudithook(stop)
main(["run", "--help"])
"""


def test_a_signal_during_the_first_imports_is_not_lost(launcher):
    words = [*launcher, sys.executable, "-c", STOPPED_WHILE_IMPORTING]
    done = subprocess.run(words, capture_output=True, timeout=180)
    assert done.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM) and not done.stdout


def test_a_service_that_waits_for_kafka_is_alive_and_stops_at_once(launcher):
    port = free_port()
    with socket.create_server(("127.0.0.1", 0)) as mute:
        topic = f"kafka://127.0.0.1:{mute.getsockname()[1]}/forecasts"
        words = [*launcher, *COMMAND, "run", topic, "--metrics-port", str(port)]
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
            try:
                with mute.accept()[0]:
                    assert answer(port, "/livez")[0] == 200 and answer(port, "/healthz")[0] == 503
                    os.kill(children_of(process)[0] if launcher else process.pid, signal.SIGTERM)
                    outcome = finished(process)
            finally:
                process.kill()
    assert outcome.status == 0 and "stopped while opening the inputs" in outcome.err


def test_a_run_on_files_that_compiles_stops_at_once_and_loses_nothing(cli):
    arguments = ["run", jsonl("in.jsonl", noisy(30)), "--state", "state", "--intervals", "out"]
    with started(*arguments, env=cold()) as process:
        assert "compiling" in process.stderr.readline()
        process.terminate()
        outcome = finished(process)
    assert outcome.status == 0 and "stopped before the first output" in outcome.err
    assert cli(*arguments).status == 0 and read_jsonl("out") == Fleet().feed(noisy(30)).intervals


# Numba takes this lock to load a kernel from its cache too.
WATCHED = """
import sys
from numba.core import event
from ocp_stream._service import run
from ocp_stream.cli import main

def warm_up(*arguments, original=run.warm_up):
    original(*arguments)
    event.register("numba:compiler_lock", later)

run.warm_up, later = warm_up, event.RecordingListener()
assert main(sys.argv[1:]) == 0 and not later.buffer
assert later in event._registered["numba:compiler_lock"]
"""


@pytest.mark.parametrize("flags", [[], ["--id-col", "id", "--quantiles", "0.5"]], ids=["", "ids"])
def test_a_service_that_is_ready_needs_no_more_kernels(flags):
    records = [{**record, "id": number} for number, record in enumerate(noisy(6000, keys=60))]
    records += [{**record, "id": record.get("ts")} for record in mixed_stream(1, 2000)]
    words = [sys.executable, "-c", WATCHED, "run", "-", "--state", "state", *flags]
    for part in (records[:7000], records[7000:]):
        text = Path(jsonl("in.jsonl", part)).read_bytes()
        subprocess.run(words, input=text, stdout=subprocess.DEVNULL, check=True, timeout=180)


# The first look-up of its own name fails, and the second gives another machine's address.
NEW_POD = """
import errno, socket, sys
from ocp_stream.cli import main

def failing_once(function, error):
    errors = [error]
    def call(*arguments, **options):
        if errors:
            raise errors.pop()
        return function(*arguments, **options)
    return call

socket.getaddrinfo = failing_once(socket.getaddrinfo, socket.gaierror(socket.EAI_NONAME, ""))
socket.create_server = failing_once(socket.create_server, OSError(errno.EADDRNOTAVAIL, ""))
sys.exit(main(sys.argv[1:]))
"""


def test_each_process_waits_for_its_own_name():
    words = [sys.executable, "-c", NEW_POD, "run", jsonl("in.jsonl", noisy(30)), "--addresses"]
    words += [f"127.0.0.1:{free_port()},127.0.0.1:{free_port()}", "--process-id"]
    with forks.popen([*words, "1"]) as second:
        try:
            first = forks.run([*words, "0"])
            assert first.stdout.count(b"\n") == 30 and second.wait(60) == 0, first.stderr
        finally:
            second.kill()
