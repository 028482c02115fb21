"""What compiling costs: a first run, with nothing cached, beside a later one."""

import itertools
import shutil
from collections.abc import Iterator
from typing import Any

from benchmarks.common import COMMAND, Context, records, usage_of, write_jsonl
from benchmarks.files import apart


def backtest(count: int, series: int, horizons: int = 4) -> Iterator[dict[str, Any]]:
    for cutoff, key in itertools.product(range(count // series // horizons), range(series)):
        for time in range(cutoff + 1, cutoff + 1 + horizons):
            yield {"key": key, "cutoff": cutoff, "ts": time, "y": time * key % 7, "y_pred": 3}


def run(context: Context) -> Iterator[Any]:
    cache = context.folder / "cache"
    inputs = {"paired records": records(1000, 10), "late outcomes": apart(1000, 10)}
    inputs["a backtest"] = backtest(1000, 10)
    for name, lines in list(inputs.items())[: context.size(3, 1)]:
        path = write_jsonl(context.folder / "in.jsonl", lines)
        command = ["env", f"NUMBA_CACHE_DIR={cache}", *COMMAND, "run", path]

        def later(command: list[Any] = command) -> float:
            return usage_of(*command).cpu

        def first() -> float:
            shutil.rmtree(cache, ignore_errors=True)
            return later()

        cold, warm = first(), later()
        yield f"{name}: {cold:.1f} CPU-s at first, then {warm:.2f}: {cold / warm:.1f} times"
