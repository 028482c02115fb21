"""How a table spells its numbers and dates, judged from its first rows."""

import collections
import contextlib
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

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


def _undressed(cell: str) -> str:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    text = text.replace("\u2212", "-")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if text.endswith("%"):
        text = f"{text[:-1].rstrip()}e-2"
    return _SPACED.sub("", _DRESSING.sub("", text))


def find_decimal(name: str, cells: Iterable[tuple[int, Any]], continental: bool) -> str | None:
    """The decimal mark that numbered cells show; None if none of them has a mark at all."""
    votes: collections.Counter[str] = collections.Counter()
    unclear = None
    for number, cell in cells:
        if not isinstance(cell, str) or not ("." in cell or "," in cell):
            continue
        text = _undressed(cell)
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
        _log.info(
            "%s: reading times such as %s as dates (--date-order ymd)", name, next(iter(lines))
        )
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
    name: str, cells: Sequence[Any], decimal: str | None, faults: dict[int, str]
) -> Floats:
    """A column as floats, NaN where a value is missing. Bad cells are added to `faults`."""
    if decimal != ",":
        with contextlib.suppress(ValueError, OverflowError):
            column = np.fromiter(map(float, cells), np.float64, len(cells))
            if not np.isnan(column).any() and "_" not in "".join(map(str, cells)):
                return column
    column = np.full(len(cells), math.nan)
    for index, cell in enumerate(cells):
        try:
            column[index] = _read_cell(name, cell, decimal)
        except ValueError as error:
            faults.setdefault(index, str(error))
    return column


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
