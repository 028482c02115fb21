"""Send made-up forecasts and outcomes to a topic. Halfway, the model of series-0 breaks.

python deploy/sample_producer.py kafka://localhost:9092/forecasts
"""

import argparse
import json
import math
import random
import time
from datetime import UTC, datetime, timedelta

from kafka import KafkaProducer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="kafka://host:port/topic")
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("--steps", type=int, default=1000, help="records for each series")
    parser.add_argument("--pause", type=float, default=0, help="seconds between steps")
    args = parser.parse_args()
    brokers, topic = args.url.removeprefix("kafka://").split("/")
    producer, noise = KafkaProducer(bootstrap_servers=brokers.split(",")), random.Random(0)
    # Times that ran ahead of the clock would be later than those of the next call.
    start, gap = datetime.now(UTC), timedelta(seconds=max(args.pause, 0.001))
    for step in range(args.steps):
        ts, sent = (start + step * gap).isoformat(), []
        for series in range(args.series):
            y_pred = 100 + 10 * math.sin(step / 30 + series)
            broken = series == 0 and step >= args.steps // 2
            record = {"ts": ts, "y_pred": y_pred, "y": noise.gauss(y_pred, 5 if broken else 1)}
            key, value = f"series-{series}".encode(), json.dumps(record).encode()
            sent.append(producer.send(topic, value, key))
        for future in sent:
            future.get()
        time.sleep(args.pause)
    producer.close()
    print(f"Sent {args.series * args.steps:,} records to {topic}.")


if __name__ == "__main__":
    main()
