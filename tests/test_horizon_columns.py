"""A backtest whose rows have a horizon but no cutoff gets what it would get with cutoffs."""

import numpy as np
import pandas as pd
import pytest

from ocp_stream import Calibrator

STEPS, LENGTH = 4, 36
_HOURS = pd.date_range("2024-01-01", periods=200, freq="h")
CALENDARS = {
    "days": pd.date_range("2024-01-01", periods=60),
    "weekdays": pd.date_range("2024-01-03", periods=60, freq="B"),
    "opening hours": _HOURS[(_HOURS.hour >= 9) & (_HOURS.hour < 16)],
}
either_stride = pytest.mark.parametrize("every", [STEPS, 1])


def backtest(times, every, first=1, changed_from=60):
    y = 300 + np.random.default_rng(0).normal(size=60).cumsum()
    seen = y + 9 * (np.arange(60) >= changed_from)
    rows = [
        (times[t], times[t + h], h - 1 + first, seen[t + h], y[t])
        for t in range(0, LENGTH + 1, every)
        for h in range(1, STEPS + 1)
    ]
    return pd.DataFrame(rows, columns=["cutoff", "ts", "horizon", "y", "y_pred"])


def shuffled(rows):
    return rows.drop(columns="cutoff").sample(frac=1, random_state=0)


def wide(rows):
    forecasts = rows.pivot(index="ts", columns="horizon", values="y_pred").add_prefix("yhat")
    return forecasts.join(rows.groupby("ts").y.first()).reset_index()


@pytest.fixture
def upper_bounds(cli):
    def of(rows, arrange):
        arrange(rows).to_csv("in.csv", index=False)
        found = {(r["ts"], r["horizon"]): r["upper"] for r in cli("run", "in.csv").records}
        found = {(pd.Timestamp(ts), horizon): upper for (ts, horizon), upper in found.items()}
        return np.array([found[at] for at in zip(rows.ts, rows.horizon, strict=True)])

    return of


@either_stride
@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize(("arrange", "first"), [(shuffled, 1), (shuffled, 0), (wide, 1)])
def test_a_file_in_any_order_gets_the_intervals_of_cutoffs(
    upper_bounds, calendar, every, arrange, first
):
    rows = backtest(CALENDARS[calendar], every, first)
    assert upper_bounds(rows, arrange) == pytest.approx(upper_bounds(rows, pd.DataFrame.copy))


@either_stride
@pytest.mark.parametrize("calendar", CALENDARS)
def test_so_does_a_frame_and_the_forecasts_after_it(calendar, every):
    rows = backtest(CALENDARS[calendar], every)
    future = rows[-STEPS:].drop(columns="y")
    past = rows[rows.ts <= future.cutoff.iloc[0]]
    bare, full = Calibrator().fit(shuffled(past)), Calibrator().fit(past)
    for found, expected in [
        (bare.backtest().sort_index(), full.backtest()),
        (bare.predict(future.drop(columns="cutoff")), full.predict(future)),
    ]:
        assert found["y_pred-hi-95"].tolist() == pytest.approx(expected["y_pred-hi-95"].tolist())


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("arrange", [shuffled, wide])
@pytest.mark.parametrize("missing", [slice(20, 21), slice(24, None)], ids=["a gap", "the future"])
def test_a_row_without_an_outcome_lets_out_no_later_one(upper_bounds, calendar, arrange, missing):
    times = CALENDARS[calendar]
    plain, changed = backtest(times, 1), backtest(times, 1, changed_from=missing.start - 2)
    for rows in (plain, changed):
        rows.loc[rows.ts.isin(times[missing]), "y"] = np.nan
    differs = upper_bounds(plain, arrange) != upper_bounds(changed, arrange)
    assert plain.cutoff[differs].min() == times[missing.start - 2]


def test_horizons_in_finer_steps_than_the_rows_follow_the_given_step():
    rows = backtest(CALENDARS["days"], 1).eval("horizon = 24 * horizon")
    found, expected = (Calibrator(freq="1h").fit(own).backtest() for own in (shuffled(rows), rows))
    assert found["y_pred-hi-95"].sort_index().tolist() == expected["y_pred-hi-95"].tolist()
