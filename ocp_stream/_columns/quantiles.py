"""Columns that hold a model's quantiles or bounds, as their names show."""

import functools
import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ocp_stream._columns import names
from ocp_stream._columns.sample import Column, Sample

_SEPARATOR = r"(?:^|(?<=.)[-_ .:/])"
# Each gives the model's name, a number, and how to make a quantile of that.
_BOUNDS = [
    (rf"(.*?){_SEPARATOR}lo-(\d+(?:\.\d+)?)", lambda level: (100 - level) / 200),
    (rf"(.*?){_SEPARATOR}hi-(\d+(?:\.\d+)?)", lambda level: (100 + level) / 200),
    (rf"(.*?){_SEPARATOR}(?:(?:ql?|quantile|p)[-_ ]?)?(0?\.\d+)", float),
    (rf"(.*?){_SEPARATOR}(?:q|p|quantile)[-_ ]?(\d\d?(?:\.\d+)?)", lambda percent: percent / 100),
    (rf"(.*?){_SEPARATOR}[qp](\d\d5)", lambda per_mille: per_mille / 1000),
    (rf"(.*?){_SEPARATOR}(\d\d?(?:\.\d+)?) ?%", lambda percent: percent / 100),
]
_BARE_NUMBER = re.compile(r"[\d.]+")
_CROSSINGS = 0.1  # The share of rows in which a model may have two quantiles the wrong way round.
_SIDED = re.compile(r"(?i).+[-_ .](lower|upper|low|high|lo|hi|lwr|upr)([-_ .]?\d+)?")


class Quantile(NamedTuple):
    model: str
    level: float


@functools.lru_cache(maxsize=4096)
def quantile_of(name: str) -> Quantile | None:
    """What a name such as `NHITS-ql0.05`, `ETS-lo-90`, `yhat1 5.0%` or `p90` stands for."""
    for pattern, level in _BOUNDS:
        if found := re.fullmatch(pattern, name, re.IGNORECASE):
            return Quantile(found[1], level(float(found[2])))
    return None


def is_bound(column: Column) -> bool:
    if _SIDED.fullmatch(column.name):
        return True
    quantile = quantile_of(column.name)
    # A bare q1 or p2 is more often a quarter or a price.
    if quantile is None or re.fullmatch(r"(?i)(.*[-_ .])?[qp][1-4]", column.name):
        return False
    if not quantile.model or not _BARE_NUMBER.fullmatch(column.name[len(quantile.model) + 1 :]):
        return True
    # `Ridge_0.1` names a setting, unless it is one of quantiles that lie around a forecast.
    siblings = {q.level: c for c in column.sample.columns if (q := _sibling(c, quantile.model))}
    centred = 0.5 in siblings or bool(column.sample.named(quantile.model))
    ordered = all(
        not (siblings[low].numbers > siblings[high].numbers).mean() > _CROSSINGS
        for low, high in itertools.pairwise(sorted(siblings) if column.cells else ())
    )
    return centred and ordered and min(siblings) < 0.5 < max(siblings)


def _sibling(column: Column, model: str) -> Quantile | None:
    quantile = quantile_of(column.name)
    return quantile if quantile and quantile.model == model else None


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


def quantiles_of(model: str, sample: Sample) -> dict[float, Column]:
    found = (
        (quantile_of(column.name), column) for column in sample.columns if not column.is_nested
    )
    return {q.level: column for q, column in found if q and q.model == model and is_bound(column)}


def medians(sample: Sample, spare: list[Column]) -> list[Column]:
    """The median of each model that has only quantiles, or the mean if that stands beside them."""
    header = {column.name for column in sample.columns}
    quantiles = filter(None, (quantile_of(column.name) for column in spare))
    found = []
    for model in dict.fromkeys(quantile.model for quantile in quantiles):
        levels = quantiles_of(model, sample)
        if len(levels) > 1 and not {model, f"{model}-median"} & header:
            centres = [c for c in spare if not model and c.bare in ("median", "mean")]
            found += [levels[0.5]] if 0.5 in levels else centres[:1]
    return [column for column in found if not column.holds_text]


def bounds_of(
    column: Column, sample: Sample, alpha: float, by_level: bool
) -> tuple[Column, Column] | None:
    """Two quantiles of a forecast's model. `by_level` admits names such as `ETS-lo-90` too."""
    own = quantile_of(column.name) if is_bound(column) else None
    model = own.model if own else column.name.removesuffix("-median")
    found = quantiles_of(model, sample)
    if not found and (names.match("y_pred", model) or column.bare in ("median", "mean")):
        found = quantiles_of("", sample)
    if not by_level:
        found = {q: c for q, c in found.items() if not re.search("(?i)-(lo|hi)-", c.name)}
    pair = nearest_pair(found, alpha)
    return pair and (found[pair[0]], found[pair[1]])
