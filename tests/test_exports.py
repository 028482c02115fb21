"""Exports that could be misread are read rightly, or refused with the flag that settles them."""

import collections
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ocp_stream import Calibrator
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.memory import Memory
from ocp_stream._files.reader import open_file, open_files
from ocp_stream._kafka.fields import TopicFields
from ocp_stream.connectors import Layout, StreamError
from ocp_stream.evaluation import evaluate
from ocp_stream.records._batch import Origin
from tests.test_columns import KINDS, judged, table

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def paired(times, keys=("mill",), seed=0):
    """Each forecast is unlike all others, and its outcome is close to it."""
    rows = pd.MultiIndex.from_product([keys, times], names=["key", "ts"]).to_frame(index=False)
    rng = np.random.default_rng(seed)
    rows["y_pred"] = 400 + rng.permutation(len(rows)) * 200 / len(rows)
    return rows.assign(y=rows.y_pred + rng.normal(size=len(rows))).round({"y": 2, "y_pred": 2})


def days(count, start="2022-03-07"):
    return pd.date_range(start, periods=count)


def hours(count, start="2022-06-07", zone=None):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def as_text(rows):
    return rows.astype(dict.fromkeys(rows.select_dtypes(["datetime", "datetimetz"]), str))


def file(rows, kind="csv", name="in"):
    return table(as_text(rows), kind, name)


def apart(forecasts, outcomes=None, kind="csv"):
    outcomes = forecasts if outcomes is None else outcomes
    made, seen = forecasts.drop(columns="y"), outcomes.drop(columns="y_pred")
    return file(made, kind, "made"), file(seen, kind, "seen")


def pairs(rows):
    return sorted(zip(rows.y, rows.y_pred, strict=True))


def horizons(outcome):
    return {record["y_pred"]: record.get("horizon") for record in outcome.records}


def on_topics(*frames, memory=None, **layout):
    """The records of each frame, sent to a topic of its own one message at a time."""
    chooser, batches = Chooser(Layout(**layout), len(frames) == 1, memory or Memory({})), []
    for number, rows in enumerate(frames):
        fields = TopicFields(f"topic {number}", str(number), chooser, [])
        for offset, row in enumerate(as_text(rows).to_dict("records")):
            message = json.dumps(row).encode()
            batches.append(fields.from_messages([message], [Origin({})], [offset], [None]))
    return np.concatenate([batch.values for batch in batches])


# A column that tells when the forecasts were made.

MARKS = {
    "first day": lambda first, number, size: first,
    "eve": lambda first, number, size: first - DAY,
    "morning": lambda first, number, size: first + 6 * HOUR,
    "last day": lambda first, number, size: first + (size - 1) * DAY,
    "number": lambda first, number, size: number,
    "countdown": lambda first, number, size: 9 - number,
}


def windows(mark, size=5, count=6, name="batch", start="2022-03-07"):
    """A backtest, and the horizon of each of its forecasts."""
    rows = paired(days(size * count, start), ["mill", "kiln"])
    number, place = divmod((rows.ts - rows.ts[0]).dt.days, size)
    rows[name] = MARKS[mark](rows.ts - place * DAY, number, size)
    return rows, dict(zip(rows.y_pred, place + 1, strict=True))


@pytest.mark.parametrize(("size", "kind"), [(5, "csv"), (7, "jsonl")])
@pytest.mark.parametrize("mark", MARKS)
def test_a_column_of_windows_is_refused_until_a_flag_names_it(cli, mark, size, kind):
    rows, right = windows(mark, size)
    path = file(rows, kind)
    refusal = cli("run", path).refusal()
    assert all(word in refusal for word in ("'batch'", "--cutoff-col", "--ignore-col"))
    assert horizons(cli("run", path, "--cutoff-col", "batch")) == right
    assert set(horizons(cli("run", path, "--ignore-col", "batch")).values()) == {None}


