"""Kill the process or the broker at random, and then account for every record."""

import itertools
import json
import random
import subprocess
import time
from collections.abc import Iterator

import confluent_kafka as ck

from benchmarks.common import COMMAND, Context, records, usage_of, write_jsonl
from benchmarks.topics import broker_for, new_topic, reader_of, url

ROUND_RECORDS = 4000


def run(context: Context) -> Iterator[str]:
    kills, chance = context.size(50, 2), random.Random(0)
    given = list(records(kills * ROUND_RECORDS, 500))
    unbroken = context.folder / "unbroken.jsonl"
    usage_of(
        *COMMAND, "run", write_jsonl(context.folder / "in.jsonl", given), "--intervals", unbroken
    )
    expected = {identity(line): line for line in unbroken.read_bytes().splitlines()}
    with broker_for(context) as broker:
        source, target = new_topic(broker), new_topic(broker)
        config = {"bootstrap.servers": broker.address, "log_level": 0}
        producer = ck.Producer(config | {"enable.idempotence": True})
        command = [*COMMAND, "run", url(broker, source), "--intervals", url(broker, target)]
        command += ["--state", context.folder / "state", "--snapshot-every", "0.3s"]
        clients, remaining = itertools.cycle(["confluent", "kafka-python"]), iter(given)
        process, broker_kills = None, 0
        try:
            for _ in range(kills):
                if process is None or process.poll() is not None:
                    flags = ["--kafka-client", next(clients)]
                    process = subprocess.Popen(command + flags, stderr=subprocess.DEVNULL)
                pause = chance.uniform(0.5, 4) / 40
                for i, record in enumerate(itertools.islice(remaining, ROUND_RECORDS)):
                    producer.produce(source, json.dumps(record), record["key"])
                    if i % (ROUND_RECORDS // 40) == 0:
                        producer.poll(0)
                        time.sleep(pause)
                if chance.random() < 0.25:
                    broker_kills += 1
                    broker.kill()
                    broker.start()
                else:
                    process.kill()
                    process.wait()
        finally:
            if process:
                process.kill()
                process.wait()
        if producer.flush(120):
            raise RuntimeError("the input could not be produced")
        usage_of(*command, "--until-end")
        consumer, found = reader_of(broker, target, log_level=0), []
        while messages := consumer.consume(10_000, 5):
            found += [message.value() for message in messages]
        consumer.close()
    lost = len(set(expected) - set(map(identity, found)))
    wrong = sum(expected.get(identity(line)) != line for line in found)
    yield (
        f"{kills} kills ({broker_kills} of the broker), {len(given):,} records: {lost} lost, "
        f"{wrong} unlike an unbroken run, {len(found) - len(expected) + lost:,} repeats"
    )
    if lost or wrong:
        raise RuntimeError("records are unaccounted for")


def identity(line: bytes) -> tuple[str, int]:
    record = json.loads(line)
    return record["key"], record["seq"]
