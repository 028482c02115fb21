"""Values that are known before the outcome: `--feature-col`, `--group-col` and their arguments."""

import copy
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from bytewax.testing import run_main
from river import checks, dummy, linear_model, preprocessing, stats

from benchmarks import features as benchmark
from benchmarks.features import deliveries, judged, relative_score, with_noise
from ocp_stream import AdaptiveUP, Bands, Calibrator, ConformalRegressor
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._errors import StreamError
from ocp_stream.connectors import Layout
from ocp_stream.methods._known import Known, read_value
from ocp_stream.records._batch import Origin
from tests.helpers import Fleet, by_key, command, coverage, jsonl, read_jsonl
from tests.test_operators import flow_of, keyed, values

OPTIONS = {"features": ["km", "rush"], "groups": ["weather", "zone"]}
FLAGS = "--feature-col", "rush", "--feature-col", "km", "--group-col", "zone"
FLAGS += "--group-col", "weather"
KNOWN = "km", "rush", "weather", "zone"


def orders(count=600, key="city", seed=0):
    """Records with a number, a boolean, a text and a whole number, some of which are missing."""
    records = deliveries(count, seed).with_columns(key=pl.lit(key)).to_dicts()
    for ts, record in enumerate(records):
        record |= {"rush": ts % 3 == 0, "y": record["y"] + 4 * (ts % 3 == 0)}
        record |= {name: None for place, name in enumerate(KNOWN) if ts % 41 == place + 7}
    return records


def bounds(records):
    return [(record["lower"], record["upper"]) for record in records]


def apart(records, lag):
    """Forecasts, and `lag` steps later their outcomes, which have no features."""
    forecasts = [(own["ts"], {n: own[n] for n in own if n != "y"}) for own in records]
    outcomes = [(own["ts"] + lag + 0.5, {n: own[n] for n in ("key", "ts", "y")}) for own in records]
    return [record for _, record in sorted(forecasts + outcomes, key=lambda pair: pair[0])]


class Told(dummy.StatisticRegressor):
    def predict_one(self, x):
        return x["y_pred"]


def test_objects_frames_files_and_dataflows_give_the_same_numbers(cli):
    records = orders()
    done = cli("run", jsonl("in.jsonl", records), *FLAGS)
    expected = bounds(done.records)
    assert "warning" not in done.err and expected != bounds(Fleet().feed(records).intervals)

    frame = pd.DataFrame(records)  # Its zones are floats, and its CSV has True and 7.0.
    frame.to_csv("in.csv", index=False)
    frame.sample(frac=1, random_state=0).to_csv("shuffled.csv", index=False)
    frame.to_csv("comma.csv", index=False, sep=";", decimal=",")
    frame.to_parquet("in.parquet")
    for name in ("in.csv", "shuffled.csv", "comma.csv", "in.parquet"):
        found = cli("run", name, *FLAGS).records
        assert bounds(found) == expected, name
        assert [own["groups"] for own in found] == [own["groups"] for own in done.records]
    for given in (frame, frame.astype({"weather": "category"}), pl.DataFrame(records)):
        fitted = Calibrator(**OPTIONS).fit(given).backtest()
        assert list(zip(fitted["y_pred-lo-95"], fitted["y_pred-hi-95"], strict=True)) == expected

    flow, streams = flow_of(keyed(records), **OPTIONS)
    run_main(flow)
    assert values(streams["intervals"]) == done.records

    bands, model = Bands(**OPTIONS), ConformalRegressor(Told(stats.Mean()), **OPTIONS)
    for record, own in zip(records, expected, strict=True):
        x = {name: value for name, value in record.items() if value is not None}
        for interval in bands.predict_one(x["y_pred"], x=x), model.predict_one(x, True):
            assert (interval.lower, interval.upper) == own
        if record["ts"] == 400:
            bands, model = pickle.loads(pickle.dumps((bands, model)))
        bands.learn_one(x["y_pred"], x["y"])
        model.learn_one(x, x["y"])


