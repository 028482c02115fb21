"""Prediction sets for any River classifier."""

import math
import numbers
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from river import base

from ocp_stream._checks import is_missing_value, warn
from ocp_stream._pickling import Versioned
from ocp_stream.learners._awaited import AwaitedSets
from ocp_stream.learners._batches import if_wrapped_model_has, rows_of, values_of
from ocp_stream.learners._keywords import keywords_for, named_by
from ocp_stream.learners._probabilities import Opinion, opinion_of
from ocp_stream.learners._sets import Sets
from ocp_stream.methods import Method
from ocp_stream.methods._arguments import too_late, watch_arguments
from ocp_stream.methods._calibrator import warn_if_begun
from ocp_stream.methods._score_method import ScoreMethod


class _Unstated(float):
    """A level that nobody gave, which gives way to a method's own, in a clone too."""


_USUAL_LEVEL = _Unstated(0.95)
_SETTINGS = ("confidence_level", "method", "per_class")


@watch_arguments
class ConformalClassifier(Versioned, base.Wrapper, base.Classifier):
    """Wraps a classifier or a pipeline, so that `predict_set_one` gives a set of likely labels.

    A label is judged against the set that went out for it. That is found by `id`, or else by the
    features, or at the end of a pipeline by its turn. If there was none, one is made.

    Parameters
    ----------
    classifier
        Any River classifier, with or without `predict_proba_one`.
    confidence_level
        The share of sets that are to hold the true label.
    method
        A score method such as `ACI(alpha=0.1)`, to move the threshold in place of the built-in
        rule. Only its settings are used, and its alpha sets the level.
    per_class
        Hold the level among the rows of each class, and not just among all rows.

    Examples
    --------
    >>> from river import datasets, naive_bayes
    >>> model = ConformalClassifier(naive_bayes.GaussianNB(), confidence_level=0.9)
    >>> covered = []
    >>> for x, y in datasets.Phishing():
    ...     covered.append(y in model.predict_set_one(x))
    ...     model.learn_one(x, y)
    >>> round(sum(covered) / len(covered), 2)
    0.9
    """

    confidence_level: float
    method: Method | None
    per_class: bool

    def __init__(
        self,
        classifier: base.Classifier,
        confidence_level: float = _USUAL_LEVEL,
        *,
        method: Method | None = None,
        per_class: bool = False,
    ) -> None:
        self.classifier = _checked_classifier(classifier)
        self._take_settings(confidence_level, method, per_class)

    @property
    def _wrapped_model(self) -> base.Classifier:
        return self.classifier

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        from river import linear_model, preprocessing

        yield {"classifier": preprocessing.StandardScaler() | linear_model.LogisticRegression()}

    def predict_set_one(self, x: dict, id: Hashable = None, **kwargs: Any) -> set[Any]:
        """The labels that cannot be ruled out, which may be none.

        With `id`, the set awaits the label of that id. Using a pending id again revises it.
        """
        return self._issue(x, id, kwargs, "predict_set_one")

    def predict_one(
        self, x: dict, with_set: bool = False, id: Hashable = None, **kwargs: Any
    ) -> Any:
        """The classifier's label, or the set: a pipeline passes on no `predict_set_one`."""
        if with_set:
            return self._issue(x, id, kwargs, "predict_one")
        return self._pass_on("predict_one", x, id, kwargs)

    def predict_proba_one(self, x: dict, id: Hashable = None, **kwargs: Any) -> dict[Any, float]:
        """The classifier's own probabilities. With `id`, a set awaits the label of that id."""
        return self._pass_on("predict_proba_one", x, id, kwargs)

    def learn_one(self, x: dict, y: Any, id: Hashable = None, **kwargs: Any) -> None:
        """Judge the set for this label, and train the classifier on it.

        A weight `w` goes to the classifier. For the sets, every label counts once.
        """
        _check_label(y)
        passed = keywords_for(self.classifier, "learn_one", kwargs) if kwargs else kwargs
        is_pending, opinion = id in self._sets.pending, None
        if id is None and not self._awaited.holds(x):
            opinion = self._opinion(x, kwargs, "learn_one")
        elif id is not None and not is_pending:
            warn("a label's id has no pending set, so it trains the classifier but not the sets")
        # First, so that a row which the classifier refuses leaves the sets as they were.
        self.classifier.learn_one(x, y, **passed)
        if is_pending:
            self._awaited.learn_by_id(x, y, id)
        elif id is not None:
            self._awaited.keep_issued()
            self._sets.meet(y)
        elif not self._awaited.learn(x, y, None) and opinion:
            self._sets._learn_now(opinion, y)

    @if_wrapped_model_has
    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """The classifier's labels for a mini-batch."""
        return self.classifier.predict_many(X, **kwargs)

    @if_wrapped_model_has
    def predict_proba_many(self, X: Any, **kwargs: Any) -> Any:
        """The classifier's own probabilities for a mini-batch."""
        return self.classifier.predict_proba_many(X, **kwargs)

    @if_wrapped_model_has
    def learn_many(self, X: Any, y: Any, **kwargs: Any) -> None:
        """Judge the set for each label of a mini-batch, and train the classifier on them all."""
        rows = rows_of(X)
        labels = [
            label.item() if isinstance(label, np.generic) else label for label in values_of(y, rows)
        ]
        for label in labels:
            _check_label(label)
        passed = keywords_for(self.classifier, "learn_many", kwargs)
        opinions = [self._opinion(x, {}, "learn_many") for x in rows]
        self.classifier.learn_many(X, y, **passed)
        for x, opinion, label in zip(rows, opinions, labels, strict=True):
            self._awaited.learn_or_judge(x, opinion, label, None)

    def _issue(self, x: dict, id: Hashable, kwargs: dict[str, Any], called: str) -> set[Any]:
        opinion = self._opinion(x, kwargs, called)
        labels = self._sets.issue(opinion, id).labels()
        if id is None:
            self._awaited.add(x, opinion, None, True)
        else:
            self._awaited.expect_id()
        return labels

    def _pass_on(self, action: str, x: dict, id: Hashable, kwargs: dict[str, Any]) -> Any:
        answer = self._ask(action, x, kwargs, action)
        if id is not None:
            self._issue(x, id, kwargs, action)
        return answer

    def _opinion(self, x: dict, kwargs: dict[str, Any], called: str) -> Opinion:
        try:
            probabilities = self._ask("predict_proba_one", x, kwargs, called)
        except (NotImplementedError, AttributeError) as error:
            # The second is how a pipeline or a scikit-learn model says that it has none.
            if isinstance(error, AttributeError) and "predict_proba" not in str(error):
                raise
            label = self._ask("predict_one", x, kwargs, called)
            probabilities = {} if label is None else {label: 1.0}
        return opinion_of(probabilities, x)

    def _ask(self, action: str, x: dict, kwargs: dict[str, Any], called: str) -> Any:
        if called == "learn_one":
            kwargs = named_by(self.classifier, kwargs, action)
        elif kwargs:
            kwargs = keywords_for(self.classifier, action, kwargs, called)
        return getattr(self.classifier, action)(x, **kwargs)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if self.method is not None:
            vars(self)["method"] = self.method._as_template()
        elif self.confidence_level == _USUAL_LEVEL:  # An older pickle does not say who gave it.
            vars(self)["confidence_level"] = _USUAL_LEVEL

    def _assign(self, kind: type, name: str, value: Any) -> None:
        if name == "classifier":
            vars(self)[name] = _checked_classifier(value)
        elif value != getattr(self, name):
            if self._sets.has_begun:
                raise too_late(self, name)
            settings = {each: getattr(self, each) for each in _SETTINGS} | {name: value}
            if name == "method" and value is not None:
                settings["confidence_level"] = _USUAL_LEVEL
            self._take_settings(**settings)

    def _take_settings(self, confidence_level: Any, method: Any, per_class: Any) -> None:
        level = _checked_level(confidence_level)
        if per_class not in (True, False):
            raise ValueError(f"per_class must be true or false, not {per_class!r}")
        if method is not None:
            method = _checked_method(method)
            if isinstance(confidence_level, _Unstated):
                level = round(1 - method.alpha, 15)
            elif not math.isclose(level, 1 - method.alpha):
                raise ValueError(
                    f"confidence_level={level:g} and the method's alpha={method.alpha:g} disagree: "
                    "they must add up to 1"
                )
        if isinstance(confidence_level, _Unstated):
            level = _Unstated(level)
        vars(self).update(confidence_level=level, method=method, per_class=bool(per_class))
        self._sets = Sets(1 - level, method, per_class)
        self._awaited = AwaitedSets(self._sets)


