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


def values_at(objects: Sequence[Any], path: str) -> list[Any]:
    """The value of each object at a path, or None."""
    found = _children(objects, path)
    for head, rest in _splits(path):
        if None not in found:
            break
        if any(inner := _children(objects, head)):
            deeper = values_at(inner, rest)
            if found.count(None) < len(found):
                deeper = [b if a is None else a for a, b in zip(found, deeper, strict=True)]
            found = deeper
    return found


def goes_through_a_list(objects: Sequence[Any], path: str) -> bool:
    for head, rest in _splits(path):
        kinds = set(map(type, inner := _children(objects, head)))
        if list in kinds and not _begins_with_index(rest):
            return True
        if kinds & {dict, list} and goes_through_a_list(inner, rest):
            return True
    return False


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


def _children(objects: Sequence[Any], name: str) -> list[Any]:
    try:
        return list(map(dict.get, objects, itertools.repeat(name)))
    except TypeError:
        return [_child(value, name) for value in objects]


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
