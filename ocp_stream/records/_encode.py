"""Output records as bytes."""

import csv
import datetime
import io
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import msgspec

from ocp_stream.records._outputs import Records, group_column, quantile_column

# A spreadsheet runs a cell that begins like this as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")
_ENDINGS = {".csv": "csv", ".jsonl": "jsonl", "json": "jsonl", ".parquet": "parquet"}
_NOT_WRITTEN = (".xlsx", ".xls", ".tsv", ".zip", ".zst", ".bz2", ".xz")
_json = msgspec.json.Encoder(enc_hook=str)


def format_of(path: str, otherwise: str = "jsonl") -> str:
    """That of an output of this name: `jsonl`, `csv` or `parquet`."""
    name = path.lower().removesuffix(".gz")
    by_name = (kind for ending, kind in _ENDINGS.items() if name.endswith(ending))
    kind = next(by_name, otherwise if otherwise in _ENDINGS.values() else "jsonl")
    if name.endswith(_NOT_WRITTEN) or (kind == "parquet" and name != path.lower()):
        raise ValueError(f"{path}: output is CSV or JSON Lines, plain or with .gz, or Parquet")
    return kind


def records_in(value: Any) -> Iterable[Any]:
    """The records in one stream item: a batch of them, or a single mapping."""
    return value._structs if isinstance(value, Records) else [value]


def json_lines(records: Iterable[Any]) -> bytes:
    return _json.encode_lines(records)


def as_written(values: Any) -> bytes:
    """Values with records among them, for storage. Any ts is kept as the outputs would write it."""
    return _json.encode(values)


def from_written(stored: bytes) -> Any:
    return msgspec.json.decode(stored)


def json_messages(records: Iterable[Any]) -> list[bytes]:
    # Quicker than encoding one by one, and than bytes.split.
    return list(map(bytes.rstrip, io.BytesIO(json_lines(records))))


def csv_header(fields: Sequence[str]) -> bytes:
    return _written([fields])


def csv_rows(records: Iterable[Any], fields: Sequence[str]) -> bytes:
    has_more = any(name.startswith(("p_value", group_column(""))) for name in fields)

    def values(record: Any) -> Iterable[Any]:
        if isinstance(record, msgspec.Struct):
            if not (has_more or getattr(record, "quantiles", None)):
                return msgspec.structs.astuple(record)[: len(fields)]
            record = msgspec.structs.asdict(record)
        if isinstance(quantiles := record.get("quantiles"), dict):
            record = {**record, **{quantile_column(name): quantiles[name] for name in quantiles}}
        if isinstance(groups := record.get("groups"), dict):
            record = {**record, **{group_column(name): groups[name] for name in groups}}
        return map(record.get, fields)

    return _written(map(_cell, values(record)) for record in records)


def first_columns(data: bytes, count: int) -> bytes:
    """Of whole rows of CSV, with empty cells for any that they lack."""
    rows = csv.reader(io.StringIO(data.decode(), newline=""))
    return _written(row[:count] + [""] * (count - len(row)) for row in rows)


def _written(rows: Iterable[Iterable[Any]]) -> bytes:
    # The writer quotes a carriage return only if its own line ending has one, so it keeps that.
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows(rows)
    return "".join([f"{line[:-2]}\n" for line in lines]).encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    kind = type(value)
    if kind is float or kind is int or value is None:
        return value
    if isinstance(value, str):
        return f"'{value}" if _needs_guard(value) else value
    if kind is bool:
        return "true" if value else "false"
    return value.isoformat() if isinstance(value, datetime.date) else _json.encode(value).decode()


def _needs_guard(text: str) -> bool:
    return text.lstrip("' ").startswith(_FORMULA)


def unguarded(cell: str) -> str:
    """The text that a CSV cell of ours stood for."""
    return cell.removeprefix("'") if _needs_guard(cell) else cell
