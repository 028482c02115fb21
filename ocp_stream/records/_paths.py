"""Dotted paths into nested messages, such as `after.amount` and `outputs.0.data.0`.

A dot may also be part of a field's own name, which is tried first.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

_INDEX = re.compile(r"-?\d{1,9}", re.ASCII)
_DEEPEST_LISTED, _ELEMENTS_SEEN = 8, 20


class Objects:
    """Many values, to be read a path at a time. Each step of a path is taken only once."""

    def __init__(self, values: list[Any]) -> None:
        self.values = values
        self._children: dict[str, Objects | None] = {}

    def at(self, path: str) -> list[Any]:
        """What each has at a path, or None. The list is not to be changed."""
        return self.found_at(path) or [None] * len(self.values)

    def has_list_at(self, path: str) -> bool:
        return list in set(map(type, self.found_at(path) or ()))

    def has_list_along(self, path: str) -> bool:
        """Whether a path goes through a list without giving an index."""
        return any(
            (list in inner.kinds and not _begins_with_index(rest)) or inner.has_list_along(rest)
            for inner, rest in self._ways_to(path)
        )

    @functools.cached_property
    def kinds(self) -> set[type]:
        return set(map(type, self.values))

    @functools.cached_property
    def _names(self) -> set[str]:
        return set().union(*self.values)

    def found_at(self, path: str) -> list[Any] | None:
        """As `at`, but None if none of them has anything there."""
        own = self._child(path)
        deeper = (inner.found_at(rest) for inner, rest in self._ways_to(path))
        found = [column for column in (own and own.values, *deeper) if column]
        return first_present(found) if found else None

    def _ways_to(self, path: str) -> list[tuple["Objects", str]]:
        return [(inner, rest) for head, rest in _splits(path) if (inner := self._child(head))]

    def _child(self, name: str) -> "Objects | None":
        if name not in self._children:
            if self.kinds != {dict}:
                inner = Objects([_child(value, name) for value in self.values])
            elif name in self._names:
                inner = Objects(list(map(dict.get, self.values, itertools.repeat(name))))
            else:
                inner = Objects([])
            self._children[name] = inner if inner.kinds - {type(None)} else None
        return self._children[name]


def value_at(whole: Any, path: str) -> Any:
    deeper = (
        value_at(inner, rest) for head, rest in _splits(path) if (inner := _child(whole, head))
    )
    return next((own for own in (_child(whole, path), *deeper) if own is not None), None)


def first_present(columns: Sequence[Any]) -> list[Any]:
    return functools.reduce(
        lambda one, other: [b if a is None else a for a, b in zip(one, other, strict=True)], columns
    )


def parents_of(paths: Iterable[str]) -> set[str]:
    """The paths of all that these could be inside."""
    return {head for path in paths for head, _ in _splits(path)}


def each_element(value: Any, paths: Sequence[str]) -> list[Any]:
    """Copies of a value, in each of which one element stands for the list that paths go through."""
    if type(value) is list and not any(map(_begins_with_index, paths)):
        return [own for element in value for own in each_element(element, paths)]
    copies: dict[str, list[Any]] = {}
    for head, rests in _by_head(tuple(paths)):
        inner = _child(value, head)
        if type(inner) in (dict, list):
            own = each_element(inner, rests)
            if len(own) != 1 or own[0] is not inner:
                copies[head] = own
    if not copies:
        return [value]
    if len(copies) > 1:
        one, other, *_ = copies
        raise ValueError(
            f"the paths go through a list in both {one} and {other}, whose elements are not paired "
            f"by their order; give an index, as in {one}.0"
        )
    ((head, elements),) = copies.items()
    whole = value if type(value) is dict else _by_index(value)
    return [{**whole, head: element} for element in elements]


def spelling(objects: Iterable[Any], path: str) -> str | None:
    """The path as the first object that has it spells it, in any letter case."""
    return next(filter(None, (_spelt(value, path) for value in objects)), None)


def leaves(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The path and the value of all that is not an object. A list gives its first element."""
    if depth < _DEEPEST_LISTED and type(value) is dict and value:
        for name, inner in value.items():
            yield from leaves(inner, f"{path}.{name}" if depth else str(name), depth + 1)
    elif depth < _DEEPEST_LISTED and type(value) is list and value:
        # The objects in a list are records, unless they are a model's several output tensors.
        are_records = type(value[0]) is dict and "datatype" not in value[0]
        yield from leaves(value[0], path if are_records else f"{path}.0", depth + 1)
    else:
        yield path, value


@functools.lru_cache(maxsize=4096)
def _splits(path: str) -> list[tuple[str, str]]:
    return [(path[: dot.start()], path[dot.end() :]) for dot in re.finditer(r"\.", path)]


@functools.lru_cache(maxsize=256)
def _by_head(paths: tuple[str, ...]) -> list[tuple[str, list[str]]]:
    rests: dict[str, list[str]] = {}
    for head, rest in itertools.chain.from_iterable(map(_splits, paths)):
        rests.setdefault(head, []).append(rest)
    return list(rests.items())


@functools.lru_cache(maxsize=4096)
def _begins_with_index(path: str) -> bool:
    return bool(_INDEX.fullmatch(path.partition(".")[0]))


def _child(value: Any, name: str) -> Any:
    if type(value) is dict:
        return value.get(name)
    if type(value) is list:
        is_there = _INDEX.fullmatch(name) and -len(value) <= int(name) < len(value)
        return value[int(name)] if is_there else None
    return value.get(name) if value is not None and isinstance(value, Mapping) else None


def _by_index(elements: list[Any]) -> dict[str, Any]:
    return {str(i): elements[i] for i in range(-len(elements), len(elements))}


def _spelt(value: Any, path: str) -> str | None:
    if type(value) is list and not _begins_with_index(path):
        return spelling((v for v in value[:_ELEMENTS_SEEN] if type(v) is dict), path)
    for head, rest in [(path, None), *_splits(path)]:
        if type(value) is dict and head not in value:
            head = next((name for name in value if name.casefold() == head.casefold()), head)
        inner = _child(value, head)
        if rest is None and (inner is not None or (type(value) is dict and head in value)):
            return head
        if rest is not None and inner is not None and (found := _spelt(inner, rest)):
            return f"{head}.{found}"
    return None