def test_a_topic_gives_them_too_from_paths_and_from_fields_that_come_later(cli, real_kafka):
    records, topic = orders(), real_kafka.topic(1)
    records[0] |= {"weather": None}
    messages = [own | {"sky": {"now": own["weather"]}} for own in records]
    del messages[0]["sky"]
    real_kafka.produce(topic, [(None, json.dumps(message)) for message in messages])
    found = cli("run", real_kafka.url(topic), "--until-end", *FLAGS[:-1], "sky.now").records
    assert bounds(found) == bounds(Fleet(**OPTIONS).feed(records).intervals)


@pytest.mark.parametrize("id_col", [None, "order"])
def test_a_late_outcome_is_learned_with_the_features_of_its_forecast(id_col):
    records = [own | {"order": own["ts"]} for own in apart(orders(), lag=5)]
    bands, expected = Bands(**OPTIONS), []
    for own in records:
        if "y" in own:
            own |= {"weather": "snow", "km": 99}
            bands.learn_one(0.0, own["y"], id=own["ts"])
        else:
            interval = bands.predict_one(own["y_pred"], id=own["ts"], x=own)
            expected.append((interval.lower, interval.upper))
    fleet = Fleet(id_col=id_col, **OPTIONS).feed(records[:700]).restart().feed(records[700:])
    assert bounds(fleet.settled) == expected
    weather = [own["weather"] or "" for own in orders()]
    assert [own["groups"]["weather"] for own in fleet.settled] == weather


