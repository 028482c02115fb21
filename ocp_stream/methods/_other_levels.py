"""Carry states and issued intervals over to other levels and quantiles.

All that was learned stays, but for what belonged to a level or a quantile that is gone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array
from ocp_stream.methods._spec import IntervalSpec


class _Places(NamedTuple):
    """Where the values that two lists share are in each."""

    old: list[int]
    new: list[int]

    @classmethod
    def of(cls, old: Sequence[float], new: Sequence[float]) -> "_Places":
        kept = [value for value in new if value in old]
        return cls([*map(old.index, kept)], [*map(new.index, kept)])


class LevelChange(NamedTuple):
    """From one spec to another that differs only in its levels, quantiles and p-values."""

    old: IntervalSpec
    new: IntervalSpec

    def states(self, stored: Array) -> Array:
        """A new level starts afresh, but for what its method lets it inherit from the nearest."""
        old, new = self.old, self.new
        states = np.frombuffer(
            bytearray(new.initial_state.tobytes()) * len(stored), new.initial_state.dtype
        )
        self._copy_shared_fields(states, stored)
        nearest = np.abs(np.log(np.divide.outer(new.alphas, old.alphas))).argmin(axis=1)
        for name in new.rule.inherited:
            states["rule"]["levels"][name] = stored["rule"]["levels"][name][:, nearest]
        if old.quantiles and new.quantiles:
            places = _Places.of(old.quantiles, new.quantiles)
            _copy(states["quantiles"], stored["quantiles"], {"offsets": places})
            if new.alphas[0] != old.alphas[0]:
                states["quantiles"]["usual_radius"] = 0  # It was that of the first level.
        return states

    def issued(self, stored: Array, anew: Array) -> Array:
        """What went out stays as it was. The rest is from `anew`, and is fitted in around it."""
        old, new = self.old, self.new
        self._copy_shared_fields(anew, stored)
        levels = _Places.of(old.alphas, new.alphas)
        anew["bounds"][:, levels.new] = stored["bounds"][:, levels.old]
        _keep_in_order(anew["bounds"]["lower"], np.array(new.alphas), levels.new)
        _keep_in_order(anew["bounds"]["upper"], np.negative(new.alphas), levels.new)
        if old.quantiles and new.quantiles:
            places = _Places.of(old.quantiles, new.quantiles)
            anew["quantiles"][:, places.new] = stored["quantiles"][:, places.old]
            _keep_in_order(anew["quantiles"]["value"], np.array(new.quantiles), places.new)
        return anew

    def _copy_shared_fields(self, target: Array, source: Array) -> None:
        """All but the bounds and the quantiles."""
        in_both = set(source.dtype.names or ()) & set(target.dtype.names or ())
        for name in in_both - {"bounds", "rule", "quantiles", "groups"}:
            target[name] = source[name]
        levels = _Places.of(self.old.alphas, self.new.alphas)
        _copy(target["rule"], source["rule"], dict.fromkeys(self.new.rule.per_level, levels))
        if "groups" in in_both:
            _copy(target["groups"], source["groups"], {"debts": levels})


def _copy(target: Array, source: Array, moved: dict[str, _Places]) -> None:
    for name in source.dtype.names or ():
        if places := moved.get(name):
            target[name][:, places.new] = source[name][:, places.old]
        else:
            target[name] = source[name]


def _keep_in_order(values: Array, ranks: Array, kept: list[int]) -> None:
    """Move the columns that are not kept, so that each row rises with the ranks."""
    for column in set(range(len(ranks))) - set(kept):
        for other in kept:
            limit = np.maximum if ranks[other] < ranks[column] else np.minimum
            values[:, column] = limit(values[:, column], values[:, other])
