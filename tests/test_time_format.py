"""--time-format, and the refusal of times that would be misread without it."""

import itertools
import json
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ocp_stream._files.reader import open_file
from ocp_stream.connectors import Layout
from tests.helpers import jsonl, read_jsonl
from tests.shapes import apart, without

START, ZONE = datetime(2025, 1, 1, tzinfo=UTC), timezone(timedelta(hours=5, minutes=30))
FORMATS = {
    "days": lambda moment: int(moment.timestamp()) // 86_400,
    "excel": lambda moment: int(moment.timestamp()) // 86_400 + 25_569,
    "s": lambda moment: int(moment.timestamp()),
    "ms": lambda moment: int(moment.timestamp()) * 10**3,
    "us": lambda moment: str(int(moment.timestamp()) * 10**6),
    "ns": lambda moment: int(moment.timestamp()) * 10**9,
    "%Y%m%d%H": lambda moment: int(moment.strftime("%Y%m%d%H")),
    "%d%m%Y": lambda moment: int(moment.strftime("%d%m%Y")),
    "%Y-%d-%m": lambda moment: moment.strftime("%Y-%d-%m"),
    "%j/%y %Hh%M %z": lambda moment: moment.astimezone(ZONE).strftime("%j/%y %Hh%M %z"),
}
DAYS = FORMATS["days"]


def daily(spell=datetime.isoformat, days=range(230)):
    """The errors are larger at weekends, and jump on day 200."""
    noise = np.random.default_rng(0).normal(size=max(days) + 1)
    return [
        {
            "key": "shop",
            "ts": spell(START + timedelta(days=day)),
            "y": round(100 + noise[day] * (5 if day % 7 > 4 else 1) * (60 if day > 200 else 1), 2),
            "y_pred": 100.0,
        }
        for day in days
    ]


def untimed(records):
    return [without(record, "ts") for record in records]


@pytest.mark.parametrize("given", FORMATS)
def test_a_format_gives_what_dates_give_and_alarms_keep_its_spelling(cli, given):
    def run(spell, *flags):
        records = daily(spell)
        cut = [own | {"cutoff": old["ts"]} for old, own in itertools.pairwise(records)]
        flags = [*flags, "--season", "7d", "--alarms", "alarms.jsonl", "--overwrite"]
        return cli("run", jsonl("in", cut), *flags).records, read_jsonl("alarms.jsonl")

    spell = FORMATS[given]
    (dated, expected), (records, alarms) = (
        run(datetime.isoformat),
        run(spell, "--time-format", given),
    )
    assert untimed(records) == untimed(dated)
    assert [own["ts"] for own in records] == [own["ts"] for own in daily(spell)[1:]]
    assert expected and [(own["ts"], own["since"]) for own in alarms] == [
        tuple(spell(datetime.fromisoformat(own[n])) for n in ("ts", "since")) for own in expected
    ]


@pytest.mark.parametrize(
    ("content", "given", "columns", "meant"),
    [
        ("when;residual\n45292,04167;1,5", "excel", "when", "2024-01-01T01:00"),
        ("day,hour,residual\n02.01.24,7,1", "%m.%d.%y %H", ["day", "hour"], "2024-02-01T07:00"),
        ("year,week,residual\n2025,9,1", "%G %V", ["year", "week"], "2025-02-24"),
        ("ts,residual\n2025/09,1", "%Y/%W", [], "2025-03-03"),
        ("ts,residual\n202403.0,1", "%Y%m", [], "2024-03-01"),
        ("stamp,residual\n03h 2024.060,1", "%Hh %Y.%j", [], "2024-02-29T03:00"),
        ("ts,residual\n5000,1", "ms", [], "1970-01-01T00:00:05"),
    ],
)
def test_times_in_tables(content, given, columns, meant):
    Path("in").write_text(content)
    (seconds,) = open_file("in", Layout({"ts": columns}, time_format=given)).sample.values["time"]
    assert seconds == datetime.fromisoformat(meant).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize("given", ["days", "%Y%m%d%H"])
def test_a_time_that_does_not_fit_is_an_error_record(cli, given):
    good = daily(FORMATS[given], range(9))
    bad = [good[4] | {"ts": ts} for ts in ("2025-01-05", "20.240", 1.7e12)]
    bad.append(good[4] | {"cutoff": "2025-01-01"})
    flags = ["--time-format", given, "--errors", "errors.jsonl"]
    outcome = cli("run", jsonl("in", [*good[:4], *bad, *good[4:]]), *flags)
    assert [own["ts"] for own in outcome.records] == [own["ts"] for own in good]
    reasons = [own["reason"] for own in read_jsonl("errors.jsonl")]
    assert len(reasons) == 4 and all(f"fit --time-format {given}" in own for own in reasons)


