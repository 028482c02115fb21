"""A run compiles only what it uses, once, and never runs stale machine code."""

import json
import os
import platform
import shutil
import stat
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from numba.core.codegen import get_host_cpu_features

from ocp_stream._jit import cache
from ocp_stream._jit.fingerprint import UnknownSource, fingerprint
from tests.helpers import ROOT, jsonl, noisy

PROBE = """
import json, sys
from numba.core import event
from ocp_stream._jit import compiler
from ocp_stream.cli import main

lines, add = [], compiler._Unoptimised.add_llvm_module
compiler._Unoptimised.add_llvm_module = lambda self, module: (
    lines.append(str(module).count("\\n")), add(self, module)
)
with event.install_recorder("numba:run_pass") as recorder:
    assert main(sys.argv[1:]) == 0
passes = [each.data for _, each in recorder.buffer if each.is_start]
modules = [data["module"] for data in passes if data["name"].startswith("native_lowering")]
print(json.dumps([modules, sum(lines)]))
"""
OUTPUT = "--intervals", "out.jsonl", "--overwrite"


class Work(NamedTuple):
    modules: list[str]  # One for each function that was compiled.
    lines: int  # That LLVM was given.


def work_of(*words, **variables):
    command = [sys.executable, "-c", PROBE, *words]
    done = subprocess.run(command, env=os.environ | variables, check=True, stdout=subprocess.PIPE)
    return Work(*json.loads(done.stdout))


def backtest(series):
    return [
        {"key": key, "cutoff": cutoff, "ts": cutoff + ahead, "y": cutoff % 7, "y_pred": 3}
        for cutoff in range(40)
        for key in range(series)
        for ahead in (1, 2)
    ]


def test_a_first_backtest_compiles_little_and_a_second_nothing():
    words = "run", jsonl("in.jsonl", backtest(8)), *OUTPUT
    first = work_of(*words, NUMBA_CACHE_DIR="cache")
    assert {"ocp_stream.engine._late", "ocp_stream.methods._pretrained.rule"} <= set(first.modules)
    unused = {"engine._by_id", "methods._forecaster", "methods._p_values"}
    unused |= {"methods._features", "methods._groups"}
    assert {f"ocp_stream.{name}" for name in unused}.isdisjoint(first.modules)
    # The time goes with these two. Raise them only after `python -m benchmarks first_run`.
    assert len(first.modules) <= 400 and first.lines <= 115_000
    assert not work_of(*words, NUMBA_CACHE_DIR="cache").modules
    other = work_of(*words, "--method", "osd", NUMBA_CACHE_DIR="cache").modules
    assert "ocp_stream.methods._osd" in other and not any(".engine." in name for name in other)


def test_after_compile_no_run_compiles():
    paired = [{**record, "id": number} for number, record in enumerate(noisy(3000, keys=300))]
    jsonl("paired.jsonl", paired), jsonl("backtest.jsonl", backtest(300))
    # The cache is the suite's, which other tests may have filled, so this counts what is loaded.
    script = """
import sys
from numba.core import event
from ocp_stream.cli import main

assert main(["compile", "--method", "kt"]) == 0 and "bytewax" not in sys.modules
with event.install_recorder("numba:compiler_lock") as recorder:
    for words in sys.argv[1:]:
        assert main(["run", *words.split(), "--intervals", "out.jsonl", "--overwrite"]) == 0
assert not recorder.buffer
"""
    runs = [
        "paired.jsonl --expire-after 5 --method kt --sides upper",
        "paired.jsonl --id-col id --quantiles 0.1,0.9 --alpha 0.1 --alpha 0.2",
        *["backtest.jsonl --state state --season 7s --time-format s"] * 2,
    ]
    subprocess.run([sys.executable, "-c", script, *runs], check=True)


SHARE = """
import sys
from ocp_stream._jit import cache

def hash_a_key():
    from ocp_stream.engine._routing import _hash_all, encode_keys
    print(encode_keys(["key"]).hashes[0], len(_hash_all.stats.cache_hits))

if sys.argv[1:]:
    with cache.store_ahead(shared=True):
        hash_a_key()
else:
    hash_a_key()
"""


def test_shared_kernels_serve_any_user_and_another_processor():
    package = Path(
        shutil.copytree(ROOT / "ocp_stream", "ocp_stream", ignore=lambda *_: ["__pycache__"])
    )

    def run(*words, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": "empty", **variables}
        return subprocess.check_output(
            [sys.executable, "-c", SHARE, *words], env=environment
        ).split()

    hashed, _ = run("shared")
    (stored,) = package.glob("_jit/__pycache__/kernels-*/*")
    assert stored.stat().st_mode & stored.parent.stat().st_mode & stat.S_IROTH
    assert run() == [hashed, b"1"]
    if platform.machine() == "x86_64":
        assert run(NUMBA_CPU_NAME="x86-64") == [hashed, b"1"]
        if "+avx2" in get_host_cpu_features():  # Code that a processor cannot run is not loaded.
            assert run(NUMBA_CPU_NAME="generic") == [hashed, b"0"]


def test_compile_fails_if_it_cannot_store_anything(cli, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: None)
    assert "XDG_CACHE_HOME" in cli("compile").refusal()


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
        fingerprint(work_of)


BOTH_WAYS = """
import ctypes, numba
from ocp_stream._jit import address_of, compiled
from ocp_stream.methods._pretrained.vectors import log2

address = address_of(log2, numba.float64, numba.float64)
print(compiled(log2)(8.0), ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address)(8.0))
"""


def test_a_kernel_can_be_called_both_from_python_and_by_its_address():
    done = subprocess.run([sys.executable, "-c", BOTH_WAYS], capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([3, 3]), done.stderr
