"""Intervals on Matplotlib axes: a band around past outcomes, and a fan around a forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats

_WIDEST_IN_VIEW = 2  # Times the median reach of a band.


class Shading:
    """Nothing is shaded until `finish`, since a side without a bound reaches the picture's edge."""

    def __init__(self, axes: Any) -> None:
        self._axes = axes
        self._bands: list[tuple[Array, Floats, Floats, dict[str, Any]]] = []

    def band(self, x: Array, y_pred: Floats, lower: Floats, upper: Floats, **style: Any) -> None:
        # The first intervals are wide guesses, which would flatten all the rest.
        for bound in (lower, upper):
            reach = np.abs(bound - y_pred)
            self._keep_in_view(bound[reach <= _WIDEST_IN_VIEW * np.median(reach)])
        self._bands.append((x, lower, upper, style))

    def fan(self, x: Array, y_pred: Floats, levels: Mapping[str, tuple[Floats, Floats]]) -> None:
        """`levels` has the bounds of each under a name such as "95", from the widest on."""
        self._axes.plot(x, y_pred, color="C0", marker=".", label="forecast", zorder=3)
        for rank, (name, (lower, upper)) in enumerate(levels.items()):
            self._keep_in_view(np.append(lower, upper))
            opacity = 0.2 + 0.3 * rank / len(levels)
            style = {"color": "C0", "alpha": opacity, "label": f"{name}% interval"}
            self._bands.append((x, lower, upper, style))

    def finish(self) -> None:
        """Fix the picture's edges, and draw the bands up to them."""
        axes = self._axes
        axes.autoscale_view()
        edges = axes.set_ylim(axes.get_ylim())
        for x, lower, upper, style in self._bands:
            if len(x) == 1:
                axes.vlines(x, lower.clip(*edges), upper.clip(*edges), linewidth=10, **style)
            else:
                axes.fill_between(x, lower.clip(*edges), upper.clip(*edges), linewidth=0, **style)

    def _keep_in_view(self, values: Floats) -> None:
        self._axes.dataLim.update_from_data_y(values[np.isfinite(values)], ignore=False)
