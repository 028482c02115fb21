"""Values that come without a forecast, with `--forecast auto`."""

import json
import math
import pickle
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bytewax.testing import run_main
from river import checks, dummy, stats

from benchmarks import metrics as benchmark
from benchmarks.real_series import Collection
from ocp_stream import Bands, Calibrator, ConformalDetector, PretrainedUP
from ocp_stream.evaluation._series import Prompt
from tests.helpers import Fleet, by_key, command, episodes, jsonl, read_jsonl
from tests.test_engine import mixed_stream, outputs
from tests.test_operators import flow_of, keyed, values

FLAGS, OPTIONS = ("--forecast", "auto", "--p-values"), {"forecast": "auto", "p_values": True}
NUMBERS = ("y", "y_pred", "lower", "upper", "p_value")


def daily_shape(steps, seed=0):
    rng = np.random.default_rng(seed)
    return 100 + 20 * np.resize(rng.normal(size=24), steps) + rng.normal(size=steps)


def hourly(y, key="cpu"):
    times = (datetime(2024, 1, 13) + timedelta(hours=hour) for hour in range(len(y)))
    return [{"key": key, "ts": t.isoformat(), "y": float(v)} for t, v in zip(times, y, strict=True)]


def two_metrics(steps=150):
    """In time order, with a gap in one of them."""
    disk = hourly(daily_shape(steps, 1).round(2), "disk")
    records = hourly(daily_shape(steps).round(2)) + disk[:70] + disk[75:]
    return sorted(records, key=lambda record: record["ts"])


def frame_of(records):
    return pd.DataFrame(records).rename(columns={"key": "metric", "ts": "timestamp", "y": "value"})


def numbers(records):
    return [[record[name] for name in NUMBERS] for record in by_key(records)]


def errors(records):
    found = Fleet(forecast="auto").feed(records).intervals
    return np.array([abs(record["y"] - record["y_pred"]) for record in found])


def test_files_frames_dataflows_and_objects_give_the_same_numbers(cli):
    records = two_metrics()
    frame_of(records).to_csv("metrics.csv", index=False)
    done = cli("run", "metrics.csv", *FLAGS)
    expected = by_key(done.records)
    assert len(expected) == len(records) - 2 and "warning" not in done.err

    flow, streams = flow_of(keyed(records), **OPTIONS)
    run_main(flow)
    assert by_key(values(streams["intervals"])) == expected

    shuffled = frame_of(records).sample(frac=1, random_state=0)
    fitted = Calibrator(**OPTIONS).fit(shuffled).backtest().sort_values(["metric", "timestamp"])
    columns = ["value", "y_pred", "y_pred-lo-95", "y_pred-hi-95", "p_value"]
    assert fitted.dropna()[columns].to_numpy().tolist() == numbers(expected)
    shuffled.to_csv("shuffled.csv", index=False)
    assert by_key(cli("run", "shuffled.csv", *FLAGS).records) == expected

    scores, detectors = {"cpu": [], "disk": []}, {"cpu": ConformalDetector()}
    detectors["disk"] = detectors["cpu"].clone()
    for number, (key, ts, y) in enumerate(map(dict.values, records)):
        scores[key].append(detectors[key].score_one(None, y, ts))
        detectors[key].learn_one(None, y, ts)
        if number % 40 == 0:
            detectors = pickle.loads(pickle.dumps(detectors))
    assert scores["cpu"][1:] + scores["disk"][1:] == [1 - own["p_value"] for own in expected]


def telegraf(records):
    """One message for each time, with a field for each series."""
    times = {record["ts"]: {"state": "up", "is_on": True} for record in records}
    for record in records:
        times[record["ts"]][record["key"]] = record["y"]
    metric = {"name": "system", "tags": {"zone": "b", "host": "db1"}}
    seconds = (int(pd.Timestamp(time).timestamp()) for time in times)
    return [
        metric | {"fields": f, "timestamp": s} for f, s in zip(times.values(), seconds, strict=True)
    ]


