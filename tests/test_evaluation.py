import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

from ocp_stream import KT, UPOCP, PControl
from ocp_stream._names import METHOD_NAMES
from ocp_stream.evaluation import _paper, evaluate
from ocp_stream.evaluation._figures import figures_by
from tests.helpers import Fleet, coverage, jsonl, mean_width, noisy, read_jsonl
from tests.test_late import backtest, live_walk
from tests.test_report_horizons import report_data, windows_of_sales

RECORDS = noisy(1200, keys=2)


def test_figures_match_a_plain_count():
    errors = np.random.default_rng(0).normal(size=500)
    scores, radii = np.abs(errors)[50:], UPOCP(0.1).update_many(np.abs(errors))[50:]
    (row,) = evaluate(errors + 3, np.full(500, 3), methods=[UPOCP()], alpha=0.1).rows
    runs = "".join("x" if miss else " " for miss in scores > radii).split()
    assert row["coverage"] == np.mean(scores <= radii) and row["longest_miss_run"] == max(
        map(len, runs)
    )
    assert row["mean_size"] == pytest.approx(2 * radii.mean())
    assert row["q90_size"] == pytest.approx(2 * np.sort(radii)[404])
    assert row["interval_score"] == pytest.approx(
        np.mean(2 * radii + 20 * np.maximum(scores - radii, 0))
    )


def test_figures_by_group_leave_unbounded_intervals_out_of_the_widths():
    groups, widths = np.array([2, 0, 2, 2, 2, 3, 2]), np.array([9, 5, np.inf, 1, 2, np.nan, 4])
    found = figures_by(groups, 4, widths != 1, widths)
    expected = [[1, 0, 5, 1], [1, np.nan, 0.8, 1], [5, np.nan, 4, np.nan], [5, np.nan, 3, np.nan]]
    np.testing.assert_equal(np.array(found), [*expected, [0, 0, 1, 1]])


def test_arrays_frames_and_files_agree(cli):
    columns = [[record[name] for record in RECORDS] for name in ("y", "y_pred", "key")]
    methods = ["up", PControl(lr=0.5)]
    result = evaluate(*columns, methods=methods)
    for frame in (pd.DataFrame(RECORDS), pl.DataFrame(RECORDS)):
        assert evaluate(frame, methods=methods).series_rows == result.series_rows
    flags = ["--method", "up", "--method", "p:lr=0.5", "--out", "out.json"]
    assert cli("evaluate", jsonl("in.jsonl", RECORDS), *flags).out == f"{result}\n"
    assert json.loads(Path("out.json").read_text())[2:] == result.series_rows


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_a_frame_is_read_like_a_file(frame):
    expected = evaluate(frame(RECORDS), methods=["up"]).series_rows
    names = {"key": "unique_id", "ts": "ds", "y": "y", "y_pred": "yhat"}
    rows = [*RECORDS, {**RECORDS[0], "ts": "2030-01-01T00:00:00", "y": np.nan}]
    other = frame([{names[name]: value for name, value in row.items()} for row in rows[::-1]])
    found = evaluate(other, methods=["up"]).series_rows
    assert sorted(found, key=lambda row: row["key"]) == expected
    with pytest.raises(ValueError, match="differ in 'shop'"):
        evaluate(frame([{"shop": r["key"], "ts": r["ts"], "residual": 1.0} for r in RECORDS]))


def test_a_pandas_index_can_hold_the_key_and_the_time():
    frame = pd.DataFrame(RECORDS).assign(ts=lambda frame: pd.to_datetime(frame["ts"]))
    plain, indexed = (evaluate(f, methods=["up"]) for f in (frame, frame.set_index(["key", "ts"])))
    assert indexed.series_rows == plain.series_rows and len(plain.series_rows) == 2


@pytest.mark.parametrize("method", [UPOCP(), KT()], ids=["up", "kt"])
def test_late_outcomes_and_backtests_are_judged_as_in_a_run(cli, method):
    live = live_walk(400, [1, 2, 3], "s")
    settled = Fleet(method).feed(live).settled
    for path, last in ((jsonl("in.jsonl", live), 400), (backtest("cv.csv", live, 390), 390)):
        flags = ["--method", method._name, "--out", "out.json", "--overwrite"]
        assert "1 series at 3 horizons" in cli("evaluate", path, *flags).out
        _, *rows = json.loads(Path("out.json").read_text())
        assert [row["horizon"] for row in rows] == [1, 2, 3]
        for row in rows:
            own = [r for r in settled if r["horizon"] == row["horizon"]][50:last]
            assert row["coverage"] == coverage(own)
            assert row["mean_size"] == pytest.approx(mean_width(own))
    frame = pd.read_csv("cv.csv", float_precision="round_trip")
    assert evaluate(frame, methods=[method]).series_rows == rows