@pytest.mark.parametrize("mark", MARKS)
def test_a_frame_with_a_column_of_windows(mark):
    rows, _ = windows(mark)
    rows = rows[(rows.key == "mill") | (rows.ts < "2022-03-27")]
    rows.loc[rows.key == "kiln", "ts"] += DAY * (5 if mark in ("number", "countdown") else 0)
    with pytest.raises(ValueError, match=r"'batch'.*cutoff_col=.*ignore_col="):
        Calibrator().fit(rows)
    exact = rows.assign(batch=rows.groupby(["key", "batch"]).ts.transform("min") - DAY)
    later = paired(days(5, "2022-04-06")).drop(columns="y")
    ours, theirs = (Calibrator(cutoff_col="batch").fit(own).predict(later) for own in (rows, exact))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_topic_with_a_column_of_windows(caplog):
    rows = windows("first day")[0].query("key == 'mill'")
    on_topics(rows)
    assert "'batch' stays the same" in caplog.text


def test_a_topic_reads_a_window_s_first_time_as_the_backtest_before_it_did():
    rows, memory = windows("first day")[0], Memory({})
    layout = {"columns": {"cutoff": ["batch"]}}
    open_files([file(rows)], Chooser(Layout(**layout), True, memory))[0].raw.close()
    values = on_topics(rows[:10], memory=memory, **layout)
    assert ((values["time"] - values["cutoff"]) / 86_400).tolist() == [1, 2, 3, 4, 5] * 2


def test_forecasts_after_a_backtest_of_windows_get_its_horizons(cli):
    flags = ["--state", "state", "--cutoff-col", "batch"]
    assert cli("run", file(windows("first day")[0]), *flags).records
    later = paired(days(1, "2022-04-06")).drop(columns="y").assign(batch="2022-04-06")
    assert list(horizons(cli("run", file(later, name="later"), *flags)).values()) == [1]


@pytest.mark.parametrize("labels", [["a", "b", "c"], [1, 2, 3]])
def test_folds_beside_times_that_count_steps(cli, labels):
    rows = paired(range(100, 112)).assign(fold=np.repeat(labels, 4))
    assert "--cutoff-col" in cli("run", file(rows)).refusal()
    assert (
        list(horizons(cli("run", file(rows), "--cutoff-col", "fold")).values()) == [1, 2, 3, 4] * 3
    )


def test_forecasts_that_are_published_again_each_hour(cli):
    outcomes = paired(hours(12))
    made = [outcomes[at : at + 3].assign(posted=outcomes.ts[at] - HOUR) for at in range(10)]
    paths = apart(pd.concat(made), outcomes)
    assert "'posted'" in (refusal := cli("run", *paths).refusal()) and "--cutoff-col" in refusal
    assert len(judged(cli("run", *paths, "--cutoff-col", "posted"))) == 30


def test_a_day_s_hours_that_were_forecast_at_noon_before(cli):
    rows = paired(hours(96))
    path = file(rows.assign(stand=rows.ts.dt.normalize() - 12 * HOUR))
    assert "--cutoff-col" in cli("run", path).refusal()


ORDINARY = {
    "week_start": lambda ts: ts.dt.to_period("W").dt.start_time,
    "week_ending": lambda ts: ts.dt.to_period("W-SAT").dt.end_time.dt.normalize(),
    "month_start": lambda ts: ts.dt.to_period("M").dt.start_time,
    "delivery": lambda ts: ts.dt.normalize(),
    "mm": lambda ts: ts.dt.month,
    "yyyymm": lambda ts: ts.dt.year * 100 + ts.dt.month,
    "woy": lambda ts: ts.dt.isocalendar().week,
    "dow": lambda ts: ts.dt.weekday,
    "doy": lambda ts: ts.dt.dayofyear,
    "qq": lambda ts: ts.dt.quarter,
    "fiscal_week": lambda ts: (ts - ts[0]).dt.days // 7 + 20,
    "price": lambda ts: 2.49 + (ts - ts[0]).dt.days // 10 * 0.3,
    "staff": lambda ts: 3 + np.sqrt((ts - ts[0]).dt.days).astype(int),
    "is_open": lambda ts: (ts > ts.median()).astype(int),
    "loaded_at": lambda ts: ts.dt.ceil("10D") + 3 * HOUR,
    "synced": lambda ts: ts.dt.ceil("10D") + 3 * DAY,
    "opened": lambda ts: ts[0] - DAY,
}


