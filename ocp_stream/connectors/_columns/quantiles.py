"""Columns that hold a model's quantiles or bounds, as their names show."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ocp_stream.connectors._columns import names
from ocp_stream.connectors._columns.choice import Choice
from ocp_stream.connectors._columns.sample import Column

_SEPARATOR = r"(?:^|(?<=.)[-_ .:/])"
# Each gives the model's name, a number, and how to make a quantile of that.
_BOUNDS = [
    (rf"(.*?){_SEPARATOR}lo-(\d+(?:\.\d+)?)", lambda level: (100 - level) / 200),
    (rf"(.*?){_SEPARATOR}hi-(\d+(?:\.\d+)?)", lambda level: (100 + level) / 200),
    (rf"(.*?){_SEPARATOR}(?:(?:ql?|quantile|p)[-_ ]?)?(0?\.\d+)", float),
    (rf"(.*?){_SEPARATOR}(?:q|p|quantile)[-_ ]?(\d\d?(?:\.\d+)?)", lambda percent: percent / 100),
    (rf"(.*?){_SEPARATOR}(\d\d?(?:\.\d+)?) ?%", lambda percent: percent / 100),
]
_SIDED = re.compile(r"(?i).+[-_ .](lower|upper|lo|hi|lwr|upr)([-_ .]?\d+)?")


class Quantile(NamedTuple):
    model: str
    level: float


def quantile_of(name: str) -> Quantile | None:
    """What a name such as `NHITS-ql0.05`, `ETS-lo-90`, `yhat1 5.0%` or `p90` stands for."""
    for pattern, level in _BOUNDS:
        if found := re.fullmatch(pattern, name, re.IGNORECASE):
            return Quantile(found[1], level(float(found[2])))
    return None


def is_bound(name: str) -> bool:
    quantile = quantile_of(name)
    # A bare q1 or p2 is more often a quarter or a price.
    named = quantile is not None and not re.fullmatch(r"(?i)(.*[-_ .])?[qp][1-4]", name)
    return named or bool(_SIDED.fullmatch(name))


def nearest_pair(levels: Iterable[float], alpha: float) -> tuple[float, float] | None:
    """The two quantiles around the median that come closest to a miss rate of alpha."""
    levels = list(levels)
    pairs = [
        (low, high)
        for low in levels
        for high in levels
        if 0 < low < 0.5 and math.isclose(low + high, 1)
    ]
    return min(pairs, key=lambda pair: abs(math.log(2 * pair[0] / alpha)), default=None)


def quantiles_of(model: str, choice: Choice) -> dict[float, Column]:
    found = ((quantile_of(column.name), column) for column in choice.sample.columns)
    return {
        q.level: column for q, column in found if q and q.model == model and is_bound(column.name)
    }


def medians(choice: Choice) -> list[Column]:
    """The median of each model that has only quantiles, or the mean if that stands beside them."""
    header = {column.name for column in choice.sample.columns}
    quantiles = filter(None, (quantile_of(column.name) for column in choice.spare))
    found = []
    for model in dict.fromkeys(quantile.model for quantile in quantiles):
        levels = quantiles_of(model, choice)
        if len(levels) > 1 and not {model, f"{model}-median"} & header:
            centres = [c for c in choice.spare if not model and c.bare in ("median", "mean")]
            found += [levels[0.5]] if 0.5 in levels else centres[:1]
    return [column for column in found if not column.holds_text]


def bounds_of(
    column: Column, choice: Choice, alpha: float, by_level: bool
) -> tuple[Column, Column] | None:
    """Two quantiles of a forecast's model. `by_level` admits names such as `ETS-lo-90` too."""
    own = quantile_of(column.name)
    model = own.model if own else column.name.removesuffix("-median")
    found = quantiles_of(model, choice)
    if not found and (names.match("y_pred", model) or column.bare in ("median", "mean")):
        found = quantiles_of("", choice)
    if not by_level:
        found = {q: c for q, c in found.items() if not re.search("(?i)-(lo|hi)-", c.name)}
    pair = nearest_pair(found, alpha)
    return pair and (found[pair[0]], found[pair[1]])
