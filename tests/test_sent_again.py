"""Every forecast of a file gets its interval, and no restated outcome is dropped unseen."""

import itertools
import json
import pickle
import time

import numpy as np
import pytest

from ocp_stream import Calibrator
from ocp_stream._decoding.decoder import Decoder
from ocp_stream.engine import _ledger, _shard
from ocp_stream.engine._events import FATE, REJECTION
from ocp_stream.records._batch import VALUES, Origin
from ocp_stream.records._fields import Layout
from tests import frames
from tests.helpers import Fleet, jsonl, read_jsonl
from tests.test_forecast_files import DAYS, ERRORS, backtest, forecasts, numbered, outcomes
from tests.test_overlap import KINDS, history

UNDO, TOO_OLD = "state --undo", "too old to compare"


@pytest.fixture
def run(cli):
    """Runs records as a file that the state has not seen."""
    numbers = itertools.count()

    def call(records, *words, state="state"):
        name = f"file-{next(numbers)}"
        jsonl(name, [{**record, "note": name} for record in records])
        output = "--errors", f"errors-of-{name}"
        outcome = cli("run", name, "--state", state, *output, *words)
        call.errors = read_jsonl(output[1])
        return outcome

    return call


def bounds(records):
    return [
        (r["ts"], r["seq"], r.get("horizon"), r["lower"], r["upper"], r["warm"]) for r in records
    ]


def learned(cli, state="state"):
    shown = json.loads(cli("state", state, "--key", "s").out)
    return shown["pending_forecasts"], shown["horizons"]


NAMINGS = {
    "neither": forecasts(DAYS[101:105]),
    "horizons": numbered(DAYS[101:105]),
    "a cutoff": forecasts(DAYS[101:105], cutoff=DAYS[100]),
}


@pytest.mark.parametrize("naming", NAMINGS)
@pytest.mark.parametrize("known", [0, 1, 2])
def test_the_same_forecasts_get_the_same_intervals_whatever_was_learned_since(
    cli, run, naming, known
):
    levels = "--alpha", 0.05, "--alpha", 0.2
    run(backtest(DAYS, 100), *levels)
    first = run(NAMINGS[naming], *levels).records
    run(outcomes(DAYS, 100, 101 + known), *levels)
    before, again = learned(cli), run(NAMINGS[naming], *levels)
    assert bounds(again.records[2 * known :]) == bounds(first[2 * known :])
    assert [(r["warm"], r["y"]) for r in again.records[: 2 * known]] == [(False, None)] * 2 * known
    assert again.summary("repeated").startswith(f"{4 - known} forecasts")
    assert learned(cli) == before


@pytest.mark.parametrize("key", ["s", "new"])
def test_flat_forecasts_lose_no_row_when_outcomes_are_late(run, key):
    run(backtest(DAYS, 100))
    first = run(forecasts(DAYS[101:104], key=key)).records
    second = run(forecasts(DAYS[102:105], key=key)).records
    assert second[:2] == first[1:] and second[2]["horizon"] == 4
    judged = run([{**record, "key": key} for record in outcomes(DAYS, 101, 105)]).records
    assert [record["horizon"] for record in judged] == [1, 2, 3, 4]


def test_flat_forecasts_from_a_new_origin_are_new(run):
    run(backtest(DAYS, 100) + forecasts(DAYS[101:104]))
    found = run(outcomes(DAYS, 101, 102) + forecasts(DAYS[102:105])).records[1:]
    assert [(record["horizon"], record["warm"]) for record in found] == [
        (h, True) for h in (1, 2, 3)
    ]


def test_forecasts_that_come_again_among_their_outcomes_are_learned_once(cli, run):
    run(backtest(DAYS, 100))
    first = run(forecasts(DAYS[101:104])).records
    files = jsonl("again", forecasts(DAYS[101:104])), jsonl("actual", outcomes(DAYS, 101, 104))
    found = cli("run", *files, "--state", "state").records
    assert bounds(found[::2]) == bounds(first)
    assert [record["horizon"] for record in found if record["y"] is not None] == [1, 2, 3]


