"""What each released format stored. These files never change: a new format gets a new folder.

`python -m tests.stored` writes the folders of the current format.
"""

import math

import ocp_stream
from ocp_stream import alarms
from ocp_stream.methods._method import METHODS

RELEASED = 1, 2, 3
FLAGS = ["--state", "state", "--alpha", "0.1", "--alpha", "0.02", "--sides", "asymmetric"]
FLAGS += ["--sort", "never"]


def errors(start, stop):
    """Seasonal, and larger from step 290 on. No random numbers, which NumPy may change."""
    return [
        round(math.sin(t * t) * (5 if t % 6 == 0 else 1) * (9 if t >= 290 else 1), 3)
        for t in range(start, stop)
    ]


def records(start, stop):
    for t, error in enumerate(errors(start, stop), start):
        yield {"key": "paired", "ts": t, "residual": error}
        yield {"key": "late", "ts": t, "y": error}
        yield {"key": "late", "ts": t + 3, "y_pred": 0, "horizon": 3}
        yield {"key": "backtest", "cutoff": t - 2, "ts": t, "y": error, "y_pred": 0}


def objects():
    made = {name: kind(window=20) if "aci" in name else kind() for name, kind in METHODS.items()}
    made["bands"] = ocp_stream.Bands(alphas=[0.1, 0.02], sides="asymmetric", floor=-20)
    return made | {name: getattr(alarms, name)() for name in alarms.__all__}


def drive(thing, start, stop):
    """Feed a method its labels one step late, or a detector its events, and return what it says."""
    said = []
    for t, error in enumerate(errors(start, stop), start):
        if hasattr(thing, "is_open"):
            thing.update(error if isinstance(thing, alarms.ErrorGrowthDetector) else abs(error) > 1)
            said.append(float(thing.is_open))
        else:
            said.append(thing.predict_one(0.0, id=t).upper)
            if t:
                thing.learn_one(0.0, error, id=t - 1)
    return said
