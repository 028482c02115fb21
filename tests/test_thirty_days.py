"""A month of a daily job on which everything goes wrong, through the command and `Calibrator`."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ocp_stream import Calibrator
from tests.frames import assert_same, day

HORIZON, WINDOWS, DAYS, OLD, NEW = 7, 5, 30, 30, 15
FIRST_DAY = HORIZON * WINDOWS


class Shop:
    """Sales that wander, so that the flat forecast of the last value is worse further ahead."""

    def __init__(self, rng):
        self.sales = 200 + rng.normal(0, 3, (OLD + NEW, FIRST_DAY + DAYS + HORIZON + 1)).cumsum(1)
        self.sales = self.sales.round(2)
        self.launch = np.append(np.zeros(OLD), FIRST_DAY + rng.integers(0, 8, NEW))

    def forecasts(self, today):
        rows = [
            (f"p{n}", day(today + step), step, self.sales[n, today + step], self.sales[n, today])
            for n in np.flatnonzero(self.launch <= today)
            for step in range(1, HORIZON + 1)
        ]
        frame = pd.DataFrame(rows, columns=["unique_id", "ds", "step", "y", "LGBM"])
        return frame.assign(cutoff=day(today))

    def outcomes(self, today):
        return [
            (f"p{n}", day(today), self.sales[n, today]) for n in np.flatnonzero(self.launch < today)
        ]


class Job:
    """Gives each frame to both, and checks that they agree."""

    def __init__(self, cli, backtest):
        self.cli, self.calibrator = cli, Calibrator().fit(backtest)
        assert_same(self.calibrator.backtest(), self.run(backtest, retries=False).records)

    def run(self, frame, retries):
        frame.to_csv("today.csv", index=False)
        command = "run", "today.csv", "--state", "state", "--errors", "errors.jsonl"
        Path("errors.jsonl").unlink(missing_ok=True)
        first = self.cli(*command)
        assert not retries or self.cli(*command).out == first.out
        return first

    def predict(self, forecasts, retries):
        found = self.calibrator.predict(forecasts)
        if retries:
            self.calibrator = pickle.loads(pickle.dumps(self.calibrator))
            assert self.calibrator.predict(forecasts).equals(found)
        assert_same(found, self.run(forecasts, retries).records)
        return found

    def update(self, rows, restated, retries):
        outcomes = pd.DataFrame([*restated, *rows], columns=["unique_id", "ds", "y"])
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            settled = self.calibrator.update(outcomes)
            assert not retries or self.calibrator.update(outcomes).empty
        assert any("restated" in str(own.message) for own in warned) == bool(restated)
        records = self.run(outcomes, retries).records
        assert sorted(settled["LGBM-hi-95"]) == sorted(record["upper"] for record in records)
        errors = list(map(json.loads, Path("errors.jsonl").read_text().splitlines()))
        assert [error["key"] for error in errors] == [key for key, *_ in restated]
        return settled


@pytest.mark.parametrize("seed", range(3))
def test_every_forecast_gets_an_interval_that_holds(cli, seed):
    rng = np.random.default_rng(seed)
    shop, due, sent, issued, settled = Shop(rng), [], [], [], []
    backtest = pd.concat(map(shop.forecasts, range(0, FIRST_DAY, HORIZON))).drop(columns="step")
    job = Job(cli, backtest)
    for today in range(FIRST_DAY, FIRST_DAY + DAYS):
        is_missed, all_are_late, restates, retries = rng.random(4) < (0.1, 0.1, 0.2, 0.25)
        due += shop.outcomes(today) if today > FIRST_DAY else []
        if is_missed:
            continue
        is_late = all_are_late | (rng.random(len(due)) < 0.05)
        if arrived := [row for row, late in zip(due, is_late, strict=True) if not late]:
            restated = [(key, ds, y + 50) for key, ds, y in sent[-1:] if restates]
            settled.append(job.update(arrived, restated, retries))
            due, sent = [row for row in due if row not in arrived], sent + arrived
        made = shop.forecasts(today)
        found = job.predict(made[["unique_id", "ds", "LGBM"]], retries)
        issued.append(found.assign(step=made["step"], y=made["y"]))

    issued, settled = pd.concat(issued), pd.concat(settled)
    assert np.isfinite(issued[["LGBM-lo-95", "LGBM-hi-95"]]).all(axis=None)
    assert not settled.duplicated(["unique_id", "ds", "horizon"]).any()
    assert set(zip(settled["unique_id"], settled["ds"], strict=True)) >= (
        {(key, ds) for key, ds, _ in sent}
        & set(zip(issued["unique_id"], issued["ds"], strict=True))
    )
    is_inside = issued["y"].between(issued["LGBM-lo-95"], issued["LGBM-hi-95"])
    is_new = issued["unique_id"].str[1:].astype(int) >= OLD
    coverage = is_inside.groupby([is_new, issued["step"]]).mean()
    assert coverage.min() > 0.87, coverage