@pytest.mark.parametrize("line", ['{{"ts": {}, "y": -1, "y_pred": 2, "note": "{}"}}', "{},-1,2,{}"])
def test_a_file_of_several_batches(line):
    header = [] if line.startswith("{{") else ["ts,y,y_pred,note"]
    Path("in").write_text(
        "\n".join([*header, *(line.format(t, "x" * 900) for t in range(3000)), ""])
    )
    batches = list(open_file("in", Layout(time_format="days", missing=[-1])))
    values = np.concatenate([batch.values for batch in batches])
    assert len(batches) > 1 and np.isnan(values["y"]).all()
    assert values["time"].tolist() == [86_400 * day for day in range(3000)]


def test_counted_days_meet_the_dates_of_another_input(cli):
    forecasts, outcomes = apart(daily(days=range(9)))[::2], apart(daily(DAYS, range(9)))[1::2]
    outcome = cli("run", jsonl("a", forecasts), jsonl("b", outcomes), "--time-format", "days")
    assert sum(own["y"] is not None for own in outcome.records) == 9


@pytest.mark.parametrize("given", ["day", "%H:%M", "%Y %Q", "%Y %I:%M", "%Y %Y"])
def test_a_format_that_gives_no_whole_time_is_wrong_usage(cli, given):
    assert "time format" in cli("run", "in", "--time-format", given).refusal(2)


def test_a_format_needs_a_time_and_no_date_order(cli):
    path, flags = jsonl("in", untimed(daily())), ["--time-format", "days"]
    assert "--time-col" in cli("run", path, *flags).refusal()
    assert "date order" in cli("run", path, *flags, "--date-order", "dmy").refusal(2)


@pytest.mark.parametrize("given", ["days", "excel", "%Y%m%d%H"])
@pytest.mark.parametrize("flag", ["--season", "--max-age", "--stale-after", "--expire-after"])
def test_a_duration_beside_numbers_with_no_unit_is_refused(cli, given, flag):
    pd.DataFrame(daily(FORMATS[given], range(9))).to_csv("in", index=False)
    refused = cli("run", "in", flag, "7d")
    assert flag in refused.refusal() and "--time-format" in refused.refusal() and not refused.out


def test_steps_need_no_unit(cli):
    path = jsonl("in", daily(DAYS, range(9)))
    assert len(cli("run", path, "--season", 7, "--max-age", 7, "--stale-after", 7).records) == 9


def test_a_horizon_that_is_a_duration_needs_a_unit_too(cli):
    def run(spell, *flags):
        records = [
            own | {"horizon": f"{h} days"} for own in daily(spell, range(20)) for h in (1, 2)
        ]
        return cli("run", jsonl("in", records), *flags)

    assert "--time-format" in run(DAYS).refusal()
    records = run(DAYS, "--time-format", "days").records
    assert untimed(records) == untimed(run(datetime.isoformat).records)
    assert {own["horizon"] for own in records} == {1, 2}


def test_debezium_dates_without_their_schema(cli, kafka):
    sent = [(None, json.dumps({"op": "c", "after": own})) for own in daily(DAYS)]
    flags = [kafka.url(kafka.produce(kafka.topic(1), sent)), "--until-end", "--y-col", "after.y"]
    flags += ["--season", "7d", "--state", "state"]
    refused = cli("run", *flags)
    assert "--time-format" in refused.refusal() and not refused.out
    expected = cli("run", jsonl("in", daily()), "--season", "7d").records
    assert untimed(cli("run", *flags, "--time-format", "days").records) == untimed(expected)


def later_runs(cli, *runs):
    """The last of some runs on one state, each with a spelling of its times and a format."""
    for number, (spell, given) in enumerate(runs):
        path = jsonl(f"day-{number}", daily(spell, range(5 * number, 5 * number + 5)))
        outcome = cli("run", path, "--state", "state", *(["--time-format", given] if given else []))
        assert outcome.status == 0 or number == len(runs) - 1
    return outcome


@pytest.mark.parametrize(
    "runs",
    [
        [(DAYS, None), (DAYS, "days")],
        [(DAYS, "days"), (DAYS, "excel")],
        [(DAYS, "days"), (datetime.isoformat, None), (DAYS, None)],
        [(FORMATS["%Y-%d-%m"], "%Y-%d-%m"), (FORMATS["%Y-%d-%m"], None)],
    ],
)
def test_stored_state_refuses_another_reading_of_its_times(cli, runs):
    assert "--time-format" in later_runs(cli, *runs).refusal()


@pytest.mark.parametrize(
    "runs",
    [
        [(DAYS, None), (DAYS, "s")],
        [(FORMATS["ms"], None), (FORMATS["ms"], "ms"), (FORMATS["ms"], None)],
        [(datetime.isoformat, None), (DAYS, "days"), (DAYS, "days")],
    ],
)
def test_stored_state_goes_on_with_a_format_that_moves_no_time(cli, runs):
    assert len(later_runs(cli, *runs).records) == 5
