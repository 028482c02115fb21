"""A step that is given: how it is spelled, what it counts, and which state it goes on with."""

from datetime import timedelta

import pandas as pd
import pytest

from ocp_stream import AdaptiveUP
from ocp_stream.evaluation import evaluate
from ocp_stream.records._freq import Freq
from tests.helpers import Fleet, jsonl, read_jsonl

SPELLINGS = {
    "1d": ["1d", "D", "24h", "1D", timedelta(days=1), pd.Timedelta("1D")],
    "B": ["B", "1B"],
    "15min": ["15min", "15T", "15m", "900s", "0.25h"],
    "1h": ["h", "H", "60min"],
    "7d": ["W", "W-SUN", "1w", "7D"],
    "1mo": ["MS", "M", "ME", "BME", "1mo"],
    "3mo": ["QS", "Q", "QE-DEC", "3MS", "1q"],
    "12mo": ["YS", "Y", "A", "YS-JAN", "4QS"],
    "0.5s": ["500ms"],
    "2": ["2", 2, 2.0],
}


@pytest.mark.parametrize("spelled", SPELLINGS)
def test_spellings_of_one_step_are_stored_alike(spelled):
    assert {Freq.of(given) for given in SPELLINGS[spelled]} == {Freq.of(spelled)}
    assert Freq.of(spelled).spelled == spelled


@pytest.mark.parametrize(
    "given", ["daily", "ms", "m", "b", "2B", "SMS", "0d", "-1", "nan", "", True]
)
def test_a_misspelt_step_is_refused(given):
    with pytest.raises(ValueError, match="freq must be a step such as"):
        Freq.of(given)


def backtest(freq, leads, cutoffs=12, issued_after="0h", start="2023-01-02"):
    """Each row has its lead as its forecast."""
    times = pd.date_range(start, periods=cutoffs + max(leads), freq=freq)
    return [
        {
            "key": "a",
            "ts": times[at + lead].isoformat(),
            "cutoff": (times[at] + pd.Timedelta(issued_after)).isoformat(),
            "y": (at + lead) % 5,
            "y_pred": lead,
        }
        for at in range(cutoffs)
        for lead in leads
    ]


def horizons_and_leads(records):
    return [r["horizon"] for r in records], [r["y_pred"] for r in records]


@pytest.mark.parametrize("freq", ["15min", "h", "D", "B", "W", "MS", "ME", "BME", "QS", "YS"])
@pytest.mark.parametrize("leads", [[1, 2, 3], [3, 4], [1, 6, 24], [7]])
def test_a_horizon_is_the_steps_from_the_cutoff(freq, leads):
    rows = backtest(freq, leads, cutoffs=40, start="1950-01-02")
    found, expected = horizons_and_leads(Fleet(freq=freq).feed(rows).intervals)
    assert found == expected and len(found) == len(rows)


@pytest.mark.parametrize("freq", ["D", "B"])
@pytest.mark.parametrize("hour", ["1h", "14h", "23h"])
def test_a_forecast_made_between_two_steps_counts_from_the_earlier(freq, hour):
    rows = backtest(freq, [1, 2, 4], issued_after=hour)
    found, expected = horizons_and_leads(Fleet(freq=freq).feed(rows).intervals)
    assert found == expected and len(found) == len(rows)


@pytest.mark.parametrize("sort", ["auto", "never"])
def test_the_step_overrules_what_sorting_makes_of_holes(cli, sort):
    rows = [row for row in backtest("D", [3, 4, 5]) if "01-09" not in row["ts"]]
    records = cli("run", jsonl("in.jsonl", rows), "--freq", "1d", "--sort", sort).records
    found, expected = horizons_and_leads(records)
    assert found == expected and len(found) == len(rows)


def test_a_plain_number_is_the_step_of_times_that_are_numbers(cli):
    rows = [
        {"cutoff": cutoff, "ts": cutoff + 10 * lead, "y": 1, "y_pred": lead}
        for cutoff in range(0, 100, 10)
        for lead in (2, 5)
    ]
    found, expected = horizons_and_leads(cli("run", jsonl("in.jsonl", rows), "--freq", 10).records)
    assert found == expected
    assert "--freq is a duration" in cli("run", "in.jsonl", "--freq", "1d").refusal()
    dated = jsonl("dated.jsonl", backtest("D", [1]))
    assert "--freq 1 has no unit" in cli("run", dated, "--freq", 1).refusal()


def test_rows_that_are_closer_than_a_step_are_rejected():
    fleet = Fleet(freq="D").feed(backtest("h", [1, 2], cutoffs=1))
    assert len(fleet.intervals) == 1 and "--freq does not fit" in fleet.errors[0]["reason"]


