"""Forecasts that name no horizon, after a backtest, and the daily job that follows."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

from ocp_stream import AdaptiveUP, PretrainedUP
from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._series import describe
from tests.helpers import ROOT, Fleet, jsonl, mean_width, read_jsonl
from tests.manual import blocks, shell

ERRORS = np.random.default_rng(3).normal(size=400).round(3).tolist()


def dates(freq, start="2021-01-04", zone=None):
    return [moment.isoformat() for moment in pd.date_range(start, periods=260, freq=freq, tz=zone)]


DAYS = dates("D")
CALENDARS = {
    "hours": dates("h"),
    "days": DAYS,
    "business days": dates("B"),
    "business days in a zone": dates("B", zone="Europe/Berlin"),
    "weeks": dates("W"),
    "month starts": dates("MS"),
    "month ends": dates("ME"),
    "steps": list(range(260)),
    "steps of ten": list(range(0, 2600, 10)),
    "days over a clock change": dates("D", "2020-09-06", "America/Chicago"),
    "hours over a clock change": dates("h", "2021-03-20", "Europe/Berlin"),
}


def backtest(times, end, horizons=3, every=1, gap=0):
    """Its last target is `times[end]`, and errors grow with the horizon."""
    return [
        {"key": "s", "ts": times[t], "cutoff": times[c], "y": ERRORS[t], "y_pred": h * ERRORS[c]}
        for c in range((end - horizons - gap) % every, end - horizons - gap + 1, every)
        for h in range(1, horizons + 1)
        for t in [c + gap + h]
    ]


def forecasts(times, **fields):
    return [{"key": "s", "ts": ts, "y_pred": 0.5, **fields} for ts in times]


def numbered(times):
    return [{**record, "horizon": h} for h, record in enumerate(forecasts(times), 1)]


def outcomes(times, start, stop):
    return [{"key": "s", "ts": times[t], "y": ERRORS[t]} for t in range(start, stop)]


def as_an_earlier_release_stored(fleet):
    added = {"newest", "gained", "reading", "stride", "usual_step", "step_votes", "weekdays"}
    added |= {"lead_in", "copied", "phases", "cold_from", "opening"}
    fleet.snapshot()
    for _, segments in fleet.stored:
        for index, encoded in segments.items():
            segment = decode_snapshot(encoded)
            for name in ("tracks", "late"):
                layout = segment["fields"][name]
                layout["fields"] = [field for field in layout["fields"] if field[0] not in added]
            segments[index] = encode_snapshot(segment)
    return fleet.restart()


@pytest.mark.parametrize("store", [Fleet.restart, as_an_earlier_release_stored])
@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_horizon_follows_from_the_last_outcome_and_the_step(calendar, store):
    times = CALENDARS[calendar]
    for end, every, gap in [*((end, 1, 0) for end in range(187, 194)), (199, 3, 0), (200, 1, 2)]:
        rows, ahead = backtest(times, end, every=every, gap=gap), times[end + gap + 1 :][:3]
        issued = store(Fleet().feed(rows)).feed(forecasts(ahead)).intervals[-3:]
        assert issued == Fleet().feed(rows + numbered(ahead)).intervals[-3:]
        assert all(record["warm"] and record["upper"] > record["lower"] for record in issued)


def test_the_last_cutoffs_outcomes_count():
    def widths(last, weights):
        rows, fleet = backtest(DAYS, 100), Fleet(PretrainedUP(weights=weights))
        rows[-1]["y"] = last
        return [r["upper"] for r in fleet.feed(rows + forecasts(DAYS[101:104])).intervals[-3:]]

    assert widths(0.0, 1)[:2] == widths(50.0, 1)[:2] and widths(0.0, 1)[2] < widths(50.0, 1)[2]
    assert np.less(widths(0.0, 2), widths(50.0, 2)).all()


@pytest.mark.parametrize(("ahead", "horizons"), [((1, 3, 4), [1, 3, 4]), ((9, 10), [9, 10])])
def test_beyond_the_learned_horizons_the_longest_stands_in_and_is_not_warm(ahead, horizons):
    rows = backtest(DAYS, 100)
    for method, margin in ((AdaptiveUP(), 0), (PretrainedUP(weights=1), 0.1), (None, None)):
        longest = Fleet(method).feed(rows + numbered(DAYS[101:104])).intervals[-1]
        fleet = Fleet(method).feed(rows + forecasts(DAYS[100 + h] for h in ahead))
        issued = fleet.intervals[len(rows) :]
        assert [(r["horizon"], r["warm"]) for r in issued] == [(h, h <= 3) for h in horizons]
        if method:
            assert issued[-1]["upper"] == pytest.approx(longest["upper"], rel=margin, abs=0)
        else:  # It allows for errors that grow with the horizon.
            assert 1 < issued[-1]["upper"] / longest["upper"] < (horizons[-1] / 3) ** 0.75


@pytest.mark.parametrize(("weights", "cold"), [(1, 51), (2, 3)])
def test_a_copied_horizon_is_warm_after_outcomes_of_its_own(weights, cold):
    fleet = Fleet(PretrainedUP(weights=weights)).feed(backtest(DAYS, 100, horizons=1))
    for day in range(101, 160):
        fleet.feed(forecasts(DAYS[day : day + 2]) + outcomes(DAYS, day, day + 1))
    second = [r["warm"] for r in fleet.intervals if r["horizon"] == 2 and r["y"] is None]
    assert second == [False] * cold + [True] * (59 - cold)
    assert [row["outcomes"] for row in describe(fleet.engines[0], 0)["horizons"]] == [159, 58]


def test_one_step_backtests_that_skip_business_days_go_on_at_horizon_1():
    for end in range(190, 195):
        rows = backtest(WORKDAYS, end, horizons=1, every=2) + forecasts([WORKDAYS[end + 1]])
        assert Fleet().feed(rows).intervals[-1]["horizon"] == 1


def test_a_day_ahead_forecast_made_at_noon_begins_at_horizon_1():
    hours = list(range(0, 3600 * 24 * 70, 3600))
    rows = [
        {"key": "s", "ts": hours[c + 11 + h], "cutoff": hours[c], "y": ERRORS[h], "y_pred": 0}
        for c in range(12, 24 * 60, 24)
        for h in range(1, 25)
    ]
    end = 24 * 61
    for known in (0, 13):  # Outcomes up to midnight, or up to the next noon.
        since = [{"key": "s", "ts": ts, "y": 1} for ts in hours[end : end + known]]
        ahead = hours[end + 24 * (known > 0) :][:24]
        issued = Fleet().feed(rows + since + forecasts(ahead)).intervals[-24:]
        assert [record["horizon"] for record in issued] == list(range(1, 25))


def test_forecasts_that_never_got_an_outcome_do_not_hide_the_backtest():
    fleet = Fleet().feed(forecasts(range(90)) + backtest(range(260), 200)[-300:])
    assert fleet.feed(forecasts([201])).intervals[-1]["warm"]


def test_a_series_that_was_never_seen_is_not_warm():
    new = forecasts(DAYS[101:103], key="new")
    issued = Fleet().feed(backtest(DAYS, 100) + new).intervals[-2:]
    assert [(r["warm"], r.get("horizon")) for r in issued] == [(False, 1), (False, 2)]


@pytest.mark.parametrize(("method", "widest"), [(AdaptiveUP(), 1), (None, 1.2)])
def test_history_without_horizons_serves_forecasts_that_have_them(method, widest):
    history = [{**record, "y_pred": 0.5} for record in outcomes(DAYS, 0, 102)]
    expected = Fleet(method).feed(history).intervals
    fleet = Fleet(method).feed(history[:100]).restart().feed(numbered(DAYS[100:103]))
    first, *further = fleet.intervals[-3:]
    assert (first["upper"], first["warm"]) == (expected[100]["upper"], True)
    for record in further:
        assert first["upper"] <= record["upper"] <= widest * first["upper"] and not record["warm"]
    fleet.feed(history[100:101] + numbered(DAYS[101:104]))
    assert [r.get("horizon") for r in fleet.settled[100:]] == [None, 1]
    assert fleet.intervals[-3]["upper"] == expected[101]["upper"]


def test_paired_rows_after_a_backtest_go_on_at_horizon_1():
    pairs = [{**record, "y_pred": 0} for record in outcomes(DAYS, 101, 105)]
    issued = Fleet().feed(backtest(DAYS, 100) + pairs).intervals[-4:]
    assert [(record["horizon"], record["warm"]) for record in issued] == [(1, True)] * 4


def table(path, records):
    with open(path, "w") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
    return path


WORKDAYS = CALENDARS["business days"]
NEWS = {
    "new outcomes": lambda day: outcomes(WORKDAYS, day, day + 1),
    "all outcomes": lambda day: outcomes(WORKDAYS, 0, day + 1),
    "paired history": lambda day: [
        {**r, "y_pred": 0.5} for r in outcomes(WORKDAYS, day - 9, day + 1)
    ],
    "the backtest again": lambda day: backtest(WORKDAYS, day)[-60:],
    "the backtest with other cutoffs": lambda day: backtest(WORKDAYS, day, every=3),
}


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("news", NEWS)
def test_the_daily_job_judges_each_forecast_once_as_it_was_issued(cli, news, together):
    def run(*files):
        outcome = cli("run", *files, "--state", "state")
        assert outcome.summary("rejected") == "0"
        return outcome.records

    first = backtest(WORKDAYS, 100)
    published = run(table("cv.csv", first)) + run(table("next.csv", forecasts(WORKDAYS[101:104])))
    for day in range(101, 105):
        files = (
            table("news.csv", NEWS[news](day)),
            table("next.csv", forecasts(WORKDAYS[day + 1 :][:3])),
        )
        published += run(*files) if together else run(files[0]) + run(files[1])
    issued = {(r["ts"], r["horizon"]): r for r in published if r["y"] is None}
    assert list(issued) == [(WORKDAYS[day + h], h) for day in range(100, 105) for h in (1, 2, 3)]
    assert all(record["warm"] for record in issued.values())
    judged = [(r["ts"], r["horizon"], r["upper"]) for r in published if r["y"] is not None]
    assert len({row[:2] for row in judged}) == len(judged)
    assert {(*at, r["upper"]) for at, r in issued.items() if at[0] <= WORKDAYS[104]} <= set(judged)
    shown = json.loads(cli("state", "state").out)
    assert (shown["pending_forecasts"], shown["pending_outcomes"]) == (6, 0)


def test_the_state_command_shows_the_radius_that_the_next_forecast_gets(cli):
    cli("run", jsonl("cv.jsonl", backtest(DAYS, 100)), "--state", "state")
    shown = json.loads(cli("state", "state", "--key", "s").out)["horizons"]
    repeated = [{"key": "s", "ts": DAYS[100 + h], "y_pred": h * ERRORS[97]} for h in (1, 2, 3)]
    issued = cli("run", jsonl("next.jsonl", repeated), "--state", "state").records
    assert [row["radius"] for row in shown] == pytest.approx([mean_width([r]) / 2 for r in issued])


def test_the_guides_steps_without_a_broker_do_what_they_say():
    scripts = [block for block in blocks(ROOT / "docs/day-ahead.md", "sh") if "kafka" not in block]
    with shell() as run:
        run("".join(scripts))
    issued = []
    for day in (1, 2, 3):
        records = read_jsonl(f"may-{day}.jsonl")
        expected = [(r["upper"], 498 if r["ts"] == "2025-05-02 09:00" else 507) for r in issued]
        assert [(r["upper"], r["y"]) for r in records[:-24]] == expected
        issued = records[-24:]
        assert [r["horizon"] for r in issued] == list(range(1, 25))
        assert all(r["warm"] and r["upper"] > 500 for r in issued)
