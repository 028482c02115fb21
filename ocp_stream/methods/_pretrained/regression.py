"""An online linear regression with a few weights, by normalised least mean squares."""

from ocp_stream._jit import Array, inlined
from ocp_stream.methods._pretrained.vectors import clip

_LARGEST_WEIGHT, _DAMPING = 4.0, 3.0


@inlined
def predict(weights: Array, regressors: Array) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * regressors[k]
    return total


@inlined
def learn(weights: Array, regressors: Array, residual: float, age: float) -> None:
    push = max(0.03, 6 / (age + 20)) * residual / (_DAMPING + predict(regressors, regressors))
    for k in range(len(weights)):
        weights[k] = clip(weights[k] + push * regressors[k], _LARGEST_WEIGHT)
