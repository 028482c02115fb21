"""Fitting a network to examples, by AdamW on the pinball loss."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ocp_stream._jit import Array
from ocp_stream.methods._pretrained.network import (
    ABOVE,
    ALPHAS,
    AROUND,
    BELOW,
    LARGEST_OUTPUT,
    OUTPUTS,
    Shape,
)

_BATCH, _RATE, _DECAY, _LONGEST_GRADIENT = 1024, 5e-3, 0.01, 2.0
_LEVELS = len(ALPHAS)
_TAILS = np.float32([*np.divide(ALPHAS, 2), *np.divide(ALPHAS, 2), *ALPHAS])[:, None]
# Each level counts about alike, although the loss of a rare miss is small.
_IMPORTANCE = np.float32([1.5, 3, 10, 12] * 2 + [0.75, 1.5, 5, 6])[:, None]
_SUMS = np.kron(np.eye(3), np.tri(_LEVELS)).astype(np.float32)


class Examples(NamedTuple):
    inputs: Array
    guesses: Array
    errors: Array  # In the unit that the network was given.
    weights: Array


def shuffled(parts: list[Examples], rng: Generator) -> Examples:
    order = rng.permutation(sum(len(part.errors) for part in parts))
    return Examples(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))


def fit(shape: Shape, examples: Examples, steps: int, rng: Generator) -> Array:
    """The weights, as `network.evaluate` takes them."""
    some = examples.inputs[:200_000]
    mean, deviation = some.mean(0), some.std(0) + np.float32(0.05)
    weights, gradient = _first_weights(shape, rng), _first_weights(shape, rng)
    layers, slopes = layers_of(shape, weights), layers_of(shape, gradient)
    moving, squared = np.zeros_like(weights), np.zeros_like(weights)
    for step in range(1, steps + 1):
        start = rng.integers(len(examples.errors) - _BATCH)
        batch = Examples(*(part[start : start + _BATCH] for part in examples))
        _backpropagate(layers, slopes, ((batch.inputs - mean) / deviation).T, batch)
        gradient *= min(1, _LONGEST_GRADIENT / np.linalg.norm(gradient))
        moving += 0.1 * (gradient - moving)
        squared += max(0.005, 1 / step) * (gradient**2 - squared)
        rate = _RATE * min(step / 300, 1 - step / steps)
        weights -= rate * (moving / (np.sqrt(squared) + 1e-8) + _DECAY * weights)
    layers[0][1:] /= deviation[:, None]
    layers[0][0] -= mean @ layers[0][1:]
    return weights


def _first_weights(shape: Shape, rng: Generator) -> Array:
    layers = [rng.normal(0, np.sqrt(2 / rows), (rows, columns)) for rows, columns in shape.matrices]
    layers[-1] *= 0.05
    return np.concatenate([layer.ravel() for layer in layers]).astype(np.float32)


def layers_of(shape: Shape, weights: Array) -> list[Array]:
    parts = np.split(weights, shape.ends[:-1])
    return [part.reshape(matrix) for part, matrix in zip(parts, shape.matrices, strict=True)]


def _backpropagate(
    layers: list[Array], slopes: list[Array], inputs: Array, batch: Examples
) -> None:
    """Each example is a column."""
    values = [inputs]
    for layer in layers:
        sums = layer[1:].T @ values[-1] + layer[0][:, None]
        values.append(sums if layer is layers[-1] else np.maximum(sums, 0, out=sums))
    slope = _loss_slope(values.pop(), batch)
    for layer, own, value in reversed([*zip(layers, slopes, values, strict=True)]):
        own[0], own[1:] = slope.sum(1), value @ slope.T
        if value is not inputs:
            slope = (layer[1:] @ slope) * (value > 0)


def _loss_slope(outputs: Array, batch: Examples) -> Array:
    """Of the mean loss, by each output."""
    guesses = batch.guesses.T
    beyond = batch.errors - (np.concatenate([outputs[:BELOW], outputs[OUTPUTS:]]) * guesses).sum(0)
    gaps = np.exp2(outputs[BELOW:OUTPUTS].clip(-LARGEST_OUTPUT, LARGEST_OUTPUT))
    targets = np.repeat([-beyond, beyond, np.abs(batch.errors)], _LEVELS, axis=0)
    pushes = (_TAILS - (targets > _SUMS @ gaps)) * _IMPORTANCE
    upwards = pushes[ABOVE - BELOW : AROUND - BELOW].sum(0) - pushes[: ABOVE - BELOW].sum(0)
    centre = (upwards - np.sign(beyond) / 2) * guesses
    by_gaps = (_SUMS.T @ pushes) * gaps * np.float32(np.log(2))
    slope = np.concatenate([centre[:BELOW], by_gaps, centre[BELOW:]])
    return slope * (batch.weights / len(batch.weights))
