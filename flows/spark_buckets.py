"""A fleet too large for one machine, on Spark: each bucket of series has its own `Calibrator`.

    states = fit(backtest)
    intervals, states = next_day(states, outcomes, forecasts)

The frames have Nixtla's columns. `states` has a row of bytes for each bucket: write it to a new
table each day, and a retry that starts from yesterday's gives the same intervals. The bytes are
pickles, so load only your own. Set `spark.sql.session.timeZone` to UTC, so that no hour repeats.
"""

import pickle

import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

from ocp_stream import Calibrator

MODEL, LEVEL = "LGBM", 95
# It must stay the same from day to day. A bucket's rows and series must fit one executor.
BUCKETS = 200


def fit(backtest: DataFrame) -> DataFrame:
    def fit_bucket(rows: pd.DataFrame) -> pd.DataFrame:
        bucket = rows.pop("bucket").iloc[0]
        calibrator = Calibrator(LEVEL, pred_col=MODEL).fit(rows)
        return pd.DataFrame({"bucket": [bucket], "state": [pickle.dumps(calibrator)]})

    return _bucketed(backtest).applyInPandas(fit_bucket, "bucket long, state binary")


def next_day(
    states: DataFrame, outcomes: DataFrame, forecasts: DataFrame
) -> tuple[DataFrame, DataFrame]:
    """Learn the outcomes, and return the forecasts with their intervals, and the new states."""
    outcomes = outcomes.select("unique_id", "ds", "y").dropna(subset="y")
    forecasts = forecasts.select("unique_id", "ds", MODEL)
    bounds = [f"{MODEL}-{side}-{LEVEL}" for side in ("lo", "hi")]
    intervals = forecasts.withColumns(dict.fromkeys(bounds, F.lit(0.0)))
    schema = intervals.unionByName(states, allowMissingColumns=True).schema

    def advance(key: tuple[int], stored: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
        is_new = stored.empty
        calibrator = Calibrator(LEVEL, pred_col=MODEL) if is_new else pickle.loads(stored.state[0])
        calibrator.update(rows[rows.y.notna()].drop(columns=["bucket", MODEL]))
        found = calibrator.predict(rows[rows.y.isna()].drop(columns=["bucket", "y"]))
        # A function has one output, so the state is a further row of it.
        state = pd.DataFrame({"bucket": key, "state": [pickle.dumps(calibrator)]})
        return pd.concat([found.convert_dtypes(), state])

    rows = _bucketed(outcomes.unionByName(forecasts, allowMissingColumns=True))
    both = states.groupBy("bucket").cogroup(rows).applyInPandas(advance, schema).cache()
    is_state = F.col("state").isNotNull()
    return both.where(~is_state).drop(*states.columns), both.where(is_state).select(states.columns)


def _bucketed(rows: DataFrame) -> GroupedData:
    bucket = F.pmod(F.xxhash64(F.col("unique_id").cast("string")), F.lit(BUCKETS))
    return rows.withColumn("bucket", bucket).groupBy("bucket")
