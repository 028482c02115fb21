"""The horizons of a series learn from each other, and never from after a forecast's origin."""

import itertools
import math
import pickle

import numpy as np
import pytest
from river import time_series
from river.conf import Interval

from ocp_stream import Bands, ConformalForecaster, PretrainedUP
from ocp_stream.learners.metrics import Coverage, IntervalScore, MeanWidth
from ocp_stream.methods._pretrained import horizons
from ocp_stream.methods.bounds import pretrained_up_undercoverage
from tests.helpers import Fleet, by_key, coverage, jsonl, mean_width
from tests.networks import constant_weights, random_weights, using

STEPS = 6


def walk(seed=0, length=200):
    return (500 + np.random.default_rng(seed).normal(size=length).cumsum()).tolist()


def backtest(y, every=STEPS, key="a", steps=STEPS, forecasts=None):
    return [
        {"key": key, "cutoff": t, "ts": t + h, "y": y[t + h], "y_pred": (forecasts or y)[t]}
        | {"horizon": h}
        for t in range(0, len(y) - steps, every)
        for h in range(1, steps + 1)
    ]


def without(rows, *names):
    return [{name: row[name] for name in row if name not in names} for row in rows]


def live(rows, *left_out):
    """Each forecast at its origin, and each outcome at its time."""
    outcomes = {(row["key"], row["ts"]): row["y"] for row in rows}
    timed = [(ts, 0, {"key": key, "ts": ts, "y": y}) for (key, ts), y in outcomes.items()]
    timed += [(row["cutoff"], 1, *without([row], "y", *left_out)) for row in rows]
    return [record for *_, record in sorted(timed, key=lambda own: own[:2])]


def bounds(fleet):
    """Of each forecast, by its origin and its time."""
    return {(r["ts"] - r["horizon"], r["ts"]): (r["lower"], r["upper"]) for r in fleet.intervals}


def in_order(rows, *names):
    return sorted(without(rows, "cutoff"), key=lambda row: [row[name] for name in names])


def outcomes_first(rows):
    return sorted(live(rows, "cutoff"), key=lambda record: "y" not in record)


BY_ORIGIN = {
    "cutoffs": lambda rows: without(rows, "horizon"),
    "horizons": lambda rows: without(rows, "cutoff"),
    "live, cutoffs": lambda rows: live(rows, "horizon"),
    "live, horizons": lambda rows: live(rows, "cutoff"),
    "live, neither": lambda rows: live(rows, "cutoff", "horizon"),
}
LAYOUTS = BY_ORIGIN | {
    "by time": lambda rows: in_order(rows, "ts", "horizon"),
    "by horizon": lambda rows: in_order(rows, "horizon", "ts"),
}
either_stride = pytest.mark.parametrize("every", [STEPS, 1])


@pytest.mark.parametrize(
    ("layout", "every"),
    [*((name, every) for name in LAYOUTS for every in (STEPS, 4, 1)), ("outcomes first", STEPS)],
)
def test_no_interval_changes_with_an_outcome_after_its_origin(layout, every):
    y, arrange = walk(length=90), LAYOUTS.get(layout, outcomes_first)
    plain = bounds(Fleet().feed(arrange(backtest(y, every))))
    for first in (1, 2, 37, 40):
        other = y[:first] + [value + 7 for value in y[first:]]
        changed = bounds(Fleet().feed(arrange(backtest(other, every, forecasts=y))))
        earliest = min(at[0] for at in plain if plain[at] != changed[at])
        assert first <= earliest < first + (STEPS if layout in BY_ORIGIN else 3 * STEPS)


@either_stride
@pytest.mark.parametrize("layout", list(BY_ORIGIN)[1:])
def test_a_backtest_and_a_live_job_get_the_same_intervals_across_restarts(layout, every):
    rows, fleet = backtest(walk(length=90), every), Fleet()
    records = BY_ORIGIN[layout](rows)
    for start in range(0, len(records), 31):
        fleet.feed(records[start : start + 31]).restart()
    found, expected = bounds(fleet), bounds(Fleet().feed(rows))
    assert found.keys() == expected.keys()
    assert all(found[at] == expected[at] for at in found if at[0] > 0)


def short_backtests(weights=None, totals=False, windows=6):
    rows = []
    for key in range(150):
        own = backtest(walk(key, 12 * windows + 1), 12, str(key), 12)
        for before, row in itertools.pairwise(own):
            for name in ("y", "y_pred") if totals and row["horizon"] > 1 else ():
                row[name] += before[name]
        rows += own
    return Fleet(PretrainedUP(weights=weights)).feed(rows).intervals


def later_score(records):
    """The interval score after the first window."""
    records = [r for r in records if r["ts"] > 12]
    outside = [max(r["lower"] - r["y"], r["y"] - r["upper"], 0) for r in records]
    return mean_width(records) + 40 * np.mean(outside)