def test_a_telegraf_topic_needs_no_other_flag(cli, real_kafka):
    records, topic = two_metrics(), real_kafka.topic(1)
    real_kafka.produce(topic, [(None, json.dumps(message)) for message in telegraf(records)])
    found = cli("run", real_kafka.url(topic), "--until-end", *FLAGS).records
    assert {own["key"] for own in found} == {f"system/host=db1,zone=b/{n}" for n in ("cpu", "disk")}
    assert numbers(found) == numbers(Fleet(**OPTIONS).feed(records).intervals)


def test_telegraf_in_batches_and_with_flags(cli):
    messages = telegraf(two_metrics(80))
    expected = cli("run", jsonl("in.jsonl", messages), *FLAGS).records
    batches = [{"metrics": messages[start : start + 7]} for start in range(0, 80, 7)]
    assert cli("run", jsonl("batches.jsonl", batches), *FLAGS).records == expected
    by_host = "run", "in.jsonl", *FLAGS, "--key-col", "tags.host"
    named = cli(*by_host, "--key-col", "field").records
    assert named[0]["key"] == "db1/cpu" and numbers(named) == numbers(expected)
    assert numbers(cli(*by_host, "--y-col", "fields.cpu").records) == numbers(expected)[:79]
    looked = cli("peek", "in.jsonl", "--forecast", "auto").out
    assert looked.endswith("run in.jsonl --forecast auto\n") and "Warning" not in looked
    assert "--key-col field" in cli(*by_host).err


@pytest.mark.parametrize(
    "text",
    [
        "metric,timestamp,value\ncpu,1,5\ncpu,2,6\ncpu,3,5",
        "metric,timestamp,value\ncpu,1,5\nram,1,7\ncpu,2,6\nram,2,8",
        "timestamp,value,limit\n1,5,9\n2,6,8\n3,5,9",
        "timestamp,load\n1,5\n2,6\n3,5",
        "value\n5\n6\n5",
        '{"name":"cpu","tags":{},"fields":{"idle":5.0},"timestamp":1748736000}',
    ],
)
def test_without_the_flag_the_refusal_names_it(cli, text):
    Path("in.txt").write_text(text + "\n")
    done = cli("run", "in.txt")
    assert done.refusal() and "--forecast auto" in done.err


def test_a_single_column_of_numbers_may_have_any_name(cli):
    Path("one.csv").write_text("time,load\n1,5\n2,6\n")
    assert [(own["y_pred"], own["y"]) for own in cli("run", "one.csv", *FLAGS).records] == [(5, 6)]
    Path("two.csv").write_text("time,load,heat\n1,5,9\n2,6,8\n")
    assert "--y-col" in cli("run", "two.csv", *FLAGS).refusal()


def test_the_forecaster_is_stored_and_works_in_a_cluster(cli):
    records, stored = two_metrics(), ("--state", "state", "--intervals", "out.jsonl")
    expected = cli("run", jsonl("all.jsonl", records), *FLAGS).records
    for name, part in (("first", records[:1]), ("more", records[:120])):
        assert cli("run", jsonl(f"{name}.jsonl", part), *FLAGS, *stored).status == 0
    assert "forecast was 'auto'" in cli("run", "all.jsonl", *stored).refusal()
    assert command("run", "all.jsonl", *FLAGS, *stored, "--processes", 2).status == 0
    assert by_key(read_jsonl("out.jsonl")) == by_key(expected)


def test_stored_series_can_gain_a_forecaster(cli):
    records = hourly(daily_shape(60))
    paired = [record | {"y_pred": 100} for record in records[:30]]
    assert cli("run", jsonl("paired.jsonl", paired), "--state", "state").status == 0
    found = cli("run", jsonl("plain.jsonl", records), "--state", "state", *FLAGS).records
    assert [own["ts"] for own in found] == [own["ts"] for own in records[31:]]


