"""One fault of one series is one incident."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import alarm_rules, faults, real_alarms
from benchmarks.faults import FAULTS, Series
from ocp_stream import AdaptiveUP
from ocp_stream._migrations.incidents import take_over
from ocp_stream.alarms import ErrorGrowthDetector, _incident
from ocp_stream.alarms._registry import ALARMS, state_of
from tests.helpers import Fleet, episodes, jsonl, residuals

CAUSES = {
    "errors x3": "error_growth",
    "outcome noise x3": "error_growth",
    "bias of -2": "bias",
    "frozen forecast": "frozen",
    "forecast x1000": "jump",
    "stuck outcome": "stuck",
}


def healthy(length, seed=0):
    rng = np.random.default_rng(seed)
    y_pred = 100 + 3 * np.sin(np.arange(length) / 4) + rng.normal(size=length) / 10
    return Series(y_pred + 2 * rng.normal(size=length), y_pred)


def broken(fault, at, steps, length, seed=0):
    """Healthy again after the fault."""
    one = healthy(length, seed)
    head = faults.with_fault(one, FAULTS[fault], at, steps)
    one.y[: at + steps], one.y_pred[: at + steps] = head.y, head.y_pred
    return one


def records(one, **fields):
    pairs = zip(one.y.tolist(), one.y_pred.tolist(), strict=True)
    return [{"ts": t, "y": y, "y_pred": y_pred, **fields} for t, (y, y_pred) in enumerate(pairs)]


def incidents(given, fleet=None):
    found = (fleet or Fleet()).feed(given).alarms
    return [alarm for alarm in found if alarm["kind"] in _incident.ALARM.kinds]


@pytest.mark.parametrize(("fault", "kind"), CAUSES.items())
@pytest.mark.parametrize("steps", [80, 3000])
@pytest.mark.parametrize("seed", range(4))
def test_a_fault_is_raised_once_named_and_cleared_once(fault, kind, steps, seed):
    raised, cleared = found = incidents(records(broken(fault, 400, steps, steps + 900, seed)))
    assert episodes(found) == [(kind, "raised"), (kind, "cleared")]
    assert 400 <= raised["ts"] < 440 and abs(raised["since"] - 400) < 20 and cleared["ts"] >= 480
    assert raised["scope"] == "series" and raised["severity"] == cleared["severity"] > 0.5


@pytest.mark.parametrize("fault", ["frozen forecast", "forecast x1000", "stuck outcome"])
def test_a_short_series_has_incidents(fault):
    assert episodes(incidents(records(broken(fault, 20, 20, 40)))) == [(CAUSES[fault], "raised")]


def test_the_twentieth_outcome_can_ring():
    assert [alarm["ts"] for alarm in incidents(records(broken("forecast x1000", 19, 1, 20)))] == [
        19
    ]


@pytest.mark.parametrize("fault", CAUSES)
@pytest.mark.parametrize("unit", [2.0**-200, -1, 2.0**200])
def test_units_do_not_matter(fault, unit):
    def told(one):
        return [(a["ts"], a["kind"], a["severity"], a["observed"]) for a in incidents(records(one))]

    one = broken(fault, 200, 50, 400)
    assert told(Series(one.y * unit, one.y_pred * unit)) == told(one) != []


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ([5000], "The outcome was 5,000 above its forecast, where an error of 10 is usual."),
        ([41, -41] * 20, "errors averaged 41, where an error of 10.1 is usual."),
        ([-29, -31] * 20, "below their forecasts, where an error of 10 is usual."),
        ([7.25] * 20, "The outcome has been 7.25 for 10 steps; lately it had not repeated."),
    ],
)
def test_the_sentence_is_in_the_series_units(errors, message):
    (alarm,) = incidents(residuals([10, -10] * 200 + errors))
    assert alarm["message"].endswith(message)


def test_severity_is_the_number_of_doublings_in_any_series():
    for size, times in ((1e-3, 2**8), (1e6, 2**8), (1, 2**15)):
        (alarm,) = incidents(residuals(size * np.array([1, -1] * 200 + [times])))
        assert alarm["severity"] == np.log2(times)


@pytest.mark.parametrize(("length", "quiet", "rings"), [(1000, 12, 25), (40, 60, 130)])
def test_the_size_of_a_spike_that_rings(length, quiet, rings):
    errors = np.random.default_rng(0).normal(size=(50, length))
    for times, share in ((quiet, 0), (rings, 1)):
        errors[:, -1] = times * np.abs(errors[:, :-1]).mean(axis=1)
        found = alarm_rules.ours([Series(own, np.zeros(length)) for own in errors])
        assert np.mean([length - 1 in own for own in found]) == pytest.approx(share, abs=0.1)


def test_a_mild_incident_does_not_hide_a_grave_one():
    one = broken("errors x3", 400, 100, 500)
    one.y_pred[470:] *= 1000
    assert episodes(incidents(records(one))) == [
        *(("error_growth", "raised"), ("error_growth", "cleared"), ("jump", "raised"))
    ]


def test_a_glitch_does_not_deafen_its_series():
    one = broken("errors x3", 600, 80, 680)
    one.y[400] = 1e12
    assert episodes(incidents(records(one))) == [
        *(("jump", "raised"), ("jump", "cleared"), ("error_growth", "raised"))
    ]


def test_a_fault_is_told_once_for_all_horizons():
    one, given = broken("stuck outcome", 300, 40, 500), []
    for t in range(490):
        given += [{"ts": t + h, "horizon": h, "y_pred": one.y_pred[t + h]} for h in range(1, 7)]
        given.append({"ts": t + 1, "y": one.y[t + 1]})
    assert episodes(incidents(given)) == [("stuck", "raised"), ("stuck", "cleared")]


def test_restarts_and_the_method_change_nothing():
    given, fleet = records(broken("bias of -2", 200, 50, 400)), Fleet(AdaptiveUP())
    for start in range(0, 400, 7):
        found = incidents(given[start : start + 7], fleet.restart())
    assert found == incidents(given) != []


def test_false_alarm_every_moves_the_limits():
    given = records(broken("errors x2", 400, 400, 800))
    times = [incidents(given, Fleet(false_alarm_every=n))[0]["ts"] for n in (1e4, 1e6, 1e12)]
    assert 400 < times[0] < times[1] < times[2]


@pytest.mark.parametrize("zeros", [0.3, 0.7, 0.9, 0.98, 0.998, 1])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_steady_sparse_demand_is_quiet(zeros, smoothing):
    rng, mean = np.random.default_rng(0), 3 * (1 - zeros)
    demand = (rng.random((150, 2000)) >= zeros) * (1.0 + rng.poisson(2, (150, 2000)))
    forecasts = mean + lfilter([0, smoothing], [1, smoothing - 1], demand - mean)
    assert sum(map(len, alarm_rules.ours(list(map(Series, demand, forecasts))))) <= 3


def test_doubled_gaussian_errors_are_caught_within_200():
    errors = np.random.default_rng(0).normal(size=(100, 1700)) * np.repeat([1, 2], [1500, 200])
    found = alarm_rules.ours([Series(own, np.zeros(1700)) for own in errors])
    assert all(own and own[-1] >= 1500 for own in found) and sum(map(len, found)) <= 102


@pytest.mark.parametrize("skill", [0, 0.3, 3, 30])
def test_errors_that_grow_in_a_series_around_zero_are_caught(skill):
    errors, signals = np.random.default_rng(0).normal(size=(2, 20, 500))
    fleet = map(Series, errors + skill * signals, skill * signals)
    found = alarm_rules.ours([faults.with_fault(s, FAULTS["errors x3"], 400, 100) for s in fleet])
    assert all(len(own) == 1 and own[0] >= 400 for own in found)


def test_a_late_fault_is_told_in_an_open_incident():
    one = broken("errors x3", 400, 100, 500)
    one.y[470:] = one.y[469]
    assert episodes(incidents(records(one))) == [
        *(("error_growth", "raised"), ("error_growth", "cleared"), ("stuck", "raised"))
    ]


def test_late_errors_of_a_random_walk_are_quiet():
    y = 1000 + np.random.default_rng(0).normal(size=20_000).cumsum()
    given = []
    for t, value in enumerate(y.tolist()):
        given += [{"ts": t, "y": value}, {"ts": t + 24, "horizon": 24, "y_pred": value}]
    assert len(incidents(given)) <= 4


def taken_over(one, at):
    """A fleet in which only what the earlier detector stored is known of the series' errors."""
    earlier, fleet = ErrorGrowthDetector(), Fleet().feed(records(one.until(at)))
    for error in one.errors[:at]:
        earlier.update(error)
    states = fleet.engines[0].table.alarm_states.view(state_of(ALARMS))["incident"][0]
    states[:] = 0
    take_over(states, earlier._state)
    fleet.alarms.clear()
    return fleet


