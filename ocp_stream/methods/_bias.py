"""The centre of a series' errors and their mean distance from it, for methods that lack both."""

from ocp_stream._jit import Struct, inlined
from ocp_stream._structs import float_struct

#: `dwarfed` counts the errors that the first one has dwarfed, and is -1 once that is settled.
BIAS = float_struct("bias", "spread", "dwarfed")
_OUTLIER, _WILD, _WITNESSES, _ABSURD = 5, 25, 4, 1e4


@inlined
def follow_bias(state: Struct, error: float, rate: float) -> None:
    """A moving average of the error that one glitch cannot drag away."""
    if state.dwarfed >= 0 and state.spread and error:
        state.dwarfed = state.dwarfed + 1 if _WILD * abs(error) < state.spread else -1
        if state.dwarfed == _WITNESSES or _ABSURD * abs(error) < state.spread:
            state.bias, state.spread, state.dwarfed = 0.0, abs(error), -1
    deviation, spread = error - state.bias, state.spread
    if abs(deviation) <= 1e-3 * spread:
        # Creeping up on a constant error for ever would feed the methods ever tinier scores.
        state.bias = error
        return
    if spread > 0:
        deviation = min(max(deviation, -_OUTLIER * spread), _OUTLIER * spread)
    state.bias += deviation * rate
    state.spread += (abs(deviation) - spread) * (rate if spread else 1.0)
