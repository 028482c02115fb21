"""The networks: their shape, their weights, and what their outputs mean."""

import functools
import itertools
from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np

from ocp_stream._intrinsics import stack_array
from ocp_stream._jit import Array, inlined
from ocp_stream.methods._pretrained.inputs import NAMED
from ocp_stream.methods._pretrained.vectors import dense_layer, exp2

#: State names one of these, so a file of weights never changes once it is released. Version 2 keeps
#: the network of version 1, and its own file has the second network, that of `horizons.py`.
VERSIONS = (1, 2)

#: The miss rates that they were trained at. Each side of an interval has half of one.
ALPHAS = (0.5, 0.2, 0.05, 0.01)
# Where each four outputs begin. The first weigh guesses of the error, whose sum is the centre. The
# others are logarithms of gaps: down and up from the centre, and to both sides of the forecast.
# Any outputs after those weigh more guesses.
OUTPUTS = 16
CENTRE, BELOW, ABOVE, AROUND = range(0, OUTPUTS, len(ALPHAS))
#: No output counts for more than this, so that even random weights give finite bounds.
LARGEST_OUTPUT = np.float32(16)


class Shape(NamedTuple):
    """The widths of a network's layers."""

    inputs: int
    first: int
    second: int
    outputs: int

    @property
    def matrices(self) -> list[tuple[int, int]]:
        """The rows and columns of each layer's weights. The first row has the biases."""
        return [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(self)]

    @property
    def ends(self) -> list[int]:
        """Of each layer, among the weights."""
        return list(itertools.accumulate(rows * columns for rows, columns in self.matrices))


def evaluator(shape: Shape) -> Callable[[int, Array, Array], None]:
    """Makes the kernel `evaluate(weights, inputs, outputs)`, where `weights` is their address.

    It leaves the gaps as such, and not as logarithms.
    """
    new_first, new_second = (stack_array(width, np.float32) for width in shape[1:3])
    first_layer = dense_layer(shape.inputs, shape.first, rectified=True)
    second_layer = dense_layer(shape.first, shape.second, rectified=True)
    last_layer = dense_layer(shape.second, shape.outputs, rectified=False)
    (second_at, last_at, _), count = shape.ends, shape.outputs

    @inlined
    def evaluate(weights: int, inputs: Array, outputs: Array) -> None:
        first, second = new_first(), new_second()
        first_layer(weights, inputs, first)
        second_layer(weights + 4 * second_at, first, second)
        last_layer(weights + 4 * last_at, second, outputs)
        for k in range(count):
            output = min(max(outputs[k], -LARGEST_OUTPUT), LARGEST_OUTPUT)
            outputs[k] = exp2(output) if BELOW <= k < OUTPUTS else output

    return evaluate


#: The first network, which sees one series at one horizon.
NETWORK = Shape(len(NAMED.names or ()), 32, 16, OUTPUTS)
new_inputs, new_outputs = stack_array(NETWORK.inputs, np.float32), stack_array(OUTPUTS, np.float32)
evaluate = evaluator(NETWORK)


@functools.cache  # This also keeps them at their address.
def load_weights(version: int) -> Array:
    with resources.files(__package__).joinpath(f"weights-{version}.npy").open("rb") as file:
        return aligned(np.load(file))


def aligned(weights: Array) -> Array:
    """A copy in which no vector straddles two cache lines."""
    room = np.empty(len(weights) + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: len(weights)]
    copy[:] = weights
    return copy