def test_state_of_the_earlier_detector_resumes_quietly_and_alert():
    rng, found = np.random.default_rng(0), []
    for errors in [
        *rng.standard_t(4, (30, 500)),
        *lfilter([1], [1, -0.8], rng.normal(size=(30, 500))),
    ]:
        one = Series(100 + errors, np.full(500, 100.0))
        found += incidents(records(one)[400:], taken_over(one, 400))
    assert episodes(found) == []
    one = broken("errors x3", 405, 95, 500)
    assert episodes(incidents(records(one)[400:], taken_over(one, 400))) == [
        ("error_growth", "raised")
    ]


def test_a_series_takes_little_memory():
    assert _incident.ALARM.state.itemsize <= 130


def test_real_series(reference):
    collections = faults.collections_in(reference / "data")
    found = {n: real_alarms.measure(alarm_rules.ours, c) for n, c in collections.items()}
    caught = {name: np.mean(list(own.caught.values())) for name, own in found.items()}
    assert np.mean([own.rate for own in found.values()]) <= 32
    assert np.mean([caught[name] for name in found if found[name].is_long]) >= 0.78
    assert np.mean([caught[name] for name in found if not found[name].is_long]) >= 0.5
    assert sum(own.labelled for own in found.values()) >= 93


GROSS = {
    "errors x10": lambda y, y_pred: y_pred + 10 * (y - y_pred),
    "shift": lambda y, y_pred: y + 20,
    "stuck at 0": lambda y, y_pred: 0 * y,
}


