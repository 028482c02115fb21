import compileall
import contextlib
import gc
import os
from pathlib import Path

# Before NumPy is imported: idle threads of its BLAS spin, on cores that other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Imports and Numba make millions of objects and few cycles, so looking for those is wasted.
gc.set_threshold(100_000)

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from ocp_stream.cli import main  # noqa: E402
from tests import helpers  # noqa: E402
from tests.helpers import ROOT, Outcome, unavailable  # noqa: E402

pytest_plugins = ["tests.brokers", "tests.registries", "tests.servers"]
# Those that mostly wait are set between those that compute.
LONGEST_FILES = """
    kafka compiling exactly_once manual pretrained_up kafka_start state kafka_cluster registry
    pretrained_network cluster kafka_continuity evaluation clocks report deploy starting markers
    kafka_compaction stored shapes
"""

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Where Python may not write bytecode by itself, this spares each run a third of its start.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ROOT / "ocp_stream", quiet=2)


def pytest_collection_modifyitems(items):
    """A worker takes a file at a time, so the longest go first, and none is left for the end."""
    places = {f"test_{name}": place for place, name in enumerate(LONGEST_FILES.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    """Real series and published files that the repository may not include."""
    folder = Path(os.environ.get("OCP_TEST_DATA", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        unavailable("the reference data is absent; OCP_TEST_DATA names its folder")
    return folder


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def through_bytewax(monkeypatch):
    """Has a dataflow drive every run, in this process and in those that it starts."""
    monkeypatch.setattr("ocp_stream._service.run.Run.needs_dataflow", True)
    monkeypatch.setattr(helpers, "COMMAND", helpers.THROUGH_BYTEWAX)


@pytest.fixture(params=["loop", "dataflow"])
def driver(request):
    """Runs a test with each of the two that can drive a run of files."""
    if request.param == "dataflow":
        request.getfixturevalue("through_bytewax")
    return request.param


@pytest.fixture
def cli(capfd):
    """Run the command in this process."""

    def call(*arguments):
        capfd.readouterr()
        try:
            # As in a real process, where the command diverts it while Bytewax runs.
            with (
                open(2, "w", 1, errors="backslashreplace", closefd=False) as stderr,
                contextlib.redirect_stderr(stderr),
            ):
                status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capfd.readouterr())

    return call