@pytest.mark.parametrize("step", ["D", "8h"])
@pytest.mark.parametrize("name", ORDINARY)
def test_parts_of_the_calendar_and_slow_features_are_no_windows(name, step):
    rows = paired(pd.date_range("2022-01-03", "2022-07-20", freq=step))
    reader = open_file(file(rows.assign(**{name: ORDINARY[name](rows.ts)})), Layout())
    assert set(reader.choice.found) == {"key", "ts", "y", "y_pred"}
    reader.raw.close()


# The two sides of a join.


def disagreeing(how):
    """Forecasts, their outcomes, and some words of the refusal."""
    rows = paired(hours(48), ["007", "12"])
    zoned = rows.ts.dt.tz_localize("Asia/Tokyo")
    others, words = {
        "offset": ({"ts": zoned}, ["00:00:00", "+09:00", "timezone"]),
        "utc": ({"ts": zoned.dt.tz_convert("UTC")}, ["+00:00", "timezone"]),
        "keys": ({"key": rows.key.astype(int)}, ["'007'", "'7'"]),
        "size": ({"y": rows.y * 1000}, ["sizes are far apart"]),
        "step": ({"ts": rows.ts[0] + (rows.ts - rows.ts[0]) / 4}, ["hour", "15 minutes", "freq"]),
    }[how]
    return rows, rows.assign(**others), words


