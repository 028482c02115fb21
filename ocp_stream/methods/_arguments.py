"""Assigning to an attribute that holds one of the constructor's arguments."""

import inspect
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


def argument_names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def watch_arguments(kind: C) -> C:
    """Hand every assignment but the first to the object's `_assign(kind, name, value)`."""
    for name in argument_names(kind):
        setattr(kind, name, _Argument(kind, name))
    return kind


class _Argument:
    """With no `__get__`, reading stays plain. `__setattr__` would slow every other attribute."""

    def __init__(self, kind: type, name: str) -> None:
        self._kind, self._name = kind, name

    def __set__(self, owner: Any, value: Any) -> None:
        if self._name in vars(owner):
            owner._assign(self._kind, self._name, value)
        else:
            vars(owner)[self._name] = value


def too_late(owner: object, name: str) -> AttributeError:
    return AttributeError(
        f"this {type(owner).__name__} has begun to learn, and what it learned holds only for its "
        f"own {name}: start a new one with clone({{{name!r}: ...}})"
    )
