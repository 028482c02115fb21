"""Structs with named fields, and how they are stored so that fields can be added later."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats

#: For each field: its name, its offset, its shape, and its number type or else its own fields.
FieldList = dict[str, Any]
NO_FIELDS = np.dtype([])


class UnreadableFields(ValueError):
    """Stored structs cannot be loaded without losing something."""


def float_struct(*names: str, **arrays: int) -> np.dtype:
    """A struct of float64 fields: single numbers, and then arrays of the given lengths."""
    single: list[Any] = [(name, "f8") for name in names]
    return np.dtype([*single, *((name, "f8", (size,)) for name, size in arrays.items())])


@functools.cache
def extended(first: np.dtype, *more: tuple[Any, ...]) -> np.dtype:
    """The fields of one struct and then more. Cached, since making a dtype is slow."""
    return np.dtype([*((name, first[name]) for name in first.names or ()), *more])


def new_struct(dtype: np.dtype, **values: Any) -> Array:
    """An array of one struct, whose other fields are 0."""
    struct = np.zeros(1, dtype)
    for name, value in values.items():
        struct[name] = value
    return struct


def float_count(dtype: np.dtype) -> int:
    return dtype.itemsize // 8


def as_floats(structs: Array) -> Floats:
    """The same memory, as kernels take it whose structs vary in size."""
    return structs.view(np.float64) if structs.nbytes else np.zeros(0)


def copy_of(structs: Array) -> Array:
    """`structs.copy()` goes field by field, which is many times slower."""
    return np.frombuffer(bytearray(structs.view(np.uint8).data), structs.dtype)


@functools.cache
def field_list(dtype: np.dtype) -> FieldList:
    fields: list[Any] = []
    places: Any = dtype.fields
    for name in dtype.names or ():
        kind, offset = places[name][:2]
        base = kind.base.str if kind.base.names is None else field_list(kind.base)
        fields.append([name, offset, list(kind.shape), base])
    return {"size": dtype.itemsize, "fields": fields}


def dtype_of(stored: FieldList) -> np.dtype:
    layout: Any = {"names": [], "offsets": [], "formats": [], "itemsize": stored["size"]}
    for name, offset, shape, base in stored["fields"]:
        kind = np.dtype(base) if isinstance(base, str) else dtype_of(base)
        if kind.kind not in "biufV":
            raise UnreadableFields(f"the field {name} does not hold numbers")
        layout["names"].append(name)
        layout["offsets"].append(offset)
        layout["formats"].append((kind, tuple(shape)) if shape else kind)
    return np.dtype(layout)


def load_by_name(data: Any, stored: FieldList, initial: Array) -> Array:
    """Stored structs in the layout of `initial`, which gives the fields that they lack."""
    if stored == field_list(initial.dtype):
        return np.frombuffer(data, initial.dtype)
    source = np.frombuffer(data, dtype_of(stored))
    loaded = np.frombuffer(bytearray(initial.tobytes()) * len(source), initial.dtype)
    for target, values in _matching_fields(loaded, source, ""):
        target[...] = values
    return loaded


def _matching_fields(target: Array, source: Array, path: str) -> Iterator[tuple[Array, Array]]:
    if target.shape != source.shape or (target.dtype.names is None) != (source.dtype.names is None):
        raise UnreadableFields(f"the field {path} has another shape than this ocp-stream expects")
    if source.dtype.names is None:
        if not (np.can_cast(source.dtype, target.dtype) or _are_counts(source, target.dtype)):
            raise UnreadableFields(f"the field {path} holds more than this ocp-stream can keep")
        yield target, source
    for name in source.dtype.names or ():
        inner = f"{path}.{name}".lstrip(".")
        if name not in (target.dtype.names or ()):
            raise UnreadableFields(f"the field {inner} is from a newer ocp-stream")
        yield from _matching_fields(target[name], source[name], inner)


def _are_counts(values: Array, kind: np.dtype) -> bool:
    """Whether these are floats that an unsigned integer holds exactly."""
    if values.dtype.kind != "f" or kind.kind != "u":
        return False
    return bool(((values >= 0) & (values <= np.iinfo(kind).max) & (values == values.round())).all())
