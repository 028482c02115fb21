"""Frames as forecasters have them, and what the command makes of the same rows."""

import math

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
START = pd.Timestamp("2025-01-01")


def day(number):
    return START + pd.Timedelta(days=number)


def backtest(keys="abc", windows=6, horizon=3, models=("LGBM",), seed=0):
    """As `cross_validation` gives it. Its last outcome is on day `windows * horizon`."""
    rows = [
        (key, day(window * horizon + step), day(window * horizon))
        for key in keys
        for window in range(windows)
        for step in range(1, horizon + 1)
    ]
    frame, rng = (
        pd.DataFrame(rows, columns=["unique_id", "ds", "cutoff"]),
        np.random.default_rng(seed),
    )
    frame["y"] = rng.normal(100, 5, len(frame))
    return frame.assign(**{model: rng.normal(100, 2, len(frame)) for model in models})


def forecasts(keys="abc", after=18, horizon=3, models=("LGBM",)):
    rows = [(key, day(after + step)) for key in keys for step in range(1, horizon + 1)]
    frame, rng = pd.DataFrame(rows, columns=["unique_id", "ds"]), np.random.default_rng(after)
    return frame.assign(**{model: rng.normal(100, 2, len(frame)) for model in models})


def outcomes(keys="abc", on=19):
    values = np.random.default_rng(on).normal(100, 5, len(keys))
    return pd.DataFrame({"unique_id": list(keys), "ds": day(on), "y": values})


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def as_pandas(frame):
    return nw.from_native(frame).to_pandas()


def run(cli, frame, *flags, name="input.csv"):
    """The command's intervals for a frame of pandas."""
    frame.to_csv(name, index=False) if name.endswith("csv") else frame.to_parquet(name)
    return cli("run", name, *flags).records


def assert_same(frame, records, models=("LGBM",)):
    """Each forecast of a frame has the bounds and quantiles of the command's, to the last bit."""
    expected, found = {}, {}
    for record in records:
        time = record["ts"]
        time = int(time) if str(time).isdecimal() else pd.Timestamp(time)
        own = expected.setdefault((record["key"], time, record["y_pred"]), {})
        level = f"{100 - 100 * record['alpha']:g}"
        for side, field, unbounded in (("lo", "lower", -math.inf), ("hi", "upper", math.inf)):
            own[f"{side}-{level}"] = unbounded if record[field] is None else record[field]
        own |= {f"q-{100 * float(p):g}": q for p, q in record.get("quantiles", {}).items()}
    for row in as_pandas(frame).to_dict("records"):
        for model in (model for model in models if not pd.isna(row[model])):
            key = f"{row['unique_id']}/{model}" if models[1:] else str(row["unique_id"])
            own = {n.removeprefix(f"{model}-"): v for n, v in row.items() if f"{model}-" in n}
            found[key, row["ds"], row[model]] = {n: v for n, v in own.items() if "cov" not in n}
    assert found and found == expected
