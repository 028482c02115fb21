"""The centre of a series' errors and their mean distance from it, for methods that lack both."""

from ocp_stream._jit import Struct, inlined
from ocp_stream._structs import float_struct

BIAS = float_struct("bias", "spread")
_OUTLIER = 5


@inlined
def follow_bias(state: Struct, error: float, rate: float) -> None:
    """A moving average of the error that one glitch cannot drag away."""
    deviation, spread = error - state.bias, state.spread
    if abs(deviation) <= 1e-3 * spread:
        # Creeping up on a constant error for ever would feed the methods ever tinier scores.
        state.bias = error
        return
    if spread > 0:
        deviation = min(max(deviation, -_OUTLIER * spread), _OUTLIER * spread)
    state.bias += deviation * rate
    state.spread += (abs(deviation) - spread) * (rate if spread else 1.0)