WAYS = ["offset", "utc", "keys", "size", "step"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("how", WAYS)
def test_sides_that_disagree_are_refused_with_an_example_of_each(cli, how, kind):
    forecasts, outcomes, words = disagreeing(how)
    refusal = cli("run", *apart(forecasts, outcomes, kind)).refusal()
    assert all(word in refusal for word in [*words, "made", "seen"])


@pytest.mark.parametrize("how", WAYS)
def test_outcomes_that_disagree_with_an_earlier_run_lose_nothing(cli, how):
    forecasts, outcomes, words = disagreeing(how)
    made, seen = apart(forecasts, outcomes)
    assert cli("run", made, "--state", "state").records
    refusal = cli("run", seen, "--state", "state").refusal()
    assert all(word in refusal for word in words)
    assert sorted(judged(cli("run", apart(forecasts)[1], "--state", "state"))) == pairs(forecasts)


@pytest.mark.parametrize("how", WAYS)
def test_frames_that_disagree(how):
    forecasts, outcomes, words = disagreeing(how)
    calibrator = Calibrator()
    calibrator.predict(forecasts.drop(columns="y"))
    with pytest.raises(ValueError, match=".*".join(word.strip("+") for word in words[-1:])):
        calibrator.update(outcomes.drop(columns="y_pred"))
    assert len(calibrator.update(forecasts.drop(columns="y_pred"))) == len(forecasts)


@pytest.mark.parametrize("how", WAYS)
def test_topics_that_disagree(caplog, how):
    forecasts, outcomes, words = disagreeing(how)
    sides = forecasts.drop(columns="y"), outcomes.drop(columns="y_pred")
    if how == "offset":
        with pytest.raises(StreamError, match="--timezone"):
            on_topics(*sides)
    else:
        on_topics(*sides)
        assert all(word in caplog.text for word in words)


@pytest.mark.parametrize(
    ("how", "flags"), [("offset", ["--timezone", "Asia/Tokyo"]), ("size", ["--accept-extremes"])]
)
def test_the_flag_of_a_refusal_settles_it(cli, how, flags):
    forecasts, outcomes, _ = disagreeing(how)
    assert sorted(judged(cli("run", *apart(forecasts, outcomes), *flags))) == pairs(outcomes)


@pytest.mark.parametrize(
    "how", ["utc", "epoch", "new series", "every other", "sparse", "like keys"]
)
def test_sides_that_only_look_unlike_are_joined(cli, how):
    forecasts = paired(hours(48), ["07", "7"] if how == "like keys" else ["A-1", "A-11"])
    outcomes = {
        "utc": forecasts.assign(ts=forecasts.ts.dt.tz_localize("UTC")),
        "epoch": forecasts.assign(ts=[int(ts.timestamp()) for ts in forecasts.ts]),
        "new series": forecasts[:48],
        "every other": forecasts[::2],
        "sparse": forecasts.assign(y=forecasts.y * 10 * (forecasts.index % 10 == 0)),
    }.get(how, forecasts)
    assert sorted(judged(cli("run", *apart(forecasts, outcomes)))) == pairs(outcomes)


def test_keys_that_one_side_tells_apart_by_case_are_no_misspellings(cli):
    forecasts = paired(days(5), ["xY", "Xy", "aB"])
    outcomes = forecasts.assign(key=forecasts.key.replace("aB", "Ab"))
    assert sorted(judged(cli("run", *apart(forecasts, outcomes)))) == pairs(forecasts[:10])


@pytest.mark.parametrize(
    ("keys", "stored_as"),
    [(["7", "12"], Decimal), (["1" * 20, "1" * 19 + "2"], Decimal), (["nord", "süd"], str.encode)],
)
def test_keys_that_a_warehouse_stores_as_decimals_or_bytes_meet_their_text(cli, keys, stored_as):
    rows = paired(days(5), keys)
    forecasts = rows.drop(columns="y").assign(key=rows.key.map(stored_as))
    forecasts.to_parquet("forecasts.parquet")
    rows.drop(columns="y_pred").to_csv("outcomes.csv", index=False)
    assert sorted(judged(cli("run", "forecasts.parquet", "outcomes.csv"))) == pairs(rows)
    calibrator = Calibrator()
    calibrator.predict(forecasts)
    assert len(calibrator.update(rows.drop(columns="y_pred"))) == len(rows)


def test_a_new_series_that_is_spelled_like_an_old_one_can_be_accepted(cli):
    old, new = paired(days(5), ["bolt", "M-8"]), paired(days(5), ["bolt", "m8"])
    files = apart(new, old)
    assert "--accept-similar-keys" in cli("run", *files).refusal()
    assert sorted(judged(cli("run", *files, "--accept-similar-keys"))) == pairs(old[:5])
    with pytest.raises(ValueError, match="accept_similar_keys=True"):
        Calibrator().fit(old).predict(new.drop(columns="y"))
    assert len(Calibrator(accept_similar_keys=True).fit(old).predict(new.drop(columns="y"))) == 10


def test_sizes_that_part_after_they_have_agreed_are_left_to_the_alarms(cli):
    rows = paired(days(50))
    assert cli("run", file(rows[:40]), "--state", "state").records
    later = rows[40:].assign(y=rows.y * 10)
    assert sorted(judged(cli("run", *apart(later), "--state", "state"))) == pairs(later)


def test_series_with_other_indexes_are_not_paired_by_position():
    rows = paired(days(80)).set_index("ts")
    with pytest.raises(ValueError, match=r"indexes differ.*2022-03-07.*2022-03-14"):
        evaluate(rows.y, rows.y_pred.shift(7, freq="D"))
    assert str(evaluate(rows.y, rows.y_pred)) == str(evaluate(rows.y.values, rows.y_pred.values))


# A time that is put together or scaled.


@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/Oslo", "2021-10-30"), ("America/Denver", "2022-11-05")]
)
def test_an_hour_that_comes_twice_needs_its_zone(cli, zone, start):
    rows = paired(hours(40, start, zone).tz_localize(None))
    assert "--timezone" in cli("run", *apart(rows)).refusal()
    assert sorted(judged(cli("run", *apart(rows), "--timezone", zone))) == pairs(rows)
    with pytest.raises(ValueError, match=r"clock change.*timezone="):
        Calibrator().predict(rows.drop(columns="y"))


def test_an_hour_that_is_merely_sent_twice_is_no_clock_change(cli):
    rows = paired(hours(40, "2021-10-23"))
    assert len(judged(cli("run", *apart(rows, rows.iloc[[*range(27), *range(26, 40)]])))) == 40