def test_predict_gives_the_next_step_that_update_then_judges():
    frame = frame_of(two_metrics())
    history, last = frame[:-2], frame[-2:]
    Calibrator(**OPTIONS).fit(history).save("state")
    calibrator = Calibrator.load("state")
    new = pd.DataFrame({"metric": ["net"], "timestamp": last["timestamp"][:1]})
    ahead = calibrator.predict(pd.concat([last.drop(columns="value"), new]))
    columns = ["y_pred", "y_pred-lo-95", "y_pred-hi-95"]
    assert list(ahead) == ["metric", "timestamp", *columns] and ahead[columns][2:].isna().all(
        axis=None
    )
    assert calibrator.predict(last)[columns].equals(ahead[columns][:2])
    assert (calibrator.update(last)[columns].to_numpy() == ahead[columns][:2].to_numpy()).all()
    with pytest.raises(ValueError, match="one row for each series"):
        calibrator.predict(frame[-4:])
    for key_col in (None, "metric"):
        with pytest.raises(ValueError, match="forecast='auto'"):
            Calibrator(key_col=key_col).fit(history)


def test_forecasts_that_are_given_are_kept():
    records = hourly(daily_shape(60))
    records[40] = records[40] | {"y_pred": 1.5}
    records.insert(50, {"key": "cpu", "ts": records[50]["ts"], "y_pred": 2.5})
    mixed = Fleet(forecast="auto").feed(records).settled
    plain = Fleet(forecast="auto").feed(hourly(daily_shape(60))).settled
    expected = [own["y_pred"] for own in plain]
    expected[39], expected[49] = 1.5, 2.5
    assert [own["y_pred"] for own in mixed] == expected


def test_every_kind_of_record_goes_through_shards_and_restarts_alike():
    records, options = mixed_stream(1, 1500), OPTIONS | {"max_pending": 6}
    expected, fleet = Fleet(**options).feed(records), Fleet(shards=5, **options)
    for start in range(0, len(records), 200):
        fleet.feed(records[start : start + 200]).restart()
    assert outputs(fleet) == outputs(expected)


def test_messages_that_are_delivered_again_change_nothing():
    records = hourly(daily_shape(200))
    again = records[:1] + records[:100] + records[80:150] + records[149:]
    assert Fleet(**OPTIONS).feed(again).intervals == Fleet(**OPTIONS).feed(records).intervals


def test_a_gap_does_not_shift_the_season():
    records = hourly(daily_shape(600))
    assert errors(records[:500] + records[507:])[499:].max() < 6


def test_it_follows_a_counter_and_needs_no_time():
    counter = 1e12 + np.cumsum(np.random.default_rng(0).normal(1000, 1, 300))
    assert errors([{"y": value} for value in counter])[100:].mean() < 2


@pytest.mark.parametrize("at", [0, 1, 2, 3, 50, 400])
@pytest.mark.parametrize("wild", [1e12, -3e4])
def test_one_wild_value_does_no_lasting_harm(at, wild):
    y = daily_shape(800)
    spoilt = np.where(np.arange(800) == at, wild, y)
    clean, found = (Fleet(forecast="auto").feed(hourly(own)).intervals for own in (y, spoilt))
    assert max(abs(own["y_pred"] - 100) for own in found[at + 1 :]) < 100
    widths = [np.mean([r["upper"] - r["lower"] for r in own[at + 100 :]]) for own in (clean, found)]
    assert widths[1] < 1.15 * widths[0]


@pytest.mark.parametrize("length", [2, 5, 30])
@pytest.mark.parametrize("size", [5e4, 4e12])
def test_nor_does_a_burst_of_them(length, size):
    y = daily_shape(800)
    y[400 : 400 + length] = size * np.random.default_rng(0).uniform(1, 2, length)
    recovered = 402 + length if length < 10 else 550  # After a long one, it learns anew.
    usual = errors(hourly(daily_shape(800)))[400:].mean()
    assert errors(hourly(y))[recovered:].mean() < 1.2 * usual


