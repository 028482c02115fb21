"""Send the messages of error records to their topic again. The records come on standard input.

Each goes to its old partition, with its old key and headers. The position of each is printed once
the broker has it, so that after a failure only the rest need be given again.
"""

import argparse
import json
import sys
from typing import Any

from confluent_kafka import Consumer, Producer, TopicPartition


def original_at(consumer: Consumer, position: dict[str, Any]) -> Any:
    """None if retention or compaction has removed it."""
    place = TopicPartition(**position)
    first, end = consumer.get_watermark_offsets(place, timeout=30)
    if not first <= place.offset < end:
        return None
    consumer.assign([place])
    message = consumer.poll(30)
    if message is None or message.error():
        sys.exit(f"{position}: cannot be read: {message.error() if message else 'no answer'}")
    return message if message.offset() == place.offset else None


def resend(error: dict[str, Any], original: Any, is_mended: bool, producer: Producer) -> None:
    position, failures = error["position"], []
    if is_mended and error["payload"].endswith("... (cut)"):
        sys.exit(f"{position}: its payload was cut; write it out in full")
    if not (original or is_mended):
        sys.exit(f"{position}: the topic no longer has it; --mended sends its payload")
    producer.produce(
        position["topic"],
        error["payload"] if is_mended else original.value(),
        original.key() if original else error["key"] or None,
        position["partition"],
        headers=(original and original.headers()) or [],
        on_delivery=lambda failure, _: failures.append(failure),
    )
    if producer.flush(60) or any(failures):
        sys.exit(f"{position}: may not have been sent: {failures[0] if failures else 'no answer'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("brokers", metavar="HOST:PORT")
    parser.add_argument("--mended", action="store_true", help="send each payload as it now reads")
    parser.add_argument("--config", type=open, metavar="FILE", help="librdkafka's NAME=VALUE lines")
    args = parser.parse_args()
    lines = [line for line in map(str.strip, args.config or ()) if line and line[0] != "#"]
    config = {name.strip(): value.strip() for name, _, value in (s.partition("=") for s in lines)}
    config["bootstrap.servers"] = args.brokers
    errors = {}  # A message with several records can have several errors, and is sent once.
    for error in map(json.loads, filter(str.strip, sys.stdin)):
        if set(error["position"]) != {"topic", "partition", "offset"}:
            sys.exit(f"{error['position']}: is not in a topic; nothing was sent")
        first = errors.setdefault(json.dumps(error["position"]), error)
        if args.mended and error["payload"] != first["payload"]:
            sys.exit(f"{error['position']}: has two payloads; join them in one; nothing was sent")
    producer = Producer(config | {"enable.idempotence": True})
    reading = {"group.id": "ocp-stream-resend", "enable.auto.commit": False}
    consumer = Consumer(config | reading | {"fetch.wait.max.ms": 10})
    try:
        for position, error in errors.items():
            resend(error, original_at(consumer, error["position"]), args.mended, producer)
            print(position, flush=True)
    finally:
        consumer.close()


if __name__ == "__main__":
    main()
