"""The Krichevsky-Trofimov bettor."""

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, LEARNED, RADIUS, Rule
from ocp_stream.methods._up import compound

WEALTH, FRACTION, ROW_SIZE = range(1, 4)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    return row[FRACTION] * row[WEALTH]


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    coin, t = (score > ticket[RADIUS]) - params[ALPHA], row[LEARNED]
    row[WEALTH] = compound(row[WEALTH], 1 + coin * row[FRACTION], lag)
    row[FRACTION] = (t * row[FRACTION] + coin) / (t + 1)


class KT(Method, name="kt", rule=Rule(_radius, _update, params=1)):
    """Coin betting with the Krichevsky-Trofimov estimator. Slow to widen for a small alpha.

    Examples
    --------
    >>> KT(alpha=0.1).update_many([1.0, 2.0, 1.5]).round(3)
    array([0.   , 0.45 , 0.843])

    References
    ----------
    Podkopaev, Xu, Lee (2024). Adaptive Conformal Inference by Betting.
    """

    def __init__(self, alpha: float = 0.05) -> None:
        row = np.zeros(ROW_SIZE)
        row[WEALTH] = 1
        super().__init__(alpha, [], row)
