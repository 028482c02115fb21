"""The command on files, start-up included."""

import sys
from collections.abc import Iterator
from typing import Any

from benchmarks.common import (
    COMMAND,
    Context,
    Ratio,
    records,
    run_usage,
    usage_of,
    warm_up,
    write_jsonl,
)

PENDING = 24


def run(context: Context) -> Iterator[Any]:
    warm_up(context)
    count, folder = context.size(1_000_000), context.folder
    paired = write_jsonl(folder / "paired.jsonl", records(count, context.size(100_000)))
    copy = [sys.executable, "-m", "benchmarks.baselines", "json_copy", paired, folder / "copy"]
    older = ["--method", "adaptive-up"]
    run_usage(context, paired, *older)  # Compiles its kernels.
    ours, theirs, adaptive = context.medians(
        lambda: run_usage(context, paired).cpu,
        lambda: usage_of(*copy).cpu,
        lambda: run_usage(context, paired, *older).cpu,
    )
    yield Ratio("run, JSON Lines, 100k keys", "json copy loop", count / ours, count / theirs, 1)
    yield Ratio("that run", "the same with AdaptiveUP", count / ours, count / adaptive, 0.8)
    yield f"peak memory of that run: {run_usage(context, paired).peak_bytes / 1e6:,.0f} MB"

    keys = context.size(10_000)
    few = write_jsonl(folder / "few.jsonl", records(count, keys))
    late = write_jsonl(folder / "late.jsonl", apart(count, keys))
    ours, theirs = context.medians(
        lambda: run_usage(context, late).cpu, lambda: run_usage(context, few).cpu
    )
    yield Ratio("late outcomes, 24 pending", "paired records", count / ours, count / theirs, 0.5)

    small = write_jsonl(folder / "small.jsonl", records(1000, 10))
    wall, helped = context.medians(
        lambda: run_usage(context, small).wall, lambda: usage_of(*COMMAND, "--help").wall
    )
    yield f"a file of 1,000 records: {wall:.2f} s; --help: {helped:.2f} s"

    one, two = context.medians(
        lambda: run_usage(context, paired).wall,
        lambda: run_usage(context, paired, "--processes", 2).wall,
    )
    yield f"wall time of the first run: {one:.1f} s in one process, {two:.1f} s in two"


def apart(count: int, keys: int) -> Iterator[dict[str, Any]]:
    """`count` forecasts and outcomes, each outcome 24 steps after its forecast."""
    forecasts, outcomes = records(count, keys), records(count, keys)
    for i in range(count):
        is_outcome = i >= PENDING * keys and (i // keys) % 2 == 0
        record = next(outcomes if is_outcome else forecasts)
        del record["y_pred" if is_outcome else "y"]
        yield record
