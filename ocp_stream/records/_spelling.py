"""How a table spells its numbers and dates, judged from its first rows."""

import collections
import contextlib
import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream._errors import StreamError
from ocp_stream._jit import Floats
from ocp_stream._time import compact_date, date_orders
from ocp_stream.records._fields import brief, is_missing, read_number

_log = logging.getLogger("ocp_stream")
_DRESSING = re.compile(r"^[$€£¥]\s*|(?<=^-)[$€£¥]|\s*[$€£¥]$")
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_DIGITS = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}(e-2)?")
_WELL_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?(e-2)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?(e-2)?"),
}
_OTHER = {".": ",", ",": "."}
_WITH_UNIT = re.compile(r"(.{0,40}?\d)\s*((?:[^\W\d_]|°)[^\s.,:;+-]{0,11})")
_CURRENCY = re.compile(r"[$€£¥]")
_TWO_OR_MORE = re.compile(r"\s*-?([2-9]|[1-9]\d+)([.,]\d*)?\s*")
_MULTIPLES = {"k", "K", "m", "M", "mn", "Mio", "B", "bn"}
_UNIT_ROWS = 2000
_NAN = ("nan", "-nan")


def _undressed(cell: str) -> str:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    # A spreadsheet is kept from reading -4 as a formula by an apostrophe in front.
    text = text.replace("\u2212", "-").removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if text.endswith("%"):
        text = f"{text[:-1].rstrip()}e-2"
    return _SPACED.sub("", _DRESSING.sub("", text))


def split_unit(cell: Any) -> tuple[Any, str]:
    """`21.5 °C` as `21.5` and `°C`. Anything else stays as it is, with no unit."""
    if isinstance(cell, str) and not _DIGITS.fullmatch(_undressed(cell)):
        match = _WITH_UNIT.fullmatch(cell.strip())
        if match and _DIGITS.fullmatch(_undressed(match[1])):
            return match[1], match[2]
    return cell, ""


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        text = _undressed(split_unit(cell)[0])
        return bool(_DIGITS.fullmatch(text) and text.strip("+-.,"))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def is_blank(cell: Any) -> bool:
    """Whether a cell shows nothing of its column's kind."""
    if isinstance(cell, str):
        return is_missing(cell) or cell.strip().lower() in _NAN
    return is_missing_value(cell)


def find_units(name: str, columns: Iterable[Iterable[tuple[int, Any]]]) -> list[str]:
    """For each column of numbered cells, the unit that most have, or none. All must agree."""
    each = []
    units: dict[str, tuple[int, Any]] = {}
    currencies: dict[str, tuple[int, Any]] = {}
    bare = None
    for column in columns:
        cells = [(n, c) for n, c in itertools.islice(column, _UNIT_ROWS) if not is_blank(c)]
        texts = [(n, c) for n, c in cells if isinstance(c, str) and not _DIGITS.fullmatch(c)]
        own = [(unit, (n, c)) for n, c in texts if (unit := split_unit(c)[1])]
        each.append(own[0][0] if len(own) > len(cells) / 2 else "")
        _refuse_half_percentages(name, cells)
        if each[-1]:
            units = dict(reversed(own)) | units
        elif cells:
            bare = cells[0]
        for number, cell in texts:
            if sign := looks_numeric(cell) and _CURRENCY.search(cell):
                currencies.setdefault(sign[0], (number, cell))
    if bare and set(units) & _MULTIPLES:
        units[""] = bare
    for found in (units, currencies):
        if len(found) > 1:
            raise _different_units(name, found.values())
    return each


def _refuse_half_percentages(name: str, cells: list[tuple[int, Any]]) -> None:
    """Beside 12%, a 0.14 is a share, but a 14 has lost its sign."""
    signed = [(number, cell) for number, cell in cells if str(cell).rstrip().endswith("%")]
    if len(signed) <= len(cells) / 2:
        return
    for number, cell in cells:
        if _TWO_OR_MORE.fullmatch(str(cell)):
            raise _different_units(name, [signed[0], (number, cell)])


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
        if not isinstance(cell, str) or not ("." in cell or "," in cell):
            continue
        text = _undressed(split_unit(cell)[0])
        marks = re.findall(r"[.,]", text)
        if not marks or not _DIGITS.fullmatch(text) or not text.strip(".,"):
            continue
        if _EITHER.fullmatch(text) and not _SPACED.search(cell) and (continental or marks == [","]):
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
    if unit:
        cells = [_without(unit, name, *numbered, faults) for numbered in enumerate(cells)]
    if decimal != ",":
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            column = np.fromiter(map(float, cells), np.float64, len(cells))
            text = "".join(map(str, cells))  # Python reads 1_0, True and False as numbers too.
            plain = not any(sign in text for sign in ("_", "True", "False"))
            if plain and (nan_is_missing or not np.isnan(column).any()):
                return column
    column = np.full(len(cells), math.nan)
    for index, cell in enumerate(cells):
        try:
            if not (nan_is_missing and is_blank(cell)):
                column[index] = _read_cell(name, cell, decimal)
        except ValueError as error:
            faults.setdefault(index, str(error))
    return column


def _without(unit: str, name: str, index: int, cell: Any, faults: dict[int, str]) -> Any:
    number, own = split_unit(cell)
    if own != unit and looks_numeric(cell) and number != "0":
        faults.setdefault(index, f"{name} is {brief(cell)}, but the other values are in {unit}")
    return number


def _read_cell(name: str, cell: Any, decimal: str | None) -> float | None:
    if not isinstance(cell, str) or is_missing(cell):
        return read_number(name, cell)
    text, mark = _undressed(cell), decimal or "."
    if not _DIGITS.fullmatch(text):
        return read_number(name, cell)
    if _OTHER[mark] in text:
        if decimal is None or not _WELL_GROUPED[mark].fullmatch(text):
            raise ValueError(
                f"{name} is {brief(cell)}, but the decimal mark is taken to be {mark!r} (--decimal)"
            )
        text = text.replace(_OTHER[mark], "")
    return read_number(name, text.replace(",", "."))
