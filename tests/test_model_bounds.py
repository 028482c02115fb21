"""A model's own bounds that begin, stop or have no width, and single bounds past the centre."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream import KT, OSD, UPOCP, AdaptiveUP, Bands, PretrainedUP
from tests.helpers import Fleet, coverage, mean_width, residuals

RNG = np.random.default_rng(5)
NORMAL, CHANCE, SCALES = RNG.normal(size=1500), RNG.random(1500), RNG.uniform(0.5, 5, 1500)
STEPS = np.arange(len(NORMAL))
both_methods = pytest.mark.parametrize(
    "method", [AdaptiveUP(), None], ids=["adaptive-up", "default"]
)


def settled(errors, half_widths, delay=0, method=None):
    """A half-width that is NaN stands for a forecast without bounds."""
    records = []
    for t, half in enumerate(np.broadcast_to(half_widths, len(errors)).tolist()):
        bounds = {} if math.isnan(half) else {"lower": -half, "upper": half}
        records.append({"ts": t, "y_pred": 0.0, **bounds})
        if t >= delay:
            records.append({"ts": t - delay, "y": float(errors[t - delay])})
    return Fleet(method).feed(records[:1001]).restart().feed(records[1001:]).settled


def half_widths(records):
    return np.array([record["upper"] - record["lower"] for record in records]) / 2


@pytest.mark.parametrize("delay", [0, 17])
@pytest.mark.parametrize("scale", [1e-4, 60])
@pytest.mark.parametrize(
    "given",
    [
        np.where(STEPS < 700, math.nan, 2),
        np.where(STEPS < 700, 2, math.nan),
        np.where(STEPS < 700, 0, 2),
        np.where(STEPS < 700, 1e-7, 2),
        np.where(STEPS % 2, 2, math.nan),
        np.where(STEPS % 2, math.nan, 2),
        np.where(STEPS // 200 % 2, 0.5, math.nan),
    ],
    ids=["begin", "stop", "after none", "after tiny", "odd", "even", "come and go"],
)
@both_methods
def test_bounds_may_begin_and_stop_at_any_time(method, given, scale, delay):
    records = settled(NORMAL * scale, given * scale, delay, method)[100:]
    ratios = half_widths(records) / (1.96 * scale)
    assert ratios.min() > 0.5 and ratios.max() < 2.5 and ratios.mean() < 1.25
    # With or without bounds, the default begins with a margin for late outcomes.
    assert 0.935 <= coverage(records) <= (0.97 if delay and method is None else 0.965)


@pytest.mark.parametrize("method", [AdaptiveUP(), UPOCP()], ids=["adaptive-up", "up"])
def test_bounds_that_begin_midway_give_the_intervals_their_shape(method):
    given = np.where(STEPS < 700, math.nan, 80 * SCALES)
    ratios = (half_widths(settled(40 * NORMAL * SCALES, given, 0, method)) / given)[700:]
    assert ratios.max() < 3.5 and ratios[300:].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("delay", [0, 17])
@pytest.mark.parametrize(("share", "width"), [(0.07, 0), (0.4, 0), (0.85, 1e-9), (0.2, 0.2)])
def test_narrow_bounds_that_miss_do_not_widen_the_others(share, width, delay):
    records = settled(30 * NORMAL[:400], 30 * np.where(share > CHANCE[:400], width, 2), delay)
    assert mean_width(records[50:]) < 1.5 * 2 * 1.96 * 30 and coverage(records[50:]) > 0.92


@both_methods
def test_narrow_bounds_that_hold_stay_narrow(method):
    sun = 500 * np.maximum(0, np.sin((STEPS - 6) * np.pi / 12)).round(6)
    records = settled(NORMAL * sun, 2 * sun, 0, method)
    # The default also looks at the last outcome, which at dusk is still large.
    night = (sun == 0) if method else (sun == 0) & (np.roll(sun, 1) == 0)
    assert half_widths(records)[100:][night[100:]].max() < 0.1 * sun.max()
    assert mean_width(records) < 1.25 * 2 * 1.96 * sun.mean() and coverage(records) > 0.94


def test_honest_bounds_are_corrected_by_the_score_in_half_widths():
    radii = AdaptiveUP().update_many(np.abs(NORMAL) / 2)
    found = half_widths(settled(NORMAL * SCALES, 2 * SCALES, 0, AdaptiveUP()))
    np.testing.assert_allclose(found[1:], (radii * 2 * SCALES)[1:])


SIZES = st.sampled_from([0.0, 5e-324, 1e-300, 1e-9, 1.0, 1e9, 1e300])


@given(st.lists(st.tuples(SIZES, st.none() | SIZES), max_size=40), st.integers(0, 3))
def test_bounds_of_any_size_leave_ordered_intervals(rows, delay):
    for bands in (Bands(), Bands(alphas=[0.8], sides="upper")):
        for t, (_, half) in enumerate(rows):
            interval = bands.predict_one(0.0, t, None, *((-half, half) if half is not None else ()))
            assert interval.lower <= interval.upper
            if t >= delay:
                bands.learn_one(0.0, rows[t - delay][0], id=t - delay)


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize("y_pred", [0.0, 50.0])
def test_first_bounds_of_no_width_bring_in_no_unit(y_pred):
    def intervals(unit):
        bands, found = Bands(), []
        for half, error in zip([0, 0, *SCALES[:30]], NORMAL, strict=False):
            bounds = {"lower": (y_pred - half) * unit, "upper": (y_pred + half) * unit}
            interval = bands.predict_one(y_pred * unit, **bounds)
            found.append((interval.lower / unit, interval.upper / unit))
            bands.learn_one(y_pred * unit, (y_pred + error) * unit)
        return found

    assert intervals(2.0**-30) == intervals(1.0) == intervals(2.0**30)


def test_the_first_weights_treat_bounds_of_no_width_as_their_release_did():
    interval = Bands(PretrainedUP(weights=1)).predict_one(50.0, lower=50.0, upper=50.0)
    assert (interval.lower, interval.upper) == (46.88035616781989, 57.02895988240782)


def test_bounds_need_not_be_repeated_to_learn_one():
    once, twice = Bands(), Bands()
    for t, (error, scale) in enumerate(zip(NORMAL[:300] * SCALES[:300], SCALES, strict=False)):
        bounds = {"lower": t - scale, "upper": t + 2 * scale}
        assert once.predict_one(t, **bounds) == twice.predict_one(t, **bounds)
        once = pickle.loads(pickle.dumps(once)) if t == 100 else once
        once.learn_one(t, t + error)
        twice.learn_one(t, t + error, **bounds)


@pytest.mark.parametrize("id", [None, 3])
def test_bounds_that_only_learn_one_gets_are_pointed_out(id):
    bands = Bands()
    bands.predict_one(5.0, id=id)
    with pytest.warns(RuntimeWarning, match="Give them to predict_one"):
        bands.learn_one(5.0, 6.0, id=id, lower=4, upper=7)


@pytest.mark.parametrize("alpha", [0.4, 0.55, 0.8, 0.95])
@pytest.mark.parametrize("sides", ["upper", "lower"])
@pytest.mark.parametrize("method", [AdaptiveUP, UPOCP])
@pytest.mark.parametrize("errors", [9 * NORMAL, np.exp(NORMAL)], ids=["even", "skewed"])
def test_a_single_bound_crosses_the_forecast(errors, method, sides, alpha):
    records = Fleet(Bands(method(alpha), sides=sides)).feed(residuals(np.tile(errors, 2))).intervals
    assert 1 - coverage(records) == pytest.approx(alpha, abs=0.035)
    assert min(record["next_radius"] for record in records) >= 0


def test_single_bounds_on_both_sides_of_the_forecast_are_nested_quantiles():
    bands, found = Bands(alphas=[0.9, 0.5, 0.1], sides="upper"), []
    for t in range(len(NORMAL)):
        found.append([each.upper for each in bands.predict_levels(0.0, id=t).values()])
        if t >= 5:
            bands.learn_one(0.0, NORMAL[t - 5], id=t - 5)
    assert np.isposinf(found[:6]).all() and (np.diff(found[6:]) >= 0).all()
    np.testing.assert_allclose(np.mean(found[200:], axis=0), [-1.28, 0, 1.28], atol=0.15)


@pytest.mark.parametrize("method", [OSD(0.3), KT(0.3)], ids=["osd", "kt"])
def test_the_next_radius_of_an_empty_set_is_0(method):
    scores = np.abs(NORMAL[:200]) * (CHANCE[:200] < 0.1)
    radii = method.clone().update_many(scores)
    published = [r["next_radius"] for r in Fleet(method).feed(residuals(scores)).intervals]
    assert radii.min() < 0 and published[:-1] == np.maximum(radii[1:], 0).tolist()


def test_only_watched_bounds_are_warm_at_once():
    for mode, cold in (("watch", 0), ("correct", 10)):
        records = settled(NORMAL[:60], 2.0, method=Bands(model_bounds=mode))
        assert [record["warm"] for record in records] == [False] * cold + [True] * (60 - cold)
