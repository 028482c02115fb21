"""One object, one event at a time and over arrays, beside River's Jackknife."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.baselines import jackknife
from benchmarks.common import Context, Ratio, cpu_seconds
from ocp_stream import UPOCP, AdaptiveUP, PretrainedUP


def run(context: Context) -> Iterator[Ratio]:
    errors = np.random.default_rng(0).normal(size=context.size(5_000_000))
    scores, few = np.abs(errors), errors[: len(errors) // 10].tolist()

    def peer() -> None:
        model, x = jackknife(), {}
        for y in few:
            model.predict_one(x, with_interval=True)
            model.learn_one(x, y)

    def one_at_a_time(kind: type) -> None:
        method = kind()
        for y in few:
            method.predict_one(0.0)
            method.learn_one(0.0, y)

    def arrays(kind: type) -> None:
        kind().update_many(scores)

    for kind, single_target, array_target in (
        (PretrainedUP, 1, 3),
        (AdaptiveUP, 1, 25),
        (UPOCP, 2, 50),
    ):
        works = [peer, functools.partial(one_at_a_time, kind), functools.partial(arrays, kind)]
        for work in works:
            work()
        theirs, single, many = context.medians(*(functools.partial(cpu_seconds, w) for w in works))
        name, rate = kind.__name__, len(few) / theirs
        yield Ratio(f"{name}, one at a time", "Jackknife", len(few) / single, rate, single_target)
        yield Ratio(f"{name}.update_many", "Jackknife", len(scores) / many, rate, array_target)
