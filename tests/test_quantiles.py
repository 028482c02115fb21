"""Quantiles: their rates, their order, and the same numbers by every way in."""

import csv
import json
import pickle
from pathlib import Path

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource as Source
from bytewax.testing import run_main

import ocp_stream.operators as ocp
from benchmarks.real_series import delayed
from ocp_stream import UPOCP, AdaptiveUP, Bands, PretrainedUP
from ocp_stream.connectors import FileSink, RecordSource
from ocp_stream.evaluation import evaluate
from ocp_stream.evaluation._series import Prompt
from ocp_stream.methods._method import METHODS
from ocp_stream.records._batch import NO_HORIZON
from tests.helpers import Fleet, by_key, command, jsonl, noisy, read_jsonl
from tests.test_engine import mixed_stream, outputs
from tests.test_operators import flow_of, keyed, values

DECILES = [0.1, 0.5, 0.9]
WIDE = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
STEPS = 6000
FLAG = ("--quantiles", "0.1,0.5,0.9")


def skewed(name):
    rng = np.random.default_rng(1)
    walk = np.cumsum(rng.exponential(1, STEPS + 25) - 1)
    level = rng.lognormal(3, 1, STEPS)
    y, y_pred = {
        "lognormal": (rng.lognormal(0, 1.5, STEPS), 3.0),
        "left": (100 - rng.gamma(0.5, 5, STEPS), 97.5),
        "biased": (110 + rng.gamma(2, 1, STEPS), 100.0),
        "residuals": (rng.exponential(5, STEPS), 0.0),
        "proportional": (level * rng.lognormal(0, 0.6, STEPS), level),
        "walk": (walk[25:], walk[:-25]),
    }[name]
    return Prompt(y, np.zeros(STEPS) + y_pred)


def quantiles_of(series, method, probabilities, lag=0):
    rows = delayed(series, lag).quantiles(method, probabilities)[NO_HORIZON]
    assert (np.diff(rows[:, 1:]) >= 0).all() and np.isfinite(rows).all()
    return rows[:, :1], rows[:, 1:]


@pytest.mark.parametrize("lag", [0, 24])
@pytest.mark.parametrize(
    "name", ["lognormal", "left", "biased", "residuals", "proportional", "walk"]
)
@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_each_is_reached_at_its_own_rate(kind, name, lag):
    y, quantiles = quantiles_of(skewed(name), kind(), WIDE, lag)
    assert (y <= quantiles).mean(axis=0) == pytest.approx(WIDE, abs=0.015)


@pytest.mark.parametrize("kind", METHODS.values(), ids=METHODS)
def test_every_method_has_them(kind):
    y, quantiles = quantiles_of(skewed("lognormal"), kind(), DECILES)
    assert (y <= quantiles).mean(axis=0) == pytest.approx(DECILES, abs=0.015)


def test_close_neighbours_neither_cross_nor_disturb_each_other():
    percentiles = [n / 100 for n in range(1, 100)]
    y, quantiles = quantiles_of(skewed("lognormal"), PretrainedUP(), percentiles, lag=3)
    assert (y <= quantiles).mean(axis=0) == pytest.approx(percentiles, abs=0.015)


def test_they_are_nearly_as_good_as_the_true_ones():
    series = skewed("proportional")
    y, ours = quantiles_of(series, PretrainedUP(), DECILES)
    true = series.y_pred[:, None] * np.exp(0.6 * np.array([-1.2816, 0, 1.2816]))
    ours, true = (np.maximum((y - q) * DECILES, (q - y) * DECILES[::-1]) for q in (ours, true))
    assert (ours.mean(axis=0) < 1.08 * true.mean(axis=0)).all()


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**900])
@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_units_do_not_matter(kind, scale):
    y, y_pred = skewed("lognormal").y[:500], np.full(500, 3.0)
    _, plain = quantiles_of(Prompt(y, y_pred), kind(), WIDE)
    _, scaled = quantiles_of(Prompt(y * scale, y_pred * scale), kind(), WIDE)
    assert scaled / scale == pytest.approx(plain, rel=1e-6)


def test_sparse_demand_has_a_median_of_exactly_zero():
    rng = np.random.default_rng(0)
    demand = (rng.random(STEPS) < 0.2) * rng.gamma(3, 2, STEPS)
    y, quantiles = quantiles_of(Prompt(demand, np.full(STEPS, 1.2)), PretrainedUP(), DECILES)
    assert (quantiles >= 0).all() and (quantiles[:, :2] == 0).mean() > 0.97
    assert (y <= quantiles)[:, 2].mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_a_long_run_of_exact_forecasts_leaves_no_debt(kind):
    errors = np.concatenate([np.zeros(5000), np.random.default_rng(0).normal(size=1500)])
    y, quantiles = quantiles_of(Prompt(errors, np.zeros(len(errors))), kind(), DECILES)
    assert (y <= quantiles)[5000:].mean(axis=0) == pytest.approx(DECILES, abs=0.03)


