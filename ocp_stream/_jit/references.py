"""Hand a named tuple to kernels as one pointer.

Numba would copy each of its numbers at every call, and an array is seven of them.
"""

from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import PrimitiveModel
from numba.core.imputils import lower_getattr_generic
from numba.core.pythonapi import NativeValue, unbox
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.core.typing.typeof import typeof_impl
from numba.extending import register_model

Class = TypeVar("Class", bound=type)
#: A reference to LLVM. Nothing else has this type.
POINTER = ir.LiteralStructType([]).as_pointer()


class Reference(types.Type):
    """Points to a named tuple on the stack of the call from Python."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


def by_reference(named_tuple: Class) -> Class:
    """Mark a named tuple whose fields kernels only read, and only by name."""

    @typeof_impl.register(named_tuple)
    def type_of(value: Any, _: Any) -> Reference:
        return Reference(types.BaseTuple.from_types(list(map(numba.typeof, value)), named_tuple))

    return named_tuple


@register_model(Reference)
class _Pointer(PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, POINTER)


@unbox(Reference)
def _from_python(kind: Reference, value: Any, call: Any) -> NativeValue:
    fields = call.unbox(kind.target, value)
    place = cgutils.alloca_once_value(call.builder, fields.value)
    pointer = call.builder.bitcast(place, POINTER)
    return NativeValue(pointer, fields.is_error, fields.cleanup)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        return dict(zip(kind.target.fields, kind.target, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    fields = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, fields, 0, kind.target.fields.index(name)))
