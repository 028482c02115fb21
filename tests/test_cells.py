"""The ways in which other tools spell times, durations and numbers."""

import math
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ocp_stream._time import parse_lead, parse_time
from tests.helpers import Fleet, read_jsonl


def run(cli, text, *flags):
    Path("in.txt").write_text(text)
    return cli("run", "in.txt", *flags)


def values(outcome):
    return [(record["y"], record["y_pred"]) for record in outcome.records]


@pytest.mark.parametrize(
    ("spelled", "day"),
    [
        *[(week, "2021-01-11") for week in ("2021 W02", "2021-W2", "2021w02", "Week 2, 2021")],
        ("2020 W53", "2020-12-28"),
        ("2021M03", "2021-03-01"),
        ("Q4 2021", "2021-10-01"),
        ("2021-Q2", "2021-04-01"),
    ],
)
def test_a_period_is_its_first_day(spelled, day):
    assert parse_time(spelled) == parse_time(datetime.fromisoformat(day))


def test_a_year_and_a_week_column_are_joined_as_a_week(cli):
    text = "year,week,residual\n2022,14,3\n2022,2,2\n2021,52,1\n"
    outcome = run(cli, text, "--time-col", "year", "--time-col", "week")
    assert [record["y"] for record in outcome.records] == [1, 2, 3]


def test_an_outcome_whose_time_cannot_be_read_is_rejected(cli):
    text = "ts,y,y_pred\n2021 W02,,5\n2021 W02,6,\n2021 W77,6,\n2021 W04,,\n"
    assert values(run(cli, text, "--errors", "errors.jsonl")) == [(None, 5), (6, 5)]
    (error,) = read_jsonl("errors.jsonl")
    assert "'2021 W77' is neither a date nor a number" in error["reason"]


@pytest.mark.parametrize(
    ("spelled", "hours"),
    [
        *[(day, 24) for day in ("1 days", "1 day, 0:00:00", "1 days 00:00:00", "P1D", "1d")],
        *[(two, 2) for two in ("0 days 02:00:00", "2:00:00", "PT2H", "P0DT2H0M0S", "120min")],
        *[(other, math.nan) for other in ("3", "1 month", "P1M", "1m", "-1 days", "", "soon")],
    ],
)
def test_durations(spelled, hours):
    assert parse_lead(spelled) == pytest.approx(hours * 3600, nan_ok=True)


@pytest.mark.parametrize("kind", ["csv", "parquet", "json"])
def test_a_horizon_that_is_a_duration(cli, kind):
    cutoffs = pd.date_range("2022-03-01", periods=5, freq="6h").repeat(3)
    leads = pd.to_timedelta([2, 4, 6] * 5, "h")
    frame = pd.DataFrame({"ds": cutoffs + leads, "horizon": leads, "y": 7.0, "yhat": 8.0})
    if kind == "json":
        frame.to_json("in.json", orient="records", date_format="iso")
    else:
        getattr(frame, f"to_{kind}")(f"in.{kind}")
    assert [record["horizon"] for record in cli("run", f"in.{kind}").records] == [1, 2, 3] * 5


@pytest.mark.parametrize(
    "text",
    [
        'site ts y y_pred\n"dock ""A"" 1" 2022-03-01 10:00 5 4\n',
        'Sold, by dock\n\n site  ts  y  y_pred\n---- --\n"dock ""A"" 1"  "2022-03-01 10:00"  5\t4',
        '"site" "ts" "y" "y_pred"\n"1" "dock ""A"" 1" "2022-03-01 10:00" 5 4\n',
    ],
    ids=["plain", "aligned", "with row names"],
)
def test_spaces_as_separators(cli, text):
    (record,) = run(cli, text, "--key-col", "site").records
    assert [record[name] for name in ("key", "ts", "y")] == ['dock "A" 1', "2022-03-01 10:00", 5]


def test_a_gap_between_spaces_does_not_shift_the_cells(cli):
    outcome = run(cli, "ts y y_pred wind\n1 5 4 30\n2   4 31\n3 6 4 32\n")
    assert values(outcome) == [(5, 4), (6, 4)] and outcome.summary("rejected") == "1"


@pytest.mark.parametrize("unit", [" kWh", "°F", " m³/s", "%"])
def test_one_unit_throughout_is_dropped(cli, unit):
    outcome = run(cli, f"actual;forecast\n-12,5{unit};-11{unit}\n-9{unit};-10,25{unit}\n")
    scale = 100 if unit == "%" else 1
    assert np.allclose(np.array(values(outcome)) * scale, [(-12.5, -11), (-9, -10.25)])


@pytest.mark.parametrize(
    "rows",
    [
        "900 MB,1.1 GB\n",
        "900 W,950 W\n1.1 kW,990 W\n",
        "1.2k,1150\n",
        "$5,$4\n€5,€4\n",
        "12%,11\n14,13\n15,14\n",
    ],
)
def test_mixed_units_are_refused(cli, rows):
    assert "different units" in run(cli, f"actual,forecast\n{rows}").refusal()


@pytest.mark.parametrize(
    ("usual", "other", "unit"), [("900 W,950 W", "1.1 kW,990 W", "W"), ("$9,8", "€9,8", "$")]
)
def test_another_unit_further_on_is_rejected(cli, usual, other, unit):
    outcome = run(cli, "actual,forecast\n" + f"{usual}\n" * 2500 + f"{other}\n")
    assert f"the other values are in {unit}" in outcome.err and len(outcome.records) == 2500


@pytest.mark.parametrize("spelled", ["2024-13-01", "2024/13/01", "2024 13", "01/02/2024", "5 May"])
def test_a_date_that_would_need_a_guess_is_not_read(spelled):
    assert math.isnan(parse_time(spelled)[0])


def test_an_apostrophe_before_a_number(cli):
    assert values(run(cli, "y,y_pred\n'-7.5,'+2\n")) == [(-7.5, 2)]


@pytest.mark.parametrize("nan", ["NaN", "nan"])
def test_nan_is_a_missing_outcome_in_a_table(cli, nan):
    assert values(run(cli, f"ts,y,y_pred\n1,3,2\n2,{nan},2\n")) == [(3, 2), (None, 2)]
    pd.read_csv("in.txt").to_parquet("in.parquet")
    assert values(cli("run", "in.parquet")) == [(3, 2), (None, 2)]


@pytest.mark.parametrize("nan", [math.nan, np.float32("nan"), pd.NA], ids=repr)
def test_nan_is_a_missing_outcome_from_python(nan):
    fleet = Fleet().feed([{"ts": 1, "y": nan, "y_pred": 2.0}]).feed([{"ts": 1, "y": 3.0}])
    assert [record["y"] for record in fleet.intervals] == [None, 3] and not fleet.errors


@pytest.mark.parametrize("nan", ["NaN", '"NaN"'])
def test_nan_is_rejected_in_json(cli, nan):
    outcome = run(cli, f'{{"y": 3, "y_pred": 2}}\n{{"ts": 2, "y": {nan}, "y_pred": 2}}\n')
    assert values(outcome) == [(3, 2)] and "must be finite" in outcome.err