def _checked_classifier(classifier: Any) -> Any:
    if isinstance(classifier, type | base.Regressor | base.MultiLabelClassifier) or not all(
        hasattr(classifier, action) for action in ("learn_one", "predict_one")
    ):
        raise TypeError(
            f"classifier must be a River classifier with one label for each row, not {classifier}"
        )
    return classifier


def _checked_level(level: Any) -> float:
    if isinstance(level, Method):  # Where ConformalRegressor has it.
        raise TypeError(f"give the method by name: method={type(level).__name__}(...)")
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"confidence_level must be between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def _checked_method(method: Any) -> Method:
    if not isinstance(method, ScoreMethod):
        raise TypeError(
            "method must be one that answers a score with a radius, such as ACI(alpha=0.1), "
            f"not {type(method).__name__}"
        )
    if getattr(method, "season", None) is not None:
        raise ValueError("prediction sets have no seasons, so give the method without one")
    warn_if_begun(method, "the sets start afresh, with its settings alone")
    return method._as_template()


def _check_label(y: Any) -> None:
    if is_missing_value(y):
        raise ValueError(f"y is missing ({y!r}): leave out the call for a row without a label")
    try:
        hash(y)
    except TypeError:
        raise TypeError(f"y must be one hashable label, not {y!r}") from None
