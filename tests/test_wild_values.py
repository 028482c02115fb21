"""No single outcome or forecast does lasting harm, and a lasting change is still followed."""

import hashlib

import numpy as np
import pytest
from scipy.signal import lfilter

from ocp_stream import AdaptiveUP, Bands, PretrainedUP
from ocp_stream.alarms import ErrorGrowthDetector
from tests import poisoned
from tests.helpers import Fleet, coverage, mean_width, residuals

STEPS = 500
WILD = [200.0, 0.0, 2100.0, -9999.0, 99999.0, 2147483647.0, 3.4e38, -1e300]
AGES = [0, 1, 2, 5, 15, 300]
either_field = pytest.mark.parametrize("field", ["y", "y_pred"])


def ordinary(seed=0, steps=STEPS, level=100.0):
    y_pred = level * (1 + np.sin(np.arange(steps) / 4) / 10)
    return {"y_pred": y_pred, "y": y_pred + 2 * np.random.default_rng(seed).normal(size=steps)}


def spoilt(given, field, value, *steps):
    changed = given | {field: given[field].copy()}
    changed[field][list(steps)] = value
    return changed


def bounds(given, kind=PretrainedUP, **settings):
    return np.array(kind(**settings).learn_many(**given))


def assert_alike(found, clean, step, most=1.2):
    """In each stretch from 20 steps after a wild value on, or from 50 if it came first."""
    start = step + (20 if step else 50)
    for part in (
        slice(start, start + 20),
        slice(start + 20, start + 100),
        slice(start + 100, None),
    ):
        width, usual = (np.mean(each[1, part] - each[0, part]) for each in (found, clean))
        assert 1 / most <= width / usual <= most
        assert abs(np.mean(found[:, part] - clean[:, part])) <= (most - 1) * usual / 2


def paired(given):
    pairs = zip(given["y_pred"].tolist(), given["y"].tolist(), strict=True)
    return [{"ts": t, "y_pred": y_pred, "y": y} for t, (y_pred, y) in enumerate(pairs)]


@either_field
@pytest.mark.parametrize("value", WILD)
def test_one_wild_value_at_any_age_leaves_width_and_centre_alone(field, value):
    for seed, step in enumerate(AGES * 3):
        given = ordinary(seed)
        assert_alike(bounds(spoilt(given, field, value, step)), bounds(given), step)


def test_the_largest_float32_leaves_no_trace_much_later():
    given = ordinary(steps=20_000)
    assert_alike(bounds(spoilt(given, "y", 3.4e38, 300)), bounds(given), 10_000, most=1.03)


@pytest.mark.parametrize("value", [-9999.0, 3.4e38])
@pytest.mark.parametrize("steps", [(0, 2), (0, 14, 30), (200, 201), (200, 202, 209), (9, 99, 199)])
def test_a_few_wild_outcomes_do_no_lasting_harm(value, steps):
    given = ordinary()
    assert_alike(bounds(spoilt(given, "y", value, *steps)), bounds(given), max(steps[-1], 30))


@pytest.mark.parametrize("step", [0, 3, 200])
def test_a_forecast_that_repeats_the_wild_outcome_does_no_harm(step):
    given = ordinary()
    echoed = spoilt(spoilt(given, "y", 99999.0, step), "y_pred", 99999.0, step + 1)
    assert_alike(bounds(echoed), bounds(given), max(step + 1, 30))


@pytest.mark.parametrize("fields", [["y"], ["y_pred"], ["y", "y_pred"]])
def test_a_negative_marker_leaves_the_inferred_floor(fields):
    y = np.random.default_rng(0).poisson(1.0, STEPS).astype(float)
    given = {"y_pred": np.ones(STEPS), "y": y}
    for field in fields:
        given = spoilt(given, field, -9999.0, 200)
    method = PretrainedUP()
    method.learn_many(**given)
    assert method.predict_one(0.01).lower == 0


def test_a_series_with_true_negative_values_gets_no_floor_from_a_wild_one():
    given = ordinary(level=0.0)
    given["y"][201:210] = np.abs(given["y"][201:210])
    assert bounds(spoilt(given, "y", -9999.0, 200))[0, 204:].max() < 0


@pytest.mark.parametrize("step", [0, 200])
def test_a_perfect_forecast_narrows_again(step):
    given = {"y_pred": np.full(STEPS, 5.0), "y": np.full(STEPS, 5.0)}
    assert_alike(bounds(spoilt(given, "y", 3.4e38, step)), bounds(given), step + 100, most=3)


