"""Columns are chosen by their names, their values and their rivals, or the run is refused."""

import json
import random
import warnings
from datetime import date, timedelta

import pandas as pd
import pytest

from ocp_stream import Calibrator
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.sample import Sample
from ocp_stream.connectors import Layout
from ocp_stream.evaluation import evaluate
from tests.helpers import jsonl

DAYS = [str(date(2023, 5, 15) + timedelta(days=day)) for day in range(40)]
_rng = random.Random(3)
OUTCOMES = [round(_rng.gauss(640, 25), 1) for _ in DAYS]
FORECASTS = [round(_rng.gauss(640, 5), 1) for _ in DAYS]
ERRORS = [round(y - y_pred, 1) for y, y_pred in zip(OUTCOMES, FORECASTS, strict=True)]
PAIRS = list(zip(OUTCOMES, FORECASTS, strict=True))
LOADED = [f"2023-09-01T04:00:{59 - second:02}" for second in range(len(DAYS))]
# Its first interval is the bounds that were read, or the bare forecast.
PLAIN_START = ["--method", "adaptive-up"]
KINDS = ["csv", "jsonl"]


def table(columns, kind="csv", name="in"):
    frame, path = pd.DataFrame(columns), f"{name}.{kind}"
    if kind == "jsonl":
        rows = json.loads(frame.to_json(orient="records"))
        return jsonl(path, [{k: v for k, v in row.items() if v is not None} for row in rows])
    frame.to_csv(path, index=False)
    return path


def judged(outcome):
    return [(r["y"], r["y_pred"]) for r in outcome.records if r["y"] is not None]


def backtest(horizons=2, **models):
    """Each day's forecasts of the next few, each model off by its own amount."""
    rows = [(day, ahead) for day in range(len(DAYS) - horizons) for ahead in range(1, horizons + 1)]
    return {
        "unique_id": "mill",
        "ds": [DAYS[day + ahead] for day, ahead in rows],
        "cutoff": [DAYS[day] for day, _ in rows],
        "y": [OUTCOMES[day + ahead] for day, ahead in rows],
        **{name: [FORECASTS[day] + shift for day, _ in rows] for name, shift in models.items()},
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"observed": OUTCOMES, "fitted": FORECASTS}, []),
        ({"actual": OUTCOMES, "forecast": FORECASTS, "forecast_horizon": 1, "target": "rye"}, []),
        ({"Actual load": OUTCOMES, "Load forecast": FORECASTS, "Forecast error": ERRORS}, []),
        ({"Actual load": OUTCOMES, "Day-ahead forecast": FORECASTS, "Forecast model": "ets"}, []),
        ({"actual_steps": OUTCOMES, "predicted_steps": FORECASTS}, []),
        ({"y": OUTCOMES, "y_pred": FORECASTS, "observed": 1, "value": ERRORS, "x": 3}, []),
        ({"y": OUTCOMES, "yhat": FORECASTS, "ingested_at": LOADED, "origin": "LIS"}, []),
        ({"y": OUTCOMES, "y_pred": FORECASTS, "sensor": ERRORS, "run_time": ERRORS}, []),
        ({"Visits": OUTCOMES, ".fitted": FORECASTS, ".resid": ERRORS}, ["--y-col", "Visits"]),
        ({"actual": OUTCOMES, "actual_last_year": 600, "forecast": FORECASTS}, []),
        ({"actual": OUTCOMES, "forecast": FORECASTS, "forecast_gap": ERRORS}, []),
        ({"actual": OUTCOMES, "forecast": FORECASTS, "forecast_confidence": 0.8}, []),
        ({"y": OUTCOMES, "y_pred": FORECASTS, "base_date": "2020-01-01"}, []),
        ({"y": OUTCOMES, "y_pred": FORECASTS, "lead_time_days": [3, 9] * 20}, []),
        ({"y": 48.1, "actual": OUTCOMES, "forecast": FORECASTS}, ["--y-col", "actual"]),
    ],
)
def test_decoys_are_passed_over(cli, kind, columns, flags):
    outcome = cli("run", table({"date": DAYS, **columns}, kind), *flags)
    assert judged(outcome) == PAIRS and [r["ts"] for r in outcome.records] == DAYS
    assert {record.get("horizon") for record in outcome.records} in ({None}, {1})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("columns", "flag", "column"),
    [
        ({"forecast_step": 1, "actual": OUTCOMES, "guess": FORECASTS}, "--pred-col", "guess"),
        ({"forecast": 1, "actual": OUTCOMES, "guess": FORECASTS}, "--pred-col", "guess"),
        ({"forecast": OUTCOMES, "actual": OUTCOMES, "guess": FORECASTS}, "--pred-col", "guess"),
        ({"y": range(40), "flow": OUTCOMES, "forecast": FORECASTS}, "--y-col", "flow"),
        ({"x": 2, "y": 9, "observed": OUTCOMES, "yhat": FORECASTS}, "--y-col", "observed"),
        ({"y": 655.5, "actual": OUTCOMES, "forecast": FORECASTS}, "--y-col", "actual"),
        ({"x": 2, "y": 380, "flow": OUTCOMES, "forecast": FORECASTS}, "--y-col", "flow"),
        ({"value": 600, "Actual flow": OUTCOMES, "pred": FORECASTS}, "--y-col", "Actual flow"),
        ({"flow": OUTCOMES, "forecast": FORECASTS}, "--y-col", "flow"),
        ({"y": 9, "flow": OUTCOMES, "y_pred": FORECASTS}, "--y-col", "flow"),
        ({"actual": OUTCOMES, "is_forecast": 0, "guess": FORECASTS}, "--pred-col", "guess"),
        ({"outcome": "won", "flow": OUTCOMES, "forecast": FORECASTS}, "--y-col", "flow"),
        ({"ts": LOADED, "y": OUTCOMES, "y_pred": FORECASTS}, "--time-col", "date"),
        ({"ts": LOADED[::-1], "y": OUTCOMES, "y_pred": FORECASTS}, "--time-col", "date"),
        ({"ts": LOADED[0], "y": OUTCOMES, "y_pred": FORECASTS}, "--time-col", "date"),
    ],
)
def test_two_readings_name_the_flag_that_settles_them(cli, kind, columns, flag, column):
    path = table({"date": DAYS, **columns}, kind)
    assert flag in cli("run", path).refusal()
    assert judged(cli("run", path, flag, column)) == PAIRS