def test_a_few_windows_give_warm_smooth_and_sharp_intervals():
    def jumps(records):
        widths = np.reshape([r["upper"] - r["lower"] for r in records], (-1, 12))
        return np.abs(np.diff(np.log(widths))).mean()

    new, old = ([r for r in short_backtests(own) if r["ts"] > 12] for own in (2, 1))
    assert all(r["warm"] == (r["ts"] > 24) for r in new) and not any(r["warm"] for r in old)
    assert 0.93 < coverage([r for r in new if r["warm"]]) < 0.98
    assert later_score(new) < 0.9 * later_score(old) and jumps(new) < 0.6 * jumps(old)


def test_running_totals_are_covered():
    assert 0.92 < coverage([r for r in short_backtests(totals=True) if r["ts"] > 60]) < 0.99


@pytest.mark.parametrize("scale", [2.0**-300, 2.0**300])
def test_the_unit_and_other_series_change_nothing(scale):
    rows, others = backtest(walk()), backtest(walk(1), key="b")
    scaled = [row | {name: row[name] * scale for name in ("y", "y_pred")} for row in rows]
    mixed = [row for pair in zip(others, scaled, strict=True) for row in pair]
    found = [r for r in by_key(Fleet(shards=3).feed(mixed).intervals) if r["key"] == "a"]
    expected = Fleet().feed(rows).intervals
    assert [r["upper"] / scale for r in found] == [r["upper"] for r in expected]


@pytest.mark.parametrize("layout", ["cutoffs", "live, horizons", "live, neither"])
def test_a_horizon_that_comes_later_starts_from_the_others(layout):
    found = []
    for seed in range(30):
        rows = backtest(walk(seed, 100), 12, steps=12)
        rows = [row for row in rows if row["horizon"] <= 6 or row["cutoff"] == 84]
        found += [r for r in Fleet().feed(LAYOUTS[layout](rows)).settled if r["ts"] > 90]
    assert len(found) == 30 * 6 and not any(r["warm"] for r in found)
    assert coverage(found) > 0.88 and mean_width(found) < 2 * 3.92 * math.sqrt(9)


@either_stride
@pytest.mark.parametrize("wild", [-9999.0, 1e6, 3.4e38])
@pytest.mark.parametrize("time", [1, 9, 100])
def test_one_wild_outcome_does_no_lasting_harm(every, wild, time):
    def later(y):
        fleet = Fleet(accept_extremes=True).feed(backtest(y, every, forecasts=tame))
        return [r for r in fleet.intervals if time + 42 < r["ts"] <= time + 96]

    tame = walk(length=220)
    spoilt = later([*tame[:time], wild, *tame[time + 1 :]])
    assert 0.7 < mean_width(spoilt) / mean_width(later(tame)) < 1.4


@pytest.mark.parametrize("sides", ["auto", "symmetric", "asymmetric", "upper"])
def test_sides_levels_and_quantiles_keep_their_rates(sides):
    bands = Bands(alphas=[0.05, 0.2], sides=sides, quantiles=[0.1, 0.9])
    rows = [row for key in range(100) for row in backtest(walk(key, 61), key=str(key))]
    records = [r for r in Fleet(bands).feed(rows).intervals if r["warm"]]
    for alpha in bands.alphas:
        own = [r for r in records if r["alpha"] == alpha]
        assert alpha / 4 < 1 - coverage(own) < alpha + 0.01  # So tame a walk is covered too often.
    for name, probability in (("0.1", 0.1), ("0.9", 0.9)):
        reached = np.mean([r["y"] <= r["quantiles"][name] for r in records])
        assert reached == pytest.approx(probability, abs=0.035)


def test_a_models_own_bounds_that_are_too_narrow_are_corrected_in_two_windows():
    rows = [
        row | {"lower": row["y_pred"] - reach, "upper": row["y_pred"] + reach}
        for key in range(100)
        for row in backtest(walk(key, 49), 12, str(key), 12)
        for reach in [0.6 * math.sqrt(row["horizon"])]
    ]
    assert 0.9 < coverage([r for r in Fleet().feed(rows).intervals if r["ts"] > 24]) < 0.98


def test_a_forecaster_gives_the_intervals_of_the_engine_across_pickling():
    model, rows, found = ConformalForecaster(time_series.HoltWinters(alpha=0.7)), [], {}
    y = walk(length=70)
    for t, value in enumerate(y[:-3]):
        model.learn_one(value)
        model = pickle.loads(pickle.dumps(model))
        for h, y_pred in enumerate(model.forecaster.forecast(3) if t > 3 else (), 1):
            rows.append({"cutoff": t, "ts": t + h, "horizon": h, "y": y[t + h], "y_pred": y_pred})
        for h, interval in enumerate(model.forecast(3, with_interval=True) if t > 3 else (), 1):
            found[t, t + h] = interval.lower, interval.upper
    assert found == bounds(Fleet().feed(rows)) != bounds(Fleet(PretrainedUP(weights=1)).feed(rows))


