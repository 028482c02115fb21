"""Levels, sides, limits and the model's own bounds, alike in the library and the engine."""

import pickle
from statistics import NormalDist

import numpy as np
import pytest
from river.conf import Interval

from ocp_stream import KT, UPOCP, AdaptiveUP, Bands, PretrainedUP
from ocp_stream.methods._method import METHODS
from tests.helpers import Fleet, coverage, jsonl, mean_width, residuals

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=8000)
SCALES = RNG.uniform(0.5, 5, len(NORMAL))


def with_bounds(stretch):
    return [
        {"y": e * s, "y_pred": 0.0, "lower": -1.96 * s * stretch, "upper": 1.96 * s * stretch}
        for e, s in zip(NORMAL.tolist(), SCALES.tolist(), strict=True)
    ]


@pytest.mark.parametrize("kind", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("sides", ["symmetric", "asymmetric"])
def test_levels_are_nested(kind, sides):
    bands = Bands(kind(), [0.05, 0.1, 0.025], sides)
    for y in [5, 0, 0, 0, 0, 0, *NORMAL[:200]]:
        middle, narrow, wide = bands.predict_levels(0.0).values()
        assert (
            wide.lower <= middle.lower <= narrow.lower <= narrow.upper <= middle.upper <= wide.upper
        )
        bands.learn_one(0.0, y)


def test_each_level_has_its_own_records_and_coverage(cli):
    records = cli(
        "run", jsonl("in.jsonl", residuals(NORMAL)), "--alpha", 0.2, "--alpha", 0.025
    ).records
    assert [record["seq"] for record in records] == list(range(2 * len(NORMAL)))
    for first, alpha in enumerate([0.2, 0.025]):
        assert {record["alpha"] for record in records[first::2]} == {alpha}
        assert coverage(records[first::2]) == pytest.approx(1 - alpha, abs=0.006)


@pytest.mark.parametrize("bias", [2, -50])
def test_asymmetric_intervals_follow_a_bias(bias):
    even, uneven = (
        Fleet(Bands(sides=sides)).feed(residuals(NORMAL / 1 + bias)).intervals[200:]
        for sides in ("symmetric", "asymmetric")
    )
    assert mean_width(uneven) <= 0.7 * mean_width(even)
    assert coverage(uneven) == pytest.approx(coverage(even), abs=0.005)


@pytest.mark.parametrize(
    ("sides", "open_side", "sign"), [("upper", "lower", 1), ("lower", "upper", -1)]
)
def test_one_sided_intervals(sides, open_side, sign):
    records = Fleet(Bands(sides=sides)).feed(residuals(NORMAL)).intervals
    assert {record[open_side] for record in records} == {None}
    assert coverage(records) == pytest.approx(0.95, abs=0.005)
    assert records.pop(0)[sides] is None
    assert np.mean([record[sides] for record in records]) == pytest.approx(sign * 1.645, rel=0.1)


def late_and_young(method, sides):
    """The miss rate and the mean upper bound, on Gaussian errors that come 23 steps late."""
    judged = []
    for errors in np.random.default_rng(0).normal(size=(20, 600)).tolist():
        bands, own = Bands(method, sides=sides), []
        for t, y in enumerate(errors):
            interval = bands.predict_one(0.0, id=t)
            own.append((y not in interval, interval.upper))
            if t >= 23:
                bands.learn_one(0.0, errors[t - 23], id=t - 23)
        judged += own[200:]
    return np.mean(judged, axis=0)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("sides", ["symmetric", "asymmetric", "upper"])
def test_young_series_with_late_outcomes_are_near_their_target(sides, alpha):
    assert late_and_young(AdaptiveUP(alpha), sides)[0] == pytest.approx(alpha, rel=0.35)


@pytest.mark.parametrize(("alpha", "widest"), [(0.01, 1.6), (0.05, 1.25), (0.2, 1.15)])
@pytest.mark.parametrize("sides", ["symmetric", "asymmetric", "upper"])
def test_the_default_errs_on_the_wide_side_there(sides, alpha, widest):
    """It expects heavier tails than these, and rare misses are slow to correct that."""
    missed, upper = late_and_young(PretrainedUP(alpha), sides)
    ideal = NormalDist().inv_cdf(1 - (alpha if sides == "upper" else alpha / 2))
    assert missed <= 1.35 * alpha and upper / ideal <= widest


@pytest.mark.parametrize("sides", ["symmetric", "asymmetric", "upper"])
def test_a_floor_keeps_coverage_on_counts(sides):
    counts = [{"y": int(y), "y_pred": 0.3} for y in np.random.default_rng(0).poisson(0.3, 6000)]
    records = Fleet(Bands(sides=sides, floor=0, ceiling=50)).feed(counts).intervals
    assert all(0 <= record["lower"] <= record["upper"] <= 50 for record in records)
    assert coverage(records) >= 0.945


@pytest.mark.parametrize("stretch", [0.3, 1, 4])
def test_the_models_bounds_are_corrected_and_keep_their_shape(stretch):
    records = Fleet().feed(with_bounds(stretch)).intervals
    assert coverage(records) == pytest.approx(0.95, abs=0.005)
    assert mean_width(records) == pytest.approx(2 * 1.96 * SCALES.mean(), rel=0.06)


def test_bounds_of_no_width_can_still_be_widened():
    given = [{"y": y, "y_pred": 0, "lower": 0, "upper": 0} for y in NORMAL.tolist()]
    assert coverage(Fleet().feed(given).intervals) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    ("stretch", "kinds"), [(0.5, ["undercoverage"]), (1, []), (3, ["overcoverage"])]
)
def test_watched_bounds_pass_unchanged_and_alarm_once(stretch, kinds):
    given = with_bounds(stretch)
    fleet = Fleet(Bands(model_bounds="watch")).feed(given)
    assert [(r["lower"], r["upper"]) for r in fleet.intervals] == [
        (r["lower"], r["upper"]) for r in given
    ]
    assert [alarm["kind"] for alarm in fleet.alarms] == kinds


