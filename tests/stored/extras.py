"""Quantiles and prediction sets, stored while outcomes are still awaited."""

import contextlib
import json
import os
import pickle
from pathlib import Path

from river import base

from ocp_stream import ACI, AdaptiveUP, Bands, ConformalClassifier
from ocp_stream.learners.metrics import MeanSetSize
from tests.helpers import command, jsonl
from tests.stored import errors, records

STORED_AT, END = 300, 320
FLAGS = ["--quantiles", "0.1,0.5,0.9", "--sort", "never", "--state", "state"]


class Votes(base.Classifier):
    """River's own models do not promise that their pickles keep opening."""

    def learn_one(self, x, y):
        pass

    def predict_proba_one(self, x):
        return {"a": x["t"] % 5, "b": x["t"] % 3, "c": 1}


def objects():
    return {
        "quantiles": Bands(quantiles=[0.1, 0.5, 0.9]),
        "quantiles from radii": Bands(AdaptiveUP(), quantiles=[0.25, 0.99]),
        "sets": ConformalClassifier(Votes(), 0.8),
        "sets for each class": ConformalClassifier(Votes(), 0.8, per_class=True),
        "sets by a method": ConformalClassifier(Votes(), method=ACI(0.2, window=9)),
        "set size": MeanSetSize(),
    }


def drive(thing, start, stop):
    """Labels come two steps late."""
    said = []
    for t, error in enumerate(errors(start, stop), start):
        if isinstance(thing, MeanSetSize):
            thing.update("a", set("abc"[: t % 4]))
            said.append(thing.get())
        elif isinstance(thing, Bands):
            said += thing.predict_quantiles(0.0, id=t).values()
            if t >= 2:
                thing.learn_one(0.0, error, id=t - 2)
        else:
            said.append("".join(sorted(thing.predict_set_one({"t": t}, id=t))))
            if t >= 2:
                thing.learn_one({"t": t - 2}, "aabacad"[t * t % 11 % 7], id=t - 2)
    return said


def quantiles_in(intervals):
    return [value for record in intervals for value in record["quantiles"].values()]


def write(folder):
    os.mkdir(folder)
    with contextlib.chdir(folder):
        before = command("run", jsonl("in.jsonl", records(0, STORED_AT)), *FLAGS).records
        whole = command("run", jsonl("in.jsonl", records(0, END)), *FLAGS[:-2]).records
        os.remove("in.jsonl")
        things = objects()
        for thing in things.values():
            drive(thing, 0, STORED_AT)
        Path("objects.pickle").write_bytes(pickle.dumps(things))
        said = {name: drive(thing, STORED_AT, END) for name, thing in things.items()}
        expected = {"quantiles": quantiles_in(whole[len(before) :]), "objects": said}
        Path("expected.json").write_text(json.dumps(expected) + "\n")
