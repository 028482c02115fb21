"""Levels and quantiles are added and removed without losing what was learned."""

import json
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest

from ocp_stream import UPOCP, AdaptiveUP, Bands, PretrainedUP
from tests.helpers import Fleet, coverage, jsonl, mean_width, noisy, read_jsonl

STORED = ("--state", "state")


def changed(fleet, method, alphas, id_col=None, sides="auto", **options):
    """A fleet that goes on from another's snapshot."""
    fleet.snapshot()
    after = Fleet(Bands(method, alphas, sides), id_col=id_col, **options)
    return after.restore(fleet.stored, fleet.last_snapshot)


def at(alpha, records):
    return [record for record in records if record["alpha"] == alpha]


def bounds(records):
    return [(r["key"], r["ts"], r.get("horizon"), r["lower"], r["upper"]) for r in records]


def windows(days, horizons=3, keys=2):
    """On each day, its outcomes and then forecasts for the next days."""
    rng, records = np.random.default_rng(1), []
    for day in range(days):
        records += [{"key": f"k{k}", "ts": day, "y": rng.normal(100, 5)} for k in range(keys)]
        records += [
            {"key": f"k{k}", "ts": day + h, "horizon": h, "y_pred": 100.0}
            for k in range(keys)
            for h in range(1, horizons + 1)
        ]
    return records


@pytest.mark.parametrize(
    ("kind", "sides"), [(PretrainedUP, "auto"), (PretrainedUP, "asymmetric"), (AdaptiveUP, "upper")]
)
def test_the_narrowest_level_goes_on_unchanged_while_others_come_and_go(kind, sides):
    records = windows(120)
    expected = Fleet(Bands(kind(), [0.2], sides)).feed(records).intervals
    fleet = Fleet(Bands(kind(), [0.1, 0.2], sides)).feed(records[:320])
    second = changed(fleet, kind(), [0.2, 0.05, 0.01], sides=sides, quantiles=[0.5])
    third = changed(second.feed(records[320:640]), kind(), [0.2], sides=sides).feed(records[640:])
    got = at(0.2, fleet.intervals + second.intervals + third.intervals)
    assert bounds(got) == bounds(expected)


@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
@pytest.mark.parametrize(("old", "new"), [(0.05, 0.2), (0.2, 0.05)])
def test_a_new_level_starts_from_what_the_series_knows(kind, old, new):
    records = noisy(100 * 110, keys=100)
    history, later = records[:10_000], records[10_000:]
    added = changed(Fleet(kind(old)).feed(history), kind(), [new]).feed(later).intervals
    assert all(record["warm"] for record in added)
    assert coverage(added) == pytest.approx(1 - new, abs=0.035)
    ideal = -2 * NormalDist(0, 20).inv_cdf(new / 2)
    assert mean_width(added[:100]) == pytest.approx(ideal, rel=0.15)


def test_a_level_that_has_to_start_afresh_is_not_warm_and_raises_no_alarm():
    records = noisy(400, keys=1)
    fleet = changed(Fleet(UPOCP(0.05)).feed(records[:200]), UPOCP(), [0.1, 0.05])
    fleet.feed(records[200:])
    assert all(record["warm"] for record in at(0.05, fleet.intervals))
    warm = [record["warm"] for record in at(0.1, fleet.intervals)]
    assert not any(warm[:45]) and all(warm[55:])
    assert not fleet.alarms


@pytest.mark.parametrize("id_col", [None, "id"])
def test_a_pending_forecast_keeps_what_went_out_and_gains_nested_levels(id_col):
    forecast = {"key": "k0", "ts": "2025-01-01T00:00:00", "id": "f", "y_pred": 1500.0}
    fleet = Fleet(Bands(None, [0.1]), id_col=id_col, quantiles=[0.5])
    issued = fleet.feed([*noisy(90), forecast]).intervals[-1]
    after = changed(fleet, None, [0.01, 0.1, 0.5], id_col, quantiles=[0.1, 0.5, 0.9])
    wide, kept, narrow = after.feed([forecast | {"y_pred": None, "y": 1510.0}]).intervals
    assert (kept["lower"], kept["upper"]) == (issued["lower"], issued["upper"])
    assert wide["lower"] < kept["lower"] < narrow["lower"] < 1500
    assert wide["upper"] > kept["upper"] > narrow["upper"] > 1500
    low, middle, high = kept["quantiles"].values()
    assert wide["lower"] < low < middle == issued["quantiles"]["0.5"] < high < wide["upper"]


@pytest.mark.parametrize("kind", [PretrainedUP, AdaptiveUP])
def test_added_quantiles_are_reached_at_their_rates_at_once(kind):
    records = noisy(200 * 63, keys=200)
    fleet = changed(Fleet(kind()).feed(records[:12_000]), kind(), [0.05], quantiles=[0.1, 0.9])
    judged = fleet.feed(records[12_000:]).intervals
    for name in ("0.1", "0.9"):
        rate = np.mean([record["y"] <= record["quantiles"][name] for record in judged])
        assert rate == pytest.approx(float(name), abs=0.05)


def test_a_state_folder_takes_other_levels_and_says_so(cli, driver):
    records = noisy(900, keys=20)
    expected = cli("run", jsonl("all.jsonl", records), "--alpha", 0.2).records
    parts = [jsonl(f"{i}.jsonl", records[300 * i : 300 * (i + 1)]) for i in range(3)]
    got = cli("run", parts[0], *STORED, "--alpha", 0.2).records
    more = cli("run", parts[1], *STORED, "--alpha", 0.2, "--alpha", 0.05, "--quantiles", 0.9)
    assert "had --alpha 0.2, and goes on with 0.2, 0.05" in more.err
    assert "had --quantiles none, and goes on with 0.9" in more.err
    assert json.loads(cli("state", "state").out)["settings"]["alphas"] == [0.2, 0.05]
    got += at(0.2, more.records) + cli("run", parts[2], *STORED, "--alpha", 0.2).records
    assert bounds(got) == bounds(expected)


def test_series_that_a_run_does_not_touch_change_their_levels_too(cli, driver):
    records = noisy(400, keys=20)
    assert cli("run", jsonl("all.jsonl", records[:380]), *STORED).status == 0
    assert cli("run", jsonl("one.jsonl", records[380:381]), *STORED, "--alpha", 0.5).status == 0
    assert json.loads(cli("state", "state", "--key", "k7").out)["horizons"][0]["radius"] < 25
    cli("run", jsonl("rest.jsonl", records[381:]), *STORED, "--alpha", 0.5, "--intervals", "o")
    assert [(r["alpha"], r["warm"]) for r in read_jsonl("o")] == [(0.5, True)] * 19


def test_other_quantiles_are_not_appended_under_an_old_header(cli):
    records, flags = noisy(20), (*STORED, "--intervals", "out.csv", "--quantiles")
    assert cli("run", jsonl("one.jsonl", records[:10]), *flags, 0.1).status == 0
    before = Path("out.csv").read_bytes()
    refusal = cli("run", jsonl("two.jsonl", records[10:]), *flags, 0.9).refusal()
    assert "out.csv has columns for other quantiles" in refusal
    assert Path("out.csv").read_bytes() == before