@pytest.mark.parametrize("fields", [{}, {"horizon": 2}, {"horizon": 9}, {"cutoff": DAYS[49]}])
@pytest.mark.parametrize("day", [50, 100, 102])
def test_a_backfill_gets_a_cold_interval_and_changes_nothing(cli, run, fields, day):
    run(backtest(DAYS, 100))
    run(forecasts(DAYS[101:104]))
    run(outcomes(DAYS, 101, 103))
    before, outcome = learned(cli), run(forecasts([DAYS[day]], **fields))
    (record,) = outcome.records
    assert not record["warm"] and record["y"] is None and 1 < record["upper"] < 20
    assert outcome.summary("backfilled").startswith("1 forecasts") and learned(cli) == before


def test_repeats_within_one_file_get_intervals_and_are_learned_once(cli):
    (forecast,), (outcome,) = forecasts([DAYS[0]]), outcomes(DAYS, 0, 1)
    path = jsonl("in", [forecast, forecast, outcome, forecast])
    first, again, judged, late = cli("run", path, "--state", "state").records
    assert first == again and judged["y"] and late["y"] is None
    assert learned(cli)[0] == 0 and learned(cli)[1][0]["outcomes"] == 1


def test_an_export_of_history_and_future_gets_all_its_future_rows_every_day(run):
    for today in (60, 60, 61, 61, 64):
        past = [{**record, "y_pred": 0.5} for record in outcomes(DAYS, today - 30, today + 1)]
        found = run(past + forecasts(DAYS[today + 1 : today + 4])).records
        assert [(r["ts"], r["horizon"]) for r in found if r["y"] is None] == [
            (DAYS[today + h], h) for h in (1, 2, 3)
        ]


def test_requests_of_a_file_get_their_intervals_again(run):
    requests = [{"id": name, "y_pred": 5} for name in "ab"]
    first = run(requests, "--id-col", "id").records
    run([{"id": "a", "y": 6}], "--id-col", "id")
    settled, pending = run(requests, "--id-col", "id").records
    assert (pending["upper"], settled["y"], settled["warm"]) == (first[1]["upper"], None, False)
    assert len(run([{"id": "a", "y": 7}, {"id": "b", "y": 7}], "--id-col", "id").records) == 1
    assert "7 restates 6" in run.errors[0]["reason"]


