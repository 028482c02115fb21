"""A run compiles only what it uses, once, and never runs stale machine code."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ocp_stream import _jit
from tests.helpers import ROOT, jsonl, noisy

PROBE = """
import sys
from numba.core import event
from ocp_stream.cli import main

with event.install_recorder("numba:run_pass") as recorder:
    assert main(["run", *sys.argv[1:], "--intervals", "out.jsonl", "--overwrite"]) == 0
print(*{passed.data["module"] for _, passed in recorder.buffer})
"""


def modules_compiled(*arguments):
    """By a run of the copy of the package that is in this folder."""
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
    command = [sys.executable, "-c", PROBE, *arguments]
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return {name.removeprefix("ocp_stream.") for name in done.stdout.split() if "ocp_" in name}


def test_a_run_compiles_only_what_it_uses_and_only_once():
    shutil.copytree(ROOT / "ocp_stream", "ocp_stream")
    first = modules_compiled(jsonl("in.jsonl", noisy(30)))
    assert {"engine._process", "methods._pretrained.rule", "alarms._incident"} <= first
    assert not first & {"engine._late", "engine._pending", "methods._score_rule", "methods._aci"}
    assert not modules_compiled("in.jsonl")
    assert "engine._process" not in modules_compiled("in.jsonl", "--method", "kt")
    assert modules_compiled("in.jsonl", "--method", "osd") == {"methods._osd"}
    with open("ocp_stream/records/_batch.py", "a") as source:
        source.write("# Kernels read the constants of this file.\n")
    again = modules_compiled("in.jsonl")
    assert "engine._process" in again and "methods._pretrained.rule" not in again


@pytest.mark.parametrize("changed", ["records/_batch.py", "_time.py"])
def test_a_changed_file_moves_the_engines_cache(changed, monkeypatch):
    package = Path(shutil.copytree(ROOT / "ocp_stream", "ocp_stream"))
    monkeypatch.setattr(_jit, "_PACKAGE", package)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    folder_of = _jit._cache_folder.__wrapped__
    before = folder_of("engine")
    assert folder_of("engine") == before
    with open(package / changed, "a") as source:
        source.write("# Changed.\n")
    assert folder_of("engine") not in (before, None)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ocp_stream"):
            module = ROOT.joinpath(*node.module.split("."))
            for place in (module, *(module / alias.name for alias in node.names)):
                yield from filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py"))


@pytest.mark.parametrize("layer", _jit._LAYERS)
def test_the_cache_key_covers_all_that_a_layer_imports(layer):
    hashed = set(_jit.sources_read_by(layer))
    assert set((ROOT / "ocp_stream" / layer).rglob("*.py")) <= hashed
    # The package's own __init__ and __main__ lead to the layers above, and no kernel is in them.
    for path in hashed - set((ROOT / "ocp_stream").glob("__*.py")):
        assert set(imported_by(path)) <= hashed, path
