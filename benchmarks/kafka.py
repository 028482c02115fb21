"""The command between two topics of a real broker, start-up included."""

import sys
from collections.abc import Iterator

from benchmarks.common import Context, Ratio, records, run_usage, usage_of, warm_up
from benchmarks.topics import broker_for, filled_topic, new_topic, url

BASELINE = [sys.executable, "-m", "benchmarks.baselines"]


def run(context: Context) -> Iterator[Ratio]:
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
