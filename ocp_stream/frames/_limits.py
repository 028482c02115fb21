"""A floor or a ceiling that fits single values may not fit their sums."""

import numpy as np

from ocp_stream.frames._arguments import Arguments
from ocp_stream.frames._decoding import Decoded


def refuse_limits_of_single_values(given: Decoded, summed: Decoded, arguments: Arguments) -> None:
    """Refuse a limit that the sums of forecasts pass, since their bounds would be cut to it."""
    for name, sign in (("floor", -1), ("ceiling", 1)):
        limit = sign * arguments.get(name, 0)
        if limit > 0 and (total := _furthest(summed, sign)) > max(limit, _furthest(given, sign)):
            raise ValueError(
                f"{name}={arguments[name]} limits the totals too, but one is forecast at "
                f"{sign * total:.6g}; give a {name} that holds for them, or none"
            )


def _furthest(decoded: Decoded, sign: int) -> float:
    """How far the forecasts go from 0 in one direction."""
    forecasts = (sign * decoded.numbers_of(model, "y_pred") for model in decoded.models)
    return max(np.fmax.reduce(own, initial=0.0) for own in forecasts)
