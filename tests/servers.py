"""The Java servers that all tests share, whichever of pytest-xdist's workers runs them.

Each is a context manager that takes a folder, and gives plain values that say how to reach it.
"""

import contextlib
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from deploy import local_kafka
from tests.brokers import serving_kafka
from tests.registries import serving_registry

SERVERS = {"kafka": serving_kafka, "registry": serving_registry}
_STARTED = pytest.StashKey[dict]()

# These halve the CPU time of a server that lives for minutes and has little to do.
local_kafka.JAVA += [
    *("-XX:TieredStopAtLevel=1", "-Xms400m", "-Xmn256m", "-XX:MetaspaceSize=200m"),
    *("-XX:+IgnoreUnrecognizedVMOptions", "-XX:+UnlockDiagnosticVMOptions"),
    "-XX:-BytecodeVerificationRemote",
]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Start them in the process that outlives the workers."""
    stack, started = contextlib.ExitStack(), config.stash.setdefault(_STARTED, {})
    config.add_cleanup(stack.close)

    def start(name):
        with contextlib.suppress(local_kafka.BrokerError):  # A test that needs it will say why.
            started[name] = _start(name, stack)

    with ThreadPoolExecutor() as pool:
        list(pool.map(start, SERVERS))


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["servers"] = node.config.stash[_STARTED]


@pytest.fixture(scope="session")
def server(pytestconfig):
    """Gives the shared server of a name. Without workers, it is started when it is asked for."""
    shared = getattr(pytestconfig, "workerinput", {}).get("servers", {})
    with contextlib.ExitStack() as stack:
        yield lambda name: shared.get(name) or _start(name, stack)


def _start(name, stack):
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=f"ocp-stream-{name}-"))
    return stack.enter_context(SERVERS[name](Path(folder)))
