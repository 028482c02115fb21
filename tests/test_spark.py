"""The flow for Spark, on a real local one."""

import os
import shutil
import subprocess
import sys

import pandas as pd
from pandas.testing import assert_frame_equal

from ocp_stream import Calibrator
from tests.frames import backtest, forecasts, outcomes, shuffled
from tests.helpers import ROOT, unavailable

JOB = """
from pyspark.sql import SparkSession
from flows import spark_buckets

spark_buckets.BUCKETS = 3
settings = {"ui.enabled": False, "sql.shuffle.partitions": 1, "sql.session.timeZone": "UTC"}
settings["driver.extraJavaOptions"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
settings = {f"spark.{name}": value for name, value in settings.items()}
read = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate().read.parquet
spark_buckets.fit(read("backtest")).write.parquet("states-17")
for day in (18, 19):
    given = read(f"states-{day - 1}"), read(f"outcomes-{day}"), read(f"forecasts-{day}")
    intervals, states = spark_buckets.next_day(*given)
    intervals.write.parquet(f"intervals-{day}")
    states.write.parquet(f"states-{day}")
"""


def test_buckets_give_the_intervals_of_one_calibrator():
    if not shutil.which("java"):
        unavailable("Spark needs Java")
    frames = {"backtest": backtest("ab")}
    for day in (18, 19):
        # Most series are new, and so is a bucket. On the first day no outcome has come.
        frames[f"outcomes-{day}"] = outcomes("abcdefg", on=day)[: 7 * (day - 18)]
        frames[f"forecasts-{day}"] = forecasts("abcdefgh", after=day)
    for name, frame in frames.items():
        typed = shuffled(frame).astype({"unique_id": "string"})
        typed.to_parquet(name, index=False, coerce_timestamps="us")
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    local = {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1", "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", JOB], env=os.environ | local, capture_output=True, timeout=600
    )
    assert done.returncode == 0, done.stderr.decode()[-5000:]

    assert len(pd.read_parquet("states-17")) < len(pd.read_parquet("states-19")) == 3
    whole = Calibrator().fit(frames["backtest"])
    for day in (18, 19):
        whole.update(frames[f"outcomes-{day}"])
        expected = whole.predict(frames[f"forecasts-{day}"])
        found = pd.read_parquet(f"intervals-{day}").astype(expected.dtypes)
        found = found.sort_values(["unique_id", "ds"], ignore_index=True)
        assert_frame_equal(found, expected, check_exact=True)
