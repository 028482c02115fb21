"""Coverage and width when outcomes come late, and when errors are biased."""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import run_late
from ocp_stream import UPOCP, AdaptiveUP, Bands, PretrainedUP
from ocp_stream.evaluation._figures import SKIP, Scored
from ocp_stream.evaluation._series import Prompt


def delayed_cover(bands: Bands, errors: list[float], delay: int) -> Iterator[bool]:
    for step, error in enumerate(errors):
        yield error in bands.predict_one(0.0, id=step)
        if step >= delay:
            bands.learn_one(0.0, errors[step - delay], id=step - delay)


def run(context: Context) -> Iterator[str]:
    rng, steps = np.random.default_rng(0), context.size(20_000, 1000)
    walks = rng.normal(size=(context.size(10, 1), steps + 24)).cumsum(axis=1)
    series = [Prompt(own, np.zeros(steps)) for own in walks[:, 24:] - walks[:, :-24]]
    for kind in (PretrainedUP, AdaptiveUP, UPOCP):
        scored = Scored.join([run_late(kind(), one, 23).take(slice(SKIP, None)) for one in series])
        coverage, width = scored.covered.mean(), scored.sizes.mean() / (2 * 1.96 * 24**0.5)
        yield f"random walk, 24 ahead, {kind.__name__}: {coverage:.1%}, {width:.2f}x ideal width"
    signed = [one.y.tolist() for one in series]
    covered = np.array([[*delayed_cover(Bands(sides="asymmetric"), own, 23)] for own in signed])
    early, later = covered[:, SKIP + 23 : 500].mean(), covered[:, 500:].mean()
    yield f"the default, asymmetric: {early:.1%} over the first 500 steps, then {later:.1%}"
    biased = rng.normal(2, 1, steps).tolist()
    for sides in ("symmetric", "auto", "asymmetric"):
        bands, found = Bands(sides=sides), []
        for y in biased:
            interval = bands.predict_one(0.0)
            found.append((y in interval, interval.width))
            bands.learn_one(0.0, y)
        coverage, width = np.mean(found[SKIP:], axis=0)
        yield f"errors biased by 2 deviations, {sides}: {coverage:.1%}, width {width:.2f}"
