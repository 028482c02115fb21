"""Which column of a table is which field."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._time import DATE, parse_time
from ocp_stream.records._fields import FIELDS, Layout, brief, is_missing

_ALIASES = {
    "key": "uniqueid series seriesid seriesname itemid item id symbol ticker sku sensor sensorid",
    "ts": "timestamp time datetime date ds targettime targetdate validtime period month week",
    "y": "actual actuals actualvalue observed observation obs ytrue truth target outcome value",
    "y_pred": "forecast forecasts prediction predictions predicted pred yhat yhat1 fcst expected",
    "residual": "residuals resid error",
    "lower": "yhatlower ylower lowerbound",
    "upper": "yhatupper yupper upperbound",
    "horizon": "leadtime",
    "cutoff": "issuedat issuetime",
}
# For a longer name that no alias matches, such as "Actual Total Load [MW]".
_WORDS = {
    "y": {"actual", "observed"},
    "y_pred": {"forecast", "predicted", "prediction"},
    "ts": {"timestamp", "date", "time", "datetime"},
}
_GUESSING_ORDER = ("key", "residual", "lower", "upper", "horizon", "cutoff", "y_pred", "y", "ts")
_FLAGS = {"key": "--key-col", "ts": "--time-col", "y": "--y-col", "y_pred": "--pred-col"}
_UNITS = re.compile(r"\(.*?\)|\[.*?\]")
_MODEL_BOUND = re.compile(r".*-(lo|hi)-\d+|index|unnamed.*|", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?\d[\d.,' ]*(e[-+]?\d+)?", re.IGNORECASE)


def flag_of(field: str) -> str:
    return _FLAGS.get(field, f"--{field}-col")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNITS.sub("", _folded(name)))


def _candidates(field: str, header: Sequence[str], loosely: bool = True) -> list[int]:
    """The columns with the field's own name; else with an alias; else with a telling word."""
    bare = [_bare(name) for name in header]
    for names in ([_bare(field)], _ALIASES[field].split()):
        if found := [i for i, name in enumerate(bare) if name in names]:
            return found
    words = _WORDS.get(field, set()) if loosely else set()
    return [i for i, name in enumerate(header) if words & set(re.split(r"[\W_]+", _folded(name)))]


def recognised(names: Sequence[str], layout: Layout) -> int:
    """How many fields these names would give; one that is named exactly counts double."""
    names, score = names[:200], 0
    folded = {_folded(name) for name in names}
    for field in FIELDS:
        if given := layout.names(field):
            score += 2 * (_folded(given[0]) in folded)
        else:
            score += 2 * bool(_candidates(field, names, loosely=False))
    loose = {i for field in _WORDS for i in _candidates(field, names)}
    return score + (len(loose) if len(names) > 1 else 0)


class NoValues(StreamError):
    """No column holds an outcome or a forecast."""