@pytest.mark.parametrize("kind", KINDS)
def test_our_own_names_are_refused_where_they_do_not_fit_and_another_column_does(cli, kind):
    path = table({"y": OUTCOMES, "y_pred": ERRORS, "guess": FORECASTS}, kind)
    assert "'y_pred', 'guess'" in cli("run", path).refusal()
    assert judged(cli("run", path, "--pred-col", "guess")) == PAIRS


def test_names_and_a_few_rows_are_enough_to_choose():
    columns = backtest(AutoETS=0, Naive=9) | {"unique_id": ["mill"] * 76}
    sample = Sample("rows", list(columns), list(zip(*columns.values(), strict=True)), Layout())
    found = Chooser(Layout()).choose(sample).found
    assert {field: [column.name for column in own] for field, own in found.items()} == {
        "key": ["unique_id"],
        "ts": ["ds"],
        "cutoff": ["cutoff"],
        "y": ["y"],
        "y_pred": ["AutoETS", "Naive"],
    }


def test_a_frame_is_weighed_like_a_file():
    frame = pd.DataFrame({"date": DAYS, "y": 9, "actual": OUTCOMES, "forecast": FORECASTS})
    with pytest.raises(ValueError, match="could be any of 'y', 'actual'"):
        evaluate(frame)


def test_values_that_are_far_apart_are_pointed_out(cli):
    assert "far apart" in cli("run", table({"y": OUTCOMES, "y_pred": 1})).err
    returns = {"Actual return": ERRORS, "Predicted return": 0.01, "volume": 20}
    assert "far apart" not in cli("run", table(returns)).err
    assert len(cli("run", table(returns)).records) == len(DAYS)


def test_text_is_not_the_time(cli):
    columns = {"time_of_use": "peak", "period": "day", "y": OUTCOMES, "y_pred": FORECASTS}
    assert {record["ts"] for record in cli("run", table(columns)).records} == {None}


