"""The values that are known before an outcome: its forecast's features and groups.

A value is a number or a text, however it came. Kernels get a float for it, its code. A group also
has its name spelled out, which stays with a forecast so that its outcome can be reported under it.
"""

import datetime
import functools
import hashlib
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, cast

import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream._jit import Floats

Value = float | str
MISSING = ""
MOST_COLUMNS, MOST_GROUPS = 64, 64
NAME = np.dtype("S48")
NAME_SIZE = NAME.itemsize // 8
#: No number is larger, and the code of every text is.
LARGEST_NUMBER = 1e100
TOO_MANY_GROUPS = (
    f"the series has had {MOST_GROUPS} values of {{column!r}}, the most that a column of groups "
    "can have. Merge rare values, or make it a feature (--feature-col) or a part of the key"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WORDS = {"true": "true", "false": "false", "nan": MISSING}
_EXACT = 2**53


class Known(NamedTuple):
    """The names of the columns. Each list is sorted, so their order makes no difference."""

    features: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    @classmethod
    def of(cls, features: Any, groups: Any) -> "Known":
        known = cls(_names("features", features), _names("groups", groups))
        if len(known.columns) > MOST_COLUMNS:
            raise ValueError(f"features and groups can name at most {MOST_COLUMNS} columns")
        return known

    @property
    def columns(self) -> tuple[str, ...]:
        """Groups are features too, and come last."""
        return (*(name for name in self.features if name not in self.groups), *self.groups)

    @property
    def size(self) -> int:
        """How many floats `encoded` gives for a forecast."""
        return len(self.columns) + NAME_SIZE * len(self.groups)

    def flag_of(self, column: str) -> str:
        return "--group-col" if column in self.groups else "--feature-col"

    def encoded(self, values: Mapping[str, Sequence[Value]]) -> Floats:
        """A row for each forecast: the code of each column, and then the name of each group."""
        codes = np.array([[*map(_code_of, values[name])] for name in self.columns], float)
        names = (np.array([*map(_name_of, values[name])], NAME) for name in self.groups)
        return np.hstack([codes.T, *(own.view(float).reshape(-1, NAME_SIZE) for own in names)])


def _names(what: str, given: Any) -> tuple[str, ...]:
    names = () if given is None else (given,) if isinstance(given, str) else given
    names = list(names) if isinstance(names, Iterable) else [None]
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"{what} must be a list of names, not {given!r}")
    return tuple(sorted(set(map(str, names))))


def read_value(column: str, given: Any) -> Value:
    """One spelling for all: `7`, `7.0` and `"07"` are one value, and so are `True` and `"TRUE"`."""
    if isinstance(given, str):
        return _read_text(given)
    if type(given) is float and abs(given) < _EXACT:
        return given + 0.0  # Without the sign of a zero.
    if isinstance(given, bool | np.bool_):
        return "true" if given else "false"
    if is_missing_value(given) or (isinstance(given, Decimal) and given.is_nan()):
        return MISSING
    if isinstance(given, numbers.Real | Decimal) and -_EXACT < cast(float, given) < _EXACT:
        return float(given) + 0.0
    if isinstance(given, Iterable) and not isinstance(given, bytes):
        raise ValueError(
            f"{column} must be one text, boolean or number, not a {type(given).__name__}"
        )
    if isinstance(given, datetime.date | datetime.time):
        return given.isoformat()
    return _read_text(given.hex() if isinstance(given, bytes) else str(given))


@functools.lru_cache(maxsize=1 << 12)
def _read_text(text: str) -> Value:
    text = str(text).strip()
    if not _NUMBER.fullmatch(text):
        return _WORDS.get(text.lower(), text)
    # A long run of digits is an id, which a float would confuse with its neighbours.
    most = _EXACT if text.lstrip("+-").isdigit() else LARGEST_NUMBER
    return number + 0.0 if abs(number := float(text)) < most else text


def _code_of(value: Value) -> float:
    return _code_of_text(value) if isinstance(value, str) else value


@functools.lru_cache(maxsize=1 << 12)
def _code_of_text(text: str) -> float:
    """52 bits of a hash that is the same in every process. It is part of the stored format."""
    return math.ldexp(2**52 + (int.from_bytes(_digest(text)) >> 12), 400)


@functools.lru_cache(maxsize=1 << 12)
def _name_of(value: Value) -> bytes:
    """A long one is cut, and ends in a hash that keeps it apart from those that begin alike."""
    text = value if isinstance(value, str) else repr(value).removesuffix(".0")
    name = text.encode(errors="backslashreplace")
    if len(name) <= NAME.itemsize:
        return name
    ending = f"~{_digest(text)[:4].hex()}".encode()
    return name[: NAME.itemsize - len(ending)].decode(errors="ignore").encode() + ending


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=8).digest()


def group_label(column: str, name: str) -> str:
    return f"{column}={name or '(missing)'}"


def group_order(name: str) -> tuple[bool, Value]:
    """Sorts names that are numbers by size, and before the others."""
    return isinstance(value := _read_text(name), str), value
