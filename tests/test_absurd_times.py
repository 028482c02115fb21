"""One record with an absurd time harms no other series, and its own only for a moment."""

import shutil
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream._reading.backlog import count_due, first_due, read_until
from tests.helpers import ROOT, Fleet, by_key, episodes, jsonl, read_jsonl
from tests.test_overlap import KINDS, STATE

ERRORS = np.random.default_rng(0).normal(size=200).round(2).tolist()
THIS_YEAR = datetime.now(UTC).year
FAR = THIS_YEAR + 27


def day(number, year=2021):
    return (date(year, 3, 1) + timedelta(days=number)).isoformat()


def paired(times, key="shop"):
    return [{"key": key, "ts": t, "y": 100 + ERRORS[i], "y_pred": 100} for i, t in enumerate(times)]


def days(start, stop, year=2021):
    return [day(number, year) for number in range(start, stop)]


@pytest.fixture
def daily(cli):
    """Run each list of records as a file of its own. Gives the last's times, and all errors."""

    def run(*files, flags=()):
        for number, records in enumerate(files):
            path = jsonl(f"{number}.jsonl", records)
            outcome = cli("run", path, *STATE, "--errors", "errors.jsonl", *flags)
        return [record["ts"] for record in outcome.records], read_jsonl("errors.jsonl")

    return run


SPELLINGS = {
    "dates": (day, day(19, FAR)),
    "seconds": (lambda n: 1_600_000_000 + 60 * n, 4_070_908_800),
    "milliseconds among few seconds": (lambda n: 60 * (n + 1), 1_200_000),
    "steps": (lambda n: n + 2, 99_999_999),
}


@pytest.mark.parametrize("place", [0, 1, 10, 20])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_row_far_ahead_is_an_error_and_later_rows_are_learned(daily, spelling, place):
    time, absurd = SPELLINGS[spelling]
    first = [time(n) for n in range(20)]
    first.insert(place, absurd)
    judged, (error,) = daily(paired(first), paired(later := [time(n) for n in range(20, 40)]))
    assert judged == later
    assert error["position"]["line"] == place + 1 and "far ahead" in error["reason"]


def test_the_only_row_of_a_file_or_of_a_new_series_is_rejected_too(daily):
    with_a_new_series = paired([day(21)]) + paired([day(21, FAR)], "new")
    files = paired(days(0, 20)), with_a_new_series, paired([day(22, FAR)]) + paired([day(22)], "b")
    judged, errors = daily(*files, paired([day(23)]) + paired([day(23)], "new"))
    assert judged == [day(23)] * 2 and [error["key"] for error in errors] == ["new", "shop"]


@pytest.mark.parametrize(
    "wrong", [[day(60)], [day(0, 2024)], days(0, 9, FAR)], ids=["weeks", "years", "a wrong clock"]
)
@pytest.mark.parametrize("begun", [0, 20])
def test_times_that_could_be_true_are_taken_until_the_series_goes_on_before_them(
    daily, wrong, begun
):
    judged, errors = daily(paired(days(0, begun) + wrong), paired(days(20, 30)))
    assert judged == days(20, 30) and not errors


@pytest.mark.parametrize(
    ("step", "ahead", "pause"), [(1, 5, 0), (7, 31, 0), (91, 365, 0), (1, 365, 50)]
)
def test_no_row_is_skipped_for_one_that_was_a_little_ahead(daily, step, ahead, pause):
    history = [day(step * number, 2015) for number in range(20)]
    later = [day(step * number + pause, 2015) for number in range(20, 24)]
    assert daily(paired([*history, day(19 * step + ahead, 2015)]), paired(later)) == (later, [])


def test_rows_with_next_years_date_end_no_daily_job(daily):
    times = [
        (date.today() + timedelta(days=n)).isoformat() for n in (*range(-20, 0), 360, 361, 362)
    ]
    rows = paired(times)
    assert daily(rows[:15] + rows[20:], rows[10:20]) == (times[15:20], [])


def test_long_steps_are_no_leaps():
    for times in ([0, 1, 1500, 1900, 9000], [day(0, year) for year in range(1950, FAR + 50, 5)]):
        assert not Fleet().feed(paired(times)).errors


def test_a_wrong_time_in_a_growing_export_is_learned_once(daily):
    exports = [paired([day(90), *days(0, stop)]) for stop in (20, 21, 22)]
    for number, export in enumerate(exports):
        export[1]["note"] = number  # So that it has not just grown.
    assert daily(*exports) == ([day(21)], [])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "sharing a time"])
def test_every_kind_of_record_goes_on_after_a_wrong_time(daily, kind):
    def history(*times):
        return [record for t in times for record in KINDS[kind](t, 1.0)]

    wrong = [r | {"ts": 900} for r in history(19) if "y" in r or "residual" in r][:1]
    expected = daily(history(*range(20)), history(*range(20, 30)))[0]
    shutil.rmtree("state")
    flags = ["--overwrite"]
    assert daily(history(*range(20)) + wrong, history(*range(20, 30)), flags=flags)[0] == expected


def test_requests_with_ids_go_on_after_a_wrong_time(daily):
    def requests(times):
        asked = [{"key": "eta", "id": f"r{t}", "ts": t, "y_pred": 1.0} for t in times]
        return [r for own in asked for r in (own, {"id": own["id"], "y": 2.0})]

    files = requests([*days(0, 20), day(0, FAR)]), requests(days(20, 25))
    assert daily(*files, flags=["--id-col", "id"])[0] == sorted(2 * days(20, 25))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (days(0, 20, 1990), days(0, 1, 2024)),
        (days(0, 20), days(0, 20, FAR)),
        (days(0, 20, FAR), days(20, 21, FAR)),
        (range(2, 20), range(10**6, 10**6 + 20)),
    ],
)
def test_a_true_long_gap_loses_nothing(daily, before, after):
    assert daily(paired(before), paired(after)) == (list(after), [])


