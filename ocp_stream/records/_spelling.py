"""How a table spells its numbers and dates, judged from its first rows."""

import collections
import contextlib
import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream._errors import StreamError
from ocp_stream._jit import Floats
from ocp_stream._time import compact_date, date_orders
from ocp_stream.records._fields import brief, is_missing, read_number

_log = logging.getLogger("ocp_stream")
_CURRENCY_CODES = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_CURRENCIES = set("$€£¥")
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?:(?P<before>[$€£¥])\s*(?P<inner_sign>[-+]?))?"
    r"(?P<digits>[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)"
    r"\s*(?P<after>[%$€£¥]|(?:[^\W\d_]|°)[^\s.,:;+-]{0,11})?"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}(e-2)?")
_WELL_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?(e-2)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?(e-2)?"),
}
_OTHER = {".": ",", ",": "."}
_TWO_OR_MORE = re.compile(r"-?([2-9]|[1-9]\d+)([.,]\d*)?")
_MULTIPLES = {"k", "K", "m", "M", "mn", "Mio", "B", "bn"}
_UNIT_ROWS = 2000
_NAN = ("nan", "-nan")


class _Number(NamedTuple):
    """A cell that holds a number, taken apart."""

    digits: str  # With their sign and marks. A percentage ends in e-2.
    unit: str  # A currency sign, a word, both or neither.


def _number_in(cell: Any) -> _Number | None:
    """The one grammar of numbers in text: `-1,234.5`, `(12)`, `$5`, `12.5%`, `21.5 °C`."""
    if not isinstance(cell, str):
        return None
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    # A spreadsheet is kept from reading -4 as a formula by an apostrophe in front.
    text = text.replace("\u2212", "-").removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if not (match := _NUMBER.fullmatch(text) or _NUMBER.fullmatch(_SPACED.sub("", text))):
        return None
    sign, before, inner_sign, digits, after = match.groups("")
    if after == "%":
        digits, after = f"{digits}e-2", ""
    return _Number(sign + inner_sign + digits, before + after)


def split_unit(cell: Any) -> tuple[Any, str]:
    """`21.5 °C` as `21.5` and `°C`. What is no number stays as it is, with no unit."""
    return _number_in(cell) or (cell, "")


def looks_numeric(cell: Any) -> bool:
    is_typed = isinstance(cell, int | float) and not isinstance(cell, bool)
    return is_typed or _number_in(cell) is not None


def is_blank(cell: Any) -> bool:
    """Whether a cell shows nothing of its column's kind."""
    if isinstance(cell, str):
        return is_missing(cell) or cell.strip().lower() in _NAN
    return is_missing_value(cell)


def find_units(name: str, columns: Iterable[Iterable[tuple[int, Any]]]) -> list[str]:
    """For each column of numbered cells, the unit that most have, or else the file's currency.

    It stops unless all agree. A stray word after a number is not a unit, and only costs its row.
    """
    usual: list[str] = []
    examples: dict[str, tuple[int, Any]] = {}
    bare = None
    for column in columns:
        cells = [(n, c) for n, c in itertools.islice(column, _UNIT_ROWS) if not is_blank(c)]
        _refuse_half_percentages(name, cells)
        units = [split_unit(cell)[1] for _, cell in cells]
        has_units = units.count("") < len(units) / 2
        usual.append(next(filter(None, units)) if has_units else "")
        for unit, example in zip(units, cells, strict=True):
            if unit in _CURRENCIES or (unit and has_units):
                examples.setdefault(unit, example)
        if cells and not has_units:
            bare = cells[0]
    if bare and {unit.lstrip("$€£¥") for unit in examples} & _MULTIPLES:
        examples[""] = bare
    if len({_CURRENCY_CODES.get(unit, unit) for unit in examples}) > 1:
        raise _different_units(name, examples.values())
    currency = "".join(_CURRENCIES.intersection(examples))
    return [unit or currency for unit in usual]


def _refuse_half_percentages(name: str, cells: list[tuple[int, Any]]) -> None:
    """Beside 12%, a 0.14 is a share, but a 14 may have lost its sign."""
    signed = next((pair for pair in cells if "%" in str(pair[1]) and looks_numeric(pair[1])), None)
    for number, cell in cells:
        if signed and _TWO_OR_MORE.fullmatch(str(cell).strip()):
            raise _different_units(name, [signed, (number, cell)])


def _different_units(name: str, examples: Iterable[tuple[int, Any]]) -> StreamError:
    (first, one), (second, other), *_ = sorted(examples, key=lambda pair: pair[0])
    return StreamError(
        f"{name}: the values have different units, {brief(one)} in line {first} and "
        f"{brief(other)} in line {second}; convert them to one unit"
    )


