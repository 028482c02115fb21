import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from ocp_stream.cli import main
from tests import helpers
from tests.brokers import client, kafka, real_kafka  # noqa: F401
from tests.helpers import ROOT, Outcome, unavailable
from tests.registries import registry  # noqa: F401

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
