"""What Python 3.13 and later get. `.ci/run` tries the wheel on a real one."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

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


def test_all_but_topics_and_clusters_works(cli, through_bytewax):
    path = jsonl("in.jsonl", noisy(300))
    assert cli("run", path, "--intervals", "out.jsonl").status == 0
    shutil.copytree(ROOT / "tests/stored/format-2-killed/state", "state")
    done = python(
        "from ocp_stream import *\n"
        "import ocp_stream.alarms, ocp_stream.learners.metrics, ocp_stream.methods.bounds\n"
        "from ocp_stream.cli import main\n"
        "for words in ('run in.jsonl --state state --intervals loop.jsonl', 'state state',\n"
        "    'state state --forget k1', 'peek in.jsonl', 'evaluate in.jsonl --method up',\n"
        "    'report loop.jsonl', 'demo'):\n"
        "    assert main(words.split()) == 0, words\n"
        "assert not {'kafka', 'confluent_kafka'} & set(sys.modules)"
    )
    assert done.returncode == 0, done.stderr
    assert Path("loop.jsonl").read_bytes() == Path("out.jsonl").read_bytes()


@pytest.mark.parametrize(
    "words", ["run kafka://127.0.0.1:1/t", "run - --intervals kafka://127.0.0.1:1/t"]
)
def test_a_run_that_needs_it_says_in_one_line_how_to_get_it(cli, monkeypatch, words):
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
