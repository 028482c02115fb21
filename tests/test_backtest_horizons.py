"""The horizons of backtests that lack some rows, and of those that only seem to."""

import numpy as np
import pandas as pd
import pytest

from ocp_stream._decoding.decoder import Decoder
from ocp_stream._files.sorter import Sorter
from ocp_stream.evaluation._sources import from_frame
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout
from tests.helpers import Fleet, jsonl
from tests.test_forecast_files import CALENDARS, DAYS, WORKDAYS


def backtest(times, leads, every=1, cutoffs=40):
    """Each row has its horizon as its forecast, and the last ones run out of outcomes."""
    return [
        {"ts": times[c + lead], "cutoff": times[c], "y": 0, "y_pred": horizon}
        for c in range(0, cutoffs * every, every)
        for horizon, lead in enumerate(leads, 1)
        if c + lead <= (cutoffs - 1) * every + leads[0] + 1
    ]


def assert_read_rightly(rows):
    sorter, fleet = Sorter(), Fleet()
    sorter.add(Decoder.of(Layout()).from_items([("", row) for row in rows[::-1]], Origin({})))
    for batch in sorter.batches(skip=0):
        horizons = [None if h < 0 else h for h in batch.values["horizon"].tolist()]
        fleet.feed([{**row, "horizon": h} for row, h in zip(rows, horizons, strict=True)])
    assert [r["horizon"] for r in fleet.settled] == [row["y_pred"] for row in rows]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize(("leads", "every"), [([1, 2, 3], 1), ([1, 2, 3, 4], 4), ([4, 5, 6], 2)])
def test_a_missing_date_shifts_no_horizon(calendar, leads, every):
    times = CALENDARS[calendar]
    for missing in ([], [5], [6], [9, 10], [7, 22, 33], [39 * every + leads[0]]):
        gone = [times[t] for t in missing]
        assert_read_rightly([r for r in backtest(times, leads, every) if r["ts"] not in gone])


@pytest.mark.parametrize("calendar", ["hours", "business days", "month ends"])
def test_rows_that_are_missing_everywhere_shift_no_horizon(calendar):
    rng, rows = np.random.default_rng(0), backtest(CALENDARS[calendar], range(1, 25))
    assert_read_rightly([row for row in rows if rng.random() > 0.2])


@pytest.mark.parametrize(
    "times",
    [
        [day for i, day in enumerate(WORKDAYS) if i not in (8, 21, 22, 41)],
        [hour for hour in CALENDARS["hours"] if "09" <= hour[11:13] <= "16"],
    ],
    ids=["holidays", "opening hours"],
)
def test_a_backtest_that_counts_rows_keeps_its_horizons(times):
    assert_read_rightly(backtest(times, [1, 2, 3, 4]))


def test_a_few_chosen_leads_keep_their_places():
    rows = backtest(DAYS, [1, 7, 14])
    assert_read_rightly(rows)
    assert_read_rightly([row for row in rows if row["ts"] != DAYS[20]])


def test_two_cutoffs_for_the_same_times_are_both_judged():
    assert_read_rightly(
        [
            {"ts": day * 24 + hour, "cutoff": day * 24 - early, "y": 0, "y_pred": early + hour}
            for day in range(1, 9)
            for early in (3, 1)
            for hour in range(4)
        ]
    )


def test_a_backtest_that_cannot_be_seen_whole_is_told_of_its_holes(cli):
    rows = backtest(DAYS, [1, 2, 3])
    for gone, told in ((None, False), (DAYS[20], True)):
        path = jsonl("cv.jsonl", [row for row in rows if row["ts"] != gone])
        assert ("--sort always" in cli("run", path, "--sort", "never").err) == told


def test_files_appended_files_and_frames_agree(cli):
    rows = [row for row in backtest(DAYS, [1, 2, 3]) if row["ts"] != DAYS[20]]
    published = []
    for cutoff in (17, 18, 19, 99):
        so_far = [row for row in rows if row["cutoff"] <= DAYS[cutoff]]
        published += cli("run", jsonl("cv.jsonl", so_far), "--state", "state").records
    assert [record["horizon"] for record in published] == [row["y_pred"] for row in rows]
    scores = from_frame(pd.DataFrame(rows), None, None)[""].scores
    assert {horizon: set(own) for horizon, own in scores.items()} == {1: {1}, 2: {2}, 3: {3}}
