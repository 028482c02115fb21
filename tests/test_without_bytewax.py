"""What Python 3.13 and later get. `.ci/run` tries the wheel on a real one."""

import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT, jsonl, noisy

WITHOUT = "import sys; sys.modules['bytewax'] = None\n"


def python(code):
    return subprocess.run([sys.executable, "-c", WITHOUT + code], capture_output=True, text=True)


def test_only_the_pythons_that_it_is_built_for_ask_for_it():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (bytewax,) = [own for own in map(Requirement, project["dependencies"]) if own.name == "bytewax"]
    wanted = [bytewax.marker.evaluate({"python_version": f"3.{n}"}) for n in (11, 12, 13, 14)]
    assert wanted == [True, True, False, False] and "<" not in project["requires-python"]


def test_all_but_the_dataflows_works(cli):
    path = jsonl("in.jsonl", noisy(300))
    assert cli("run", path, "--intervals", "out.jsonl").status == 0
    done = python(
        "from ocp_stream import *\n"
        "import ocp_stream.alarms, ocp_stream.learners.metrics, ocp_stream.methods.bounds\n"
        "from ocp_stream.cli import main\n"
        "assert main(['evaluate', 'in.jsonl', '--quantiles', '.9']) == 0\n"
        "assert main(['report', 'out.jsonl']) == 0"
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout == cli("evaluate", path, "--quantiles", ".9").out + "report.html\n"


@pytest.mark.parametrize("words", ["run - --processes 2", "peek in.csv", "demo", "state state"])
def test_a_command_that_needs_it_says_in_one_line_how_to_get_it(cli, monkeypatch, words):
    monkeypatch.setitem(sys.modules, "bytewax", None)
    outcome = cli(*words.split())
    assert outcome.refusal().endswith("uv tool install --python 3.12 .")
    assert outcome.err.count("\n") == 1


@pytest.mark.parametrize(
    "code", ["import ocp_stream.operators", "from ocp_stream.connectors import FileSink"]
)
def test_so_does_an_import(code):
    last = python(code).stderr.splitlines()[-1]
    assert last.startswith("ModuleNotFoundError") and "uv venv --python 3.12" in last