def test_new_forecasts_are_counted_in_the_given_steps():
    # Outcomes come every third day, which the estimate would take for the step.
    rows = [r for r in backtest("D", [3, 6], cutoffs=60) if int(r["cutoff"][8:10]) % 3 == 2][:18]
    ahead = pd.Timestamp(rows[-1]["ts"]) + pd.Timedelta("6D")
    forecast = {"key": "a", "ts": ahead.isoformat(), "y_pred": 0}
    assert Fleet(freq="D").feed(rows).restart().feed([forecast]).intervals[-1]["horizon"] == 6
    assert Fleet().feed(rows).feed([forecast]).intervals[-1]["horizon"] == 2


def test_the_next_radius_of_a_season_is_for_one_given_step_later():
    def next_radius(**options):
        fleet = Fleet(AdaptiveUP(season="1d"), **options)
        # The errors are large at noon. The last records are two hours apart, up to 11 o'clock.
        hours = [*range(24 * 40 + 2), *range(24 * 40 + 3, 24 * 40 + 12, 2)]
        rows = [{"ts": 3600 * h, "y": 20 if h % 24 == 12 else 1, "y_pred": 0} for h in hours]
        return fleet.feed(rows).intervals[-1]["next_radius"]

    assert next_radius(freq="h") > 3 * next_radius()


def test_evaluate_counts_horizons_by_the_step():
    frame = pd.DataFrame(backtest("MS", [2, 5], cutoffs=30))
    result = evaluate(frame, methods="kt", skip=5, freq="MS")
    assert [row["horizon"] for row in result.series_rows] == [2, 5]
    with pytest.raises(ValueError, match="arrays have none"):
        evaluate([1.0] * 99, freq="MS")


def run(cli, rows, *flags):
    return cli("run", jsonl("in.jsonl", rows), "--state", "state", *flags)


def test_state_goes_on_only_with_the_step_that_it_was_given(cli):
    rows = backtest("D", [2, 3], cutoffs=20)
    assert run(cli, rows[:20], "--freq", "D").records
    assert "freq was '1d' and is now '1h'" in run(cli, rows, "--freq", "h").refusal()
    assert "freq was '1d' and is now None" in run(cli, rows).refusal()
    assert run(cli, rows, "--freq", "24h", "--intervals", "out.jsonl").status == 0
    assert [record["horizon"] for record in read_jsonl("out.jsonl")] == [2, 3] * 10


@pytest.mark.parametrize(
    ("calendar", "leads", "freq", "problem"),
    [
        ("D", [1, 2], "D", None),
        ("B", [1, 2], "B", None),
        ("MS", [1, 2], "MS", None),
        ("D", [1, 2], "h", "in steps of about 1d"),
        ("D", [3, 4], "D", "more than a step ahead"),
        ("D", [1, 2], "B", "over weekends too"),
        ("B", [1, 2], "D", "in business days"),
    ],
)
def test_a_step_can_be_added_to_state_that_counted_alike(cli, calendar, leads, freq, problem):
    rows = backtest(calendar, leads, cutoffs=20)
    assert run(cli, rows[:20]).records
    if problem:
        assert problem in run(cli, rows, "--freq", freq).refusal()
    records = run(cli, rows, *([] if problem else ["--freq", freq])).records
    assert [record["horizon"] for record in records] == [1, 2] * 10


@pytest.mark.parametrize("freq", ["B", "D"])
@pytest.mark.parametrize(
    ("clock", "zone", "in_utc"),
    [
        ("16:00", None, False),
        ("09:30", "America/New_York", False),
        ("16:00", "America/New_York", True),
        ("13:00", "Europe/Berlin", False),
        ("00:00", "Europe/Berlin", True),
        ("00:00", "Pacific/Auckland", False),
    ],
)
def test_days_are_counted_alike_at_any_hour_and_across_a_clock_change(freq, clock, zone, in_utc):
    days = pd.date_range(f"2023-03-06 {clock}", periods=40, freq=freq, tz=zone)
    times = [time.isoformat() for time in (days.tz_convert("UTC") if in_utc else days)]
    for leads in ([1, 2, 3], [2, 7]):
        rows = [
            {"ts": times[at + lead], "cutoff": times[at], "y_pred": lead}
            for at in range(30)
            for lead in leads
        ]
        found = Fleet(freq=freq).feed(rows).intervals
        assert [record["horizon"] for record in found] == leads * 30


@pytest.mark.parametrize(("freq", "issued_after"), [("D", "22h"), ("h", "55min")])
def test_a_cutoff_shortly_before_a_step_counts_that_step_without_its_row(freq, issued_after):
    rows = [row | {"y": None} for row in backtest(freq, [2, 3], issued_after=issued_after)]
    assert [record["horizon"] for record in Fleet(freq=freq).feed(rows).intervals] == [2, 3] * 12


def test_the_operators_count_no_dates_in_a_step_without_a_unit():
    fleet = Fleet(freq=1).feed(backtest("D", [1, 2]))
    assert not fleet.intervals and "the step has no unit" in fleet.errors[0]["reason"]
