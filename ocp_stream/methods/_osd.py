"""Online subgradient descent on the pinball loss."""

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._checks import check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, RADIUS, Rule

LR = 1
QUANTILE, ROW_SIZE = range(1, 3)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    return row[QUANTILE]


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    row[QUANTILE] += params[LR] * ((score > ticket[RADIUS]) - params[ALPHA])


class OSD(Method, name="osd", rule=Rule(_radius, _update, params=2)):
    """Online subgradient descent with a fixed step `lr`, in the units of the scores.

    Examples
    --------
    >>> OSD(alpha=0.1, lr=2.0).update_many([1.0, 1.0, 1.0])
    array([0. , 1.8, 1.6])
    """

    def __init__(self, alpha: float = 0.05, lr: float = 1.0) -> None:
        self.lr = check_positive("lr", lr)
        super().__init__(alpha, [self.lr], np.zeros(ROW_SIZE))
