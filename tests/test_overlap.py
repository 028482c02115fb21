"""Files that repeat what the state has learned."""

import json
import operator
import pickle
from pathlib import Path

import numpy as np
import pytest

from ocp_stream import PretrainedUP
from ocp_stream._columns.chooser import Chooser
from ocp_stream._files import sorter
from ocp_stream._files.input import Files
from ocp_stream.records._batch import VALUES, Batch
from ocp_stream.records._fields import Layout
from tests.helpers import Fleet, command, jsonl
from tests.test_forecast_files import ERRORS, as_an_earlier_release_stored

STATE = ["--state", "state"]
SKIPPED = "skipped as already learned"
KINDS = {
    "paired": lambda t, y: [{"ts": t, "y": y, "y_pred": 0}],
    "residuals": lambda t, y: [{"ts": t, "residual": y}],
    "sharing a time": lambda t, y: [{"ts": t, "residual": y}, {"ts": t, "residual": -2 * y}],
    "with horizons": lambda t, y: [{"ts": t, "y": y, "y_pred": h, "horizon": h} for h in (1, 3)],
    "a backtest": lambda t, y: [
        {"ts": t + h, "cutoff": t, "y": ERRORS[t + h], "y_pred": y} for h in (1, 2, 3)
    ],
    "apart": lambda t, y: [{"ts": t, "y": y}, {"ts": t + 1, "y_pred": y}],
    "apart, with horizons": lambda t, y: [
        {"ts": t, "y": y},
        *({"ts": t + h, "y_pred": y, "horizon": h} for h in (1, 2)),
    ],
}


def history(kind, start, stop):
    return [
        {"key": key, **record}
        for t in range(start, stop)
        for key in "ab"
        for record in KINDS[kind](t, ERRORS[t])
    ]


def forecasts_in(rows):
    return [row for row in rows if "y_pred" in row and "y" not in row]


def without_repeats(records, old_rows):
    """All but the one interval that each forecast among some old rows must get."""
    records, named = list(records), operator.itemgetter("key", "ts", "y_pred")
    for forecast in forecasts_in(old_rows):
        records.remove(next(r for r in records if named(r) == named(forecast) and r["y"] is None))
    return records


def unnumbered(records):
    return [{**record, "seq": None} for record in records]


@pytest.mark.parametrize("kind", KINDS)
def test_overlapping_exports_give_what_one_run_would(cli, kind):
    # These exports end partway through windows, whose other rows then come too late to share.
    is_cut = kind == "with horizons"
    flags = ["--param", "weights=1"] if is_cut else []
    published = cli("run", jsonl("monday", history(kind, 0, 40)), *STATE, *flags).records
    for name, start, stop, overlap in (("tuesday", 5, 50, 35), ("tuesday", 20, 60, 30)):
        outcome = cli("run", jsonl(name, history(kind, start, stop)), *STATE)
        old = history(kind, 0, overlap)
        assert outcome.summary("duplicates").split()[0] == str(len(old) - len(forecasts_in(old)))
        assert outcome.err.count(SKIPPED) == 1
        published += without_repeats(outcome.records, history(kind, start, start + overlap))
    whole = Fleet(PretrainedUP(weights=1) if is_cut else None).feed(history(kind, 0, 60)).intervals
    in_order = operator.itemgetter("key", *(("ts", "horizon") if is_cut else ("seq",)))
    assert unnumbered(sorted(published, key=in_order)) == unnumbered(sorted(whole, key=in_order))
    again = history(kind, 58, 60)
    assert without_repeats(cli("run", jsonl("again", again), *STATE).records, again) == []


def test_standard_input_is_learned_once():
    text = jsonl(Path("in.jsonl"), history("paired", 0, 30)).read_bytes()
    first = command("run", "-", *STATE, input=text[: text.index(b'{"key": "a", "ts": 20')])
    second = command("run", "-", *STATE, input=text)
    assert first.records + second.records == Fleet().feed(history("paired", 0, 30)).intervals


def test_old_rows_are_skipped_wherever_they_are_in_the_file(cli):
    cli("run", jsonl("first", history("paired", 0, 30)), *STATE)
    rows = history("paired", 20, 40)[::-1]
    published = cli("run", jsonl("second", rows), *STATE, "--sort", "never").records
    assert [record["ts"] for record in published] == [row["ts"] for row in rows[:20]]


@pytest.mark.parametrize("horizons", [[None], [1, 2]])
def test_yesterdays_forecasts_get_their_outcomes_in_todays_export(cli, horizons):
    def export(today):
        rows = [
            {"ts": t, "y_pred": 0, "y": ERRORS[t] if t <= today else None, "horizon": horizon}
            for t in range(today - 30, today + 3)
            for horizon in horizons
        ]
        return cli("run", jsonl("export", rows), *STATE).records

    published = [record for today in (40, 41, 43, 47) for record in export(today)]
    issued = {(r["ts"], r.get("horizon")): r["upper"] for r in published if r["y"] is None}
    judged = [((r["ts"], r.get("horizon")), r["upper"]) for r in published if r["y"] is not None]
    ahead = [(41, 1), (42, 1), (42, 2), (43, 2), (44, 1), (45, 2)]
    implied = [*((t, None) for t in range(10, 41)), *ahead, (46, None), (47, None)]
    named = [(t, h) for t in range(10, 48) for h in horizons]
    found = [at for at, _ in judged]
    assert found == implied if horizons == [None] else sorted(found) == named
    assert all(issued.get(at, upper) == upper for at, upper in judged)


