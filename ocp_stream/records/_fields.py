"""One field of a record: what it is called, and what it may hold."""

import dataclasses
import datetime
import decimal
import math
import numbers
import re
import reprlib
import uuid
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ocp_stream._checks import check_value, is_missing_value
from ocp_stream._time import Spelling, TimeFormat
from ocp_stream._time_forms import register_format
from ocp_stream.methods._known import Known
from ocp_stream.records._freq import Freq
from ocp_stream.records._zones import zone_named

VALUE_FIELDS = ("y", "y_pred", "residual", "lower", "upper")
NUMBERS = (*VALUE_FIELDS, "horizon")
FIELDS = ("key", "ts", *NUMBERS, "cutoff")
#: An `id` is read only if it is asked for, since that name often means something else.
NAMEABLE = (*FIELDS, "id")
_FLAGS = {"ts": "--time-col", "y_pred": "--pred-col"}
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,9}[A-Za-z0-9+/]{2}(?:==|[A-Za-z0-9+/][A-Za-z0-9+/=])")
_SEVERAL_NUMBERS = re.compile(r"[-\d.e]+((, |,(?=-)|[; ])[-\d.e]+)+")
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "\\n", "(blank)", "missing"}
_MISSING |= {"n/a", "#n/a", "#na", "na", "n.a.", "<na>", "n/e", "nd", "n/d"}
_MISSING |= {"null", "(null)", "none", "nil"}

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 60
brief = _short.repr