@pytest.mark.parametrize("step", [0, 30, 250])
def test_a_season_keeps_no_peak_at_the_phase_of_a_wild_outcome(step):
    given = ordinary()
    given["y"] = 100 + (given["y"] - given["y_pred"]) * np.where(np.arange(STEPS) % 24 < 4, 4, 1)
    given["y_pred"][:] = 100
    found, clean = (bounds(each, season=24) for each in (spoilt(given, "y", 99999.0, step), given))
    same_phase = slice(step + 72, None, 24)
    ratio = (
        np.diff(found, axis=0)[0, same_phase].mean() / np.diff(clean, axis=0)[0, same_phase].mean()
    )
    assert 0.8 <= ratio <= 1.2


def shaped(given, lag=0, share=None, **shape):
    """The outermost bounds or quantiles, with the forecast for an open side."""
    bands, found, y_pred = Bands(**shape), [], given["y_pred"].tolist()
    for t, forecast in enumerate(y_pred):
        reach = share and share * abs(forecast)
        own = {"lower": forecast - reach, "upper": forecast + reach} if share else {}
        if bands.quantiles:
            found.append(list(bands.predict_quantiles(forecast, id=t).values()))
        else:
            *_, widest = bands.predict_levels(forecast, id=t, **own).values()
            found.append([b if np.isfinite(b) else forecast for b in (widest.lower, widest.upper)])
        if t >= lag:
            bands.learn_one(y_pred[t - lag], given["y"][t - lag], id=t - lag)
    return np.transpose(found)