def test_crossed_bounds_are_rejected():
    (error,) = Fleet().feed([{"y": 1, "y_pred": 4, "lower": 5, "upper": 3}]).errors
    assert error["reason"] == "lower (5) is above upper (3)"
    with pytest.raises(ValueError, match="is above upper"):
        Bands().predict_one(4, lower=5, upper=3)


@pytest.mark.parametrize(
    "bands",
    [
        Bands(AdaptiveUP(season=5), [0.1, 0.3], "asymmetric", floor=-4),
        Bands(KT(), sides="upper", floor=-9, model_bounds="ignore"),
        Bands(AdaptiveUP(season="1m"), correction=0.5, correction_steps=400),
    ],
)
@pytest.mark.parametrize("delay", [0, 3])
def test_the_library_and_the_engine_agree(bands, delay):
    bands = bands.clone()
    given, records, issued = with_bounds(0.7)[:400], [], []
    for t, record in enumerate(given):
        records.append({**record, "ts": t, "y": None})
        levels = bands.predict_levels(0.0, t, t, record["lower"], record["upper"])
        issued += [(interval.lower, interval.upper) for interval in levels.values()]
        bands = pickle.loads(pickle.dumps(bands)) if t == 200 else bands
        if t >= delay:
            records.append({"ts": t - delay, "y": given[t - delay]["y"]})
            bands.learn_one(0.0, given[t - delay]["y"], id=t - delay)
    published = Fleet(bands.clone()).feed(records).intervals
    assert [(r["lower"], r["upper"]) for r in published if r["y"] is None] == issued


def test_the_alpha_correction_raises_coverage():
    plain, corrected = (
        Fleet(Bands(UPOCP(), correction=k, correction_steps=3000)).feed(residuals(NORMAL[:3000]))
        for k in (0, 1)
    )
    assert coverage(plain.intervals) < 0.945 < coverage(corrected.intervals)
    assert corrected.intervals[0]["alpha"] == 0.05


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--model-bounds watch --alpha 0.1 --alpha 0.2", "cannot be combined"),
        ("--floor 3 --ceiling 2", "must be below"),
        ("--alpha 0.1 --alpha 0.1", "different levels"),
        ("--method up --season 24", "up has no season"),
        ("--method p --param lr=-1", "lr must be"),
        ("--method p --param lr=.x", "lr must be"),
        ("--correction 1", "correction_steps"),
        ("--alpha 95", "use alpha=0.05"),
        ("--max-age soon", "max_age must be a duration"),
    ],
)
def test_what_is_not_supported_is_refused_at_the_start(cli, flags, reason):
    assert reason in cli("run", "missing.csv", *flags.split()).refusal(2)


@pytest.mark.parametrize("make", [Bands, *METHODS.values()], ids=["bands", *METHODS])
def test_a_clone_with_attributes_goes_on_alike_and_stores_what_it_learns(make):
    def drive(thing, steps):
        for t in steps:
            yield thing.predict_one(0.0, id=t)
            if t:
                thing.learn_one(0.0, NORMAL[t], id=t - 1)

    original = make()
    list(drive(original, range(50)))
    clone = original.clone(include_attributes=True)
    assert list(drive(clone, range(50, 99))) == list(drive(original, range(50, 99)))
    loaded = pickle.loads(pickle.dumps(clone))
    assert list(drive(loaded, range(99, 150))) == list(drive(original, range(99, 150)))


def test_what_was_learned_is_not_cloned_under_other_settings():
    with pytest.raises(ValueError, match="new_params or include_attributes"):
        UPOCP().clone({"alpha": 0.2}, include_attributes=True)


def test_a_limit_that_is_assigned_takes_effect_or_raises():
    bands = Bands()
    bands.floor = 0
    bands.learn_one(0.0, 5.0)
    assert bands.predict_one(1.0).lower == 0
    bands.ceiling = 2
    with pytest.raises(ValueError, match="must be below ceiling"):
        bands.floor = 3
    for each in (bands, pickle.loads(pickle.dumps(bands))):
        assert each.predict_one(1.0) == Interval(0, 2)


def test_predict_one_follows_a_subclass_that_overrides_the_levels():
    class Padded(Bands):
        def predict_levels(self, *arguments):
            levels = super().predict_levels(*arguments).items()
            return {alpha: Interval(each.lower - 1, each.upper + 1) for alpha, each in levels}

    assert Padded().predict_one(5.0).width == Bands().predict_one(5.0).width + 2
