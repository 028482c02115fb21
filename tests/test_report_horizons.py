"""What the report makes of forecasts with horizons: origins, ranks, repeats and levels."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from ocp_stream.evaluation._origins import origins_of
from tests.helpers import jsonl, noisy


def windows_of_sales(series, windows, horizons, future=False):
    """A backtest whose windows do not overlap, and perhaps one more without outcomes."""
    rng = np.random.default_rng(0)
    return [
        {"key": f"s{key}", "ts": cutoff + h, "cutoff": cutoff, "y_pred": rng.normal(100, 1)}
        | {"y": rng.normal(100, (key + 1) * h**0.5) if cutoff < windows * horizons else None}
        for key in range(series)
        for cutoff in range(0, (windows + future) * horizons, horizons)
        for h in range(1, horizons + 1)
    ]


def report_data(cli, *paths):
    assert cli("report", *paths, "--overwrite").status == 0
    page = Path("report.html").read_text()
    return json.loads(re.search('id="data"[^>]*>(.*?)</script>', page)[1])


def intervals(key, missed, every=None, alpha=0.05, first_window=0):
    """`missed` has a row for each window, and a column for each horizon."""
    horizons = len(missed[0])
    return [
        {"key": key, "ts": w * (every or horizons) + h, "seq": w * horizons + h, "horizon": h + 1}
        | {"alpha": alpha, "y_pred": 0, "lower": -1 - h, "upper": 1 + h}
        | {"y": 99 if miss else 0.5, "covered": not miss}
        for w, row in enumerate(missed, first_window)
        for h, miss in enumerate(row)
    ]


def origins_in(rows):
    """Of rows of a cutoff, a time and a horizon."""
    cutoffs, times, horizons = np.array(rows).T
    return cutoffs, times, *origins_of(np.zeros(len(rows), int), times.astype(float), horizons)


@pytest.mark.parametrize("missing", [(), (1,), (9,), (8, 13, 14)])
@pytest.mark.parametrize("every", [1, 2, 4, 7])
@pytest.mark.parametrize("horizons", [(1, 2, 3, 4), (0, 1, 2, 3), (3, 4, 5, 6)])
def test_origins_know_nothing_from_after_their_cutoff(horizons, every, missing):
    lead = int(horizons[0] == 0)
    rows = [(c, c + h + lead, h) for c in range(0, 10 * every, every) for h in horizons]
    cutoffs, times, origins, steps = origins_in([row for row in rows if row[1] not in missing])
    known, truly = steps <= origins[:, None], times <= cutoffs[:, None]
    assert not (known & ~truly).any()
    assert len({*zip(cutoffs, origins, strict=True)}) == len({*cutoffs})
    if not missing and (every <= 4 or horizons[0] <= 1):
        assert (known == truly).all() and len({*origins}) == 10


@pytest.mark.parametrize(
    "order", [lambda r: (r[1], r[2]), lambda r: (r[1], -r[2]), lambda r: (r[2], r[1])]
)
@pytest.mark.parametrize(("every", "count"), [(1, 2), (1, 3), (1, 6), (2, 6), (6, 6)])
def test_origins_are_found_in_any_order_of_issue(order, every, count):
    rows = [(c, c + h, h) for c in range(0, 5 * every, every) for h in range(1, count + 1)]
    cutoffs, _, origins, _ = origins_in(sorted(rows, key=order))
    assert (origins == cutoffs - 1).all()


def test_a_few_far_horizons_are_counted_in_the_series_own_steps():
    rows = [(c, c + h, h) for c in range(0, 70, 7) for h in (7, 14, 28)]
    cutoffs, _, origins, _ = origins_in(rows)
    assert (origins == cutoffs // 7 - 1).all()


def test_a_series_is_one_row_with_its_horizons_inside(cli):
    missed = np.zeros((4, 3), bool)
    missed[0, 2] = True
    data = report_data(cli, jsonl("i", intervals("a", missed) + intervals("b", 0 * missed)))
    assert [row[:5] for row in data["rows"]] == [["a", 0.9167, 4, 12, 3], ["b", 1, 4, 12, 3]]
    own, fleet = data["details"][0]["horizons"], data["horizons"]
    assert (own["coverage"], own["width"]) == ([1, 1, 0.75], [2, 4, 6])
    assert (fleet["coverage"], fleet["width"]) == ([1, 1, 0.875], [0.5, 1, 1.5])


def test_the_horizons_of_a_window_are_one_piece_of_evidence(cli):
    def missing(windows, bad):
        return np.repeat(np.arange(windows)[:, None] < bad, 24, axis=1)

    records = [
        *intervals("one bad window", missing(4, 1)),
        *intervals("one bad day, seen from many origins", missing(72, 24), every=1),
        *intervals("always bad", missing(8, 7)),
        *intervals("often bad", (np.arange(150) % 5 == 0)[:, None]),
    ]
    data = report_data(cli, jsonl("i", records))
    assert {row[0]: row[-1] for row in data["rows"][:2]} == {"always bad": 1, "often bad": 1}
    assert data["short"] == 2


def test_repeats_and_backfills_change_no_figure_and_no_fan(cli):
    judged = intervals("a", np.zeros((3, 2), bool))
    waiting = {"y": None, "covered": None}
    future = [r | waiting for r in intervals("a", [[0, 0]], first_window=3)]
    clean = report_data(cli, jsonl("i", judged + future))
    backfill = [r | waiting | {"horizon": 1, "upper": 77} for r in judged]
    again = [r | {"seq": seq} for seq, r in enumerate([*backfill, *future, judged[0]], 100)]
    messy = report_data(cli, jsonl("i", judged + future + future + again))
    assert messy | {"leftOut": []} == clean and clean["waiting"] == 2
    assert clean["details"][0]["windows"] == [0, 2, 4, 6]


def test_forecasts_alone_are_drawn(cli):
    future = [r | {"y": None, "covered": None} for r in intervals("a", [[0, 0, 0]])]
    data = report_data(cli, jsonl("i", future))
    assert data["details"][0]["upper"] == [[1, 2, 3]] and data["outcomes"] == 0


def test_no_outcome_is_lost_when_the_level_changes(cli):
    records = intervals("a", [[0, 0]] * 3) + intervals("a", [[1, 0]], alpha=0.25, first_window=3)
    data = report_data(cli, jsonl("i", records + intervals("new", [[0, 0]], alpha=0.25)))
    assert data["levels"] == [[0.05, 6, 1], [0.25, 4, 0.75]]
    assert (data["outcomes"], data["target"]) == (10, pytest.approx(0.87))
    assert data["details"][0]["lacking"] == [[6, 7], [0, 1, 2, 3, 4, 5]]


def test_an_incident_may_be_cleared_at_another_horizon(cli):
    alarm = {"key": "a", "kind": "bias", "seq": 1, "horizon": 2, "state": "raised"}
    alarms = [alarm, alarm | {"seq": 4, "horizon": 1, "state": "cleared"}]
    data = report_data(cli, jsonl("i", intervals("a", [[0, 0]] * 3) + alarms))
    assert (data["raised"], data["open"]) == (1, 0)


def test_one_step_data_has_no_horizons_and_no_yardstick(cli):
    cli("run", jsonl("in.jsonl", noisy(90, keys=3)), "--intervals", "i.jsonl")
    data = report_data(cli, "i.jsonl")
    assert (data["horizons"], data["yardstick"], data["series"]) == (None, None, 3)