SHAPES = {
    **{sides: {"sides": sides} for sides in ("symmetric", "asymmetric", "lower", "upper")},
    "levels": {"alphas": [0.3, 0.02]},
    "quantiles": {"quantiles": [0.1, 0.9]},
    "late": {"lag": 24},
    "own bounds": {"share": 0.04},
    "own bounds, late": {"share": 0.04, "lag": 6},
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_any_shape_of_interval_shrugs_off_a_wild_value(shape):
    given, lag = ordinary(steps=260), shape.get("lag", 0)
    clean = shaped(given, **shape)
    for field, value in (("y", -9999.0), ("y", 3.4e38), ("y_pred", 0.0), ("y_pred", 3.4e38)):
        for step in (0, 2, 100):
            found = shaped(spoilt(given, field, value, step), **shape)
            assert_alike(found[:, lag:], clean[:, lag:], step)


@pytest.mark.parametrize("step", [0, 2, 200])
def test_residuals_and_scores_alone_shrug_off_a_wild_one(step):
    given = ordinary(level=0.0)
    pair = spoilt(given, "y", 2147483647.0, step)["y"], given["y"]
    published = (Fleet().feed(residuals(errors)).intervals for errors in pair)
    assert_alike(*(np.array([[r["lower"], r["upper"]] for r in own]).T for own in published), step)
    radii = (PretrainedUP().update_many(np.abs(errors)) for errors in pair)
    assert_alike(*(np.array([-each, each]) for each in radii), step)


@pytest.mark.parametrize("step", [3, 200])
def test_every_horizon_shrugs_off_a_wild_outcome(step):
    def by_horizon(y):
        records = []
        for t, outcome in enumerate(y.tolist()):
            records.append({"ts": t, "y": outcome})
            records += [{"ts": t + h, "y_pred": 100.0, "horizon": h} for h in (1, 2, 3)]
        issued = [r for r in Fleet().feed(records).intervals if r["y"] is None]
        return (
            np.array([[r["lower"], r["upper"]] for r in issued])
            .reshape(-1, 3, 2)
            .transpose(1, 2, 0)
        )

    given = {"y": 100 + ordinary(level=0.0)["y"]}
    found, clean = by_horizon(spoilt(given, "y", 3.4e38, step)["y"]), by_horizon(given["y"])
    for horizon in range(3):
        assert_alike(found[horizon], clean[horizon], max(step, 30))


def tame_series():
    """Nothing here is lone and absurd, though scales and levels change for good."""
    for seed in range(20):
        rng, flat, later = (
            np.random.default_rng(seed),
            np.full(STEPS, 100.0),
            np.arange(STEPS) >= 200,
        )
        noise = rng.integers(-1000, 1001, (3, STEPS)).sum(axis=0) / 1000
        sales = rng.integers(1, 30, STEPS) ** 2.0
        demand = (rng.integers(0, 8, STEPS) == 0) * rng.integers(1, 9, STEPS).astype(float)
        yield flat, flat + noise
        yield flat, flat + noise * np.where(later, 1000, 1)
        yield flat, flat + noise * np.where(later, 0.01, 1)
        yield flat, flat + noise + 5000 * later
        yield sales, sales * (1 + noise / 4)
        yield lfilter([0, 0.25], [1, -0.75], demand).round(6), demand


@pytest.mark.parametrize(
    ("kind", "released"),
    [(lambda: PretrainedUP(weights=1), "e183717e722336f2"), (AdaptiveUP, "b2998a02126eaecf")],
)
def test_ordinary_series_and_lasting_changes_keep_the_numbers_that_were_released(kind, released):
    found = np.float32([kind().learn_many(*series) for series in tame_series()])
    assert hashlib.sha256(found.tobytes()).hexdigest()[:16] == released


def test_spikes_that_keep_coming_are_learned():
    given = ordinary(steps=3000)
    given["y"][100::10] += 150
    lower, upper = bounds(given)[:, 500:]
    assert np.mean((lower <= given["y"][500:]) & (given["y"][500:] <= upper)) >= 0.94


@either_field
@pytest.mark.parametrize("value", [-9999.0, 2147483647.0, 3.4e38])
@pytest.mark.parametrize("steps", [(0,), (1,), (0, 1), (200,)])
def test_adaptive_up_recovers_from_an_absurd_value(field, value, steps):
    """Its young intervals vary with any change of an error, so the mean is over several series."""
    series = [ordinary(seed, steps=800) for seed in range(20)]
    found = np.mean([bounds(spoilt(s, field, value, *steps), AdaptiveUP) for s in series], axis=0)
    assert_alike(found, np.mean([bounds(s, AdaptiveUP) for s in series], axis=0), steps[-1] + 200)


@pytest.mark.parametrize("shape", ["asymmetric", "upper", "quantiles"])
def test_the_sides_and_quantiles_of_adaptive_up_shrug_off_an_absurd_first_value(shape):
    given = ordinary()
    found, clean = (
        shaped(each, method=AdaptiveUP(), **SHAPES[shape])
        for each in (spoilt(given, "y", 3.4e38, 0), given)
    )
    assert_alike(found, clean, 150, most=1.5)


@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
@pytest.mark.parametrize("name", poisoned.CASES)
def test_a_pickle_that_was_stored_poisoned_recovers(kind, name):
    (before, later), clean = poisoned.columns(name, wild=False), kind()
    clean.learn_many(**before)
    found = np.array(poisoned.load()["objects"][name, kind.__name__].learn_many(**later))
    most = 1.2 if kind is PretrainedUP else 1.5
    assert_alike(found, np.array(clean.learn_many(**later)), 60, most)


@pytest.mark.parametrize("name", poisoned.CASES)
def test_a_snapshot_that_was_stored_poisoned_recovers_and_sees_the_next_fault(name):
    fleet, later = Fleet(PretrainedUP(weights=1)), poisoned.columns(name)[1]
    fleet.restore(poisoned.load()["snapshot"])
    later["y"][-50:] += 20
    healthy = fleet.feed(poisoned.records(name, later)).intervals[60:-50]
    assert 7 < mean_width(healthy) < 9.5 and coverage(healthy) > 0.92
    raised = [a for a in fleet.alarms if a["state"] == "raised" and a["kind"] in ("bias", "jump")]
    assert len(raised) == 1 and raised[0]["seq"] > healthy[-1]["seq"]


FAULTS = {
    "error_growth": lambda errors: 3 * errors,
    "bias": lambda errors: errors + 4,
    "jump": lambda errors: errors + 2000,
}


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("value", [-9999.0, 3.4e38])
@pytest.mark.parametrize("step", [0, 1, 4, 8, 25, 300])
def test_a_wild_outcome_jumps_and_hides_no_later_fault(kind, value, step):
    given, later = ordinary(steps=step + 240), slice(step + 200, None)
    y_pred = given["y_pred"][later]
    given["y"][later] = y_pred + FAULTS[kind](given["y"][later] - y_pred)
    alarms = Fleet().feed(paired(spoilt(given, "y", value, step))).alarms
    raised = [
        (a["kind"], a["ts"]) for a in alarms if a["state"] == "raised" and a["kind"] in FAULTS
    ]
    assert raised[:-1] == [("jump", step)] * (step >= 20)
    assert raised[-1][0] == kind and raised[-1][1] >= later.start


@pytest.mark.parametrize("step", [0, 3, 200])
def test_a_wild_error_does_not_blind_the_error_growth_detector(step):
    errors = np.random.default_rng(0).normal(size=1100) * np.repeat([1, 3], [1000, 100])
    errors[step] = 3.4e38
    detector, raised = ErrorGrowthDetector(), []
    for t, error in enumerate(errors):
        detector.update(error)
        raised += [t] * detector.drift_detected
    assert raised and raised[-1] >= 1000


@pytest.mark.parametrize("size", [300, 3000, 1e6])
def test_peaks_that_keep_coming_are_learned(size):
    y_pred = np.full(1500, 100.0)
    y = y_pred + np.random.default_rng(0).normal(size=1500) + size * (np.arange(1500) % 12 == 5)
    lower, upper = PretrainedUP(season=12).learn_many(y_pred, y)
    assert np.mean(((lower <= y) & (y <= upper))[305::12]) > 0.7
