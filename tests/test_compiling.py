"""A run compiles only what it uses, once, and never runs stale machine code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ocp_stream._jit.fingerprint import UnknownSource, fingerprint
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
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
    command = [sys.executable, "-c", PROBE, *arguments]
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return {name.removeprefix("ocp_stream.") for name in done.stdout.split() if "ocp_" in name}


def test_a_run_compiles_only_what_it_uses_and_only_once():
    first = modules_compiled(jsonl("in.jsonl", noisy(30)))
    assert {"engine._process", "methods._pretrained.rule", "alarms._incident"} <= first
    assert not first & {"engine._late", "engine._pending", "methods._score_rule", "methods._aci"}
    assert not modules_compiled("in.jsonl")
    assert "engine._process" not in modules_compiled("in.jsonl", "--method", "kt")
    assert modules_compiled("in.jsonl", "--method", "osd") == {"methods._osd"}


FINGERPRINTS = """
from ocp_stream._jit.fingerprint import fingerprint
from ocp_stream.engine._process import process
from ocp_stream.methods._pretrained.vectors import log2

print(fingerprint(process), fingerprint(log2))
"""


def test_only_a_change_that_a_kernel_reads_compiles_it_again():
    package = Path(shutil.copytree(ROOT / "ocp_stream", "ocp_stream"))

    def fingerprints_after(*edits):
        for name, added in edits:
            with open(package / name, "a") as source:
                source.write(f"\n{added}\n")
        return subprocess.check_output([sys.executable, "-c", FINGERPRINTS], text=True).split()

    engine, logarithm = fingerprints_after()
    unread = [(name, "UNREAD = 1") for name in ("_time.py", "records/_batch.py", "engine/_late.py")]
    assert fingerprints_after(*unread) == [engine, logarithm]
    # One is imported by name, and the other is reached through its module.
    for edit in ("records/_batch.py", "EMPTY = 99"), ("engine/_events.py", "FAR_AHEAD = 99"):
        before, (engine, unchanged) = engine, fingerprints_after(edit)
        assert engine != before and unchanged == logarithm


def test_a_kernel_from_another_package_is_not_cached():
    with pytest.raises(UnknownSource):
        fingerprint(modules_compiled)