@pytest.mark.parametrize("lag", [24, 168])
@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_forecasts_from_before_the_first_outcome_do_not_throw_the_tails_out(kind, lag):
    demand, tails = np.random.default_rng(0).gamma(2, 10, 3000), [0.01, 0.05, 0.95, 0.99]
    _, quantiles = quantiles_of(Prompt(demand, np.full(3000, 20.0)), kind(), tails, lag)
    assert np.median(quantiles, axis=0) == pytest.approx(np.quantile(demand, tails), abs=10)


@pytest.mark.parametrize("sign", [1, -1])
def test_outcomes_beyond_a_limit_leave_no_debt(sign):
    y_pred = sign * np.repeat([120.0, 60.0], [300, 300])
    y = y_pred + np.random.default_rng(0).normal(0, 3, 600)
    bands = Bands(quantiles=DECILES, **{"ceiling" if sign > 0 else "floor": sign * 100})
    reached = []
    for forecast, outcome in zip(y_pred, y, strict=True):
        reached.append([outcome <= value for value in bands.predict_quantiles(forecast).values()])
        bands.learn_one(forecast, outcome)
    assert np.mean(reached[300:], axis=0) == pytest.approx(DECILES, abs=0.06)


@pytest.mark.parametrize("kind", [PretrainedUP, UPOCP])
def test_they_keep_within_the_limits_and_the_interval_and_change_neither(kind):
    rng = np.random.default_rng(0)
    records = [{"y": y, "y_pred": 5.0} for y in rng.normal(5, 4, 4000).clip(1, 9).tolist()]
    shape = {"alphas": [0.05, 0.2], "floor": 1, "ceiling": 9}
    found = Fleet(Bands(kind(), quantiles=WIDE, **shape)).feed(records).intervals
    quantiles = np.array([list(record.pop("quantiles").values()) for record in found])
    assert found == Fleet(Bands(kind(), **shape)).feed(records).intervals
    assert (quantiles[::2] == quantiles[1::2]).all() and 1 <= quantiles.min() < quantiles.max() <= 9
    for record, own in zip(found, quantiles, strict=True):
        inner = own[1:-1] if record["alpha"] == 0.05 else own[3:4]
        assert record["lower"] <= inner[0] and inner[-1] <= record["upper"]
    y = np.array([record["y"] for record in found])[:, None]
    assert (y <= quantiles).mean(axis=0)[2:5] == pytest.approx(WIDE[2:5], abs=0.015)
    assert np.median(quantiles, axis=0)[[0, 1, -2, -1]].tolist() == [1, 1, 9, 9]


@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_bands_give_the_numbers_of_the_engine_for_late_outcomes_across_pickling(kind):
    series, lag = skewed("proportional"), 5
    series = Prompt(series.y[:300], series.y_pred[:300])
    bands, found = Bands(kind(), quantiles=[0.9, 0.1, 0.5]), []
    for step, y_pred in enumerate(series.y_pred):
        bands.predict_one(y_pred, id=step)
        found.append(bands.predict_quantiles(y_pred, id=step))
        if step >= lag:
            bands.learn_one(series.y_pred[step - lag], series.y[step - lag], id=step - lag)
        if step % 100 == 50:
            bands = pickle.loads(pickle.dumps(bands))
    _, expected = quantiles_of(series, kind(), DECILES, lag)
    assert found == [dict(zip(DECILES, row, strict=True)) for row in expected.tolist()]


def test_bands_take_over_what_a_method_has_learned():
    method = PretrainedUP()
    method.learn_many(np.zeros(500), np.random.default_rng(0).normal(size=500))
    bands = Bands(method, quantiles=DECILES)
    assert bands.predict_one(0.0) == method.predict_one(0.0)
    assert list(bands.predict_quantiles(0.0).values()) == pytest.approx([-1.3, 0, 1.3], abs=0.4)


def test_every_kind_of_record_keeps_them_through_shards_and_restarts():
    records, options = mixed_stream(1, 1500), {"quantiles": DECILES, "max_pending": 6}
    expected, fleet = Fleet(**options).feed(records), Fleet(shards=5, **options)
    for start in range(0, len(records), 200):
        fleet.feed(records[start : start + 200]).restart()
    assert outputs(fleet) == outputs(expected)
    flow, streams = flow_of(keyed(records), **options)
    run_main(flow)
    assert values(streams["intervals"]) == expected.intervals


def test_an_outcome_is_published_with_the_quantiles_that_went_out():
    forecasts = [{"id": n, "y_pred": 10.0 + n} for n in range(40)]
    outcomes = [{"id": n, "y": 20.0 - n} for n in range(40)]
    found = Fleet(id_col="id", quantiles=DECILES).feed(forecasts + outcomes[::-1]).intervals
    assert [r["quantiles"] for r in found[:40]] == [r["quantiles"] for r in found[:39:-1]]