HOURS_OF_THE_DAY = {
    "from 0": lambda ts: (ts.dt.date, ts.dt.hour),
    "from 1": lambda ts: ((ts - HOUR).dt.date, (ts - HOUR).dt.hour + 1),
    "digits": lambda ts: (ts.dt.date, ts.dt.strftime("%H%M%S")),
    "hundreds": lambda ts: ((ts - HOUR).dt.date, 100 * ((ts - HOUR).dt.hour + 1)),
    "ending": lambda ts: ((ts - HOUR).dt.date, ((ts - HOUR).dt.hour + 1).map("{:02}:00".format)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spelling", HOURS_OF_THE_DAY)
def test_a_date_with_an_hour_meets_whole_times(cli, spelling, kind):
    rows = paired(hours(50))
    day, hour = HOURS_OF_THE_DAY[spelling](rows.ts)
    outcomes = rows.drop(columns="ts").assign(dag=day.astype(str), uur=hour)
    flags = ["--time-col", "dag", "--time-col", "uur"]
    assert sorted(judged(cli("run", *apart(rows, outcomes, kind), *flags))) == pairs(rows)
    calibrator = Calibrator(time_col=["dag", "uur"])
    calibrator.predict(outcomes.drop(columns="y"))
    assert pairs(calibrator.update(outcomes.drop(columns="y_pred"))) == pairs(rows)


def test_half_hours_that_are_counted_from_midnight_need_their_length(cli):
    rows = paired(pd.date_range("2022-06-07", periods=96, freq="30min"))
    outcomes = rows.drop(columns="ts").assign(day=rows.ts.dt.normalize(), slot=rows.index % 48)
    arguments = [*apart(rows, outcomes), "--time-col", "day", "--time-col", "slot"]
    assert "--freq 30min" in cli("run", *arguments).refusal()
    assert sorted(judged(cli("run", *arguments, "--freq", "30min"))) == pairs(rows)


def test_a_day_s_number_with_an_hour_is_only_a_label(cli):
    rows = paired(range(48)).drop(columns="ts")
    path = file(rows.assign(day=rows.index // 24, hour=rows.index % 24))
    assert len(cli("run", path, "--time-col", "day", "--time-col", "hour").records) == 48


def test_a_year_with_a_week(cli):
    rows = paired(pd.date_range("2021-10-04", periods=30, freq="7D"))
    weeks = rows.join(rows.ts.dt.isocalendar()).drop(columns=["ts", "day"])
    assert sorted(judged(cli("run", *apart(rows, weeks)))) == pairs(rows)
    paths = apart(weeks.rename(columns={"year": "rok", "week": "tyden"}))
    assert "--time-col" in cli("run", *paths, "--y-col", "y").refusal()
    flags = ["--time-col", "rok", "--time-col", "tyden"]
    assert "'%G %V'" in cli("run", *paths, *flags).refusal()
    assert sorted(judged(cli("run", *paths, *flags, "--time-format", "%G %V"))) == pairs(rows)


def leads_in_hours(name):
    outcomes = paired(days(20))
    rows = pd.concat(outcomes.assign(y_pred=outcomes.y_pred + h / 10, h=h) for h in (1, 2, 3))
    rows = rows.sort_values("ts", kind="stable")
    return rows.assign(**{name: 24 * rows.h}).drop(columns="h"), rows.rename(columns={"h": name})


@pytest.mark.parametrize("name", ["lead_time (h)", "horizon_hours", "hours_ahead"])
def test_a_horizon_counts_the_unit_in_its_name(cli, name):
    rows, in_steps = leads_in_hours(name)
    right = cli("run", file(in_steps.rename(columns={name: "horizon"}))).records
    assert cli("run", file(rows), "--horizon-col", name).records == right


def test_a_horizon_that_looks_like_hours_is_refused(cli):
    rows, _ = leads_in_hours("lead_time")
    assert "look like hours" in cli("run", file(rows)).refusal()
    with pytest.raises(ValueError, match=r"look like hours.*freq="):
        Calibrator().fit(rows)
    records = cli("run", file(rows), "--freq", "1h").records
    assert {own["horizon"]: own["warm"] for own in records} == dict.fromkeys((24, 48, 72), True)


def test_a_count_that_tells_the_forecasts_of_one_outcome_apart_is_refused(cli):
    assert "--horizon-col" in cli("run", file(leads_in_hours("fhr")[0])).refusal()


def test_a_day_of_issue_with_a_lead(cli):
    outcomes = paired(pd.date_range("2022-06-07 06:00", periods=60, freq="6h"))
    lead = 6 * (outcomes.index % 4 + 1)
    rows = outcomes.drop(columns="ts").assign(date=outcomes.ts - lead * HOUR, lead_time=lead)
    assert "--cutoff-col" in cli("run", file(rows)).refusal()
    flags = ["--cutoff-col", "date", "--horizon-col", "lead_time"]
    assert "--freq" in cli("run", file(rows), *flags).refusal()
    records = cli("run", file(rows), *flags, "--freq", "1h").records
    assert [pd.Timestamp(own["ts"]) for own in records] == outcomes.ts.tolist()
    calibrator = Calibrator(cutoff_col="date", horizon_col="lead_time", freq="1h").fit(rows[:56])
    bounds = calibrator.predict(rows[56:].drop(columns="y"))["y_pred-hi-95"]
    assert bounds.tolist() == [own["upper"] for own in records[56:]]


def test_years_beside_a_dated_cutoff(cli):
    rows = pd.concat(
        paired([year + 1, year + 2], seed=year).assign(made=f"{year}-05-15")
        for year in range(2001, 2009)
    )
    records = cli("run", file(rows), "--cutoff-col", "made").records
    assert collections.Counter(own["horizon"] for own in records) == {1: 8, 2: 8}


@pytest.mark.parametrize(
    ("freq", "first"), [("M", "2021-01"), ("Q", "2021-01-01"), ("W", "2021-01-04")]
)
def test_periods_in_parquet(cli, freq, first):
    rows = paired(pd.period_range("2021-01-04", periods=6, freq=freq))
    rows.set_index("ts").to_parquet("in.parquet")
    times = [own["ts"] for own in cli("run", "in.parquet").records]
    assert times[0] == first
    assert list(map(pd.Timestamp, times)) == rows.ts.dt.start_time.tolist()


# Sheets that are no plain table.


def test_a_number_that_marks_missing_values_names_its_flag(cli):
    rows = paired(days(90))
    path = file(rows.assign(y=rows.y.mask(rows.index % 15 == 14, -99999)))
    assert "--missing -99999" in cli("run", path).err
    assert sorted(judged(cli("run", path, "--missing", "-99999"))) == pairs(
        rows[rows.index % 15 < 14]
    )


def test_merged_cells_in_a_key_of_two_columns(cli):
    rows = paired(days(6), ["a", "b", "c", "d"])
    rows = rows.assign(area=np.repeat(["east", "west"], 12), key=np.repeat([*"abab"], 6))
    rows.set_index(["area", "key", "ts"]).to_excel("in.xlsx")
    assert openpyxl.load_workbook("in.xlsx").active.merged_cells.ranges
    refusal = cli("run", "in.xlsx", "--key-col", "area", "--key-col", "key").refusal()
    assert "merged cell" in refusal and "--key-col" not in refusal


def test_a_part_of_the_key_may_be_empty(cli):
    rows = paired(days(6), ["a", "b", "c"]).assign(size=np.repeat(["XL", "", ""], 6))
    records = cli("run", file(rows), "--key-col", "key", "--key-col", "size").records
    assert {own["key"] for own in records} == {"a/XL", "b/", "c/"}


@pytest.mark.parametrize("between", ["", "\n", "\nWind\n"])
def test_a_second_table_below_the_first(cli, between):
    text = Path(file(paired(days(8)))).read_text()
    Path("two.csv").write_text(text + between + text.replace("y_pred,y", "gusts,bearing"))
    assert "second table" in (refusal := cli("run", "two.csv").refusal()) and "gusts" in refusal
    Path("notes.csv").write_text(text + between + "Source,our meters,not audited,yet\n")
    assert len(cli("run", "notes.csv").records) == 8


@pytest.mark.parametrize("pattern", ["%b %Y", "%Y-%m-%d", "%B", "W%V"])
def test_a_column_for_each_period_must_be_unpivoted(cli, pattern):
    names = pd.date_range("2022-02-01", periods=5, freq="MS").strftime(pattern)
    rows = pd.DataFrame({"part": "bolt", "line": ["Plan", "Sold"], **dict.fromkeys(names, (5, 6))})
    for flags in ([], ["--y-col", names[0]]):
        assert "Unpivot" in cli("run", file(rows), *flags).refusal()
    with pytest.raises(ValueError, match="Unpivot"):
        Calibrator().fit(rows)


def test_a_header_without_usual_names_or_one_for_its_index(cli):
    rows = paired(days(5)).set_index("ts").rename_axis(None).drop(columns="key")
    rows.set_axis(["Run B", "Metered"], axis=1).to_csv("in.csv")
    assert "'Run B', 'Metered'" in cli("run", "in.csv").refusal()
