"""The network: its shape, its weights, and what its outputs mean."""

import functools
import itertools
from importlib import resources

import numpy as np

from ocp_stream._intrinsics import stack_array
from ocp_stream._jit import Array, inlined
from ocp_stream.methods._pretrained.inputs import NAMED
from ocp_stream.methods._pretrained.vectors import dense_layer, exp2

#: State names one of these, so a file of weights never changes once it is released.
VERSIONS = (1,)
WIDTHS = INPUTS, _FIRST, _SECOND, OUTPUTS = len(NAMED.names or ()), 32, 16, 16
SHAPES = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(WIDTHS)]
_, _SECOND_AT, _LAST_AT, SIZE = np.cumsum([0, *map(np.prod, SHAPES)]).tolist()

#: The miss rates that it was trained at. Each side of an interval has half of one.
ALPHAS = (0.5, 0.2, 0.05, 0.01)
# Where each four outputs begin. The first weigh guesses of the error, whose sum is the centre. The
# others are logarithms of gaps: down and up from the centre, and to both sides of the forecast.
CENTRE, BELOW, ABOVE, AROUND = range(0, OUTPUTS, len(ALPHAS))
#: No output counts for more than this, so that even random weights give finite bounds.
LARGEST_OUTPUT = np.float32(16)

new_inputs, new_outputs = stack_array(INPUTS, np.float32), stack_array(OUTPUTS, np.float32)
_new_first, _new_second = stack_array(_FIRST, np.float32), stack_array(_SECOND, np.float32)
_first_layer = dense_layer(INPUTS, _FIRST, rectified=True)
_second_layer = dense_layer(_FIRST, _SECOND, rectified=True)
_last_layer = dense_layer(_SECOND, OUTPUTS, rectified=False)


@inlined
def evaluate(weights: int, inputs: Array, outputs: Array) -> None:
    """`weights` is their address. The outputs from `BELOW` on are left as gaps, not logarithms."""
    first, second = _new_first(), _new_second()
    _first_layer(weights, inputs, first)
    _second_layer(weights + 4 * _SECOND_AT, first, second)
    _last_layer(weights + 4 * _LAST_AT, second, outputs)
    for k in range(OUTPUTS):
        output = min(max(outputs[k], -LARGEST_OUTPUT), LARGEST_OUTPUT)
        outputs[k] = output if k < BELOW else exp2(output)


@functools.cache  # This also keeps them at their address.
def load_weights(version: int) -> Array:
    with resources.files(__package__).joinpath(f"weights-{version}.npy").open("rb") as file:
        return aligned(np.load(file))


def aligned(weights: Array) -> Array:
    """A copy in which no vector straddles two cache lines."""
    room = np.empty(SIZE + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][:SIZE]
    copy[:] = weights
    return copy
