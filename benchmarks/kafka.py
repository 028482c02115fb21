"""The command between two topics of a real broker, start-up included."""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Context, Ratio, Usage, records, run_usage, usage_of, warm_up
from benchmarks.topics import broker_for, filled_topic, new_topic, url

BASELINE = [sys.executable, "-m", "benchmarks.baselines"]


def run(context: Context) -> Iterator[Ratio | str]:
    warm_up(context)
    with broker_for(context) as broker:

        def ours(source: str, client: str, *flags: str, checkout: Path | None = None) -> Usage:
            target = ["--intervals", url(broker, new_topic(broker)), "--kafka-client", client]
            words = url(broker, source), "--until-end", *target, *flags
            return run_usage(context, *words, checkout=checkout)

        def theirs(source: str, baseline: str, last: object) -> Usage:
            return usage_of(*BASELINE, baseline, broker.address, source, new_topic(broker), last)

        for client, full, target in (("confluent", 2_000_000, 0.6), ("kafka-python", 200_000, 0.8)):
            count = context.size(full)
            source = filled_topic(broker, records(count, context.size(100_000)))
            rounds = [
                [
                    ours(source, client),
                    ours(source, client, "--exactly-once"),
                    theirs(source, f"{client.replace('-', '_')}_copy", count),
                ]
                for _ in range(context.size(3, 1))
            ]
            usual, once, bare = (Usage(*own) for own in np.median(rounds, axis=0))
            work, rate = f"run, Kafka, {client}", count / usual.cpu
            yield Ratio(work, "bare copy loop", rate, count / bare.cpu, target)
            yield Ratio(f"{work}, exactly once", "at least once", count / once.cpu, rate, 0.7)
            yield (
                f"by wall time, exactly once has {usual.wall / once.wall:.2f} of the speed; it "
                f"peaks at {once.peak_bytes / 1e6:.0f} MB, beside {usual.peak_bytes / 1e6:.0f}"
            )
            if context.baseline and client == "confluent":
                now = functools.partial(ours, source, client)
                now(checkout=context.baseline)  # Compiles its kernels.
                pairs = [(now().cpu, now(checkout=context.baseline).cpu) for _ in range(5)]
                yield Ratio(work, "the baseline checkout", *count / np.median(pairs, axis=0), 1.2)

        count = context.size(100_000)  # This peer is slow, so start-up weighs on our side.
        source = filled_topic(broker, records(count, count // 5))
        seconds = context.medians(
            lambda: ours(source, "confluent").cpu,
            lambda: theirs(source, "stock_bytewax", context.fresh()).cpu,
        )
        rates = [count / each for each in seconds]
        yield Ratio("run, Kafka, confluent", "Bytewax's connector + Jackknife", *rates, 5)
