"""One series, as something that a method can be run over."""

from typing import Protocol

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings
from ocp_stream.methods import UPOCP, Bands, Method
from ocp_stream.records._batch import NO_HORIZON, Batch


class Series(Protocol):
    #: The size of each error, by horizon.
    scores: dict[int, Floats]

    def radii(self, method: Method) -> dict[int, Floats]:
        """The radius that each of those scores is judged against."""
        ...


class Prompt:
    """Each outcome is known before the next forecast."""

    def __init__(self, scores: Floats) -> None:
        self.scores = {NO_HORIZON: scores}

    def radii(self, method: Method) -> dict[int, Floats]:
        return {NO_HORIZON: method.update_many(self.scores[NO_HORIZON])}


class Late:
    """Outcomes come late, so the engine replays the records as `run` would."""

    def __init__(self, values: Array) -> None:
        self._part = Part(Batch([""] * len(values), [], [], [], values))
        settled = self._settled(UPOCP())
        horizons = settled["horizon"]
        self._places = {h: np.flatnonzero(horizons == h) for h in np.unique(horizons).tolist()}
        self._errors = np.abs(settled["y"] - settled["y_pred"])
        self.scores = self._by_horizon(self._errors)

    def radii(self, method: Method) -> dict[int, Floats]:
        settled = self._settled(method)
        if len(settled) != len(self._errors):
            raise ValueError("a season that is a duration needs a time in every record")
        radii = (settled["upper"] - settled["lower"]) / 2
        # The engine's verdict stands: on a bound despite rounding, and for an empty set.
        below = np.minimum(radii, np.nextafter(self._errors, -np.inf))
        return self._by_horizon(np.where(settled["covered"], np.fmax(radii, self._errors), below))

    def _settled(self, method: Method) -> Array:
        engine = Engine(Settings(Bands(method, model_bounds="ignore")))
        intervals = engine.process(self._part).intervals
        return intervals[~np.isnan(intervals["y"])]

    def _by_horizon(self, column: Floats) -> dict[int, Floats]:
        return {horizon: column[places] for horizon, places in self._places.items()}
