"""One rule gives horizons to old and new series, and outcomes that lag or stop add none."""

import json

import numpy as np
import pytest

from ocp_stream import AdaptiveUP, Bands
from tests.helpers import Fleet, by_key, coverage, jsonl, mean_width
from tests.test_forecast_files import CALENDARS, DAYS, backtest, forecasts, outcomes

NOISE = np.random.default_rng(5).normal(size=3000).tolist()


def windows(times, days, size=7, every=1, missed=(), late=()):
    """A random walk's outcomes, and naive forecasts with their true horizons as `horizon`."""
    walk, records, known = np.cumsum(NOISE).tolist(), [], 0
    for day in range(0, days * every, every):
        if day in missed:
            continue
        if day not in late:
            records += [{"ts": times[t], "y": walk[t]} for t in range(known + 1, day + 1)]
            known = day
        records += [
            {"ts": times[t], "y_pred": walk[known], "horizon": t - known}
            for t in range(day + 1, day + size + 1)
        ]
    return records


def unnamed(records):
    return [{name: v for name, v in record.items() if name != "horizon"} for record in records]


def issued(fleet):
    return [record for record in fleet.intervals if record["y"] is None]


def horizons(records):
    return [record.get("horizon") for record in records]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("trouble", [{}, {"late": [1, 9]}, {"missed": [1, 2, 11]}, {"every": 7}])
def test_a_new_series_counts_from_one_step_before_its_first_forecast(calendar, trouble):
    for start in range(5):
        named = windows(CALENDARS[calendar][start:], 14, **trouble)
        found = Fleet().feed(unnamed(named)).intervals
        assert horizons(found) == horizons(Fleet().feed(named).intervals)


@pytest.mark.parametrize("method", [None, AdaptiveUP()])
@pytest.mark.parametrize("trouble", [{}, {"missed": [1, 2, 30]}, {"every": 7}])
def test_a_new_series_gets_what_it_would_with_named_horizons(method, trouble):
    named, fleet = windows(range(999), 80, **trouble), Fleet(method)
    for start in range(0, len(named), 100):
        fleet.feed(unnamed(named[start : start + 100])).restart()
    first_window = {(horizon, horizon) for horizon in range(2, 8)}  # Lent by horizon 1.
    found, wanted = (
        [r for r in own.intervals if (r["ts"], r["horizon"]) not in first_window]
        for own in (fleet, Fleet(method).feed(named))
    )
    assert found == wanted
    assert fleet.engines[0].rows == 7


def test_a_new_product_in_a_file_has_horizons_like_the_others(cli):
    cli("run", jsonl("cv", backtest(DAYS, 100)), "--state", "state")
    rows = forecasts(DAYS[101:104]) + forecasts(DAYS[101:104], key="new")
    found = by_key(cli("run", jsonl("next", rows), "--state", "state").records)
    assert horizons(found) == [1, 2, 3] * 2
    assert [record["warm"] for record in found] == [False] * 3 + [True] * 3
    cli(
        "run",
        jsonl("actual", [{"key": "new", "ts": ts, "y": 1} for ts in DAYS[101:104]]),
        "--state",
        "state",
    )
    shown = json.loads(cli("state", "state", "--key", "new").out)["horizons"]
    assert [(row["horizon"], row["outcomes"]) for row in shown] == [(1, 1), (2, 1), (3, 1)]


@pytest.mark.parametrize("apart", [False, True])
def test_forecasts_beyond_a_one_step_history_have_horizons_and_far_ones_are_cold(apart):
    history = [
        record
        for known in outcomes(DAYS, 0, 100)
        for record in ([*forecasts([known["ts"]]), known] if apart else [{**known, "y_pred": 0.5}])
    ]
    found = Fleet().feed(history + forecasts(DAYS[100:107])).intervals[-7:]
    assert horizons(found) == [1, 2, 3, 4, 5, 6, 7]
    assert found[0]["warm"] and not any(record["warm"] for record in found[1:])


@pytest.mark.parametrize("every", [1, 7])
def test_a_one_step_series_that_begins_to_look_further_is_covered_at_each_horizon(every):
    before = [r for t in range(-200, 1) for r in ({"ts": t, "y_pred": 0}, {"ts": t, "y": NOISE[t]})]
    fleet = Fleet().feed(before + unnamed(windows(range(3000), 400, every=every)))
    for horizon in (1, 4, 7):
        own = [r for r in fleet.settled if r["horizon"] == horizon and r["ts"] > 0]
        assert coverage(own) == pytest.approx(0.95, abs=0.03)


def one_at_a_time(lags, times=range(3000)):
    """Each outcome comes after so many more forecasts."""
    timed = [(t, {"ts": times[t], "y_pred": 0.0}) for t in range(len(lags))]
    timed += [(t + lag + 0.5, {"ts": times[t], "y": NOISE[t]}) for t, lag in enumerate(lags)]
    return [record for _, record in sorted(timed, key=lambda pair: pair[0])]