@pytest.mark.parametrize("kind", KINDS)
def test_a_residual_flag_is_used_whatever_else_is_there(cli, kind):
    path = table({"y": OUTCOMES, "guess": FORECASTS, "forecast": 600, "miss": ERRORS}, kind)
    flags = ["run", path, "--residual-col", "miss"]
    assert judged(cli(*flags)) == [(error, 0) for error in ERRORS]
    for more in (["--y-col", "y"], ["--pred-col", "guess"]):
        assert judged(cli(*flags, *more)) == [pytest.approx(pair) for pair in PAIRS]
    assert "no effect" in cli(*flags, "--y-col", "y", "--pred-col", "guess").refusal()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "values", "flag"), [("actual", OUTCOMES, "--y-col"), ("yhat", FORECASTS, "--pred-col")]
)
def test_an_error_beside_one_of_the_two_is_the_residual(cli, kind, name, values, flag):
    path = table({"date": DAYS, name: values, "forecast_error": ERRORS}, kind)
    outcome = cli("run", path)
    assert judged(outcome) == [(error, 0) for error in ERRORS] and flag in outcome.err
    both = cli("run", path, flag, name, "--residual-col", "forecast_error")
    assert judged(both) == [pytest.approx(pair) for pair in PAIRS]


def test_a_flagged_outcome_is_not_overruled_by_a_guess_in_another_file(cli):
    forecasts = table({"ds": DAYS, "yhat": FORECASTS, "target": 650}, name="forecasts")
    outcomes = table({"ds": DAYS, "flow": OUTCOMES}, name="outcomes")
    assert judged(cli("run", forecasts, outcomes, "--y-col", "flow")) == PAIRS


@pytest.mark.parametrize("models", [["TimeGPT", "TimeMixer"], ["Ridge_0.1", "Ridge_0.9"]])
def test_models_whose_names_look_like_something_else(cli, models):
    columns = backtest(**dict(zip(models, (0, 9), strict=True))) | {"__index_level_0__": range(76)}
    assert {r["key"] for r in cli("run", table(columns)).records} == {f"mill/{m}" for m in models}


def test_a_model_that_forecasts_only_zeros_is_kept(cli):
    columns = backtest(Mine=0) | {"y": [0, 0, 0, 3] * 19, "Mine": 0.7, "Zero": 0}
    assert {r["key"] for r in cli("run", table(columns)).records} == {"mill/Mine", "mill/Zero"}


@pytest.mark.parametrize("kind", KINDS)
def test_one_column_of_values_with_several_models(cli, kind):
    columns = {
        ".key": ["actual"] * 40 + ["prediction"] * 80,
        ".model_desc": ["ACTUAL"] * 40 + ["ETS"] * 40 + ["GLM"] * 40,
        "date": DAYS * 3,
        ".value": OUTCOMES + FORECASTS * 2,
    }
    outcome = cli("run", table(columns, kind))
    assert sorted(judged(outcome)) == sorted(PAIRS * 2) and outcome.summary("series") == "2"


def test_a_hubs_file_without_quantiles_is_refused(cli):
    columns = {"target_end_date": DAYS, "output_type": "sample", "output_type_id": range(1, 41)}
    assert "no quantiles" in cli("run", table(columns | {"value": FORECASTS})).refusal()


def test_an_unused_count_of_hours_ahead_is_pointed_out(cli):
    columns = {"date": DAYS, "y": OUTCOMES, "y_pred": FORECASTS, "hours_ahead": 48}
    assert "--horizon-col" in cli("run", table(columns)).err


def test_cells_that_have_lost_their_unit_are_not_misread(cli):
    columns = {"y": ["12 kW"] * 9 + ["12000"], "y_pred": ["11 kW"] * 10}
    assert cli("run", table(columns)).summary("rejected") == "1"
    columns = {"y": ["12%"] * 9 + ["14"], "y_pred": ["11%"] * 10}
    assert "different units" in cli("run", table(columns)).refusal()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--y-col", "y", "--pred-col", "y"], "cannot be both"),
        (["--y-col", "1", "--pred-col", "y"], "cannot be both"),
        (["--y-col", "y", "--y-col", "other"], "could be any of"),
        (["--lower-col", "other"], "--upper-col"),
        (["--horizon-col", "ahead"], "no column 'ahead'"),
        (["--sheet", "data"], "no input is a workbook"),
    ],
)
def test_a_flag_takes_effect_or_is_refused(cli, flags, cause):
    path = table({"y": OUTCOMES, "y_pred": FORECASTS, "other": FORECASTS})
    assert cause in cli("run", path, *flags).refusal()