def with_gross(fault, at, length):
    one = healthy(length)
    one.y[at:] = GROSS[fault](one.y, one.y_pred)[at:]
    return one


def windows(one, count, horizons):
    return [
        {"cutoff": cutoff, "ts": t, "y": one.y[t], "y_pred": one.y_pred[t]}
        for cutoff in range(0, count * horizons, horizons)
        for t in range(cutoff + 1, cutoff + horizons + 1)
    ]


def raised_at(given):
    return [int(alarm["ts"]) for alarm in incidents(given) if alarm["state"] == "raised"]


@pytest.mark.parametrize("fault", GROSS)
def test_a_short_backtest_rings_once_and_about_as_soon_as_without_horizons(fault):
    one = with_gross(fault, 57, 113)
    (at,), (plain,) = raised_at(windows(one, 8, 14)), raised_at(records(one))
    assert 0 <= at - 57 <= 1.5 * (plain - 57)
    assert raised_at(windows(healthy(113), 8, 14)) == []


@pytest.mark.parametrize("fault", GROSS)
def test_the_daily_runs_after_a_short_backtest_ring_once_and_as_soon(fault):
    one = with_gross(fault, 43, 130)
    given = windows(one, 3, 14)
    for t in range(42, 110):
        given += [{"ts": t + h, "y_pred": one.y_pred[t + h]} for h in range(1, 15)]
        given.append({"ts": t + 1, "y": one.y[t + 1]})
    (at,), (plain,) = raised_at(given), raised_at(records(one))
    assert 43 <= at <= plain + 2


def test_flat_windows_after_one_step_forecasts_are_not_frozen():
    y = 100 + np.random.default_rng(0).normal(size=400)
    origins = [max(t - 1, 0) if t <= 280 else (t - 1) // 14 * 14 for t in range(400)]
    one = Series(y, 100 + y[origins] / 1000)
    given = records(one)[:281] + windows(one, 28, 14)[280:]
    assert raised_at(given) == []


@pytest.mark.parametrize("seed", range(3))
def test_a_horizon_does_not_ring_again_for_a_shift_that_has_become_usual(seed):
    one = healthy(1500, seed)
    one.y[400:] += 12
    found = incidents(windows(one, 62, 24))
    assert episodes(found) == [("bias", "raised"), ("bias", "cleared")]


def test_the_state_lists_an_open_incident_of_the_whole_series(cli):
    given = [{"key": "a", **row} for row in windows(with_gross("shift", 57, 113), 6, 14)]
    cli("run", jsonl("in.jsonl", given), "--state", "state", "--intervals", "out.jsonl")
    rows = json.loads(cli("state", "state", "--key", "a").out)["horizons"]
    listed = [(row["horizon"], kind) for row in rows for kind in row["open_alarms"]]
    assert listed == [(None, "bias")]


@pytest.mark.parametrize("has_cutoffs", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_walk_that_goes_from_one_step_to_windows_does_not_ring(seed, has_cutoffs):
    y = 100 + np.random.default_rng(seed).normal(size=500).cumsum()
    given = [{"ts": t, "y": y[t], "y_pred": y[t - 1]} for t in range(1, 281)]
    for origin in range(280, 480, 14):
        times = range(origin + 1, origin + 15)
        given += [
            {"ts": t, "y_pred": y[origin]} | {"cutoff": origin if has_cutoffs else None}
            for t in times
        ]
        given += [{"ts": t, "y": y[t]} for t in times]
    assert raised_at(given) == []
