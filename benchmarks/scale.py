"""What a million series cost, in time and in memory, and what a long stream does."""

from collections.abc import Iterator
from typing import Any

from benchmarks.common import Context, Ratio, records, run_usage, warm_up, write_jsonl
from ocp_stream._files.reader import open_file
from ocp_stream.connectors import Layout
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._routing import Routing, split
from ocp_stream.engine._settings import Settings


def run(context: Context) -> Iterator[Any]:
    warm_up(context)
    count, keys = context.size(3_000_000), context.size(1_000_000)
    many = write_jsonl(context.folder / "many.jsonl", records(count, keys))
    few = write_jsonl(context.folder / "few.jsonl", records(count, context.size(1000)))
    ours, theirs = context.medians(
        lambda: run_usage(context, many).cpu, lambda: run_usage(context, few).cpu
    )
    yield Ratio("run, 1M keys", "the same with 1k keys", count / ours, count / theirs, 1 / 3)

    settings = Settings.of()
    engines = [Engine(settings, shard) for shard in range(settings.shards)]
    for batch in open_file(str(many), Layout()):
        for shard, part in split(batch, Routing(settings.shards)):
            engines[shard].process(part)
    each = sum(engine.nbytes for engine in engines) / sum(engine.rows for engine in engines)
    yield f"engine memory at {keys:,} series: {each:.0f} bytes a series (target 800)"
    for every in ("5s", "1s"):
        peak = run_usage(context, many, "--snapshot-every", every).peak_bytes
        times = f"{peak / (each * keys):.2f} times the engine's (target 2)"
        yield f"process peak, snapshots every {every}: {peak / 1e9:.2f} GB, {times}"

    for length in (context.size(1_000_000), context.size(10_000_000)):
        usage = run_usage(context, write_jsonl(few, records(length, context.size(1000))))
        yield f"{length:,} records: {usage.cpu:.1f} CPU-s, peak {usage.peak_bytes / 1e6:.0f} MB"
