"""Timing, inputs and results that the benchmarks share."""

import dataclasses
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

COMMAND = [sys.executable, "-m", "ocp_stream"]


@dataclasses.dataclass
class Context:
    quick: bool
    data: Path | None
    folder: Path
    #: Another checkout of the project, to compare with.
    baseline: Path | None = None

    def size(self, full: int, quick: int | None = None) -> int:
        return (quick or max(1, full // 200)) if self.quick else full

    def medians(self, *measures: Callable[[], float]) -> list[float]:
        """Take turns, so that a noisy minute falls on every side alike."""
        rounds = [[measure() for measure in measures] for _ in range(self.size(3, 1))]
        return [statistics.median(values) for values in zip(*rounds, strict=True)]

    def fresh(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))


class Ratio(NamedTuple):
    work: str
    beside: str
    ours: float  # Records a CPU-second.
    theirs: float
    target: float

    @property
    def value(self) -> float:
        return self.ours / self.theirs

    @property
    def met(self) -> bool:
        return self.value >= self.target

    def cells(self) -> list[str]:
        figures = [f"{self.ours:,.0f}", f"{self.theirs:,.0f}", f"{self.value:.2f}x"]
        return [*self[:2], *figures, f"{self.target:.3g}x", "met" if self.met else "MISSED"]

    def __str__(self) -> str:
        return f"{self.work}: {self.value:.2f}x {self.beside}"


class Usage(NamedTuple):
    cpu: float
    wall: float
    peak_bytes: int


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status)
"""


def usage_of(*command: Any, checkout: Path | None = None) -> Usage:
    start = time.monotonic()
    arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=1800, cwd=checkout)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    cpu, peak = done.stdout.split()
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(float(cpu), time.monotonic() - start, int(peak) * unit)


def run_usage(context: Context, source: Any, *flags: Any, checkout: Path | None = None) -> Usage:
    """`ocp-stream run` with new state, every output on, and defaults otherwise."""
    with tempfile.TemporaryDirectory(dir=context.folder) as folder:
        outputs = ["--intervals", f"{folder}/i.jsonl", "--alarms", f"{folder}/a.jsonl"]
        outputs += ["--state", f"{folder}/state"]
        return usage_of(*COMMAND, "run", source, *outputs, *flags, checkout=checkout)


def records(count: int, keys: int) -> Iterator[dict[str, Any]]:
    """Every key once a minute, in a new random order each time."""
    rng = np.random.default_rng(0)
    for step in range(-(-count // keys)):
        ts = (datetime(2025, 1, 1) + timedelta(minutes=step)).isoformat()
        order = rng.permutation(keys)[: count - step * keys].tolist()
        y_pred = rng.normal(100, 10, len(order))
        y = rng.normal(y_pred, 1)
        for key, outcome, forecast in zip(order, y.tolist(), y_pred.tolist(), strict=True):
            yield {"key": f"series-{key}", "ts": ts, "y": outcome, "y_pred": forecast}


def write_jsonl(path: Path, lines: Any) -> Path:
    with open(path, "w") as file:
        file.writelines(json.dumps(line) + "\n" for line in lines)
    return path


def warm_up(context: Context) -> None:
    """Compile the kernels, so that no measurement includes that."""
    run_usage(context, write_jsonl(context.folder / "warm.jsonl", records(20_000, 5000)))


def cpu_of(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
