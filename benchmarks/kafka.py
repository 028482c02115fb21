"""The command between two topics of a real broker, start-up included."""

import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import Context, Ratio, records, run_usage, usage_of, warm_up
from benchmarks.topics import broker_for, filled_topic, new_topic, url

BASELINE = [sys.executable, "-m", "benchmarks.baselines"]


def run(context: Context) -> Iterator[Ratio | str]:
    warm_up(context)
    with broker_for(context) as broker:

        def compare(client: str, count: int, baseline: str, last: object = None) -> list[float]:
            source = filled_topic(broker, records(count, context.size(100_000)))

            def ours() -> float:
                flags = ["--intervals", url(broker, new_topic(broker)), "--kafka-client", client]
                return run_usage(context, url(broker, source), "--until-end", *flags).cpu

            def theirs() -> float:
                arguments = [broker.address, source, new_topic(broker), last or context.fresh()]
                return usage_of(*BASELINE, baseline, *arguments).cpu

            return [count / seconds for seconds in context.medians(ours, theirs)]

        count = context.size(2_000_000)
        rates = compare("confluent", count, "confluent_copy", count)
        yield Ratio("run, Kafka, confluent-kafka", "bare copy loop", *rates, 0.5)
        count = context.size(500_000)
        rates = compare("kafka-python", count, "kafka_python_copy", count)
        yield Ratio("run, Kafka, kafka-python", "bare copy loop", *rates, 0.8)
        rates = compare("confluent", count, "stock_bytewax")
        yield Ratio("run, Kafka, confluent-kafka", "Bytewax's connector + Jackknife", *rates, 5)

        source = url(
            broker, filled_topic(broker, records(context.size(1_000_000), context.size(100_000)))
        )

        def wall(*shares: str) -> float:
            start, urls = time.monotonic(), [f"{source}?partitions={share}" for share in shares]
            with ThreadPoolExecutor() as pool:
                list(pool.map(lambda own: run_usage(context, own, "--until-end"), urls))
            return time.monotonic() - start

        one, two = context.medians(lambda: wall("0-3"), lambda: wall("0-1", "2-3"))
        yield f"wall time, topic to file: {one:.1f} s in one run, {two:.1f} s in two that split it"
