"""An absurd value that repeats is rejected, and values that only look odd are not."""

import numpy as np
import pytest

from tests.helpers import Fleet, jsonl, mean_width, read_jsonl

RNG = np.random.default_rng(0)
NOISE, MARKED = RNG.normal(size=400).round(2), np.arange(400) % 14 == 7


def paired(outcomes, forecast):
    return [{"ts": t, "y": y, "y_pred": forecast} for t, y in enumerate(map(float, outcomes))]


@pytest.mark.parametrize(
    ("level", "marker"),
    [
        *((20, marker) for marker in (-9999, -99.9, 999, 8888, 65535, 2147483647, 1e30, 1_234_567)),
        (5000, -999),
        (0, -9999),
    ],
)
@pytest.mark.parametrize("first", [False, True])
def test_a_marker_is_rejected_from_its_second_time(level, marker, first):
    marked = np.roll(MARKED, -7) if first and marker != 1_234_567 else MARKED
    fleet = Fleet().feed(paired(np.where(marked, marker, level + NOISE), level))
    assert len(fleet.errors) == marked.sum() - 1
    assert f"--missing {marker:.15g};" in fleet.errors[0]["reason"]
    assert mean_width(fleet.intervals[-100:]) < 6


@pytest.mark.parametrize("kind", ["outcomes alone", "ids", "forecasts"])
def test_markers_are_found_in_every_kind_of_record(kind):
    records = paired(np.where(MARKED, -9999, 20 + NOISE), 20)
    if kind == "forecasts":
        records = [r | {"y": r["y_pred"], "y_pred": r["y"]} for r in records]
    else:
        halves = [[("y_pred", r["y_pred"], r["ts"]), ("y", r["y"], r["ts"])] for r in records]
        records = [{name: value, "ts": t, "id": t} for own in halves for name, value, t in own]
    fleet = Fleet(id_col="id" if kind == "ids" else None).feed(records)
    assert len(fleet.errors) == MARKED.sum() - 1 and not len(fleet.engines[0].tickets)


TRUE_VALUES = {
    "a pack size": np.where(MARKED, 144, 0),
    "sales of one price": np.where(MARKED, 999, 0),
    "bulk orders": np.where(MARKED, 500, RNG.poisson(2, 400)),
    "days off": np.where(MARKED, 0, 5000 + NOISE),
    "a stuck sensor": np.where(np.arange(400) < 200, 20 + NOISE, 850),
    "a change of units": np.where(np.arange(400) < 200, 1, 1e6) * (20 + NOISE),
    "heavy tails": RNG.lognormal(4, 1.5, 100_000).round() * RNG.choice([-1, 1], 100_000),
}


@pytest.mark.parametrize("name", TRUE_VALUES)
def test_true_values_that_repeat_are_learned(name):
    assert not Fleet().feed(paired(TRUE_VALUES[name], 1)).errors


def test_no_real_series_loses_a_record(cli, reference):
    for path in sorted((reference / "data").rglob("*.csv*")):
        outcome = cli("run", path, "--intervals", "/dev/null", "--errors", "e.jsonl", "--overwrite")
        assert outcome.status == 0 and not read_jsonl("e.jsonl"), path


def test_the_flags_that_a_rejection_names_both_settle_it(cli):
    path = jsonl("in.jsonl", paired(np.where(MARKED, -9999, 20 + NOISE), 20))
    assert "--missing -9999" in cli("run", path).err
    for flags, judged in ((["--missing", "-9999"], (~MARKED).sum()), (["--accept-extremes"], 400)):
        outcome = cli("run", path, *flags)
        assert sum(record["y"] is not None for record in outcome.records) == judged
        assert outcome.summary("rejected") == "0"


def test_evaluate_leaves_markers_out_too(cli):
    path = jsonl("in.jsonl", paired(np.where(MARKED, -9999, 20 + NOISE), 20))
    outcome = cli("evaluate", path, "--method", "pretrained-up")
    assert f"{MARKED.sum() - 1} records are left out" in outcome.err and outcome.status == 0