def test_a_backtest_whose_last_outcomes_were_unknown_gets_them(cli):
    def export(today):
        rows = [{**r, "y": None} if r["ts"] > today else r for r in history("a backtest", 0, today)]
        return cli("run", jsonl("export", rows), *STATE).records

    judged = [r for today in (20, 21, 25) for r in export(today) if r["y"] is not None]
    whole = Fleet().feed(history("a backtest", 0, 25)).intervals
    seen = operator.itemgetter("key", "ts", "horizon", "upper")
    assert sorted(map(seen, judged)) == sorted(seen(r) for r in whole if r["ts"] <= 25)


def test_an_outcome_that_was_missing_still_settles_its_forecast(cli):
    rows = history("paired", 0, 9)
    cli("run", jsonl("export", [{**r, "y": None} if r["ts"] == 4 else r for r in rows]), *STATE)
    assert [r["ts"] for r in cli("run", jsonl("export", rows), *STATE).records] == [4, 4]


def test_forecasts_find_the_outcomes_of_an_earlier_run(cli):
    cli("run", jsonl("outcomes", [{"ts": t, "y": 1} for t in range(9)]), *STATE)
    outcome = cli("run", jsonl("forecasts", [{"ts": t, "y_pred": 0} for t in range(9)]), *STATE)
    assert [record["ts"] for record in outcome.records if record["y"]] == list(range(9))


def test_rows_appended_at_the_same_time_all_count(cli):
    rows = history("sharing a time", 0, 20)
    published = cli("run", jsonl("old", rows[:8]), *STATE).records
    for stop in (21, 22, 43, 80):
        published += cli("run", jsonl("new", rows[4:stop]), *STATE).records
    assert published == Fleet().feed(rows).intervals


def read(fleet, positions, path, sort="always", batches=None):
    """Feed a pipeline as a run does, perhaps one that is killed. Returns the times published."""
    files = Files([path], Chooser(Layout()), sort, positions, alone=True)
    before = len(fleet.intervals)
    while not files.ended and batches != 0:
        if batch := files.poll(0):
            fleet.take(batch)
            batches = batches and batches - 1
    files.snapshot(positions, {})
    files.close()
    return [record["ts"] for record in fleet.intervals[before:]]


def test_a_run_that_is_resumed_between_any_two_rows_skips_the_same(monkeypatch):
    monkeypatch.setattr(sorter, "_BATCH_RECORDS", 1)
    fleet, positions = Fleet(), {"files": {}, "sorting": None}
    read(fleet, positions, jsonl("old", history("sharing a time", 0, 3)))
    new = jsonl("new", history("sharing a time", 1, 5))
    times = [time for _ in range(17) for time in read(fleet, positions, new, batches=1)]
    assert times == [3] * 4 + [4] * 4


@pytest.mark.parametrize("kind", KINDS)
def test_state_from_an_earlier_release_knows_how_far_it_came(kind):
    fleet = as_an_earlier_release_stored(Fleet().feed(history(kind, 0, 40)))
    published = len(fleet.intervals)
    read(fleet, {"files": {}, "sorting": None}, jsonl("new", history(kind, 9, 45)), "never")
    found = without_repeats(fleet.intervals[published:], history(kind, 9, 40))
    whole = Fleet().feed(history(kind, 0, 45)).intervals
    assert [record["ts"] for record in found] == [record["ts"] for record in whole[published:]]


def test_records_that_are_not_from_files_are_never_skipped_by_time():
    rows = history("paired", 0, 9)
    assert len(Fleet().feed(rows).restart().feed(rows).intervals) == 2 * len(rows)


def test_older_history_is_told_and_skipped_until_the_series_is_forgotten(cli):
    assert SKIPPED not in cli("run", jsonl("newer", history("paired", 20, 30)), *STATE).err
    assert "'a' at 5" in cli("run", jsonl("older", history("paired", 5, 9)), *STATE).err
    cli("state", "state", "--forget", "a")
    published = cli("run", jsonl("again", history("paired", 6, 9)), *STATE).records
    assert [record["key"] for record in published] == ["a"] * 3


@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_that_start_again_with_other_values_are_new_rows(cli, first):
    def run(name, errors):
        rows = [{"ts": number, "residual": error} for number, error in enumerate(errors, first)]
        return cli("run", jsonl(name, rows), *STATE, "--sort", "never")

    run("monday", ERRORS[:20])
    restarted = run("tuesday", ERRORS[20:30])
    assert len(restarted.records) == 10 and "row numbers" in restarted.err
    longer = run("wednesday", [ERRORS[20], 0, *ERRORS[22:35]])
    assert [record["y"] for record in longer.records] == ERRORS[30:35]


def test_a_rewritten_file_needs_times(cli):
    cli("run", jsonl("export", [{"residual": 1}] * 3), *STATE)
    assert "without a time" in cli("run", jsonl("export", [{"residual": 2}] * 4), *STATE).refusal()
    assert json.loads(cli("state", "state").out)["lines_read"] == {"export": 3}


def test_a_batch_that_was_held_without_a_reading_opens():
    names = VALUES.names[: VALUES.names.index("reading")]
    earlier = np.dtype([(name, VALUES[name]) for name in names], align=True)
    held = pickle.loads(pickle.dumps(Batch(["a"], [1], [], [], np.ones(1, earlier))))
    assert held.values[["y", "status", "reading"]].tolist() == [(1, 1, 0)]
