"""A River model for each series forecasts inside the flow, and its forecasts get intervals.

python -m bytewax.run flows.river_model
"""

from collections.abc import Iterator
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource
from river import datasets, linear_model, preprocessing

import ocp_stream.operators as ocp
from ocp_stream import PretrainedUP
from ocp_stream.connectors import FileSink


def daily_returns() -> Iterator[tuple[str, Any]]:
    yesterday = None
    for day, (today, _) in enumerate(datasets.SP500Stocks()):
        for stock in ("AAPL", "AMZN", "IBM") if yesterday else ():
            yield stock, (day, yesterday, today[stock])
        yesterday = today


def forecast(model: Any, example: Any) -> tuple[Any, dict[str, Any]]:
    model = model or preprocessing.StandardScaler() | linear_model.LinearRegression()
    day, x, y = example
    y_pred = model.predict_one(x)
    model.learn_one(x, y)
    return model, {"ts": day, "y": y, "y_pred": y_pred}


flow = Dataflow("river_model")
examples = op.input("read", flow, TestingSource(daily_returns(), batch_size=100))
forecasts = op.stateful_map("forecast", examples, forecast)
out = ocp.calibrate("ocp", forecasts, method=PretrainedUP(alpha=0.1))
op.output("print", op.merge("all", out.intervals, out.alarms, out.errors), FileSink("-"))