@pytest.mark.parametrize("windows", [2, 3, 8])
def test_a_short_backtest_is_scored_as_run_and_the_report_score_it(cli, windows):
    path = jsonl("cv.jsonl", windows_of_sales(12, windows, 5))
    assert cli("run", path, "--intervals", "i.jsonl").status == 0
    later = [r for r in read_jsonl("i.jsonl") if r["ts"] > 5]
    outcome = cli("evaluate", path, "--method", "pretrained-up", "--method", "up")
    assert f"{len(later)} points of 12 series at 5 horizons" in outcome.out
    result = evaluate(pd.DataFrame(read_jsonl(path)), methods=["pretrained-up", "up"])
    assert outcome.out == f"{result}\n" and outcome.out.splitlines()[3].startswith("yardstick")
    ours, _ = result.rows
    assert ours["coverage"] == coverage(later)
    assert ours["mean_size"] == pytest.approx(mean_width(later))
    *_, (_, count, ratio, _, theirs) = report_data(cli, "i.jsonl")["yardstick"]["rows"]
    expected = len(later), ours["to_yardstick"], result.yardstick["coverage"]
    assert (count, ratio, theirs) == pytest.approx(expected)


def test_windows_that_overlap_are_judged_on_the_same_points_as_the_yardstick():
    y = np.random.default_rng(0).normal(100, 1, (3, 12))
    rows = [
        {"key": key, "cutoff": cutoff, "ts": cutoff + h, "y": y[key, cutoff + h], "y_pred": 100}
        for key in range(3)
        for cutoff in range(8)
        for h in (1, 2, 3)
    ]
    result = evaluate(pd.DataFrame(rows), methods="pretrained-up")
    assert "54 points of 3 series at 3 horizons, after the first 1 to 3" in repr(result)
    one = evaluate(pd.DataFrame(rows[:24]), methods="pretrained-up")
    (ours,), theirs = one.rows, one.yardstick
    assert ours["to_yardstick"] == pytest.approx(ours["interval_score"] / theirs["interval_score"])


def test_the_relative_score_counts_each_series_once():
    rows = windows_of_sales(2, 6, 4)
    rows = [row for row in rows if row["key"] == "s0" or row["ts"] == row["cutoff"] + 1]
    result = evaluate(pd.DataFrame(rows), methods=["up", "kt"])
    totals = pd.DataFrame(result.series_rows).groupby(["method", "key"])["interval_score"].sum()
    expected = np.sqrt((totals["kt"] / totals["up"]).prod())
    assert result.rows[1]["relative_score"] == pytest.approx(expected)


def test_one_window_is_judged_whole_and_has_no_yardstick(cli):
    outcome = cli("evaluate", jsonl("cv.jsonl", windows_of_sales(3, 1, 4)), "--method", "up")
    assert "12 points of 3 series" in outcome.out and "yardstick" not in outcome.out
    assert "first guesses" in outcome.out