@pytest.mark.parametrize("kind", KINDS)
def test_a_flag_applies_to_the_files_that_have_the_column(cli, kind):
    bounds = {"yhat_lower": 500, "yhat_upper": 700}
    forecasts = table({"ds": DAYS, "yhat": FORECASTS, **bounds}, name="forecasts")
    outcomes = table({"day": DAYS, "a": "-", "b": "no", "flow": OUTCOMES}, kind, "outcomes")
    assert judged(cli("run", forecasts, outcomes, "--y-col", "flow")) == PAIRS
    assert (
        "no input has"
        in cli("run", forecasts, outcomes, "--y-col", "flow", "--key-col", "k").refusal()
    )


def test_a_column_number_must_mean_the_same_in_each_file(cli):
    forecasts = table({"ds": DAYS, "yhat": FORECASTS, "trend": 640}, name="forecasts")
    outcomes = table({"date": DAYS, "open": "yes", "flow": OUTCOMES}, name="outcomes")
    assert "'trend' in forecasts.csv" in cli("run", forecasts, outcomes, "--y-col", 3).refusal()
    assert judged(cli("run", forecasts, outcomes, "--y-col", "flow", "--time-col", 1)) == PAIRS


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("extra", [["forecast_origin", "h"], ["issue_date"], ["step"], ["lead"]])
def test_horizons_under_other_names_are_kept_apart(cli, kind, extra):
    columns = backtest(y_pred=0)
    expected = [(r["ts"], r["horizon"], r["y_pred"]) for r in cli("run", table(columns)).records]
    cutoffs, ahead = columns.pop("cutoff"), [1, 2] * (len(DAYS) - 2)
    columns |= {name: cutoffs if "_" in name else ahead for name in extra}
    records = cli("run", table(columns, kind)).records
    assert sorted((r["ts"], r["horizon"], r["y_pred"]) for r in records) == sorted(expected)


@pytest.mark.parametrize(("name", "flag"), [("made", "--cutoff-col"), ("k", "--horizon-col")])
def test_horizons_under_unknown_names_are_never_offered_as_keys(cli, name, flag):
    columns = backtest(y_pred=0)
    cutoffs = columns.pop("cutoff")
    columns[name] = cutoffs if name == "made" else [1, 2] * (len(DAYS) - 2)
    refusal = cli("run", table(columns)).refusal()
    assert flag in refusal and "--key-col" not in refusal
    assert {r["horizon"] for r in cli("run", "in.csv", flag, name).records} == {1, 2}


def test_an_hour_called_h_is_no_horizon(cli):
    columns = {"date": sorted(DAYS[:10] * 4), "h": [1, 2, 3, 4] * 10, "y": OUTCOMES, "yhat": 640}
    assert "--time-col" in cli("run", table(columns)).refusal()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_cutoff", [True, False])