@pytest.mark.parametrize(
    "weights",
    [constant_weights(-16, -16, horizons.NETWORK), random_weights(3, horizons.NETWORK)],
    ids=["far too narrow", "random"],
)
def test_each_horizon_keeps_the_bound_whatever_the_second_network_says(weights):
    errors = np.random.default_rng(0).uniform(1, 2, 9001) * (-1) ** (np.arange(9001) // 7)
    with using(weights, version=2):
        records = Fleet().feed(backtest((50 + errors).tolist(), 3, "a", 3, [50.0] * 9001)).intervals
    for first in range(3):
        assert (
            0.95 - coverage(records[first::3]) <= pretrained_up_undercoverage(3000, 0.05, 2) < 0.05
        )


def test_a_fault_is_noticed_in_the_eighth_window():
    y = walk(length=8 * 12 + 1)
    broken = backtest(y[:88] + [1000 * value for value in y[88:]], 12, steps=12, forecasts=y)
    (alarm,) = Fleet().feed(live(broken)).alarms
    assert (alarm["kind"], alarm["ts"]) == ("jump", 88)
    assert not Fleet().feed(live(backtest(y, 12, steps=12))).alarms


def test_other_levels_go_on_with_what_the_horizons_share(cli):
    records = live(backtest(walk(length=61)), "horizon")
    expected = cli("run", jsonl("all.jsonl", records)).records
    first = cli("run", jsonl("a.jsonl", records[:-9]), "--state", "state").records
    levels = ["--alpha", 0.05, "--alpha", 0.2]
    later = cli("run", jsonl("b.jsonl", records[-9:]), "--state", "state", *levels).records
    wide, narrow = later[::2], later[1::2]
    assert [r["upper"] for r in first + wide] == [r["upper"] for r in expected]
    assert 0.4 < mean_width(narrow) / mean_width(wide) < 0.8


@pytest.mark.parametrize("flags", [[], ["--method", "pretrained-up"]])
def test_stored_state_goes_on_with_its_weights(cli, flags):
    rows, first_weights = backtest(walk(length=61)), ["--param", "weights=1"]
    expected = cli("run", jsonl("all.jsonl", rows), *first_weights).records
    found = cli("run", jsonl("a.jsonl", rows[:30]), "--state", "state", *first_weights).records
    later = ["run", jsonl("b.jsonl", rows[30:]), "--state", "state", *flags]
    assert "weights was 1 and is now 2" in cli(*later, "--param", "weights=2").refusal()
    assert found + cli(*later).records == expected != cli("run", "all.jsonl").records


def test_without_horizons_the_weights_differ_only_with_nothing_to_go_on():
    errors = np.random.default_rng(0).normal(size=200)
    old, new = (
        np.array(PretrainedUP(weights=own).learn_many(0 * errors, errors)) for own in (1, 2)
    )
    assert old[:, 0].tolist() == [0, 0] and new[:, 0].tolist() == [-math.inf, math.inf]
    assert (old[:, 1:] == new[:, 1:]).all()


def test_an_unbounded_interval_covers_and_stays_out_of_means():
    metrics = [Coverage(), MeanWidth(), IntervalScore()]
    for interval in (Interval(0, 4), PretrainedUP().predict_one(0.0), Interval(0, 2)):
        for metric in metrics:
            metric.update(1, interval)
    assert [metric.get() for metric in metrics] == [1, 3, 3] and metrics[1].unbounded == 1


@pytest.mark.parametrize("limit", [{"floor": 0}, {"ceiling": 9}, {"floor": 0, "sides": "upper"}])
def test_so_does_one_that_a_floor_or_a_ceiling_cuts(limit):
    first = Bands(**limit).predict_one(0.0)
    for metric in (MeanWidth(), IntervalScore()):
        metric.update(1, first)
        assert metric.get() == math.inf  # As for single bounds, which have no width to average.
        metric.update(1, Interval(0, 2))
        assert (metric.get(), metric.unbounded) == (2, 1)


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
@pytest.mark.parametrize(
    "errors",
    [[0.14, 0, 0, 0, 0.06], [*[0.01, -0.02] * 4, 0.9, *[0.01, -0.02] * 4]],
    ids=["exact forecasts", "a peak"],
)
def test_what_is_wild_beside_a_models_own_bounds_is_so_in_any_unit(errors, scale):
    def widths(unit):
        bands, own = Bands(), {"lower": 0.9375 * unit, "upper": 1.0625 * unit}
        for error in errors:
            yield bands.predict_one(unit, **own).width / unit
            bands.learn_one(unit, (1 + error) * unit, **own)

    assert list(widths(scale)) == list(widths(1.0))


def test_an_exact_forecast_is_exact_though_the_middle_of_its_bounds_is_rounded():
    y_pred = 0.9175675907008832
    own = {"y_pred": y_pred, "lower": y_pred - 0.7, "upper": y_pred + 0.7}
    assert (own["lower"] + own["upper"]) / 2 != y_pred
    for rows in (
        [{"y": y_pred}, {"y": 1.2}],
        [{"y": y_pred, "cutoff": t // 2 * 2, "ts": t + 1} for t in range(4)],
    ):
        records = Fleet().feed([own | row for row in rows]).intervals
        assert records[-1]["upper"] - records[-1]["lower"] > 0.2