def test_the_command_writes_them_as_an_object_or_as_columns(cli):
    path = jsonl("in.jsonl", [own | {"n": n} for n, own in enumerate(noisy(3000))])
    done = cli("run", path, "--quantiles", "0.90, .1", "--quantiles", "0.5")
    assert list(done.records[0]["quantiles"]) == ["0.1", "0.5", "0.9"]
    share = np.mean([record["y"] <= record["quantiles"]["0.9"] for record in done.records])
    assert f"{share:.2%} (0.9)" in done.summary("quantiles")
    assert cli("run", path, *FLAG, "--intervals", "out.csv", "--id-col", "n").status == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert list(rows[0])[-5:] == ["horizon", "quantile_0.1", "quantile_0.5", "quantile_0.9", "id"]
    assert [(int(row["id"]), float(row["quantile_0.9"])) for row in rows] == [
        (n, record["quantiles"]["0.9"]) for n, record in enumerate(done.records)
    ]
    assert cli("report", "out.csv").status == 0


def test_both_operators_write_the_columns_of_the_command(cli):
    records = noisy(60)
    assert cli("run", jsonl("in.jsonl", records), *FLAG, "--intervals", "run.csv").status == 0
    for name, calibrate, source in (
        ("items", ocp.calibrate, Source(keyed(records))),
        ("batches", ocp.calibrate_batches, RecordSource("in.jsonl")),
    ):
        flow = Dataflow(name)
        out = calibrate("ocp", op.input("in", flow, source), Bands(quantiles=DECILES))
        op.output("out", out.intervals, FileSink(f"{name}.csv"))
        run_main(flow)
        assert Path(f"{name}.csv").read_text() == Path("run.csv").read_text()


def test_state_keeps_them_in_a_cluster(cli, monkeypatch):
    records = noisy(600, keys=20)
    expected = cli("run", jsonl("all.jsonl", records), *FLAG).records
    stored = ("--state", "state", "--intervals", "out.jsonl")
    assert cli("run", jsonl("one.jsonl", records[:300]), *FLAG, *stored).status == 0
    later = jsonl("two.jsonl", records[300:])
    assert json.loads(cli("state", "state").out)["settings"]["quantiles"] == DECILES
    monkeypatch.setenv("OCP_STREAM_QUANTILES", "0.1,0.5 0.9")
    assert command("run", later, *stored, "--processes", 2).status == 0
    assert by_key(read_jsonl("out.jsonl")) == by_key(expected)


def test_evaluate_gives_the_pinball_loss_of_what_run_publishes(cli):
    path = jsonl("in.jsonl", noisy(900))
    judged = [record for record in cli("run", path, *FLAG).records if record["seq"] >= 50]
    losses = {
        p: np.mean(
            [max(p * e, (p - 1) * e) for e in (r["y"] - r["quantiles"][str(p)] for r in judged)]
        )
        for p in DECILES
    }
    methods = ("--method", "pretrained-up", "--method", "up")
    done = cli("evaluate", path, *FLAG, *methods, "--out", "figures.json")
    ours, other, *_ = json.loads(Path("figures.json").read_text())
    assert {p: ours[f"pinball_loss_{p}"] for p in DECILES} == pytest.approx(losses)
    assert ours["pinball_loss"] == pytest.approx(np.mean(list(losses.values())))
    assert ours["relative_pinball_loss"] == 1 != other["relative_pinball_loss"]
    assert "pinball loss" in done.out and f"{ours['at_or_below_0.9']:.2%}" in done.out
    assert "pinball_loss" in evaluate(np.arange(99.0), methods="kt", quantiles=[0.5]).rows[0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("10,50", "for 10% use 0.1"),
        ("0.5,1", "between 0 and 1"),
        ("nan", "between 0 and 1"),
        ("0.5,0.50", "different"),
        ("0.1;0.9", "such as 0.1,0.5,0.9"),
        ("", "such as 0.1,0.5,0.9"),
    ],
)
@pytest.mark.parametrize("name", ["run", "evaluate"])
def test_bad_probabilities_are_refused(cli, name, given, words):
    assert words in cli(name, jsonl("in.jsonl", noisy(9)), "--quantiles", given).refusal(2)


def test_arguments_take_effect_or_raise():
    assert Bands(quantiles=np.arange(0.1, 0.35, 0.1)).quantiles == [0.1, 0.2, 0.3]
    assert Bands(quantiles=np.float32([0.1])).quantiles == [0.1]
    for call, words in (
        (lambda: Bands().predict_quantiles(1.0), "no quantiles"),
        (lambda: Bands(quantiles=0.9), "a list"),
        (lambda: Bands(quantiles=[]), "1 to 100"),
        (lambda: Bands(quantiles=[0.5], model_bounds="watch"), "quantiles"),
        (lambda: flow_of([], method=Bands(quantiles=[0.5]), quantiles=[0.9]), "both"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            call()
