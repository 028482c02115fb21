"""Forecasts and outcomes that arrive apart."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream import AdaptiveUP, PretrainedUP
from ocp_stream._files import sorter
from tests.helpers import Fleet, by_key, coverage, jsonl, mean_width, read_jsonl

FORECAST, OUTCOME = {"ts": 5, "y_pred": 1.0}, {"ts": 5, "y": 2.0}
WRONG_CASE = [("b", "y_pred"), ("B", "y")]


def live_walk(steps, horizons, key="", seed=0):
    """A random walk as it happens: each outcome, then naive forecasts from it."""
    records = []
    for t, y in enumerate(np.random.default_rng(seed).normal(size=steps).cumsum().tolist()):
        records.append({"key": key, "ts": t, "y": y})
        records += [{"key": key, "ts": t + h, "y_pred": y, "horizon": h} for h in horizons]
    return records


def test_an_outcome_is_judged_against_the_interval_that_was_issued():
    fleet = Fleet().feed(live_walk(300, [7]))
    issued = {r["ts"]: (r["lower"], r["upper"]) for r in fleet.intervals if r["y"] is None}
    assert len(issued) == 300 and len(fleet.settled) == 293
    for record in fleet.settled:
        assert (record["lower"], record["upper"]) == issued[record["ts"]]
        assert record["covered"] == (record["lower"] <= record["y"] <= record["upper"])


@pytest.mark.parametrize(
    ("records", "published", "duplicates", "revised"),
    [
        ([FORECAST, OUTCOME], [(1, None), (1, 2)], 0, 0),
        ([OUTCOME, FORECAST], [(1, None), (1, 2)], 0, 0),
        ([FORECAST, FORECAST, OUTCOME], [(1, None), (1, 2)], 1, 0),
        ([FORECAST, OUTCOME, OUTCOME, {**OUTCOME, "y": 9}], [(1, None), (1, 2)], 1, 0),
        ([FORECAST, OUTCOME, FORECAST, OUTCOME], [(1, None), (1, 2)], 2, 0),
        ([FORECAST, {**FORECAST, "y_pred": 3}, OUTCOME], [(1, None), (3, None), (3, 2)], 0, 1),
        ([FORECAST, FORECAST | OUTCOME], [(1, None), (1, 2)], 0, 0),
        ([FORECAST, OUTCOME, {**FORECAST, "horizon": 2}], [(1, None), (1, 2)] * 2, 0, 0),
    ],
)
def test_orders_duplicates_and_revisions(records, published, duplicates, revised):
    fleet = Fleet().feed(records)
    assert [(record["y_pred"], record["y"]) for record in fleet.intervals] == published
    assert fleet.counts[2:4].tolist() == [duplicates, revised]


@pytest.mark.parametrize(
    "ts",
    [
        "2025-03-01 00:00:00+00:00",
        "2025-03-01T01:00+01:00",
        "2025-03-01",
        "1 March 2025",
        "2/28/2025 4 p.m. PST",
        1740787200,
        1740787200000,
        "1740787200",
    ],
)
def test_times_match_by_meaning(ts):
    fleet = Fleet().feed([{"ts": "2025-03-01T00:00Z", "y_pred": 1}, {"ts": ts, "y": 2}])
    assert [record["ts"] for record in fleet.settled] == [ts]


def test_an_outcome_needs_a_time():
    fleet = Fleet().feed(
        [{"y": 1}, {"y": 1, "ts": "soon"}, {"y": 1, "ts": "01/02/2024"}, {"y_pred": 1}]
    )
    for error, words in zip(fleet.errors, ["missing", "neither", "--date-order"], strict=True):
        assert words in error["reason"]
    assert len(fleet.intervals) == len(fleet.expired) == 1


@pytest.mark.parametrize(("method", "margin"), [(AdaptiveUP(), 0.05), (None, 0.16)])
def test_half_widths_grow_like_the_root_of_the_horizon(method, margin):
    settled = Fleet(method).feed(live_walk(4000, range(1, 25))).settled
    for horizon in (1, 2, 3, 6, 12, 24):
        own = [record for record in settled if record["horizon"] == horizon][500:]
        assert mean_width(own) / 2 == pytest.approx(1.96 * horizon**0.5, rel=margin + horizon / 150)
        assert coverage(own) == pytest.approx(0.95, abs=0.012)


@given(st.integers(0, 1000), st.integers(1, 150))
def test_outcomes_not_yet_delivered_change_no_interval_so_far(seed, now):
    """The outcomes are all in the input from the start, as in a backtest, or come later."""
    y = np.random.default_rng(seed).normal(size=160).tolist()

    def issued(values):
        rows = [
            {"cutoff": t, "ts": t + h, "y_pred": 0.0, "y": values[t + h]}
            for t in range(now + 1)
            for h in (1, 2, 5)
        ]
        live = [
            record
            for t in range(155)
            for record in ({"ts": t, "y": values[t]}, {"ts": t + 5, "y_pred": 0.0})
        ]
        so_far = [r for r in Fleet().feed(live).intervals if r["y"] is None][: now + 1]
        return [(r["lower"], r["upper"]) for r in Fleet().feed(rows).intervals + so_far]

    assert issued(y) == issued(y[: now + 1] + [1000.0] * (159 - now))
    assert now < 6 or issued(y) != issued(y[:now] + [1000.0] * (160 - now))


def test_outcomes_that_never_come_take_flat_memory_and_are_reported():
    fleet, sizes = Fleet(max_pending=100), []
    for start in range(0, 8000, 2000):
        fleet.feed([{"ts": t, "y_pred": 0.0} for t in range(start, start + 2000)])
        sizes.append(fleet.engines[0].nbytes)
    assert len(set(sizes)) == 1
    assert [record["ts"] for record in fleet.expired] == list(range(7900))
    assert [(alarm["kind"], alarm["state"]) for alarm in fleet.alarms] == [("stale", "raised")]


def test_settled_outcomes_do_not_pile_up():
    fleet = Fleet().feed(live_walk(2000, [1, 2, 3]))
    assert fleet.engines[0].table.timelines["pending"].sum() < 15


def test_old_records_expire_into_their_own_output(cli):
    days = [{"ts": f"2024-01-{day:02}", "y_pred": 1} for day in range(1, 11)]
    outcome = cli("run", jsonl("in.jsonl", days), "--max-age", "7d", "--expired", "expired.jsonl")
    assert outcome.summary("expired").startswith("2 forecasts")
    assert outcome.summary("pending").startswith("8 forecasts")
    assert [r["ts"] for r in read_jsonl("expired.jsonl")] == [
        "2024-01-01",
        "2024-01-02",
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_two_files_replay_as_they_happened(cli, order, monkeypatch):
    monkeypatch.setattr(sorter, "_BATCH_RECORDS", 700)
    live = [record for key in "ab" for record in live_walk(800, [1, 6], key, ord(key))]
    files = [jsonl(f"{name}.jsonl", [r for r in live if name in r]) for name in ("y", "y_pred")]
    assert by_key(cli("run", *files[::order]).records) == by_key(Fleet().feed(live).intervals)


def mixed_paces():
    """Series whose steps are a minute, an hour and a day, one after the other."""
    steps = {"minute": 60, "hour": 3600, "day": 86_400}
    return [
        {**record, "ts": record["ts"] * step}
        for key, step in steps.items()
        for record in live_walk(150, [1, 6], key, step)
    ]


def test_each_series_replays_at_its_own_pace(cli):
    live = mixed_paces()
    files = [jsonl(f"{name}.jsonl", [r for r in live if name in r]) for name in ("y", "y_pred")]
    assert by_key(cli("run", *files).records) == by_key(Fleet().feed(live).intervals)


def test_a_file_of_separate_records_is_sorted_if_it_is_newest_first(cli):
    live = live_walk(100, [1, 3])
    assert cli("run", jsonl("in.jsonl", live[::-1])).records == Fleet().feed(live).intervals


def test_an_outcome_that_goes_back_in_time_is_counted(cli):
    forecasts = [{"ts": t, "y_pred": 0} for t in range(20)]
    outcomes = [{"ts": t, "y": 1} for t in (*range(1, 20), 0)]
    outcome = cli("run", jsonl("in.jsonl", forecasts + outcomes))
    assert outcome.summary("out of order").startswith("1 records")


def backtest(path, live, cutoffs):
    truth = {record["ts"]: record["y"] for record in live if "y" in record}
    rows = [
        ["s", r["ts"], r["ts"] - r["horizon"], truth[r["ts"]], r["y_pred"]]
        for r in live
        if "y_pred" in r and r["ts"] - r["horizon"] < cutoffs
    ]
    with open(path, "w") as file:
        csv.writer(file).writerows([["unique_id", "ds", "cutoff", "y", "yhat"], *rows[::-1]])
    return path


def intervals_of(records):
    return {(int(r["ts"]), r["horizon"]): (r["lower"], r["upper"]) for r in records}


def test_a_backtest_gives_the_live_intervals_and_warms_the_state(cli):
    live = live_walk(400, [1, 2, 3], "s")
    expected = intervals_of(Fleet().feed(live).intervals)
    warming = cli("run", backtest("cv.csv", live, 300), "--state", "state").records
    assert len(warming) == 900 and intervals_of(warming).items() <= expected.items()
    later = [r for r in live if r["ts"] - r.get("horizon", 0) >= 303]
    records = cli("run", jsonl("live.jsonl", later), "--state", "state").records
    assert records[0]["seq"] == 900 and all(record["warm"] for record in records)


@pytest.mark.parametrize(
    ("order", "horizons", "every"),
    [
        (["ts"], [24], 1),
        (["cutoff", "ts"], [1, 2, 5], 1),
        (["ts", "horizon"], [1, 2, 5], 1),
        (["horizon", "ts"], [1, 2, 5], 1),
        (["ts"], range(1, 7), 6),
    ],
)
def test_a_paired_row_with_a_horizon_has_the_cutoff_that_this_implies(order, horizons, every):
    y = np.random.default_rng(0).normal(size=700).cumsum().tolist()
    rows = [
        {"cutoff": t, "ts": t + h, "horizon": h, "y": y[t + h], "y_pred": y[t]}
        for t in range(0, 600, every)
        for h in horizons
    ]
    # Horizons that learn from each other can do so only where the rows are in order of origin.
    method = PretrainedUP(weights=1) if "horizon" in order else None
    expected = intervals_of(Fleet(method).feed(rows).intervals)
    rows.sort(key=lambda row: [row[name] for name in order])
    bare = [{**row, "cutoff": None} for row in rows]
    fleet = Fleet(method).feed(bare[:100]).restart().feed(bare[100:])
    assert intervals_of(fleet.intervals) == expected and len(fleet.intervals) == len(rows)


def test_rows_that_skip_steps_learn_no_outcome_before_its_horizon():
    def bounds(values):
        rows = [{"ts": 6 * i, "horizon": 13, "y": y, "y_pred": 0} for i, y in enumerate(values)]
        return [record["upper"] for record in Fleet().feed(rows).intervals]

    y = np.random.default_rng(0).normal(size=60).tolist()
    changed = bounds([*y[:40], 1000.0, *y[41:]])
    assert bounds(y)[:43] == changed[:43] and bounds(y) != changed


def test_outcomes_without_a_forecast_are_in_the_summary(cli):
    records = [{"key": key, "ts": t, name: 1} for t in range(9) for key, name in WRONG_CASE]
    outcome = cli("run", jsonl("in.jsonl", records), "--state", "state")
    assert outcome.summary("pending").startswith("9 forecasts")
    assert outcome.summary("waiting").startswith("9 outcomes")
    assert json.loads(cli("state", "state").out)["pending_outcomes"] == 9


def test_a_cutoff_that_has_passed_is_rejected():
    rows = [{"cutoff": t, "ts": t + 1, "y": 1, "y_pred": 0} for t in (1, 5, 1)]
    (error,) = Fleet().feed(rows).errors
    assert "after this cutoff" in error["reason"]


def test_model_columns_become_series_or_one_is_picked(cli):
    Path("cv.csv").write_text(
        "unique_id,ds,cutoff,y,ETS,ETS-lo-90,Naive\ns,2,1,5,4,0,3\ns,3,1,6,7,0,3\n"
    )
    seen = [(r["key"], r["horizon"], r["y_pred"]) for r in cli("run", "cv.csv").records]
    assert seen == [("s/ETS", 1, 4), ("s/Naive", 1, 3), ("s/ETS", 2, 7), ("s/Naive", 2, 3)]
    assert [r["key"] for r in cli("run", "cv.csv", "--pred-col", "ETS").records] == ["s", "s"]


@pytest.mark.parametrize("horizon", [1, 61, 62, 168])
def test_a_forecast_that_comes_again_after_its_outcome_is_dropped_at_any_horizon(horizon):
    forecast, other = (FORECAST | {"horizon": own} for own in (horizon, horizon + 100))
    fleet = Fleet().feed([forecast, OUTCOME, forecast, other])
    assert [record["horizon"] for record in fleet.settled] == [horizon, horizon + 100]
