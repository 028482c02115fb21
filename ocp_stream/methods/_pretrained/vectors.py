"""Arithmetic in float32 that gives the same bits on every processor.

Sums go in a fixed order, multiplying and adding are never fused, and logarithms and powers are
polynomials of our own. So a result depends neither on the width of the vectors nor on a library.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ocp_stream._intrinsics import _intrinsic
from ocp_stream._jit import inlined

Number = Any  # A kernel takes a float32 wherever it takes a float.
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FLOATS = types.Array(types.float32, 1, "C")
_ONE, _CURVE = np.float32(1), np.float32(0.345)
_FRACTION_BITS, _EXPONENT_OF_ONE = 23, 127
_FRACTION_MASK, _LAST_BIT = 2**_FRACTION_BITS - 1, np.float32(2**-_FRACTION_BITS)


@_intrinsic
def put(_: Any, array: Any, index: Any, *kinds: Any) -> Any:
    """`put(array, index, a, b, ...)` writes numbers of any type from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        for place, value in enumerate(cgutils.unpack_tuple(builder, values[2])):
            number = context.cast(builder, value, kinds[place], types.float32)
            builder.store(number, builder.gep(start, [_INDEX(place)]))
        return context.get_dummy_value()

    return types.void(array, types.intp, types.StarArgTuple.from_types(kinds)), generate


def dense_layer(inputs: int, outputs: int, rectified: bool) -> Callable[..., None]:
    """Makes `layer(address, x, out)`, for a row of biases and then one row for each input."""
    row = ir.VectorType(_FLOAT, outputs)

    @_intrinsic
    def layer(_: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address, *arrays = cgutils.unpack_tuple(builder, values[0])
            weights = builder.inttoptr(address, _FLOAT.as_pointer())
            x, out = (context.make_array(_FLOATS)(context, builder, each).data for each in arrays)

            def row_at(data: Any, index: int) -> Any:
                start = builder.gep(data, [_INDEX(index * outputs)])
                return builder.bitcast(start, row.as_pointer())

            # Two sums, so that an addition seldom waits for the one before it.
            sums = [builder.load(row_at(weights, 0), align=4), row(None)]
            for i in range(inputs):
                one = builder.load(builder.gep(x, [_INDEX(i)]))
                first = builder.insert_element(row(None), one, _INDEX(0))
                every = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, outputs)(None))
                product = builder.fmul(every, builder.load(row_at(weights, i + 1), align=4))
                sums[i % 2] = builder.fadd(sums[i % 2], product)
            total = builder.fadd(*sums)
            if rectified:
                total = builder.select(
                    builder.fcmp_ordered(">", total, row(None)), total, row(None)
                )
            builder.store(total, row_at(out, 0), align=4)
            return context.get_dummy_value()

        return types.void(types.StarArgTuple.from_types(kinds)), generate

    return layer


@inlined
def log2(x: Number) -> Number:
    """Within 0.01, for a positive number in the range of float32."""
    bits = np.int32(np.float32(x).view(np.int32))
    fraction = np.float32(np.int32(bits & _FRACTION_MASK)) * _LAST_BIT
    whole = np.float32(np.int32((bits >> _FRACTION_BITS) - _EXPONENT_OF_ONE))
    return whole + fraction + _CURVE * fraction * (_ONE - fraction)


@inlined
def exp2(x: Number) -> Number:
    """Within 0.4%, from -126 to 127."""
    whole = np.floor(np.float32(x))
    fraction = np.float32(x) - whole
    power = np.int32((np.int32(whole) + _EXPONENT_OF_ONE) << _FRACTION_BITS).view(np.float32)
    return power * (_ONE + fraction - _CURVE * fraction * (_ONE - fraction))


@inlined
def clip(x: float, most: float) -> float:
    return min(max(x, -most), most)


@inlined
def toward(average: float, x: float, rate: float) -> float:
    """One step of a moving average. It never decays to a subnormal number, which would be slow."""
    return average + (x + 1e-15 - average) * rate