def test_a_new_level_is_followed_at_once_and_spikes_that_recur_are_learned():
    y = daily_shape(600)
    assert errors(hourly(np.where(np.arange(600) < 300, y, y + 1e6)))[301:].max() < 150
    noise = np.random.default_rng(0).normal(size=900)
    for hours in ([9], [9, 10, 11]):
        assert errors(hourly(noise + 500 * np.isin(np.arange(900) % 24, hours)))[-200:].max() < 10


def test_a_true_value_that_looks_like_a_marker_stops_nothing():
    fleet = Fleet(forecast="auto").feed(hourly([65535.0] * 5 + [65534.0, 65535.0] + [7.0] * 20))
    assert not fleet.errors and fleet.intervals[-1]["y_pred"] == 7


@pytest.mark.parametrize("scale", [2.0**-300, 2.0**300])
def test_units_do_not_matter(scale):
    fleets = (Fleet(forecast="auto", accept_extremes=True) for _ in range(2))
    y = daily_shape(200)
    one, other = (
        fleet.feed(hourly(y * s)).intervals for fleet, s in zip(fleets, (1, scale), strict=True)
    )
    assert [own["y_pred"] * scale for own in one] == [own["y_pred"] for own in other]


def test_a_metric_that_goes_wrong_raises_an_alarm():
    y = daily_shape(700)
    y[600:] += np.random.default_rng(1).normal(0, 8, 100)
    alarms = Fleet(forecast="auto").feed(hourly(y)).alarms
    assert episodes(alarms)[0][1] == "raised" and 600 <= alarms[0]["seq"] < 640


def test_it_beats_the_usual_bands():
    series = [Prompt(daily_shape(900, seed), np.zeros(900)) for seed in range(2)]
    ours, *peers = benchmark.compare_bands(Collection("pedestrians", series))
    assert ours[0] < 0.3 and 0.93 < ours[1] < 0.98 and all(ours[0] < peer[0] for peer in peers)


def test_a_run_without_the_flags_keeps_nothing_for_them():
    plain, full = Fleet().settings, Fleet(**OPTIONS).settings
    assert plain.spec.initial_state.dtype.names == full.spec.initial_state.dtype.names[:-2]
    assert not len(plain.config.forecaster) and not plain.spec.compiled.issue_quantiles


def test_flags_that_do_not_fit_are_refused(cli):
    path = jsonl("in.jsonl", hourly([1, 2, 3]))
    assert "--id-col cannot" in cli("run", path, *FLAGS, "--id-col", "ts").refusal(2)
    assert "watch" in cli("run", path, *FLAGS[:2], "--model-bounds", "watch").refusal(2)
    assert "second value" in cli("run", jsonl("one.jsonl", hourly([1])), *FLAGS).refusal()
    with pytest.raises(ValueError, match="'auto'"):
        Calibrator(forecast="naive")
    with pytest.raises(ValueError, match="totals"):
        Calibrator(forecast="auto", cumulative=True)


@pytest.mark.parametrize("regressor", [None, dummy.StatisticRegressor(stats.Mean())])
def test_the_detector_passes_rivers_checks_and_scores_an_odd_value_highest(regressor):
    detector = ConformalDetector(regressor, PretrainedUP(alpha=0.1))
    checks.check_estimator(detector)
    y = np.random.default_rng(0).normal(size=300)
    y[200] = 8
    scores = benchmark.scores_of(detector, y)
    assert scores[10:].argmax() == 190 and ((scores >= 0) & (scores <= 1)).all()
    with pytest.raises(ValueError, match="y must"):
        detector.learn_one({}, math.inf)


def test_the_detector_finds_the_features_of_its_bands_in_x():
    detector, rng = ConformalDetector(method=Bands(features=["busy"])), np.random.default_rng(0)
    for busy in rng.random(800) < 0.3:
        detector.learn_one({"busy": busy}, rng.normal(50, 6 if busy else 1))
    assert (
        detector.score_one({"busy": True}, 56)
        < 0.9
        < 0.99
        < detector.score_one({"busy": False}, 56)
    )