def changed(records, time, change):
    return [
        {**r, **{name: change(r[name]) for name in ("y", "residual") if name in r}}
        if r["ts"] == time
        else r
        for r in records
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("time", [10, 99])
def test_a_restated_outcome_is_an_error_record_with_both_values(run, kind, time):
    run(history(kind, 0, 100))
    export = changed(history(kind, 5, 101), time, lambda y: y + 100)
    outcome = run(export)
    restated = [r for r in export if r["ts"] == time and ("y" in r or "residual" in r)]
    new_cutoffs = [r for r in restated if r.get("cutoff") == 100]
    assert len(run.errors) == len(restated) - len(new_cutoffs) > 0
    values = [f"{y:.15g}" for y in (ERRORS[time] + 100, ERRORS[time])]
    assert kind == "sharing a time" or all(value in run.errors[0]["reason"] for value in values)
    assert UNDO in outcome.summary("restated")
    assert outcome.err.count(f"{UNDO} DIR") == 1 and TOO_OLD not in outcome.err
    run(history(kind, 5, 101))
    assert not run.errors


@pytest.mark.parametrize("kind", ["paired", "a backtest", "apart"])
@pytest.mark.parametrize("rounded", [lambda y: float(np.float32(y)), lambda y: float(f"{y:.7g}")])
def test_an_outcome_that_was_only_rounded_is_a_duplicate(run, kind, rounded):
    def thirds(spell):
        return [{**r, "y": spell(r["y"] / 3)} if "y" in r else r for r in history(kind, 0, 30)]

    run(thirds(float))
    assert UNDO not in run(thirds(rounded)).err and not run.errors


def test_a_correction_that_is_appended_to_a_file_is_seen(cli):
    rows = history("apart", 0, 50)
    cli("run", jsonl("log", rows), "--state", "state")
    rows += [{"key": "a", "ts": 7, "y": 70}, *history("apart", 50, 51)]
    outcome = cli("run", jsonl("log", rows), "--state", "state")
    assert outcome.summary("rejected") == "1" and UNDO in outcome.err


def test_what_is_too_old_to_compare_is_said_to_be(run, monkeypatch):
    monkeypatch.setattr(_ledger, "_MOST_OF_A_SERIES", 20)
    run(history("paired", 0, 100))
    assert TOO_OLD not in run(history("paired", 80, 100)).err
    assert TOO_OLD in run(changed(history("paired", 79, 100), 79, abs)).err and not run.errors


def test_a_series_that_was_forgotten_has_no_outcomes_to_restate(cli, run):
    run(history("paired", 0, 9))
    cli("state", "state", "--forget", "a")
    run(changed(history("paired", 0, 9), 4, lambda y: 7))
    run(history("paired", 0, 10))
    assert [error["key"] for error in run.errors] == ["a"]


@pytest.mark.parametrize("fields", [{}, {"horizon": 2}])
def test_a_restated_outcome_on_a_topic_is_an_error_record(fields):
    fleet = Fleet().feed(
        [{"ts": 1, "y_pred": 0, **fields}, *({"ts": 1, "y": y} for y in (2, 2, 3))]
    )
    assert [error["reason"][:24] for error in fleet.errors] == ["the outcome 3 restates 2"]
    assert len(fleet.settled) == 1


def test_a_correction_after_an_undo_gives_what_it_would_have_given(cli, run):
    corrected = outcomes(DAYS, 101, 103) + forecasts(DAYS[103:105])
    for state in ("state", "right"):
        run(backtest(DAYS, 100) + forecasts(DAYS[101:103]), state=state)
    run(changed(outcomes(DAYS, 101, 102), DAYS[101], lambda y: y - 90))
    outcome = run(corrected)
    assert UNDO in outcome.err and "skipped as already learned" not in outcome.err
    assert [cli("state", "state", "--undo").status for _ in range(2)] == [0, 0]
    assert run(corrected).records == run(corrected, state="right").records


def test_restated_outcomes_do_not_depend_on_the_size_of_batches():
    rng, found = np.random.default_rng(0), []
    records, fates = np.zeros(400, VALUES), np.zeros(400, FATE)
    records["time"], records["y"] = rng.integers(40, size=400), rng.integers(3, size=400)
    fates["record"], fates["series"] = range(400), rng.integers(3, size=400)
    fates["fate"] = rng.integers(3, size=400)
    for batches in (1, 7, 400):
        ledger = _ledger.Ledger(10_000)
        events = np.concatenate(
            [ledger.check(records, f)[0] for f in np.array_split(fates, batches)]
        )
        found.append(events[events["category"] == REJECTION][["record", "expected"]].tolist())
    assert found[0] and found[0] == found[1] == found[2]


@pytest.mark.parametrize("is_alone", [False, True])
@pytest.mark.parametrize("between", [0, 1])
def test_the_summary_says_how_many_undos_reach_a_restated_outcome(cli, run, is_alone, between):
    run(backtest(DAYS, 100) + forecasts(DAYS[101:104]))
    run(changed(outcomes(DAYS, 101, 102), DAYS[101], lambda y: y - 90))
    for _ in range(between):
        run(forecasts(DAYS[104:105]))
    corrected = outcomes(DAYS, 101, 102 if is_alone else 103)
    outcome, undos = run(corrected), 1 + between + (not is_alone)
    advice = f"state --undo` {['once', 'twice', '3 times'][undos - 1]}"
    assert advice in outcome.summary("restated") and "'run file-1'" in outcome.summary("restated")
    if is_alone:
        assert "restate earlier outcomes" in outcome.refusal() and advice in outcome.refusal()
    for _ in range(undos):
        last = cli("state", "state", "--undo")
    assert "Took back: run file-1" in last.out
    assert len(run(corrected).records) == len(corrected) and not run.errors


def test_an_outcome_that_no_undo_reaches_is_said_to_be_so(run):
    for start in range(0, 25, 5):
        run(history("paired", start, start + 5))
    outcome = run(changed(changed(history("paired", 0, 26), 3, lambda y: 7), 24, lambda y: 7))
    assert "at 3, first came before the runs that --undo can" in outcome.summary("restated")


def test_a_service_says_again_that_outcomes_are_too_old_to_compare(monkeypatch):
    fleet, notices, lines = Fleet().feed(history("apart", 0, 30)), _shard.Notices(), []
    late = Decoder.of(Layout()).from_items([("a", {"ts": 3, "y": 70})], Origin({}))
    result, *_ = fleet.pipeline.process(late)
    monkeypatch.setattr(_shard._log, "warning", lambda _, line: lines.append(line))
    for seconds, told in [(0, 1), (1800, 1), (5400, 2)]:
        monkeypatch.setattr(time, "monotonic", lambda now=seconds: now)
        notices.log(result)
        assert sum(TOO_OLD in line for line in lines) == told


def test_the_ledger_counts_as_memory_of_the_series():
    rows = [(record["key"], record) for record in history("paired", 0, 100)]
    engines = []
    for reading in (0, 1):
        batch = Decoder.of(Layout()).from_items(rows, Origin({}))
        batch.values["reading"] = reading
        engines += Fleet().take(batch).engines
    topic, file = engines
    assert file.nbytes - topic.nbytes == file.series_bytes - topic.series_bytes == 24 * len(rows)


def test_forecasts_that_begin_like_another_file_all_get_intervals(cli):
    rows = forecasts(DAYS[101:103])
    first = cli("run", jsonl("monday", rows), "--state", "state").records
    rows += forecasts(DAYS[101:103], key="new")
    again = cli("run", jsonl("with-a-new-product", rows), "--state", "state").records
    assert len(again) == 4 and [r for r in again if r["key"] == "s"] == first


@pytest.mark.parametrize("output", ["same", "new"])
@pytest.mark.parametrize("past", [0, 20_000])
def test_a_file_of_forecasts_gets_each_new_level_however_it_was_read(cli, output, past):
    rows = [{"ts": t, "y": ERRORS[t % 100], "y_pred": 0} for t in range(past)]
    words = "--state", "state", "--intervals"
    for t in (past, past + 1):
        rows.append({"ts": t, "y_pred": 0})
        cli("run", jsonl("log", rows), *words, "same")
    cli("run", "log", "--max-pending", 99, *words, "same")  # Which has nothing to read.
    cli("run", "log", "--alpha", 0.2, *words, output)
    assert [r["ts"] for r in read_jsonl(output) if r["alpha"] == 0.2] == [past, past + 1]


def test_waiting_forecasts_that_come_again_get_the_new_levels(run):
    run(backtest(DAYS, 100))
    first = run(forecasts(DAYS[101:103])).records
    levels = "--alpha", 0.05, "--alpha", 0.3
    again = run(forecasts(DAYS[101:103]), *levels).records
    assert [record["alpha"] for record in again] == [0.05, 0.3] * 2
    assert [record["upper"] for record in again[::2]] == [record["upper"] for record in first]
    assert again[1]["upper"] < again[0]["upper"] and again[0]["seq"] > first[-1]["seq"]
    assert run(forecasts(DAYS[101:103]), *levels).records == again
    judged = run(outcomes(DAYS, 101, 103), *levels).records
    assert [record["upper"] for record in judged] == [record["upper"] for record in again]


def test_a_stored_calibrator_sees_that_an_outcome_of_its_backtest_is_restated():
    calibrator = pickle.loads(pickle.dumps(Calibrator().fit(frames.backtest("a").assign(y=99.5))))
    with pytest.warns(UserWarning, match=r"104\.5.*99\.5"):
        assert calibrator.update(frames.outcomes("a", 3).assign(y=104.5)).empty


def test_zeros_for_hours_to_come_are_reported_when_their_outcomes_come(run):
    def export(known):
        return [
            {"ts": t, "y": 500 + ERRORS[t] if t < known else 0, "y_pred": 500} for t in range(72)
        ]

    run(export(62))
    assert UNDO in run([*export(72), {"ts": 72, "y": 500, "y_pred": 500}]).err
    assert len(run.errors) == 10
