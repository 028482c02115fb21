"""Kill a process or the broker at random, and then account for every record.

Forecasts and outcomes come on two topics, so a replay can differ from what came before the crash,
and no unbroken run can say what the intervals should be. The checks are those that any run passes.
"""

import collections
import contextlib
import itertools
import json
import os
import random
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import confluent_kafka as ck

from benchmarks.common import COMMAND, Context, records, usage_of
from benchmarks.topics import broker_for, new_topic, producer_for, url, values_of
from deploy.local_kafka import Broker

SERIES, STEPS_A_SECOND, PARTITIONS = 200, 5, 4


def run(context: Context) -> Iterator[str]:
    with broker_for(context) as broker:
        yield soak(broker, context.folder, context.size(200, 3))


def soak(broker: Broker, folder: Path, kills: int, broker_share: float = 0.1) -> str:
    forecasts, outcomes, intervals, errors = (new_topic(broker, PARTITIONS) for _ in range(4))
    command = [*COMMAND, "run", url(broker, forecasts), url(broker, outcomes), "--exactly-once"]
    command += ["--intervals", url(broker, intervals), "--errors", url(broker, errors)]
    command += ["--state", str(folder / "state"), "--processes", "2", "--snapshot-every", "0.3s"]
    chance = random.Random(0)
    victims = ["broker"] * max(1, round(kills * broker_share))
    victims += itertools.islice(itertools.cycle(["first", "second"]), kills - len(victims))
    chance.shuffle(victims)
    service = Service(command, folder)
    with feeding(broker, forecasts, outcomes) as sent, contextlib.closing(service):
        for victim in victims:
            # Most kills come while output is being published, and the others during the start.
            service.start(wait=chance.random() < 0.85 or victim == "broker")
            time.sleep(chance.uniform(0, 1.5))
            if victim == "broker":
                broker.kill()
                broker.start()
            else:
                service.kill(victim)
    usage_of(*command, "--until-end")
    faults = faults_of(sent, *(map(json.loads, values_of(broker, t)) for t in (intervals, errors)))
    found = ", ".join(f"{count:,} {name}" for name, count in faults.items())
    line = f"{kills} kills ({victims.count('broker')} of the broker), {2 * len(sent):,} records"
    if any(faults.values()):
        raise RuntimeError(f"{line}: {found}")
    return f"{line}: {found}; the service also stopped by itself {service.failures} times"


class Service:
    """Each start has the other client."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self._command, self._state, self._log = command, folder / "state", folder / "service.log"
        self._clients = itertools.cycle(["confluent", "kafka-python"])
        self._process: Any = None
        self.failures = 0

    def start(self, wait: bool) -> None:
        """If `wait`, until it has stored some new output."""
        before, deadline = set(self._state.glob("output-*")), time.monotonic() + 180
        while True:
            if self._process and self._process.poll() is not None:
                self._process, self.failures = None, self.failures + 1
            if not self._process:
                with open(self._log, "a") as log:
                    flags = ["--kafka-client", next(self._clients)]
                    self._process = subprocess.Popen(self._command + flags, stderr=log)
            if not wait or set(self._state.glob("output-*")) - before:
                return
            if time.monotonic() > deadline:
                raise RuntimeError(f"the service is stuck:\n{self._log.read_text()[-2000:]}")
            time.sleep(0.02)

    def kill(self, which: str) -> None:
        pid = self._process.pid
        with contextlib.suppress(OSError):
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            os.kill(int(children[0]) if which == "second" and children else pid, signal.SIGKILL)
        self._process.wait(60)
        self._process = None

    def close(self) -> None:
        if self._process:
            self.kill("first")


@contextlib.contextmanager
def feeding(broker: Broker, forecasts: str, outcomes: str) -> Iterator[list[dict[str, Any]]]:
    """Each outcome follows its forecast at once, so that either may be read first."""
    producer, sent, is_over = producer_for(broker), [], threading.Event()

    def feed() -> None:
        for record in records(10**9, SERIES):
            sent.append(record)
            for topic, field in ((forecasts, "y_pred"), (outcomes, "y")):
                half = {"ts": record["ts"], field: record[field]}
                producer.produce(topic, json.dumps(half), record["key"])
            if len(sent) % SERIES == 0:
                producer.produce(outcomes, f"bad {len(sent)}", record["key"])
                while producer.flush(0) > 50_000:
                    time.sleep(0.1)
                if is_over.wait(1 / STEPS_A_SECOND):
                    return

    thread = threading.Thread(target=feed)
    thread.start()
    try:
        yield sent
    finally:
        is_over.set()
        thread.join()
    if producer.flush(120):
        raise ck.KafkaException("the input could not be produced")


def faults_of(sent: list[dict[str, Any]], intervals: Any, errors: Any) -> dict[str, int]:
    """A forecast is published, and then again with its outcome and the very same bounds."""
    due = collections.Counter(
        (r["key"], r["ts"], r["y_pred"], y) for r in sent for y in (None, r["y"])
    )
    due.update(f"bad {count}" for count in range(SERIES, len(sent) + 1, SERIES))
    found = collections.Counter(error["payload"] for error in errors)
    following: collections.Counter[str] = collections.Counter()
    issued: dict[tuple[str, str], Any] = {}
    disordered = changed = 0
    for record in intervals:
        key, bounds = record["key"], (record["lower"], record["upper"])
        found[key, record["ts"], record["y_pred"], record["y"]] += 1
        disordered += record["seq"] != following[key]
        following[key] = record["seq"] + 1
        changed += issued.setdefault((key, record["ts"]), bounds) != bounds
    return {
        "lost": (due - found).total(),
        "repeated": (found - due).total(),
        "out of order": disordered,
        "judged against other bounds than were published": changed,
    }
