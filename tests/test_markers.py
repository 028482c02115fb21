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
        *((20, marker) for marker in (-999.25, -1000, -127, 255)),
        (5000, -999),
        (0, -9999),
    ],
)
@pytest.mark.parametrize("first", [False, True])
def test_a_marker_is_rejected_from_its_second_time(level, marker, first):
    marked = np.roll(MARKED, -7) if first else MARKED
    fleet = Fleet().feed(paired(np.where(marked, marker, level + NOISE), level))
    assert len(fleet.errors) == marked.sum() - 1
    assert f"--missing {marker:.15g};" in fleet.errors[0]["reason"]
    assert mean_width(fleet.intervals[-100:]) < 6


@pytest.mark.parametrize("kind", ["outcomes alone", "outcomes first", "ids", "forecasts"])
def test_markers_are_found_in_every_kind_of_record(kind):
    records = paired(np.where(MARKED, -9999, 20 + NOISE), 20)
    if kind == "forecasts":
        records = [r | {"y": r["y_pred"], "y_pred": r["y"]} for r in records]
    else:
        halves = [[("y_pred", r["y_pred"], r["ts"]), ("y", r["y"], r["ts"])] for r in records]
        records = [{name: value, "ts": t, "id": t} for own in halves for name, value, t in own]
        records.sort(key=lambda r: (r["ts"], kind == "outcomes first" and "y_pred" in r))
    fleet = Fleet(id_col="id" if kind == "ids" else None).feed(records)
    assert len(fleet.errors) == MARKED.sum() - 1 and not len(fleet.engines[0].tickets)


TRUE_VALUES = {
    "a pack size": np.where(MARKED, 144, 0),
    "sales of one price": np.where(MARKED, 999, 0),
    "bulk orders": np.where(MARKED, 500, RNG.poisson(2, 400)),
    "a dear article": np.where(MARKED, 99.99, RNG.choice([4.99, 9.99, 14.99], 400)),
    "large orders": np.where(MARKED, 99, RNG.poisson(1, 400)),
    "days off": np.where(MARKED, 0, 5000 + NOISE),
    "a stuck sensor": np.where(np.arange(400) < 200, 20 + NOISE, 850),
    "a change of units": np.where(np.arange(400) < 200, 1, 1e6) * (20 + NOISE),
    "heavy tails": RNG.lognormal(4, 1.5, 100_000).round() * RNG.choice([-1, 1], 100_000),
}


@pytest.mark.parametrize("name", TRUE_VALUES)
def test_true_values_that_repeat_are_learned(name):
    assert not Fleet().feed(paired(TRUE_VALUES[name], 1)).errors


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("value", [999, 250_000, -500])
@pytest.mark.parametrize("when", [MARKED, np.arange(400) >= 100], ids=["at times", "for good"])
def test_a_value_that_was_forecast_is_no_marker(value, when, apart):
    y, y_pred = np.where(when, value, 30 + NOISE).tolist(), np.where(when, value + 1, 30).tolist()
    halves = [({"ts": t, "y_pred": y_pred[t]}, {"ts": t, "y": y[t]}) for t in range(400)]
    records = [r for pair in halves for r in (pair if apart else [pair[0] | pair[1]])]
    assert len(Fleet().feed(records).settled) == 400


@pytest.mark.parametrize(
    ("level", "value"), [(250_000, 0), (80, 99.99), (40, -500), (100, 150_000), (60, 255)]
)
def test_a_lasting_change_to_one_value_is_followed(level, value):
    outcomes = np.where(np.arange(400) < 100, level + NOISE / 100, value)
    assert not Fleet().feed(paired(outcomes, level)).errors


def test_a_run_of_a_code_is_rejected_and_days_off_are_not():
    outage = np.where(np.arange(400) < 300, 20 + NOISE, -9999)
    assert len(Fleet().feed(paired(outage, 20)).errors) == 99
    assert not Fleet().feed(paired(np.where(MARKED, 0, 250_000 + NOISE), 250_000)).errors


def test_one_outcome_at_several_horizons_is_no_repeat():
    outcomes = np.where(np.arange(400) == 50, 999, 20 + NOISE).tolist()
    backtest = [
        {"ts": t + h, "cutoff": t, "y": outcomes[t + h], "y_pred": 20}
        for t in range(99)
        for h in (1, 2, 3)
    ]
    assert not Fleet().feed(backtest).errors


def test_an_absurd_width_is_left_out_of_the_mean(cli):
    records = paired(20 + NOISE, 20)
    records[0]["y_pred"] = 3.4e38
    assert float(cli("run", jsonl("in.jsonl", records)).summary("mean width").split()[0]) < 10


def test_a_feed_may_have_several_codes():
    codes = np.where(np.arange(400) % 28 == 7, -9999, -8888)
    fleet = Fleet().feed(paired(np.where(MARKED, codes, 20 + NOISE), 20))
    assert len(fleet.errors) == MARKED.sum() - 1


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
