"""Prediction sets: the default beside other scores and methods, and beside split conformal.

Each classifier runs once over each stream, and every rule is then tried on its probabilities.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import base, datasets, linear_model, naive_bayes, neighbors, preprocessing, stream, tree
from river.datasets import synth
from sklearn import datasets as sklearn_datasets

from benchmarks.common import Context
from ocp_stream import (
    ACI,
    KT,
    OSD,
    SFOGD,
    UPOCP,
    AdaptiveUP,
    ConformalClassifier,
    DtACI,
    PControl,
    PIControl,
)
from ocp_stream.evaluation._text import table

LEVELS, WARM_UP, ROWS = (0.8, 0.9, 0.95), 200, 2500
WINDOWS = (100, 500)  # Of the baseline.
METHODS = (ACI, DtACI, OSD, SFOGD, PControl, PIControl, UPOCP, KT, AdaptiveUP)
#: The default was chosen on these.
CHOSEN_ON = {
    "ImageSegments": datasets.ImageSegments,
    "Phishing": datasets.Phishing,
    "digits": lambda: stream.iter_sklearn_dataset(sklearn_datasets.load_digits()),
}
HELD_OUT = {
    "Bananas": datasets.Bananas,
    "Yeast": lambda: ((x, y["Class1"] + 2 * y["Class3"]) for x, y in datasets.Yeast()),
    "LED": lambda: synth.LED(seed=1, noise_percentage=0.1),
    "Waveform": lambda: synth.Waveform(seed=1),
    "RandomRBFDrift": lambda: synth.RandomRBFDrift(1, 1, n_classes=5, change_speed=0.001),
    "SEA, changing": lambda: itertools.chain(
        synth.SEA(0, noise=0.05, seed=1).take(1200), synth.SEA(3, noise=0.05, seed=2)
    ),
}
Rule = Callable[["Run", float], tuple[np.ndarray, np.ndarray]]


class Replay(base.Classifier):
    """Gives the probabilities that were recorded for a row."""

    def __init__(self, probabilities: list[dict]) -> None:
        self.probabilities = probabilities

    def predict_proba_one(self, x: dict) -> dict:
        return self.probabilities[x["row"]]

    def learn_one(self, x: dict, y: Any) -> None:
        pass


class Run:
    """One classifier on one stream."""

    def __init__(self, probabilities: list[dict], labels: list[Any]) -> None:
        self.probabilities, self.labels = probabilities, labels
        columns = {label: i for i, label in enumerate(dict.fromkeys(labels))}
        self.truth = (np.arange(len(labels)), np.array([columns[y] for y in labels]))
        self.p = np.full((len(labels), len(columns)), np.nan)  # NaN until a label is known.
        known: set[Any] = set()
        for row, given, y in zip(self.p, probabilities, labels, strict=True):
            for label in known | (given.keys() & columns.keys()):
                row[columns[label]] = given.get(label, 0.0)
            known.add(y)
        self._curves = [self._split_conformal(window) for window in WINDOWS]

    def baseline_sizes(self, coverage: float) -> list[float]:
        """For each window, the baseline's mean size at the level that gives this coverage."""
        return [float(np.interp(coverage, *curve)) for curve in self._curves]

    def _split_conformal(self, window: int) -> tuple[np.ndarray, np.ndarray]:
        """The coverages and sizes of a quantile of the last scores 1 - p, over many levels."""
        scores, levels = 1 - self.p, np.linspace(0.5, 1, 201)
        true = np.nan_to_num(scores[self.truth], nan=1.0)
        thresholds = np.empty((len(true), len(levels)))
        for t in range(len(true)):
            past = np.append(np.sort(true[max(0, t - window) : t]), np.inf)
            thresholds[t] = past[np.ceil(levels * len(past)).astype(int) - 1]
        inside = scores[:, :, None] <= thresholds[:, None, :]
        curve = (inside[self.truth], inside.sum(axis=1))
        # Ties make the coverage jump. Interpolating across a jump breaks them at random.
        return tuple(np.append(0, each[WARM_UP:].mean(axis=0)) for each in curve)


def classifiers(binary: bool) -> dict[str, Any]:
    linear = linear_model.LogisticRegression if binary else linear_model.SoftmaxRegression
    nearest = neighbors.KNNClassifier(engine=neighbors.LazySearch(window_size=200))
    return {
        "linear": preprocessing.StandardScaler() | linear(),
        "tree": tree.HoeffdingTreeClassifier(),
        "naive Bayes": naive_bayes.GaussianNB(),
        "kNN": preprocessing.StandardScaler() | nearest,
    }


