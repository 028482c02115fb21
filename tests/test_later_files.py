"""Files that can be read rightly only with what the state remembers, or that are too short to."""

import numpy as np
import pytest

from tests.helpers import Fleet, jsonl
from tests.test_backtest_horizons import assert_read_rightly
from tests.test_forecast_files import (
    CALENDARS,
    DAYS,
    ERRORS,
    WORKDAYS,
    as_an_earlier_release_stored,
    backtest,
    forecasts,
    outcomes,
    table,
)
from tests.test_overlap import STATE, read


def windows(times, cutoffs, size, missing=()):
    """Each row has its horizon as its forecast."""
    return [
        {"ts": times[c + h], "cutoff": times[c], "y": ERRORS[c + h], "y_pred": h}
        for c in cutoffs
        for h in range(1, size + 1)
        if c + h not in missing
    ]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("cutoffs", [1, 2, 4])
@pytest.mark.parametrize("missing", [[4], [5, 8]])
def test_a_date_that_every_cutoff_lacks_shifts_no_horizon(calendar, cutoffs, missing):
    assert_read_rightly(windows(CALENDARS[calendar], range(cutoffs), 10, missing))


@pytest.mark.parametrize(
    "times",
    [
        [day for i, day in enumerate(DAYS) if i % 7 != 6],
        [day for i, day in enumerate(DAYS) if i % 7 not in (4, 5)],
        [day.replace("T00", "T21") for day in WORKDAYS],
        [hour for i, hour in enumerate(CALENDARS["hours"]) if i % 24 < 8],
    ],
    ids=["no Sundays", "Sunday to Thursday", "business evenings", "opening hours"],
)
def test_the_days_off_of_a_short_backtest_are_no_holes(times):
    assert_read_rightly(windows(times, range(3), 12))


@pytest.mark.parametrize("times", [DAYS, WORKDAYS, CALENDARS["month ends"]])
@pytest.mark.parametrize("holiday", [False, True])
def test_one_cutoff_a_run_tells_a_missing_date_from_a_holiday(cli, times, holiday):
    times, missing = (times[:37] + times[38:], []) if holiday else (times, [37])
    published = []
    for cutoffs in (range(33), *([cutoff] for cutoff in range(33, 38))):
        rows = windows(times, cutoffs, 3, missing)
        published += cli("run", jsonl("backtest", rows), *STATE).records
    expected = [row["y_pred"] for row in windows(times, range(38), 3, missing)]
    assert [record["horizon"] for record in published] == expected


def test_a_backtest_that_counts_from_0_gives_its_numbers_to_forecasts():
    rows = [{**row, "horizon": i % 3} for i, row in enumerate(backtest(DAYS, 100))]
    ahead = forecasts(DAYS[101:104])
    named = [{**row, "horizon": horizon} for horizon, row in enumerate(ahead)]
    assert Fleet().feed(rows + ahead).intervals == Fleet().feed(rows + named).intervals
    paired = {**outcomes(DAYS, 101, 102)[0], "y_pred": 0}
    assert Fleet().feed([*rows, paired]).intervals[-1]["horizon"] == 0


def test_one_forecast_file_serves_each_model_in_turn(cli):
    def by_model(rows):
        return [{"Theta": row.pop("y_pred"), "Drift": 0.3, **row} for row in rows]

    cli("run", table("cv.csv", by_model(backtest(DAYS, 100))), *STATE)
    files = table("next.csv", by_model(forecasts(DAYS[102:105]))), "news.csv"
    table("news.csv", outcomes(DAYS, 95, 102))
    issued = {}
    for model in ("Theta", "Drift"):
        issued[model] = own = cli("run", *files, "--pred-col", model, *STATE).records
        assert [(r["key"], r["horizon"]) for r in own] == [(f"s/{model}", h) for h in (1, 2, 3)]
    assert cli("run", *files, "--pred-col", "Theta", *STATE).records == issued["Theta"]


def numbered_rows(errors):
    return [{"ts": number, "y": error, "y_pred": 0} for number, error in enumerate(errors)]


def test_an_export_in_single_precision_does_not_start_again(cli):
    cli("run", jsonl("double", numbered_rows(ERRORS[:20])), *STATE)
    single = jsonl("single", numbered_rows(np.float32(ERRORS[:25]).tolist()))
    assert [record["ts"] for record in cli("run", single, *STATE).records] == [20, 21, 22, 23, 24]


def test_state_from_an_earlier_release_comes_to_know_row_numbers():
    fleet = as_an_earlier_release_stored(Fleet().feed(numbered_rows(ERRORS[:9])))
    positions = {"files": {}, "sorting": None}
    assert read(fleet, positions, jsonl("monday", numbered_rows(ERRORS[:10]))) == [9]
    assert read(fleet, positions, jsonl("tuesday", numbered_rows(ERRORS[10:13]))) == [0, 1, 2]
