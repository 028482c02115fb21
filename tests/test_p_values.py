"""How surprising each outcome was."""

import csv
from pathlib import Path

import bytewax.operators as op
import numpy as np
import pandas as pd
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource as Source
from bytewax.testing import run_main

import ocp_stream.operators as ocp
from ocp_stream import AdaptiveUP, Bands, Calibrator, PretrainedUP
from ocp_stream.connectors import FileSink
from tests.helpers import Fleet, jsonl, noisy, residuals
from tests.test_engine import mixed_stream
from tests.test_operators import keyed

RNG, STEPS = np.random.default_rng(0), 12_000
OUTCOMES = {
    "normal": RNG.normal(size=STEPS),
    "heavy": RNG.standard_t(2, STEPS),
    "skewed": RNG.lognormal(size=STEPS),
    "changing": RNG.normal(size=STEPS) * np.exp(np.sin(np.arange(STEPS) / 100)),
    "often zero": RNG.exponential(size=STEPS) * (RNG.random(STEPS) < 0.6),
}


def p_values(records):
    return [record["p_value"] for record in records]


def without_them(records):
    return [{name: own[name] for name in own if name != "p_value"} for own in records]


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_each_share_of_them_is_near_its_figure(kind, name):
    records = [{"y": y, "y_pred": 0.5} for y in OUTCOMES[name].tolist()]
    found = np.array(p_values(Fleet(kind(), p_values=True).feed(records).intervals))
    assert ((found > 0) & (found <= 1)).all()
    for share in (0.2, 0.05, 0.01):
        assert np.mean(found[100:] < share) == pytest.approx(share, rel=0.25)


def test_they_agree_with_each_level_and_change_nothing_else():
    records, options = mixed_stream(1, 1500), {"quantiles": [0.1, 0.9], "max_pending": 6}
    bands = Bands(alphas=[0.05, 0.3])
    found = Fleet(bands, p_values=True, **options).feed(records).intervals
    assert without_them(found) == Fleet(bands, **options).feed(records).intervals
    for own in found:
        assert own["covered"] is (own["p_value"] and own["p_value"] >= own["alpha"])


def test_they_fall_with_the_distance_on_either_side_even_beyond_a_single_bound():
    bands = Bands(sides="upper", p_values=True)
    for y in OUTCOMES["normal"][:500]:
        bands.learn_one(0.0, y)
    for sign in (1, -1):
        found = [bands.p_value(0.0, sign * y) for y in (0.5, 1, 2, 3, 5, 50)]
        assert (np.diff(found) < 0).all() and 0.02 < found[2] < 0.1


def test_a_late_outcome_is_measured_by_what_was_issued():
    calm, bands = OUTCOMES["normal"][:200].tolist(), Bands(p_values=True)
    records = [{"y": y, "y_pred": 0.0} for y in calm] + [{"id": "late", "y_pred": 0.0}]
    records += [{"y": 50 * y, "y_pred": 0.0} for y in calm] + [{"id": "late", "y": 4.0}]
    *_, last = Fleet(id_col="id", p_values=True).feed(records).intervals
    for y in calm:
        bands.learn_one(0.0, y)
    at_once = bands.p_value(0.0, 4.0)
    bands.predict_one(0.0, id="late")
    for y in calm:
        bands.learn_one(0.0, 50 * y)
    assert last["p_value"] == at_once == bands.p_value(0.0, 4.0, id="late") < 0.01
    assert bands.p_value(0.0, 4.0) > 0.5


@pytest.mark.parametrize("given", [{"lower": -9.0, "upper": 9.0}, {"x": {"sky": "wet"}}])
def test_what_a_forecast_came_with_need_not_be_repeated(given):
    bands = Bands(p_values=True, features=list(given.get("x", ())))
    for y in OUTCOMES["normal"][:50]:
        bands.learn_one(0.0, y, **given)
    given = given | ({"upper": 90.0} if "upper" in given else {})
    bands.predict_one(0.0, **given)
    assert bands.p_value(0.0, 3.0) == bands.p_value(0.0, 3.0, **given)


def test_each_horizon_of_a_backtest_has_its_own():
    errors = iter(OUTCOMES["normal"].tolist())
    records = [
        {"cutoff": cutoff, "ts": cutoff + h, "y": 50 + h * next(errors), "y_pred": 50.0}
        for cutoff in range(0, 6000, 3)
        for h in (1, 2, 3)
    ]
    found = np.reshape(p_values(Fleet(p_values=True).feed(records).intervals), (-1, 3))
    assert (found < 0.2).mean(axis=0) == pytest.approx([0.2] * 3, rel=0.25)


def test_every_output_has_them(cli):
    records = [{"key": "k0", "ts": "2024-02-01T00:00:00", "y_pred": 1500.0}, *noisy(60)]
    run = "run", jsonl("in.jsonl", records), "--p-values", "--sort", "never"
    expected = p_values(cli(*run).records)
    assert expected[0] is None and None not in expected[1:]
    for name in ("out.csv", "out.parquet"):
        assert cli(*run, "--intervals", name).status == 0
    rows = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert [float(own) if own else None for own in p_values(rows)] == expected
    assert pd.read_parquet("out.parquet")["p_value"].tolist()[1:] == expected[1:]
    flow = Dataflow("flow")
    out = ocp.calibrate("ocp", op.input("in", flow, Source(keyed(records))), p_values=True)
    op.output("out", out.intervals, FileSink("flow.csv"))
    run_main(flow)
    assert Path("flow.csv").read_text() == Path("out.csv").read_text()
    assert cli("report", "out.csv").status == 0


def test_a_calibrator_gives_them_for_the_forecasts_that_it_settles(cli):
    frame = pd.DataFrame(noisy(63))
    calibrator = Calibrator(p_values=True).fit(frame[:60])
    assert "p_value" not in calibrator.predict(frame[60:])
    found = [
        *calibrator.backtest()["p_value"],
        *calibrator.update(frame[60:].drop(columns="y_pred"))["p_value"],
    ]
    assert found == p_values(cli("run", jsonl("in.jsonl", noisy(63)), "--p-values").records)


def test_stored_series_can_gain_and_lose_them(cli):
    records = residuals(OUTCOMES["normal"][:300])
    records[99:100] = [{"ts": 99, "y_pred": 0.0}, {"ts": 99, "y": 0.3}]
    expected, found = cli("run", jsonl("all.jsonl", records)).records, []
    for start, end, flags in ((0, 100, []), (100, 200, ["--p-values"]), (200, 301, [])):
        found += cli(
            "run", jsonl(f"{start}.jsonl", records[start:end]), "--state", "s", *flags
        ).records
    assert without_them(found) == expected and found[100]["p_value"] > 0.5
    assert ["p_value" in own for own in found] == [100 <= n < 200 for n in range(301)]


def test_a_csv_file_keeps_its_columns(cli):
    stored = "--state", "state", "--intervals", "out.csv"
    assert cli("run", jsonl("one.jsonl", noisy(9)), *stored).status == 0
    done = cli("run", jsonl("two.jsonl", noisy(18)), *stored, "--p-values")
    assert "a run without p-values" in done.refusal()


def test_arguments_take_effect_or_raise():
    with pytest.raises(ValueError, match="p_values=True"):
        Bands().p_value(0.0, 1.0)
    with pytest.raises(ValueError, match="True or False"):
        Calibrator(p_values="yes")
    with pytest.raises(ValueError, match="p-values"):
        Bands(model_bounds="watch", p_values=True)