def test_models_named_columns(cli, kind, has_cutoff):
    columns = backtest(1, AutoETS=0, Naive=9) | {"level_0": range(39), "fold": 1, "price": 2.5}
    if not has_cutoff:
        del columns["cutoff"]
    assert {r["key"] for r in cli("run", table(columns, kind)).records} == {
        "mill/AutoETS",
        "mill/Naive",
    }
    del columns["Naive"]
    assert {r["key"] for r in cli("run", table(columns, kind)).records} == {"mill"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spelling", ["TFT-ql{:g}", "TFT-q-{:g}", "TFT_{:g}", "TFT {:.1%}"])
def test_quantile_columns_are_the_bounds_of_their_model(cli, kind, spelling):
    shifts = {0.025: -40, 0.1: -20, 0.9: 20, 0.975: 40}
    path = table(backtest(TFT=0, **{spelling.format(q): by for q, by in shifts.items()}), kind)
    for alpha, reach in ((0.05, 40), (0.2, 20)):
        records = cli("run", path, "--alpha", alpha, *PLAIN_START).records
        assert {record["key"] for record in records} == {"mill"}
        assert records[0]["upper"] - records[0]["y_pred"] == pytest.approx(reach)


def test_the_median_stands_in_for_a_forecast(cli):
    columns = {"item_id": "a", "timestamp": DAYS, "0.1": 600, "0.5": FORECASTS, "0.9": 700}
    first = cli("run", table(columns), *PLAIN_START).records[0]
    assert (first["y_pred"], first["lower"], first["upper"]) == (FORECASTS[0], 600, 700)


def test_levels_are_bounds_only_when_asked_for(cli):
    path = table(backtest(**{"ETS": 0, "ETS-lo-95": -30, "ETS-hi-95": 30}))
    outcome = cli("run", path, *PLAIN_START)
    assert outcome.records[0]["upper"] == FORECASTS[0] and "--lower-col" in outcome.err
    assert cli("run", path, "--model-bounds", "watch").records[0]["upper"] == FORECASTS[0] + 30


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_for_each_horizon(cli, kind):
    second = [None, *FORECASTS[:-1]]
    columns = {"ds": DAYS, "y": OUTCOMES, "yhat1": FORECASTS, "yhat2": second, "trend": 640}
    outcome = cli("run", table(columns, kind))
    for horizon, forecasts in ((1, FORECASTS), (2, FORECASTS[:-1])):
        assert [r["y_pred"] for r in outcome.records if r["horizon"] == horizon] == forecasts
    assert outcome.summary("rejected") == "0" and "duplicates" not in outcome.err
    assert "horizons" in cli("run", table(backtest(pred_h1=0, pred_h2=1), kind)).refusal()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flags", [[], ["--y-col", "amount", "--pred-col", "amount"]])
def test_outcomes_and_forecasts_in_one_column(cli, kind, flags):
    labels = ["History"] * len(DAYS) + ["Forecast"] * len(DAYS)
    path = table({".key": labels, "when": DAYS * 2, "amount": OUTCOMES + FORECASTS}, kind)
    outcome = cli("run", path, *flags)
    assert judged(outcome) == PAIRS and outcome.summary("series") == "1"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", ["by forecast", "by quantile"])
def test_the_forecast_hubs_format(cli, kind, order):
    shifts = {0.025: -50, 0.25: -9, 0.5: 0, 0.75: 9, 0.975: 60}
    rows = [
        {
            "reference_date": DAYS[day - 1],
            "horizon": 1,
            "target": "admissions",
            "target_end_date": DAYS[day],
            "location": place,
            "output_type": "quantile",
            "output_type_id": level,
            "value": FORECASTS[day] + shift,
        }
        for day in range(1, 9)
        for place in ("east", "west")
        for level, shift in shifts.items()
    ]
    rows.sort(key=lambda row: row["output_type_id"] * (order == "by quantile"))
    rows.append(rows[0] | {"output_type": "mean", "output_type_id": None, "value": 1})
    truth = table({"date": DAYS, "location": "east", "value": OUTCOMES}, name="truth")
    outcome = cli("run", table(rows, kind), truth, *PLAIN_START)
    first = outcome.records[0]
    assert (first["key"], first["lower"], first["upper"]) == (
        "east",
        FORECASTS[1] - 50,
        FORECASTS[1] + 60,
    )
    assert judged(outcome) == PAIRS[1:9] and outcome.summary("rejected") == "0"
    assert (
        cli("run", f"in.{kind}", "--alpha", 0.5, *PLAIN_START).records[0]["upper"]
        == FORECASTS[1] + 9
    )


@pytest.mark.parametrize("data", [["Date", "Observed", "Predicted"], ["Day", "Flow", "Model"]])
def test_an_example_sheet_does_not_outrank_the_data(cli, data):
    with pd.ExcelWriter("in.xlsx") as book:
        example = pd.DataFrame({"key": ["a"], "ts": ["2020-01-01"], "y": [2], "y_pred": [2]})
        example.to_excel(book, sheet_name="Template", index=False)
        rows = pd.DataFrame(zip(DAYS, OUTCOMES, FORECASTS, strict=True), columns=data)
        rows.to_excel(book, sheet_name="May", index=False)
    assert "--sheet" in cli("run", "in.xlsx").refusal()
    flags = ["--y-col", data[1], "--pred-col", data[2]]
    assert judged(cli("run", "in.xlsx", "--sheet", "May", *flags)) == PAIRS


def test_another_model_is_not_mixed_into_a_series(cli):
    path = table(backtest(Mine=0, Yours=9))
    assert cli("run", path, "--pred-col", "Mine", "--state", "state").records
    later = table({"unique_id": "mill", "ds": ["2023-08-01"], "y": 650, "Yours": 649}, name="later")
    flags = ["run", later, "--pred-col", "Yours", "--state", "state"]
    assert "'Mine', not 'Yours'" in cli(*flags).refusal()
    assert cli(*flags, "--accept-model-change").records


def test_a_plain_name_goes_on_with_the_stored_model(cli):
    assert cli("run", table(backtest(Mine=0)), "--state", "state").records
    for day, name in enumerate(["y_pred", "Mine"], 1):
        later = table({"unique_id": "mill", "ds": [f"2023-08-0{day}"], name: 649}, name=name)
        outcome = cli("run", later, "--state", "state")
        assert outcome.records[0]["key"] == "mill" and "--accept" not in outcome.err


@pytest.mark.parametrize("flags", [[], ["--pred-col", "Yours"]])
def test_one_of_several_models_keeps_its_series(cli, flags):
    assert cli("run", table(backtest(Mine=0, Yours=9)), "--state", "state").records
    target = {"unique_id": "mill", "ds": ["2023-06-24"]}
    forecasts = table(target | {"Yours": 649}, name="forecasts")
    (issued,) = cli("run", forecasts, "--state", "state", *flags).records
    assert issued["key"] == "mill/Yours" and issued["upper"] - issued["lower"] > 50
    (settled,) = cli("run", table(target | {"y": 650}, name="outcomes"), "--state", "state").records
    assert (settled["key"], settled["covered"]) == ("mill/Yours", True)


def test_an_outcome_file_settles_every_model(cli):
    columns = {"unique_id": "a", "ds": DAYS}
    forecasts = table(columns | {"Naive": FORECASTS, "AutoETS": FORECASTS}, name="forecasts")
    outcome = cli("run", table(columns | {"y": OUTCOMES}), forecasts)
    assert sorted(judged(outcome)) == sorted(PAIRS * 2)


SPELLINGS = ["Caf\u00e9 2", " Caf\u00e9 2\0", "Cafe\u0301\u00a02", "Caf\u00e9  \uff12\u200b"]


@pytest.mark.parametrize("kind", KINDS)
def test_keys_that_look_alike_are_one_series(cli, kind):
    path = table({"key": SPELLINGS * 10, "ts": DAYS, "y": OUTCOMES, "y_pred": FORECASTS}, kind)
    assert {record["key"] for record in cli("run", path).records} == {"Caf\u00e9 2"}


@pytest.mark.parametrize(
    ("keys", "warns"), [(["Mill-1", "mill 1"], True), (["1-11", "11-1"], False)]
)
def test_keys_that_differ_in_case_or_punctuation_stay_apart(cli, keys, warns):
    outcome = cli("run", table({"key": keys * 20, "y": OUTCOMES, "y_pred": FORECASTS}))
    assert outcome.summary("series") == "2" and ("differ only in case" in outcome.err) == warns


@pytest.mark.parametrize("known", [{"y": OUTCOMES}, {}], ids=["history", "forecasts"])
def test_a_column_that_may_be_another_model_is_not_left_out_quietly(known):
    frame = pd.DataFrame({"unique_id": "mill", "ds": DAYS, **known, "LGBM": FORECASTS})
    frame["price"] = [error / 100 for error in ERRORS]
    read = Calibrator.fit if known else Calibrator.predict
    with warnings.catch_warnings(action="error"):
        read(Calibrator(), frame)
        read(Calibrator(pred_col=["LGBM", "Ridge"]), frame.assign(Ridge=frame["LGBM"] + 3))
    with pytest.warns(UserWarning, match="not reading .*'Ridge' as a model's .* every model with"):
        read(Calibrator(), frame.assign(Ridge=frame["LGBM"] + 3))


def test_a_daily_log_may_repeat_its_outcomes_and_forecast_a_time_again(cli):
    rows = []
    for today in range(2, 20):
        rows += [{"ts": DAYS[day], "y": OUTCOMES[day]} for day in range(today - 2, today + 1)]
        rows += [{"ts": DAYS[today + h], "y_pred": FORECASTS[today] + h} for h in range(1, 8)]
    log = pd.DataFrame(rows).assign(key="mill", unit="MW")
    outcome = cli("run", table(log))
    assert "repeat a series" not in outcome.err and outcome.summary("rejected") == "0"
    # No single column tells these series apart.
    parts = [{"ts": DAYS[0], "y_pred": 5, "a": a, "b": b} for a in "klmnop" for b in "klmnop"]
    assert "many records repeat a series" in cli("run", table(parts), "--state", "state").err