class Columns:
    """Finds the columns of each field, and refuses to choose between two."""

    def __init__(
        self,
        name: str,
        header: list[str],
        sample: Sequence[Sequence[Any]],
        layout: Layout,
        guessable: Sequence[str] | None = None,
    ) -> None:
        self._name, self._header, self._sample = name, [cell.strip() for cell in header], sample
        self.found: dict[str, list[int]] = {
            field: [self._named(field, given) for given in layout.names(field)]
            for field in FIELDS
            if layout.names(field)
        }
        self.guessed: list[str] = []
        for field in _GUESSING_ORDER:
            if field in self.found:
                continue
            if guessable is not None and field not in guessable:
                self.found |= {field: [header.index(field)]} if field in header else {}
            elif columns := self._guess(field):
                self.found[field] = columns
                if _bare(header[columns[0]]) != _bare(field):
                    self.guessed.append(field)
        if (
            {"cutoff", "y"} <= set(self.found)
            and "y_pred" not in self.found
            and self.spare_numbers()
        ):
            self.found["y_pred"] = self.spare_numbers()  # A backtest, with a column a model.
            self.guessed.append("y_pred")
        self._drop_unusable(layout)
        if not {"y", "y_pred", "residual", "lower"} & set(self.found):
            raise NoValues(str(self.lacking("y", "y_pred")))

    def names(self, field: str) -> list[str]:
        return [self._header[i] for i in self.found[field]]

    def spare(self) -> list[int]:
        taken = {i for columns in self.found.values() for i in columns}
        return [
            i
            for i, name in enumerate(self._header)
            if i not in taken and not _MODEL_BOUND.fullmatch(name)
        ]

    def spare_numbers(self) -> list[int]:
        def is_numeric(column: int) -> bool:
            cells = [str(cell).strip() for cell in self.cells(column)[:200]]
            marks = [bool(_NUMERIC.fullmatch(cell)) for cell in cells if not is_missing(cell)]
            return sum(marks) > len(marks) / 2

        return [i for i in self.spare() if is_numeric(i)]

    def cells(self, column: int) -> list[Any]:
        return [row[column] for row in self._sample if len(row) > column]

    def lacking(self, *fields: str) -> StreamError:
        flags = " and ".join(map(flag_of, fields))
        return StreamError(
            f"{self._name}: no column for {' or '.join(fields)} among {self._listed()}; "
            f"name {'them' if fields[1:] else 'it'} with {flags}"
        )

    def _listed(self, columns: Sequence[int] | None = None) -> str:
        names = [brief(self._header[i]) for i in columns or range(len(self._header))]
        return ", ".join(names[:15]) + (f" and {len(names) - 15} more" if names[15:] else "")

    def _named(self, field: str, given: str) -> int:
        found = [i for i, name in enumerate(self._header) if name == given]
        found = found or [
            i for i, name in enumerate(self._header) if _folded(name) == _folded(given)
        ]
        if not found and given.isdecimal() and 1 <= int(given) <= len(self._header):
            return int(given) - 1
        if not found:
            raise StreamError(
                f"{self._name} has no column {given!r} ({flag_of(field)}); it has {self._listed()}"
            )
        return self._only(field, found)

    def _guess(self, field: str) -> list[int]:
        taken = {i for columns in self.found.values() for i in columns}
        found = [i for i in _candidates(field, self._header) if i not in taken]
        if field == "key":
            # An `id` that never repeats numbers the rows, not the series.
            found = [i for i in found if _bare(self._header[i]) != "id" or self._repeats(i)]
        if field == "ts":
            return self._guess_time(found, taken)
        return [self._only(field, found)] if found else []

    def _guess_time(self, named: list[int], taken: set[int]) -> list[int]:
        free = {i: _bare(name) for i, name in enumerate(self._header) if i not in taken}
        places = {name: i for i, name in free.items()}
        whole = [i for i in named if free[i] not in ("month", "week")]
        if sorted(free[i] for i in whole) == ["date", "time"]:
            return [places["date"], places["time"]]
        whole = whole or [i for i in list(free)[:200] if self._holds_dates(i)]
        if not whole and "year" in places:
            # A month alone comes round again, and sorting by it would shuffle the years.
            parts = ("year", "month", "day") if "month" in places else ()
            return [places[part] for part in parts if part in places]
        return [self._only("ts", whole or named)] if named or whole else []

    def _holds_dates(self, column: int) -> bool:
        cells = [cell for cell in self.cells(column)[:20] if not is_missing(str(cell))]
        dated = (DATE in (parse_time(c, "dmy")[1], parse_time(c, "mdy")[1]) for c in cells)
        return sum(dated) > len(cells) / 2

    def _repeats(self, column: int) -> bool:
        cells = self.cells(column)
        return len(set(cells)) < len(cells)

    def _only(self, field: str, columns: list[int]) -> int:
        first, *others = columns
        same_name = len({_folded(self._header[i]) for i in columns}) == 1
        rows = [row for row in self._sample if len(row) > max(columns)]
        if others and not (same_name and all(r[i] in (r[first], "") for r in rows for i in others)):
            numbers = ", ".join(str(i + 1) for i in columns)
            raise StreamError(
                f"{self._name}: {field} could be any of {self._listed(columns)} "
                f"(columns {numbers}); pick one by name or number with {flag_of(field)}"
            )
        return first

    def _drop_unusable(self, layout: Layout) -> None:
        """Forget guesses that the other columns make pointless or wrong."""
        unused = []
        if {"y", "y_pred"} <= set(self.found):
            unused.append("residual")
        if not {"lower", "upper"} <= set(self.found) or len(self.found.get("y_pred", ())) > 1:
            unused += ["lower", "upper"]
        for field in unused:
            if field in self.found and not layout.names(field):
                del self.found[field]
        self.guessed = [field for field in self.guessed if field in self.found]
