"""Series that were stored after a wild value, by a release that let it do lasting harm.

`python tests/poisoned.py` wrote the file, with that release's code. It cannot be made again.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

from ocp_stream import AdaptiveUP, PretrainedUP
from tests.helpers import Fleet

PATH = Path(__file__).parent / "stored/poisoned.pickle.gz"
LATER = 600
#: The field that was wild, its value and its step, and how many steps were then stored.
CASES = {
    "largest float32, just after": ("y", 3.4e38, 300, 301),
    "largest float32, long after": ("y", 3.4e38, 300, 3000),
    "first outcome, just after": ("y", 2147483647.0, 0, 2),
    "first outcome, long after": ("y", 2147483647.0, 0, 1500),
    "first outcome of 1e300": ("y", 1e300, 0, 1500),
    "first forecast": ("y_pred", 3.4e38, 0, 200),
    "negative marker": ("y", -9999.0, 100, 400),
}


def columns(name, wild=True):
    """Of what was stored, and of the steps that follow."""
    field, value, at, stored = CASES[name]
    y_pred = 20 + 5 * np.sin(np.arange(stored + LATER) / 4)
    given = {"y_pred": y_pred, "y": y_pred + 2 * np.random.default_rng(0).normal(size=len(y_pred))}
    if wild:
        given[field][at] = value
    return [{key: each[part] for key, each in given.items()} for part in np.s_[:stored, stored:]]


def records(name, given):
    pairs = zip(given["y_pred"].tolist(), given["y"].tolist(), strict=True)
    return [{"key": name, "y_pred": y_pred, "y": y} for y_pred, y in pairs]


def load():
    return pickle.loads(gzip.decompress(PATH.read_bytes()))


if __name__ == "__main__":
    fleet, objects = Fleet(), {}
    for name in CASES:
        before = columns(name)[0]
        fleet.feed(records(name, before))
        for kind in (PretrainedUP, AdaptiveUP):
            objects[name, kind.__name__] = method = kind()
            method.learn_many(**before)
    fleet.snapshot()
    PATH.write_bytes(gzip.compress(pickle.dumps({"objects": objects, "snapshot": fleet.stored})))