def in_one_row(records):
    """The bounds that one `Bands` gives, and whether they cover."""
    bands, found = Bands(), {}
    for record in records:
        if "y" in record:
            bands.learn_one(0.0, record["y"], id=record["ts"])
        else:
            found[record["ts"]] = bands.predict_one(0.0, id=record["ts"])
    return list(found.values())


@pytest.mark.parametrize("lag", [0, 1, 6, 50])
def test_a_steady_lag_keeps_one_row(lag):
    records = one_at_a_time([lag] * 300)
    fleet = Fleet().feed(records)
    assert fleet.engines[0].rows == 1 and all(record["warm"] for record in issued(fleet)[70:])
    assert [r["upper"] for r in issued(fleet)[lag + 1 :]] == [
        interval.upper for interval in in_one_row(records)[lag + 1 :]
    ]
    assert set(horizons(issued(fleet)[lag + 2 :])) == {lag + 1 if lag < 32 else None}


@pytest.mark.parametrize("slowness", [2, 3])
@pytest.mark.parametrize("named", [0, 20])
def test_outcomes_that_fall_ever_further_behind_stop_adding_rows(slowness, named):
    fleet = Fleet().feed([{"ts": t, "cutoff": t - 1, "residual": 1} for t in range(-named, 0)])
    records = one_at_a_time([(slowness - 1) * step for step in range(3000)])
    early = fleet.feed(records[:400]).engines[0].rows
    assert early <= 33 and fleet.feed(records[400:]).engines[0].rows <= early + 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["jitter", "jitter in order", "irregular times", "an outage"])
def test_uneven_lags_cost_next_to_nothing(kind, seed):
    rng, steps = np.random.default_rng(seed), np.arange(1500)
    lags, times = rng.integers(0, 3 + 6 * seed, len(steps)), range(len(steps))
    if kind == "jitter in order":
        lags = np.maximum.accumulate(steps + lags) - steps
    elif kind == "irregular times":
        lags, times = 0 * steps + seed, rng.exponential(60, len(steps)).cumsum().tolist()
    elif kind == "an outage":
        lags = np.where((steps >= 500) & (steps < 800), 800 - steps, seed)
    records = one_at_a_time(lags.tolist(), times)
    fleet = Fleet().feed(records[:200])
    early = fleet.engines[0].rows
    assert fleet.feed(records[200:]).engines[0].rows == early <= 5
    widths = [interval.width for interval in in_one_row(records)[100:]]
    assert mean_width(issued(fleet)[100:]) == pytest.approx(np.mean(widths), rel=0.02)
    assert coverage(fleet.settled) == pytest.approx(0.95, abs=0.015)
    assert np.mean([record["warm"] for record in issued(fleet)[900:]]) > 0.9


@pytest.mark.parametrize("before", [[], one_at_a_time([0] * 100), backtest(range(200), 99)])
def test_outcomes_that_stop_add_no_rows(before):
    fleet = Fleet().feed([{**record, "key": "s"} for record in before] + forecasts([100]))
    rows = fleet.engines[0].rows
    assert fleet.feed(forecasts(range(101, 3000))).engines[0].rows == rows
    assert max(filter(None, horizons(fleet.intervals))) <= 1000


def test_a_late_day_leaves_no_outcomes_piling_up():
    fleet = Fleet().feed(unnamed(windows(range(999), 300, size=3, late=[5])))
    assert fleet.engines[0].table.timelines["pending"].sum() < 15


def test_a_redelivery_on_a_topic_is_dropped_though_the_origin_has_moved():
    records = one_at_a_time([3] * 60)
    again = [record for end in range(20, len(records), 10) for record in records[end - 14 : end]]
    fleet = Fleet().feed(records[:10] + again + records[-14:])
    assert fleet.intervals == Fleet().feed(records).intervals


def test_requests_with_an_id_get_no_horizon():
    requests = [{**record, "id": record["ts"]} for record in one_at_a_time([3] * 20)]
    assert set(horizons(Fleet(id_col="id").feed(requests).intervals)) == {None}


@pytest.mark.parametrize(("last", "pattern"), [(202112, "%Y%m"), (202152, "%G%V")])
def test_a_year_with_its_month_or_week_is_not_counted_as_a_number(cli, last, pattern):
    name = jsonl("next", forecasts([last - 1, last, 202201]))
    assert "--time-format" in cli("run", name).refusal()
    assert horizons(cli("run", name, "--time-format", pattern).records) == [1, 2, 3]
    assert horizons(cli("run", name, "--freq", 1).records)[:2] == [1, 2]
