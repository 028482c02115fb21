"""The guarantee within each group, its limit, and where each group's coverage is shown."""

import json
import re
from collections import Counter, deque
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.features import deliveries, judged, worst_group
from ocp_stream import Bands, Calibrator, PretrainedUP
from ocp_stream.evaluation import evaluate
from ocp_stream.methods import OSD, bounds
from tests.helpers import Fleet, coverage, jsonl
from tests.test_features import FLAGS, OPTIONS, apart, orders

ALPHA, RATIO = 0.1, 1000.0


def play(bands, steps, delay, pick):
    """An opponent misses as narrowly as it can in the groups that it aims at, with errors of 1 to
    RATIO. Returns the highest excess of misses that each group has had."""
    excess, highest, waiting = Counter(), Counter(), deque()
    for step in range(steps):
        x, is_aimed_at = pick(step, excess)
        interval, y = bands.predict_one(0.0, id=step, x=x), 1.0
        sides = [max(interval.upper * 1.001, 1.0), min(interval.lower * 1.001, -1.0)]
        if is_aimed_at:
            y = np.clip(min(sides, key=abs), -RATIO, RATIO)
        for group in x.items():
            excess[group] += (y not in interval) - ALPHA
            highest[group] = max(highest[group], excess[group])
        waiting.append((step, y))
        if len(waiting) > delay:
            step, y = waiting.popleft()
            bands.learn_one(0.0, y, id=step)
    return highest


def worst_of_each_column(step, excess):
    """Aims where the excess is highest, and lulls the method in other groups in between."""
    if step % 3:
        return {"a": 3, "b": step % 2 + 3}, False
    return {c: max(range(3), key=lambda value, c=c: excess[c, value]) for c in "ab"}, True


def overlaps_with_calm_groups(step, excess):
    return {"a": step // 20 % 4, "b": step % 5}, step // 20 % 4 == 0


@pytest.mark.parametrize("pick", [worst_of_each_column, overlaps_with_calm_groups])
@pytest.mark.parametrize(("method", "delay"), [(PretrainedUP(ALPHA), 0), (OSD(ALPHA, lr=1e-6), 3)])
def test_the_bound_holds_against_an_opponent_who_picks_the_groups(method, delay, pick):
    allowed = bounds.group_undercoverage(1, RATIO, delay)
    assert max(play(Bands(method, groups=["a", "b"]), 4000, delay, pick).values()) <= allowed


def test_that_opponent_breaks_the_bound_where_the_columns_are_only_features():
    highest = play(Bands(OSD(ALPHA, lr=1e-6), features=["a", "b"]), 4000, 3, worst_of_each_column)
    assert max(highest.values()) > bounds.group_undercoverage(1, RATIO, 3)


def test_the_bound_of_the_method_holds_with_features_that_mislead():
    def pick(step, excess):  # Each value is calm for long, and then the one that is aimed at.
        return {"a": step % 2, "all": 0}, step % 2 == step // 500 % 2

    highest = play(Bands(PretrainedUP(ALPHA), features=["a"]), 6000, 0, pick)
    assert highest["all", 0] <= 6000 * bounds.pretrained_up_undercoverage(6000, ALPHA, RATIO)


@pytest.mark.parametrize("seed", range(3))
def test_each_group_of_300_outcomes_is_covered(seed):
    frame, groups = deliveries(3800, seed), ["weather", "zone"]
    assert worst_group(judged(frame, [], []), groups) < 0.8
    rows = judged(frame, [], groups)
    assert worst_group(rows, groups) >= 0.93 and rows["covered"].mean() < 0.965


def test_widened_levels_stay_nested_and_within_their_limits():
    bands = Bands(alphas=[0.2, 0.05], ceiling=60, groups=["day"])
    for step, y in enumerate(np.random.default_rng(0).poisson([1, 1, 40], (200, 3)).ravel()):
        inner, outer = bands.predict_levels(2.0, x={"day": step % 3}).values()
        assert 0 <= outer.lower <= inner.lower <= inner.upper <= outer.upper <= 60
        bands.learn_one(2.0, y)


def test_a_series_is_refused_its_65th_group_and_goes_on():
    records = [
        {"ts": n, "horizon": 1 + n % 2, "y_pred": 5, "y": n % 7, "shop": n} for n in range(65)
    ]
    more = [records[0] | {"ts": 65}, records[64] | {"key": "other"}]
    fleet = Fleet(groups=["shop"]).feed(records[:50]).restart().feed(records[50:] + more)
    (error,) = fleet.errors
    assert "has had 64 values of 'shop'" in error["reason"] and len(fleet.intervals) == 66
    with pytest.raises(ValueError, match=r"row 64 .* 64 values of 'shop'"):
        Calibrator(groups=["shop"]).fit(pd.DataFrame(records))
    with pytest.raises(ValueError, match="64 values of 'shop'"):
        evaluate(pd.DataFrame(records), groups=["shop"])
    bands = Bands(groups=["shop"])
    with pytest.raises(ValueError, match="64 values of 'shop'"):
        for record in records:
            bands.predict_one(5.0, x=record)


def shown_in(path):
    data = re.search(r'(?s)type="application/json">(.*?)</script>', Path(path).read_text())
    return {label: (outcomes, share) for label, outcomes, share in json.loads(data[1])["groups"]}


@pytest.mark.parametrize("out", ["out.jsonl", "out.csv", "out.parquet"])
def test_the_summary_and_the_report_show_each_group(cli, out):
    names = {"rain": "=</script>, é", "dry": "dry" * 30, None: None}
    records = [own | {"sky, now": names[own["weather"]]} for own in orders(300)]
    path = jsonl("in.jsonl", apart(records, lag=2))
    flags = "--group-col", "sky, now", "--alpha", 0.05, "--alpha", 0.5
    judged = [o for o in cli("run", path, *flags).records if o["y"] and o["alpha"] == 0.05]
    summary = " ".join(cli("run", path, *flags, "--intervals", out).err.split())
    assert cli("report", out).status == 0
    shown = shown_in("report.html")
    assert len(shown) == 3 and re.fullmatch("sky, now=(dry){13}~[0-9a-f]{8}", max(shown))
    for given, name in (("rain", names["rain"]), (None, "(missing)")):
        own = [o for o, record in zip(judged, records, strict=True) if record["weather"] == given]
        assert shown[f"sky, now={name}"] == (len(own), coverage(own))
        assert f"sky, now={name} {coverage(own):.2%} of {len(own)}" in summary


def test_evaluate_and_the_calibrator_show_each_group(cli):
    records = orders()
    intervals = Fleet(**OPTIONS).feed(records).intervals
    rain = [own for own in intervals if own["groups"]["weather"] == "rain"]
    table = Calibrator(**OPTIONS).fit(pd.DataFrame(records)).coverage(by="weather")
    found = table.set_index("weather").loc["rain"]
    assert (found["outcomes"], found["coverage"]) == (len(rain), coverage(rain))

    rain = [own for own in rain if own["ts"] >= 50]
    result = evaluate(pd.DataFrame(records), methods=["pretrained-up", "up"], **OPTIONS)
    row = {"method": "pretrained-up", "group": "weather=rain", "outcomes": len(rain)}
    assert row | {"coverage": coverage(rain)} in result.group_rows
    printed = cli("evaluate", jsonl("in.jsonl", records), *FLAGS, "--method", "pretrained-up").out
    assert f"weather=rain {len(rain)} {coverage(rain):.1%}" in " ".join(printed.split())
    assert printed.index("zone=2 ") < printed.index("zone=10")
