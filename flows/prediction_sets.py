"""A classifier for each key answers with sets of labels, and an alarm says when they fail.

python -m bytewax.run flows.prediction_sets

A question is `(key, {"id": ..., "x": ...})`, and its label comes later as `{"id": ..., "y": ...}`.
To keep the state across restarts, see `python -m bytewax.run --help` on recovery.
"""

from collections.abc import Iterator
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource
from river import datasets, linear_model, preprocessing

from ocp_stream import ConformalClassifier
from ocp_stream.alarms import UndercoverageDetector
from ocp_stream.connectors import FileSink

ALPHA = 0.1  # The share of sets that may miss.
WARM_UP = 100  # Labels. Early sets miss every class that has not been seen yet.
MOST_WAITING = 4096  # As many as the classifier remembers.


def messages() -> Iterator[tuple[str, dict[str, Any]]]:
    """Two cameras, whose labels come five images late. At image 1500, one is misconfigured."""
    rows = list(datasets.ImageSegments())
    for id, (x, _) in enumerate(rows):
        yield "north", {"id": id, "x": x}
        yield "south", {"id": id, "x": x if id < 1500 else {n: -v for n, v in x.items()}}
        for key in ("north", "south") if id >= 5 else ():
            yield key, {"id": id - 5, "y": rows[id - 5][1]}


def new_state() -> dict[str, Any]:
    classifier = preprocessing.StandardScaler() | linear_model.SoftmaxRegression()
    model = ConformalClassifier(classifier, confidence_level=1 - ALPHA)
    return {"model": model, "detector": UndercoverageDetector(ALPHA), "waiting": {}, "labels": 0}


def serve(state: Any, message: dict[str, Any]) -> tuple[Any, list[dict[str, Any]]]:
    state = state or new_state()
    model, detector, waiting, id = (
        state["model"],
        state["detector"],
        state["waiting"],
        message["id"],
    )
    if "x" in message:
        labels = model.predict_set_one(message["x"], id=id)
        waiting[id] = message["x"], labels
        if len(waiting) > MOST_WAITING:
            del waiting[next(iter(waiting))]
        return state, [{"id": id, "set": sorted(labels, key=str)}]
    if id not in waiting:
        return state, [{"id": id, "error": "no set is waiting for this label"}]
    x, labels = waiting.pop(id)
    model.learn_one(x, message["y"], id=id)
    state["labels"] += 1
    was_open = detector.is_open
    if state["labels"] > WARM_UP:
        detector.update(message["y"] not in labels)
    if detector.is_open == was_open:
        return state, []
    return state, [{"id": id, "alarm": "undercoverage", "raised": detector.is_open}]


def build(source: Any, sink: Any) -> Dataflow:
    flow = Dataflow("prediction_sets")
    served = op.stateful_flat_map("serve", op.input("read", flow, source), serve)
    op.output("write", op.map("name", served, lambda kv: (kv[0], {"key": kv[0], **kv[1]})), sink)
    return flow


flow = build(TestingSource(messages(), batch_size=100), FileSink("-"))