def find_decimal(name: str, cells: Iterable[tuple[int, Any]], continental: bool) -> str | None:
    """The decimal mark that numbered cells show; None if none of them has a mark at all."""
    votes: collections.Counter[str] = collections.Counter()
    unclear = None
    for number, cell in cells:
        parts = _number_in(cell) if isinstance(cell, str) and ("." in cell or "," in cell) else None
        if not parts:
            continue
        marks = re.findall(r"[.,]", parts.digits)
        if _EITHER.fullmatch(parts.digits) and (continental or marks == [","]):
            unclear = unclear or (number, cell)
        else:
            votes[_OTHER[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]] += 1
            if votes.total() >= 200:
                break
    if unclear and not votes:
        raise StreamError(
            f"{name}, line {unclear[0]}: {brief(unclear[1])} could have a decimal mark or a "
            "thousands separator; pass --decimal . or --decimal ,"
        )
    return votes.most_common(1)[0][0] if votes else None


def find_date_order(name: str, raw_times: Iterable[tuple[int, Any]]) -> str | None:
    """Whether numbered timestamps put the day, month or year first; None if it does not matter."""
    examples: dict[str, tuple[int, Any]] = {}
    lines: dict[Any, int] = {}
    for number, raw_ts in raw_times:
        if raw_ts is not None and not is_missing(str(raw_ts)):
            lines.setdefault(raw_ts, number)
    if lines and all(map(compact_date, lines)):
        if name:
            example = next(iter(lines))
            _log.info("%s: reading times such as %s as dates (--date-order ymd)", name, example)
        return "ymd"
    for raw_ts, number in lines.items():
        if orders := date_orders(raw_ts):
            examples.setdefault(" or ".join(sorted(orders)), (number, raw_ts))
    clear = [order for order in ("dmy", "mdy") if order in examples]
    if len(clear) == 1 or not examples:
        return clear[0] if clear else None
    number, raw_ts = examples[clear[-1] if clear else "dmy or mdy"]
    problem = "disagrees with other rows on" if clear else "does not show"
    raise StreamError(
        f"{name}, line {number}: {brief(raw_ts)} {problem} whether the day or the month comes "
        "first; pass --date-order dmy or --date-order mdy"
    )


def read_numbers(
    name: str,
    cells: Sequence[Any],
    decimal: str | None,
    faults: dict[int, str],
    unit: str = "",
    nan_is_missing: bool = False,
) -> Floats:
    """A column as floats, NaN where a value is missing. Bad cells are added to `faults`."""
    if decimal != "," and not unit:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            return _read_plain(cells, nan_is_missing)
    column = np.full(len(cells), math.nan)
    for index, cell in enumerate(cells):
        try:
            if not (nan_is_missing and is_blank(cell)):
                column[index] = _read_cell(name, cell, decimal, unit)
        except ValueError as error:
            faults.setdefault(index, str(error))
    return column


def _read_plain(cells: Sequence[Any], nan_is_missing: bool) -> Floats:
    """The quick way, which raises unless each cell is empty or a number as Python writes it."""
    empty = cells.count("")
    filled = [math.nan if cell == "" else cell for cell in cells] if empty else cells
    column = np.fromiter(map(float, filled), np.float64, len(cells))
    text = "".join(map(str, cells))  # Python reads 1_0, True and False as numbers too.
    has_nan = np.count_nonzero(np.isnan(column)) > empty
    if any(sign in text for sign in ("_", "True", "False")) or (has_nan and not nan_is_missing):
        raise ValueError
    return column


def _read_cell(name: str, cell: Any, decimal: str | None, unit: str) -> float | None:
    parts, mark = _number_in(cell), decimal or "."
    digits, shown = parts or (cell, "")
    # A currency sign may be left out, as accountants do, and a zero has any unit.
    may_be_bare = unit in _CURRENCIES or digits in ("0", 0)
    if unit and shown != unit and looks_numeric(cell) and (shown or not may_be_bare):
        raise ValueError(f"{name} is {brief(cell)}, but the other values are in {unit}")
    if not parts or (not unit and shown and shown not in _CURRENCIES):
        return read_number(name, cell)
    if _OTHER[mark] in digits:
        if decimal is None or not _WELL_GROUPED[mark].fullmatch(digits):
            raise ValueError(
                f"{name} is {brief(cell)}, but the decimal mark is taken to be {mark!r} (--decimal)"
            )
        digits = digits.replace(_OTHER[mark], "")
    return read_number(name, digits.replace(",", "."))