@dataclasses.dataclass(frozen=True)
class Layout:
    """How to read an input, where that cannot be told from the input itself.

    Parameters
    ----------
    columns
        The name in the input of each field that is not called by a usual name, such as
        `{"y": "Load (MW)"}`. `y_pred` can be a list of several models' columns, and `key` and `ts`
        a list of columns to join. Each input uses the columns that it has. In a message, a name
        can be a path such as `after.amount`. With `id`, outcomes are joined to forecasts by it.
    date_order
        `"dmy"` or `"mdy"`, for dates such as 01/02/2024; `"ymd"` for 20240201.
    decimal
        `"."` or `","`, for numbers such as 1,234.
    encoding
        The code page of a file that is neither UTF-8 nor UTF-16.
    sheet
        The sheet of a workbook.
    accept_model_change
        Go on although the forecasts come from another column than the stored state learned from.
    missing
        Markers that stand for a missing outcome, forecast or bound, such as `[-9999, "no data"]`.
    time_format
        A `strptime` pattern for times and cutoffs, or the unit in which they count from 1970:
        `"days"`, `"s"`, `"ms"`, `"us"` or `"ns"`. `"excel"` is for a spreadsheet's serial dates.
    timezone
        The zone of times that have none, such as `"Europe/Berlin"`. Without it, they are UTC.
    ignore_col
        Columns that mean nothing, and are read as if the input lacked them.
    accept_extremes
        Go on although the forecasts of one input and the outcomes of another differ far in size.
    accept_similar_keys
        Go on although two inputs have keys that differ only in spelling, as separate series.
    features, groups
        The columns to read for those of `calibrate_batches`.

    Examples
    --------
    >>> Layout({"y": "Load (MW)"}, date_order="dmy").names("y")
    ['Load (MW)']
    """

    columns: dict[str, str | list[str]] = dataclasses.field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    accept_model_change: bool = False
    missing: Sequence[str | float] = ()
    time_format: str | None = None
    timezone: str | None = None
    ignore_col: Sequence[str] = ()
    accept_extremes: bool = False
    accept_similar_keys: bool = False
    features: Sequence[str] = ()
    groups: Sequence[str] = ()
    # The command's flags that set a duration against the times, which then need a unit.
    _durations: Sequence[str] = dataclasses.field(default=(), repr=False, kw_only=True)
    # The step that the engine is given, by which inputs are sorted and merged too.
    _freq: Freq | None = dataclasses.field(default=None, repr=False, kw_only=True)
    # Whether values that come alone are forecast by the engine.
    _forecasts: bool = dataclasses.field(default=False, repr=False, kw_only=True)
    # For stored series that are named by their keys as written, and cannot be renamed.
    _keys_as_written: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        markers: Any = self.missing
        markers = (markers,) if isinstance(markers, str | numbers.Real) else tuple(markers)
        if not all(isinstance(marker, str | numbers.Real) for marker in markers):
            raise TypeError(f"missing must be a list of numbers and texts, not {self.missing!r}")
        for marker in filter(_SEVERAL_NUMBERS.fullmatch, map(str, markers)):
            raise ValueError(f"give each marker by itself, repeating --missing, not {marker!r}")
        object.__setattr__(self, "missing", markers)
        if self.time_format is not None:
            TimeFormat(self.time_format).check()
            register_format(self.time_format)
            if self.date_order:
                raise ValueError("a time format leaves nothing for a date order to say; give one")
        if self.timezone is not None:
            object.__setattr__(self, "timezone", zone_named(str(self.timezone)).key)
        ignored = (self.ignore_col,) if isinstance(self.ignore_col, str) else (*self.ignore_col,)
        if not all(isinstance(name, str) for name in ignored):
            raise TypeError(f"ignore_col must be a list of names, not {self.ignore_col!r}")
        object.__setattr__(self, "ignore_col", ignored)
        for field in self.columns:
            if both := set(self.names(field)) & set(ignored):
                raise ValueError(f"{both.pop()!r} is named by {flag_of(field)} and by --ignore-col")
        for name, columns in self.known._asdict().items():
            object.__setattr__(self, name, columns)
        for column in set(self.known.columns) & set(ignored):
            flag = self.known.flag_of(column)
            raise ValueError(f"{column!r} is named by {flag} and by --ignore-col")
        if unknown := set(self.columns) - set(NAMEABLE):
            raise ValueError(f"columns can name {', '.join(NAMEABLE)}, not {sorted(unknown)}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"there is no encoding called {self.encoding!r}") from None

    @property
    def known(self) -> Known:
        return Known.of(self.features, self.groups)

    def names(self, field: str) -> list[str]:
        """The columns that were given for a field."""
        given = self.columns.get(field, [])
        return [given] if isinstance(given, str) else list(given)


def time_spelling(layout: Layout, alone: bool = True) -> Spelling:
    """What a layout says of the times of an input, which may be one of several."""
    return TimeFormat(layout.time_format, not alone) if layout.time_format else layout.date_order


def is_our_output(names: Container[str]) -> bool:
    """Whether these are the fields of our own intervals, whose bounds are not a model's."""
    return "next_radius" in names or ("warm" in names and ("seq" in names or "alpha" in names))


def flag_of(field: str) -> str:
    return _FLAGS.get(field, f"--{field}-col")


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def _is_absent(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # Those of pandas.


def read_number(name: str, value: Any) -> float | None:
    """A finite number, or None if it is missing."""
    if _is_absent(value) or (isinstance(value, str) and is_missing(value)):
        return None
    try:
        if (isinstance(value, str) and "_" not in value) or (
            isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
        ):
            number = float(value)
        else:
            raise ValueError
    except ValueError:
        raise ValueError(f"{name} must be a number, not {brief(value)}{_advice(value)}") from None
    except OverflowError:
        number = math.inf
    return check_value(name, number)


def _advice(value: Any) -> str:
    if not isinstance(value, str) or not _BASE64.fullmatch(value):
        return ""
    if value.isalpha() and (value.islower() or value.isupper() or value.istitle()):
        return ""
    return (
        "; it looks like a Kafka Connect decimal, whose scale is lost without its schema, so set "
        "decimal.handling.mode=double in Debezium, or decimal.format=NUMERIC in the converter"
    )


def read_key(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value and str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
        raise ValueError(f"key must be text or a number, not {brief(value)}")
    return str(value).removesuffix(".0")


def read_id(name: str, value: Any) -> str | int | None:
    if is_missing_value(value):
        return None
    if isinstance(value, bytes | uuid.UUID | str):
        return value.hex() if isinstance(value, bytes) else str(value)
    # A float that is larger has lost digits, and could be taken for another id.
    exact = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    if exact or (isinstance(value, numbers.Integral) and not isinstance(value, bool)):
        return int(value)
    raise ValueError(f"{name} must be text or a whole number, not {brief(value)}")


def read_ts(name: str, value: Any) -> Any:
    if _is_absent(value):
        return None
    if isinstance(value, np.generic):
        value = str(value) if isinstance(value, np.datetime64) else value.item()
    if type(value) in (str, int, float) or isinstance(value, datetime.date):
        return value
    raise ValueError(f"{name} must be text, a number or a date, not {brief(value)}")