def test_records_that_come_one_by_one_are_followed_into_the_future():
    fleet = Fleet()
    for record in paired(days(0, 20) + days(0, 5, FAR)):
        fleet.feed([record]).restart()
    assert len(fleet.errors) == 1 and fleet.intervals[-1]["ts"] == day(4, FAR)
    assert not Fleet(accept_extremes=True).feed(paired([*days(0, 20), day(0, FAR)])).errors


def test_a_far_forecast_gets_its_interval_and_expires_nothing():
    waiting = [{"ts": ts, "y_pred": 100.0} for ts in (*days(20, 23), day(0, FAR), day(23))]
    fleet = Fleet(max_age="30d").feed(paired(days(0, 20), "") + waiting)
    assert len(fleet.intervals) == 25 and not fleet.errors and not fleet.expired


def test_one_request_with_a_wrong_time_neither_expires_the_others_nor_keeps_them():
    def asked(*times):
        return [{"key": "eta", "id": f"r{t}", "ts": t, "y_pred": 1.0} for t in times]

    fleet = Fleet(id_col="id", max_age=60).feed(asked(10, 20, 10**8, 30))
    assert not fleet.expired
    fleet.feed(asked(*range(40, 200, 10)))
    assert [record["ts"] for record in fleet.expired] == list(range(10, 130, 10))


@pytest.mark.parametrize("wrong", ["1970-01-01", day(0, 2024), day(0, FAR)])
@pytest.mark.parametrize("fields", [{"residual": 1.0}, {"y_pred": 0.0}])
def test_a_wrong_time_does_not_keep_a_series_from_going_stale(wrong, fields):
    fleet = Fleet()
    for number in range(40):
        record = {"ts": wrong, **fields} if number == 30 else {"ts": day(number), "residual": 1.0}
        fleet.feed([record]).wait(86_400)
    assert ("stale", "raised") in episodes(fleet.wait(10 * 86_400).alarms)


def test_a_wrong_time_does_not_move_the_end_of_a_file(cli):
    records = paired(days(0, 20), "a") + paired([*days(0, 20), day(0, 2024)], "b")
    records += paired(days(0, 10), "stopped")
    flags = ["--stale-after", "5d", "--alarms", "alarms.jsonl"]
    assert cli("run", jsonl("in.jsonl", records), *flags).status == 0
    assert [alarm["key"] for alarm in read_jsonl("alarms.jsonl")] == ["stopped"]


def test_series_that_an_earlier_release_let_leap_ahead_recover(cli):
    """Each had the 20 days from `day(0)`, if any, and a row dated 2099 at the place it is named."""
    shutil.copytree(ROOT / "tests/stored/format-2-leaps", "state")
    keys = ("last", "middle", "first", "only")
    records = [record for key in keys for record in paired(days(20, 25), key)]
    old = [record for key in keys[:3] for record in paired(days(17, 20), key)]
    judged = cli("run", jsonl("in.jsonl", old + records), *STATE).records
    assert [(r["key"], r["ts"]) for r in by_key(judged)] == sorted(
        (r["key"], r["ts"]) for r in records
    )


@given(st.integers(100, 500), st.data(), st.sampled_from([-1e9, 700.0, 1e12]))
def test_one_record_moves_no_limit_of_the_merge(count, data, wrong):
    due = np.arange(count, dtype=float)
    place, limit = data.draw(st.integers(0, count - 4)), data.draw(st.integers(0, count))
    with_it = np.insert(due, place, wrong)
    passed = with_it[: count_due(with_it, limit)]
    assert passed[passed != wrong].tolist() == due[: limit + 1].tolist()
    assert count - max(32, count / 8) < read_until(with_it) < count and count_due(
        with_it, first_due(with_it)
    )


@pytest.mark.parametrize("place", [0, 3000, 9900])
def test_nor_does_a_burst_from_a_wrong_clock(place):
    due = np.insert(np.arange(10_000.0), place, 1e9 + np.arange(200))
    assert 9000 < read_until(due) < 10_000
    assert np.count_nonzero(due[: count_due(due, 9000)] < 1e9) == 9001


@pytest.mark.parametrize(
    "first", [[day(45)], [*days(0, 20), day(45)]], ids=["alone", "after a gap"]
)
def test_a_file_that_fills_a_gap_repeats_no_row(daily, first):
    assert daily(paired(first), paired(days(0, 48)))[0] == sorted(set(days(0, 48)) - set(first))


def test_wrong_times_in_several_files_end_no_series(daily):
    files = [[*days(0, 20), day(400)], days(20, 23), [day(23), day(300)], days(24, 27)]
    assert daily(*map(paired, files)) == (days(24, 27), [])


@pytest.mark.parametrize("ahead", [25, 400])
def test_horizons_are_counted_from_the_true_outcomes(ahead):
    backtest = [
        {"ts": day(t + h), "cutoff": day(t), "y": ERRORS[t + h], "y_pred": 0.0}
        for t in range(18)
        for h in (1, 2)
    ]
    fleet = Fleet().feed([*backtest, {"ts": day(ahead), "y": 1.0}])
    for t in (20, 21, 22):
        fleet.feed([{"ts": day(t), "y": 1.0}, *({"ts": day(t + h), "y_pred": t} for h in (1, 2))])
        assert [record["horizon"] for record in fleet.intervals[-2:]] == [1, 2]
