"""From producing a record to consuming its interval, with a million series and snapshots on."""

import contextlib
import http.client
import random
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import confluent_kafka as ck
import msgspec
import numpy as np

from benchmarks.common import COMMAND, Context, cpu_of, records, usage_of, write_jsonl
from benchmarks.topics import broker_for, new_topic, reader_of, url
from deploy.local_kafka import free_port

# The flags of each service, and the seconds that it is fed at each rate.
CASES = {
    "--kafka-client confluent": {10: 15, 1000: 20, 20_000: 120},
    "--kafka-client confluent --exactly-once": {1000: 10, 20_000: 20},
    "--kafka-client confluent --processes 2": {1000: 10, 20_000: 20},
    "--kafka-client kafka-python": {10: 15, 1000: 20},
}


class Stamp(msgspec.Struct):
    ts: float


def run(context: Context) -> Iterator[str]:
    keys, state = context.size(1_000_000), context.folder / "state"
    history = write_jsonl(context.folder / "history.jsonl", records(keys, keys))
    usage_of(*COMMAND, "run", history, "--state", state)
    with broker_for(context) as broker:
        for case, seconds_at_rate in CASES.items():
            source, target = new_topic(broker, 4), new_topic(broker)
            flags = ["--intervals", url(broker, target), "--state", state, *case.split()]
            port = free_port()
            flags += ["--ask-port", str(port)]
            config = {"linger.ms": 1, "partitioner": "murmur2_random"}
            producer = ck.Producer({"bootstrap.servers": broker.address} | config)
            consumer = reader_of(broker, target)
            with service(url(broker, source), *flags) as pid:
                # The first records wait for the state to load.
                delays(producer, consumer, source, keys, 100, context.size(10, 1))
                before, seconds = cpu_of(pid), context.size(10, 1)
                time.sleep(seconds)
                yield f"{case}, idle: {(cpu_of(pid) - before) / seconds:.1%} of a core"
                for rate, seconds in seconds_at_rate.items():
                    found = delays(producer, consumer, source, keys, rate, context.size(seconds, 1))
                    p50, p99 = np.percentile(found, [50, 99]) * 1000
                    yield f"{case}, {rate:,} a second: p50 {p50:.1f} ms, p99 {p99:.1f} ms"
                with asking(port, keys) as waits:
                    delays(producer, consumer, source, keys, 1000, context.size(10, 1))
                p50, p99 = np.percentile(waits, [50, 99]) * 1000
                yield f"{case}, asked at 1,000 a second: p50 {p50:.1f} ms, p99 {p99:.1f} ms"
            consumer.close()


@contextlib.contextmanager
def service(*arguments: Any) -> Iterator[int]:
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen([*COMMAND, "run", *arguments], stderr=log) as process,
    ):
        try:
            yield process.pid
        except RuntimeError as error:
            error.add_note(f"The service logged:\n{Path(log.name).read_text()[-2000:]}")
            raise
        finally:
            process.terminate()


@contextlib.contextmanager
def asking(port: int, keys: int) -> Iterator[list[float]]:
    """Meanwhile ask for a series and an interval in turn, 10 ms apart, and note each wait."""
    waits, is_over = list[float](), threading.Event()

    def ask() -> None:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as link:
            while not is_over.wait(0.01):
                key, began = f"series-{random.randrange(keys)}", time.perf_counter()
                if len(waits) % 2:
                    link.request("GET", f"/series?key={key}")
                else:
                    forecast = {"key": key, "ts": time.time(), "y_pred": 100}
                    link.request("POST", "/interval", msgspec.json.encode(forecast))
                response = link.getresponse()
                answer = response.read()
                if response.status != 200:
                    raise RuntimeError(f"the service answered {answer!r}")
                waits.append(time.perf_counter() - began)

    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(ask)
        try:
            yield waits
        finally:
            is_over.set()
        asked.result()


def delays(
    producer: Any, consumer: Any, topic: str, keys: int, rate: int, seconds: int
) -> list[float]:
    """Each record carries the time at which it was due, so a late sender counts against us."""
    start, total, sent, found = time.time(), rate * seconds, 0, []
    decode = msgspec.json.Decoder(Stamp).decode
    while len(found) < total:
        if time.time() > start + seconds + 180:
            raise RuntimeError(f"only {len(found)} of {total} intervals came")
        while sent < total and (due := start + sent / rate) <= time.time():
            value = f'{{"ts":{due},"y":{random.gauss(100, 1)},"y_pred":100}}'
            producer.produce(topic, value, f"series-{random.randrange(keys)}")
            sent += 1
        producer.poll(0)
        messages = consumer.consume(10_000, 0.001)
        now = time.time()
        found += [now - decode(message.value()).ts for message in messages]
    return found