def test_a_short_backtest_is_plotted_over_all_its_series(monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    result = evaluate(pd.DataFrame(windows_of_sales(3, 4, 2)), methods="pretrained-up")
    result.plot("plots")
    covered, width = (axes.lines[0] for axes in saved[0].axes)
    assert covered.get_xdata().tolist() == [2, 3, 4]
    found = covered.get_ydata().mean(), width.get_ydata().mean()
    assert found == pytest.approx((result.rows[0]["coverage"], result.rows[0]["mean_size"]))


def test_a_method_that_is_unbounded_never_beats_the_yardstick():
    (row,) = evaluate(pd.DataFrame(windows_of_sales(5, 8, 3)), methods="trivial").rows
    assert row["to_yardstick"] == np.inf


def test_the_first_interval_of_residuals_leaves_the_means_finite():
    (row,) = evaluate([1.0, -2.0, 0.5, 3.0], methods="pretrained-up", skip=0).rows
    assert np.isfinite([row["mean_size"], row["interval_score"], row["q95_size"]]).all()


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("origins", [1, 8])
def test_forecasts_of_zero_before_any_outcome_leave_the_means_finite(origins, every):
    rows = [
        {"key": key, "cutoff": c * every, "ts": c * every + h, "y_pred": (c + h + key) % 2}
        | {"y": (c * every + h) % 3}
        for key in range(3)
        for c in range(origins)
        for h in (3, 4)
    ]
    result = evaluate(pd.DataFrame(rows), methods="pretrained-up", quantiles=[0.1, 0.9])
    (row,) = result.rows
    assert np.isfinite([row["mean_size"], row["interval_score"], row["pinball_loss"]]).all()


def test_outcomes_in_rows_of_their_own_count_among_many_paired_ones():
    paired = [{"ts": ts, "y": ts % 7, "y_pred": 3} for ts in range(100)]
    apart = [{"ts": ts, **half} for ts in range(100, 110) for half in ({"y_pred": 3}, {"y": 4})]
    assert "110 points" in repr(evaluate(pd.DataFrame(paired + apart), methods=["up"], skip=0))


def test_a_frame_may_mark_missing_values_in_any_of_its_ways():
    frame = pd.DataFrame(RECORDS).assign(ts=lambda frame: pd.to_datetime(frame["ts"]))
    gaps = pd.concat([frame, pd.DataFrame({"key": ["k0"], "ts": [pd.NaT]})])
    gaps = gaps.astype({"key": "category", "y": "Float64"})
    assert evaluate(gaps, methods=["up"]).rows == evaluate(frame, methods=["up"]).rows


def test_all_methods_with_plots(cli):
    outcome = cli(
        "evaluate",
        jsonl("in.jsonl", RECORDS),
        "--key",
        "k1",
        "--out",
        "out.csv",
        "--plots",
        "plots",
    )
    assert [line.split()[0] for line in outcome.out.splitlines()[1:16]] == list(METHOD_NAMES)
    with open("out.csv") as file:
        rows = list(csv.DictReader(file))
    assert {row["key"] for row in rows} == {"", "k1"} and rows[14]["mean_size"] == "inf"
    assert [path.read_bytes()[:4] for path in Path("plots").iterdir()] == [b"\x89PNG"] * 3
    assert "--overwrite" in cli("evaluate", "in.jsonl", "--out", "out.csv").refusal()


@pytest.mark.parametrize(
    ("records", "flags", "status", "cause"),
    [
        (RECORDS[:40], ["--skip", 50], 1, "no series has more than the 50"),
        (RECORDS, ["--key", "other"], 1, "no record of the series other"),
        (RECORDS, ["--method", "best"], 2, "no method 'best'"),
        (RECORDS, ["--alpha", "0.1", "--alpha", "0.2"], 2, "one --alpha"),
        ([{"ts": 3, "y": 1}], [], 1, "no record with both"),
    ],
)
def test_refusals(cli, records, flags, status, cause):
    assert cause in cli("evaluate", jsonl("in.jsonl", records), *flags).refusal(status)


def assert_like_the_paper(experiment, result, coverage_tolerance):
    for i in (0, 1, 3, 4):  # UP-OCP, KT, SF-OGD and P.
        assert result.rows[i]["coverage"] == pytest.approx(
            experiment.coverages[i], abs=coverage_tolerance
        )
        assert result.rows[i]["mean_size"] == pytest.approx(experiment.sizes[i], rel=0.03)


def test_the_papers_sinusoid():
    experiment, result = next(_paper.run_experiments(None, seeds=10))
    assert experiment.name == "sinusoid"
    assert_like_the_paper(experiment, result, 0.005)


def test_the_papers_stocks(reference):
    found = {
        each.name: (each, result) for each, result in _paper.run_experiments(reference / "data", 1)
    }
    for name in ("AMZN", "GOOGL"):
        assert_like_the_paper(*found[name], 0.004)


def test_the_paper_command_says_what_it_lacks(cli):
    outcome = cli("paper", "--seeds", 2)
    assert outcome.out.count("paper coverage") == 3 and "±" in outcome.out
    assert "AMZN is left out" in outcome.err