@pytest.mark.parametrize("id_col", [None, "ts"])
def test_a_forecast_with_other_features_is_a_revision(cli, id_col):
    flags = [*FLAGS, "--state", "state", *(["--id-col", "order"] if id_col else [])]
    assert cli(
        "run", jsonl("past.jsonl", [o | {"order": o["ts"]} for o in orders()]), *flags
    ).records
    forecast, widths = {"key": "city", "ts": 600, "order": 600, "y_pred": 40, "km": 3}, []
    for number, weather in enumerate(("dry", "dry", "rain")):
        path = jsonl(
            f"{number}.jsonl",
            [forecast | {"weather": weather, "rush": False, "zone": number // 9, "note": number}],
        )
        (found,) = cli("run", path, *flags).records
        widths.append(found["upper"] - found["lower"])
    assert widths[0] == widths[1] < widths[2] / 2
    (found,) = cli(
        "run", jsonl("y.jsonl", [{"key": "city", "ts": 600, "order": 600, "y": 41}]), *flags
    ).records
    assert found["groups"] == {"weather": "rain", "zone": "0"}


def test_they_are_stored_and_work_in_a_cluster(cli):
    records = [own for pair in zip(orders(), orders(key="b", seed=1), strict=True) for own in pair]
    expected = cli("run", jsonl("all.jsonl", records), *FLAGS)
    stored = "--state", "state", "--intervals", "out.jsonl"
    assert cli("run", jsonl("first.jsonl", records[:700]), *FLAGS, *stored).status == 0
    assert (
        "groups was ['weather', 'zone']" in cli("run", "all.jsonl", *FLAGS[:4], *stored).refusal()
    )
    done = command("run", "all.jsonl", *FLAGS, *stored, "--processes", 2)
    assert by_key(read_jsonl("out.jsonl")) == by_key(expected.records)
    rain = [own for own in expected.records[700:] if own["groups"]["weather"] == "rain"]
    assert f"weather=rain {coverage(rain):.2%} of {len(rain)}" in " ".join(done.err.split())
    assert cli("run", "first.jsonl", "--state", "plain").status == 0
    assert "features was []" in cli("run", "all.jsonl", *FLAGS, "--state", "plain").refusal()


def test_a_calibrator_keeps_them_when_it_is_loaded_at_other_levels():
    frame = pl.DataFrame(orders())
    past, ahead = frame[:-20], frame[-20:]
    calibrator = Calibrator(**OPTIONS).fit(past)
    expected = calibrator.predict(ahead.drop("y"))
    calibrator.save("state")
    loaded = Calibrator.load("state", level=[95, 80])
    assert loaded.predict(ahead.drop("y"))[expected.columns].equals(expected)
    settled = loaded.update(ahead["key", "ts", "y"])
    assert settled["y_pred-hi-95"].equals(expected["y_pred-hi-95"])
    widths = settled["y_pred-hi-80"] - settled["y_pred-lo-80"]
    assert widths.filter(ahead["weather"] == "rain").mean() > 2 * widths.median()
    with pytest.raises(ValueError, match=r"no column 'km' \(features="):
        loaded.predict(ahead.drop("y", "km"))


def test_they_narrow_the_intervals_and_noise_does_not_widen_them():
    frame = deliveries(3000, seed=5)
    plain = judged(frame, [], [])
    assert relative_score(judged(frame, ["weather", "km", "zone"], []), plain) < 0.7
    short = frame.with_columns(key=(pl.col("ts") // 60).cast(str))
    for own in map(with_noise, (frame, short)):
        assert relative_score(judged(own, own.columns[4:], []), judged(own, [], [])) < 1.015


def test_the_real_collections_gain_and_the_hours_of_the_bikes_are_covered(reference):
    scores = []
    for path in sorted((reference / "features").iterdir()):
        frame = pl.read_csv(path, infer_schema_length=None)
        scores.append(relative_score(judged(frame, frame.columns[4:], []), judged(frame, [], [])))
        if "hour" in frame.columns:
            assert benchmark.worst_group(judged(frame, [], ["hour"]), ["hour"]) >= 0.93
    assert len(scores) == 3 and np.mean(scores) <= 0.96


@pytest.mark.parametrize("rows", [[3], [1, 5], range(0, 1500, 30)])
def test_wild_numbers_do_not_hide_the_effect_of_the_others(rows):
    frame = deliveries(1500)
    wetness = (frame["weather"] == "rain").to_numpy() + np.random.default_rng(1).random(1500) / 5
    wetness[list(rows)] = -9999
    frame = frame.with_columns(wetness=wetness)
    assert relative_score(judged(frame, ["wetness"], []), judged(frame, [], [])) < 0.8


def test_every_horizon_follows_them():
    days = deliveries(700).with_columns(horizon=pl.lit([1, 2, 3])).explode("horizon")
    frame = days.with_columns(cutoff=pl.col("ts") - pl.col("horizon"))
    found = Calibrator(features=["weather", "km"]).fit(frame).backtest()
    found = found.filter(pl.col("ts") > 300, pl.col("weather") == "rain")
    assert found.group_by("horizon").agg(pl.mean("y_pred-covered-95"))[:, 1].min() > 0.85


@pytest.mark.parametrize("method", [None, AdaptiveUP()])
def test_quantiles_and_an_uneven_interval_move_with_a_bias(method):
    bands = Bands(method, sides="asymmetric", quantiles=[0.5], features=["rush"])
    for step, error in enumerate(np.random.default_rng(0).normal(size=(1500, 2))):
        rush = error[0] > 0
        bands.learn_one(20.0, 20 + 8 * rush + error[1], ts=step, x={"rush": rush})
    medians = [bands.predict_quantiles(20.0, x={"rush": rush})[0.5] for rush in (False, True)]
    assert medians == pytest.approx([20, 28], abs=1)
    assert bands.predict_one(20.0, x={"rush": False}).upper < 24


def test_odd_values_do_no_harm_and_common_ones_keep_their_effect():
    random, bands = np.random.default_rng(0), Bands(features=["shop", "odd"])
    odd = [1e300, -1e99, float("inf"), float("nan"), 5e-324, 10**30, "", "\ud800", b"\xff", 0]
    for step in range(4000):
        shop = "busy" if step > 500 and step % 4 == 0 else f"shop {step}"
        y = 50 + random.normal() * (5 if shop == "busy" else 1)
        bands.learn_one(50.0, y, x={"shop": shop, "odd": odd[random.integers(len(odd))]})
    busy, unseen = (bands.predict_one(50.0, x={"shop": s}).width for s in ("busy", "new"))
    assert 12 < busy < 30 and unseen < busy / 2


@pytest.mark.parametrize(
    "spellings",
    [
        (7, 7.0, "7", " 7.0 ", "07", np.int8(7), np.float32(7), Decimal(7)),
        (True, "true", "TRUE", np.True_),
        (None, "", "NaN", float("nan"), pd.NA),
        (2**60 + 1, str(2**60 + 1)),
        (1e20, "1e+20"),
        (0, -0.0, "-0"),
    ],
)
def test_a_value_has_one_reading(spellings):
    known = Known(groups=("c",))
    rows = known.encoded({"c": [read_value("c", given) for given in (*spellings, 2**60)]})
    assert len({row.tobytes() for row in rows}) == 2


def test_the_code_of_a_text_is_the_same_in_every_release():
    assert Known(("c",)).encoded({"c": ["rain"]}).item().hex() == "0x1.3d09e514ecfd4p+452"


def test_a_marker_is_a_missing_value(cli):
    records = orders(300)
    marked = [own | {"zone": -9999 if own["zone"] is None else own["zone"]} for own in records]
    found = cli("run", jsonl("in.jsonl", marked), *FLAGS, "--missing", -9999).records
    assert found == Fleet(**OPTIONS).feed(records).intervals


def test_a_forecast_path_has_one_value_or_a_list_of_them(cli):
    message = {"ts": [1, 2], "y_pred": [5, 6], "weather": ["dry", "rain"], "zone": 3}
    found = cli("run", jsonl("in.jsonl", [message]), *FLAGS[4:]).records
    assert [[*own["groups"].values()] for own in found] == [["dry", "3"], ["rain", "3"]]


def test_a_feature_is_not_taken_for_a_key_a_time_or_a_model(cli):
    frame = pd.DataFrame(orders(60)).drop(columns="key").rename(columns={"km": "temp_forecast"})
    frame.rename(columns={"zone": "month", "y_pred": "demand_forecast"}).to_csv(
        "in.csv", index=False
    )
    flags = [
        word
        for name in ("temp_forecast", "month", "weather", "rush")
        for word in ("--feature-col", name)
    ]
    found = cli("run", "in.csv", *flags).records
    assert [(own["key"], own["y_pred"]) for own in found] == [("", own) for own in frame["y_pred"]]


def test_peek_shows_what_they_are_read_as(cli):
    lines = cli("peek", jsonl("in.jsonl", orders(5)), *FLAGS).out.splitlines()
    roles = {line.split()[0]: line.split()[-1] for line in lines if line}
    assert [roles[name] for name in KNOWN] == ["feature", "feature", "group", "group"]


def test_mistakes_are_named(cli):
    pd.DataFrame(orders(20)).to_csv("in.csv", index=False)
    assert (
        "no column 'wether' (--group-col)"
        in cli("run", "in.csv", "--group-col", "wether").refusal()
    )
    assert "holds the outcome" in cli("run", "in.csv", "--feature-col", "y").refusal()
    assert "--ignore-col" in cli("run", "in.csv", *FLAGS, "--ignore-col", "km").refusal(2)
    fleet = Fleet(features=["km"]).feed([{"y": 1, "y_pred": 2, "km": {"a": 1}}])
    assert fleet.errors[0]["reason"] == "km must be one text, boolean or number, not a dict"
    with pytest.raises(StreamError, match="does not read 'km'"):
        fleet.take(Decoder.of(Layout()).from_items([("", {"y_pred": 1})], Origin({})))
    with pytest.raises(ValueError, match="pass x"):
        Bands(features=["km"]).predict_one(1.0)
    with pytest.raises(ValueError, match="name features or groups"):
        Bands().predict_one(1.0, x={"km": 1})
    with pytest.raises(TypeError, match="list of names"):
        Calibrator(features=[3])
    with pytest.raises(ValueError, match="no features or groups"):
        Calibrator(features=["km"], totals=[[]])
    model = ConformalRegressor(dummy.StatisticRegressor(stats.Mean()), features=["kn"])
    with pytest.warns(RuntimeWarning, match="no x has had 'kn'"):
        for step in range(100):
            model.learn_one({"km": step}, step)


@pytest.mark.filterwarnings("ignore:labels cannot be matched")
def test_the_regressor_stays_a_river_estimator():
    regressor = preprocessing.StandardScaler() | linear_model.LinearRegression()
    model = ConformalRegressor(regressor, AdaptiveUP(alpha=0.1), features=["ipsos"])
    assert model.clone().method.features == ["ipsos"] and model.method.alpha == 0.1
    checks.check_estimator(copy.deepcopy(model))


def test_a_run_without_them_keeps_nothing_for_them():
    spec = Bands(features=[], groups=[]).spec()
    assert spec.identity == Bands().spec().identity and not len(spec.compiled.known)
    assert spec.initial_state.dtype.names[-1] == spec.issued.names[-1] == "rule"
