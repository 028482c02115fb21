"""A cluster between two topics of a real broker: the CPU time of each process, start-up aside."""

import os
import subprocess
import time
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import COMMAND, Context, Ratio, records, warm_up
from benchmarks.topics import broker_for, filled_topic, new_topic, url, values_of
from deploy.local_kafka import Broker, free_port

PARTITIONS = 8


def run(context: Context) -> Iterator[Any]:
    warm_up(context)
    count, keys = context.size(1_500_000), context.size(100_000)
    with broker_for(context) as broker:
        tiny = filled_topic(broker, records(200, 100), partitions=PARTITIONS)
        keyed = filled_topic(broker, records(count, keys), partitions=PARTITIONS)
        spread = filled_topic(broker, records(count, keys), partitions=PARTITIONS, keyed=False)
        cluster_usage(context, broker, tiny, 2)  # Compiles.
        cases = [(keyed, 1), (keyed, 2), (keyed, 4), (spread, 2)]
        # A quick run is nearly all start-up, so that nothing would be left of it.
        sizes = () if context.quick else (1, 2, 4)
        start_ups = {n: cluster_usage(context, broker, tiny, n) for n in sizes}
        digests: dict[tuple[str, int], int] = {}

        def figures(cpu: np.ndarray, wall: float, processes: int) -> np.ndarray:
            """The CPU time of the busiest process and of all, and the wall time."""
            start_up, start_up_wall, _ = start_ups.get(processes, (0.0, 0.0, ""))
            return np.array([max(cpu - start_up), sum(cpu - start_up), wall - start_up_wall])

        def measure(source: str, processes: int) -> np.ndarray:
            cpu, wall, target = cluster_usage(context, broker, source, processes)
            if (source, processes) not in digests:
                digests[source, processes] = sum(map(zlib.crc32, values_of(broker, target)))
            return figures(cpu, wall, processes)

        def measure_independent() -> np.ndarray:
            return figures(*independent_usage(context, broker, keyed), processes=1)

        rounds = [
            [measure_independent(), *(measure(*case) for case in cases)]
            for _ in range(context.size(5, 1))
        ]
        independent, one, *others = np.median(rounds, axis=0)
    if len(set(digests.values())) > 1:
        raise RuntimeError("the intervals depend on the number of processes")
    yield f"one process: {count / one[0]:,.0f} records a CPU-second, {one[2]:.1f} s"
    for (source, processes), (busiest, total, wall) in zip(cases[1:], others, strict=True):
        yield (
            f"{processes} processes, {'keyed' if source == keyed else 'not keyed'} by series: the "
            f"busiest has {busiest / one[0]:.2f} of the CPU time of one, all have "
            f"{total / one[0]:.2f}, in {wall / one[2]:.2f} of the wall time; the same intervals"
        )
    busiest, total, wall = independent / one[[0, 0, 2]]
    yield f"2 independent runs: the busiest has {busiest:.2f}, all have {total:.2f}, in {wall:.2f}"
    yield Ratio("the busier of two processes", "one", count / others[0][0], count / one[0], 1 / 0.6)


def cluster_usage(
    context: Context, broker: Broker, source: str, processes: int
) -> tuple[np.ndarray, float, str]:
    """The CPU time of each process, the wall time, and the topic of the intervals."""
    target, alarms = new_topic(broker, PARTITIONS), new_topic(broker)
    command = _command(context, broker, source, target, alarms)
    command += ["--addresses", ",".join(f"127.0.0.1:{free_port()}" for _ in range(processes))]
    return *_usage_of_all([[*command, "--process-id", str(i)] for i in range(processes)]), target


def independent_usage(context: Context, broker: Broker, source: str) -> tuple[np.ndarray, float]:
    """Two runs on half the partitions each. They show what sharing the machine alone costs."""
    outputs, half = (new_topic(broker, PARTITIONS), new_topic(broker)), PARTITIONS // 2
    halves = (f"{source}?partitions={first}-{first + half - 1}" for first in (0, half))
    return _usage_of_all([_command(context, broker, own, *outputs) for own in halves])


def _command(context: Context, broker: Broker, source: str, target: str, alarms: str) -> list[Any]:
    command = [*COMMAND, "run", url(broker, source), "--until-end", "--state", context.fresh()]
    command += ["--start", "earliest"]  # Earlier runs have left offsets in the group.
    return [*command, "--intervals", url(broker, target), "--alarms", url(broker, alarms)]


def _usage_of_all(commands: list[list[Any]]) -> tuple[np.ndarray, float]:
    start = time.monotonic()
    running = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    ends = [os.wait4(process.pid, 0) for process in running]
    if any(status for _, status, _ in ends):
        raise RuntimeError("a process failed")
    cpu = np.array([usage.ru_utime + usage.ru_stime for *_, usage in ends])
    return cpu, time.monotonic() - start
