"""UP-OCP as a safeguard: it bets only while another rule's intervals miss too often.

Its state is any struct with the fields of `BETTOR`. docs/proofs.md proves what it guarantees.
"""

import numpy as np

from ocp_stream._jit import Struct, inlined
from ocp_stream.methods._up import compound, payoff, stake

BETTOR = np.dtype(
    [
        ("growth", "f8"),  # Of its wealth; 1 at the start.
        *((name, "u4") for name in ("bet_steps", "bet_misses", "bet_lag")),
    ]
)
FIRST_WEALTH = 1e-6
_MOST_STEPS = 2**30


@inlined
def bet(alpha: float, state: Struct) -> float:
    """UP-OCP's radius, in units of the other rule's."""
    if state.bet_steps == 0:
        return 0.0
    return FIRST_WEALTH * state.growth * max(0.0, stake(alpha, state.bet_misses, state.bet_steps))


@inlined
def settle(alpha: float, state: Struct, missed: bool, lag: float) -> None:
    misses, steps = state.bet_misses + missed, state.bet_steps + 1
    if misses <= alpha * steps or steps > _MOST_STEPS:
        # Back on target. Starting afresh, the bettor banks no credit and never ages.
        state.growth = 1
        state.bet_steps = state.bet_misses = state.bet_lag = 0
        return
    # Bets that overlap share their winnings: the growth is a root of UP-OCP's, by the longest lag.
    if lag > state.bet_lag:
        state.growth **= (1 + state.bet_lag) / (1 + lag)
        state.bet_lag = lag
    factor = payoff(alpha, state.bet_misses, state.bet_steps, missed)
    state.growth = compound(state.growth, factor, state.bet_lag)
    state.bet_misses, state.bet_steps = misses, steps
