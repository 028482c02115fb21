"""What a classifier says about one row, in a form that can be ranked."""

import math
import zlib
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from ocp_stream._checks import warn
from ocp_stream.learners._turns import features_of


class Opinion(NamedTuple):
    #: For each label, the logarithm of the odds against it. One that is left out has no chance.
    doubts: dict[Hashable, float]
    #: The likeliest label, or None.
    favourite: Hashable
    #: A checksum of the features, so that rows which tie do not all get the same draw.
    salt: int


def opinion_of(probabilities: Any, x: Any) -> Opinion:
    weights = _usable(probabilities)
    # Unlike `hash`, this is the same in every process.
    salt = sum(zlib.crc32(f"{n} {v}".encode(errors="replace")) for n, v in features_of(x))
    if not any(weights.values()):
        return Opinion(dict.fromkeys(weights, math.inf), None, salt)
    favourite = max(weights, key=weights.__getitem__)
    shares = {label: weight / weights[favourite] for label, weight in weights.items()}
    # Summed apart, since naive Bayes often leaves the others less than the rounding error of 1.
    others = math.fsum(share for label, share in shares.items() if label != favourite)
    doubts = {label: _log_odds(others + (1 - share), share) for label, share in shares.items()}
    return Opinion(doubts, favourite, salt)


def _log_odds(against: float, share: float) -> float:
    if not share or not against:
        return -math.inf if share else math.inf
    # Rounded, so that equal votes tie in whatever order they were added up.
    return round(math.log(against) - math.log(share), 9)


def _usable(probabilities: Any) -> dict[Hashable, float]:
    if not isinstance(probabilities, Mapping):
        raise TypeError(
            f"predict_proba_one must give a probability for each label, not {probabilities!r}"
        )
    weights = {label: float(value) for label, value in probabilities.items()}
    if all(0 <= weight < math.inf for weight in weights.values()):
        return weights
    # An error would keep the classifier from learning, which is often all that it needs.
    warn("the classifier gave probabilities that are negative or not finite; they are ignored")
    return dict.fromkeys(weights, 0.0)