def record(rows: list[Any], model: Any) -> Run:
    probabilities = []
    for x, y in rows:
        probabilities.append(model.predict_proba_one(x))
        model.learn_one(x, y)
    return Run(probabilities, [y for _, y in rows])


def runs_on(source: Any, count: int) -> dict[str, Run]:
    rows = list(itertools.islice(source, count))
    models = classifiers(binary=len({y for _, y in rows}) == 2)
    runs = {name: record(rows, model) for name, model in models.items()}
    votes = [{max(p, key=p.get): 1.0} if p else {} for p in runs["linear"].probabilities]
    return runs | {"label only": Run(votes, runs["linear"].labels)}


def wrapper(kind: Any = None, delay: int = 0, never_empty: bool = False) -> Rule:
    def rule(run: Run, level: float) -> tuple[np.ndarray, np.ndarray]:
        method = kind(1 - level) if kind else None
        model, found = ConformalClassifier(Replay(run.probabilities), level, method=method), []
        for t, y in enumerate(run.labels):
            labels = model.predict_set_one({"row": t}, id=t)
            if never_empty and not labels:
                labels = {model.predict_one({"row": t})}
            found.append((y in labels, len(labels)))
            if t >= delay:
                model.learn_one({"row": t - delay}, run.labels[t - delay], id=t - delay)
        return tuple(np.transpose(found))

    return rule


def on_scores(kind: Any, score: Callable[[Any], Any]) -> Rule:
    """The method's radius as a threshold on a function of the probability, with ties kept."""

    def rule(run: Run, level: float) -> tuple[np.ndarray, np.ndarray]:
        scores = score(run.p).clip(0)
        radii = kind(1 - level).update_many(np.nan_to_num(scores[run.truth], nan=score(0.0)))
        inside = scores <= radii[:, None]
        return inside[run.truth], inside.sum(axis=1)

    return rule


def measure(rule: Rule, runs: list[Run]) -> list[str]:
    gaps, ratios = [], []
    for run, level in itertools.product(runs, LEVELS):
        coverage, size = (each[WARM_UP:].mean() for each in rule(run, level))
        gaps.append(abs(coverage - level))
        ratios += [size / theirs for theirs in run.baseline_sizes(coverage)]
    sizes = (np.exp(np.log(ratios).mean()), np.median(ratios), max(ratios))
    return [
        *(f"{gap:.4f}" for gap in (np.mean(gaps), max(gaps))),
        *(f"{size:.3f}" for size in sizes),
        f"{np.mean(np.array(ratios) > 1.02):.0%}",
    ]


def run(context: Context) -> Iterator[str]:
    header = ["mean gap", "worst gap", "size", "median", "worst", "over 1.02"]
    yield (
        f"Gap: from the target coverage, at {LEVELS}, after {WARM_UP} rows. Size: the geometric "
        f"mean of the ratios to split conformal at equal coverage, with windows of {WINDOWS}."
    )
    rules = {"default": wrapper(), "default, never empty": wrapper(never_empty=True)}
    rules |= {f"default, labels {delay} late": wrapper(delay=delay) for delay in (20, 100)}
    for kind in METHODS[: context.size(len(METHODS), 1)]:
        rules[f"{kind.__name__} on the rank"] = wrapper(kind)
        rules[f"{kind.__name__} on 1 - p"] = on_scores(kind, lambda p: 1 - p)
        rules[f"{kind.__name__} on -log p"] = on_scores(kind, lambda p: -np.log(p + 1e-12))
    for title, sources in (("chosen on", CHOSEN_ON), ("held out", HELD_OUT)):
        names = list(sources)[: context.size(len(sources), 1)]
        runs = {
            name: [*runs_on(sources[name](), context.size(ROWS, 250)).values()] for name in names
        }
        every = [each for own in runs.values() for each in own]
        rows = [[name, *measure(wrapper(), own)] for name, own in runs.items()]
        # The others were the candidates, so they are compared where the choice was made.
        tried = list(rules.items())[: None if sources is CHOSEN_ON else 4]
        rows += [[name, *measure(rule, every)] for name, rule in tried]
        yield f"\n{table([title, *header], rows)}"
