"""What every pickled object shares: a format version, and structs stored with their fields."""

import copy
from typing import Any, Self

from river import base

from ocp_stream._jit import Array
from ocp_stream._structs import UnreadableFields, field_list, load_by_name

PICKLE_FORMAT = 2


class Versioned(base.Base):
    """A River object that is pickled as its attributes, with a format version."""

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A new object with the same settings; with `include_attributes`, also what was learned."""
        if not include_attributes:
            return super().clone(new_params)
        if new_params:
            require_same_settings(super().clone(new_params), super().clone())
        # River would start the models that are arguments afresh, and copy only the rest.
        return copy.deepcopy(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, "values": dict(vars(self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        vars(self).update(stored["values"])


def require_same_settings(clone: base.Base, original: base.Base) -> None:
    if clone._get_params() != original._get_params():
        raise ValueError(
            "what was learned holds only for the settings that it was learned with: "
            "pass new_params or include_attributes, not both"
        )


def check_format(owner: object, stored: dict[str, Any]) -> None:
    if stored["format"] > PICKLE_FORMAT:
        raise ValueError(
            f"this {type(owner).__name__} was stored in format {stored['format']} by a newer "
            f"ocp-stream; this one reads up to {PICKLE_FORMAT}"
        )


def pack(structs: Array) -> dict[str, Any]:
    return {"fields": field_list(structs.dtype), "bytes": structs.tobytes()}


def unpack(owner: object, packed: dict[str, Any], initial: Array) -> Array:
    try:
        return load_by_name(packed["bytes"], packed["fields"], initial)
    except UnreadableFields as error:
        raise ValueError(f"this {type(owner).__name__} cannot be loaded: {error}") from None
