"""What kernels need and Numba lacks. These work only in compiled code, and check no bounds."""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Numba supplies the first argument of each, so their callers' signatures differ from these.
_intrinsic = cast(Callable[[Any], Callable[..., Any]], intrinsic)


@_intrinsic
def struct_at(_: Any, array: Any, index: Any, dtype: Any) -> Any:
    """The memory from `array[index]` on, as one struct of `dtype`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        return builder.bitcast(start, context.get_value_type(dtype.dtype))

    return dtype.dtype(array, types.intp, dtype), generate


@_intrinsic
def array_at(_: Any, array: Any, index: Any, count: Any, dtype: Any) -> Any:
    """The memory from `array[index]` on, as `count` elements of `dtype`."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        element = context.get_data_type(dtype.dtype)
        size = context.get_constant(types.intp, context.get_abi_sizeof(element))
        result = context.make_array(kind)(context, builder)
        data = builder.bitcast(start, element.as_pointer())
        context.populate_array(
            result, data=data, shape=[values[2]], strides=[size], itemsize=size, meminfo=None
        )
        return result._getvalue()

    return kind(array, types.intp, types.intp, dtype), generate


def stack_array(count: int, dtype: Any) -> Callable[[], Any]:
    """Makes a function that gives a kernel this many numbers, which last until it returns."""
    kind = types.Array(numba.from_dtype(dtype), 1, "C")

    @_intrinsic
    def allocate(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            array, element = (
                context.make_array(kind)(context, builder),
                context.get_data_type(kind.dtype),
            )
            shape, size = (
                context.get_constant(types.intp, n)
                for n in (count, context.get_abi_sizeof(element))
            )
            data = cgutils.alloca_once(builder, ir.ArrayType(element, count))
            data = builder.bitcast(data, element.as_pointer())
            context.populate_array(
                array, data=data, shape=[shape], strides=[size], itemsize=size, meminfo=None
            )
            return array._getvalue()

        return kind(), generate

    return allocate


@_intrinsic
def call(_: Any, returns: Any, address: Any, *arguments: Any) -> Any:
    """Call the kernel at an `address_of`. `returns` is None, or a NumPy number type.

    The arguments must have the types that it was compiled for, but any struct passes for another.
    """
    result = types.void if returns == types.none else returns.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in arguments]
        function = ir.FunctionType(context.get_value_type(result), kinds).as_pointer()
        given = cgutils.unpack_tuple(builder, values[2])
        return builder.call(builder.inttoptr(values[1], function), given)

    return result(returns, types.intp, types.StarArgTuple.from_types(arguments)), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any, offset: Any) -> Any:
    """Start loading the memory `offset` bytes into `array[index]`. It cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = context.make_array(array)(context, builder, values[0])
        distance = builder.mul(builder.extract_value(parts.strides, 0), values[1])
        address = cgutils.pointer_add(
            builder, parts.data, builder.add(distance, values[2]), cgutils.voidptr_t
        )
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # To read, to keep, as data.
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *hints])
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp), generate
