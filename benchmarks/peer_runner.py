"""Runs in the peers' own environment: `python peer_runner.py IN.json OUT.json`.

Each peer first gets the start of a series to calibrate on, as its documentation does.
"""

import contextlib
import io
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from conformalopt.main import ConformalPredictor
from mapie.regression import TimeSeriesRegressor
from online_conformal.faci import FACI
from online_conformal.ogd import ScaleFreeOGD
from online_conformal.saocp import SAOCP
from sklearn.dummy import DummyRegressor


def salesforce(kind: type, start: np.ndarray, rest: np.ndarray, alpha: float) -> list[float]:
    scale = {} if kind is FACI else {"max_scale": start.max() * 3**0.5}
    peer, radii = kind(None, None, coverage=1 - alpha, **scale), []
    peer.update(pd.Series(start), pd.Series(np.zeros(len(start))), 1)
    for score in rest:
        radii.append(peer.predict(horizon=1)[1])
        peer.update(pd.Series([score]), pd.Series([0.0]), 1)
    return radii


def mapie_aci(_: None, start: np.ndarray, rest: np.ndarray, alpha: float) -> list[float]:
    x = np.zeros((len(start), 1))
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(x, start)
    peer, radii = TimeSeriesRegressor(zero, method="aci", cv="prefit").fit(x, start), []
    level = {"confidence_level": 1 - alpha}
    for score in rest:
        radii.append(peer.predict(x[:1], allow_infinite_bounds=True, **level)[1][0, 1, 0])
        peer.adapt_conformal_inference(x[:1], np.array([score]), gamma=0.005, **level)
        peer.update(x[:1], np.array([score]))
    return radii


def conformalopt(_: None, start: np.ndarray, rest: np.ndarray, alpha: float) -> list[float]:
    """Its linear quantile tracker, with the grid search that it asks for."""
    peer, radii = ConformalPredictor(alpha), []
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        peer.fit(list(start))
    for score in [*start, *rest]:
        radii.append(peer.predict())
        peer.step(radii[-1], score)
    return radii[len(start) :]


def main() -> None:
    warnings.simplefilter("ignore")
    task, found = json.loads(Path(sys.argv[1]).read_text()), {}
    for name, run, kind in (
        ("online_conformal SF-OGD", salesforce, ScaleFreeOGD),
        ("online_conformal FACI", salesforce, FACI),
        ("online_conformal SAOCP", salesforce, SAOCP),
        ("MAPIE ACI", mapie_aci, None),
        ("conformalopt", conformalopt, None),
    ):
        start = time.process_time()
        parts = [np.split(np.array(scores), [task["start"]]) for scores in task["series"]]
        radii = [list(map(float, run(kind, *part, task["alpha"]))) for part in parts]
        found[name] = radii, time.process_time() - start
    Path(sys.argv[2]).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
