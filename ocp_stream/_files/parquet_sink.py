"""Parquet output, which can be neither cut back nor appended to in place.

So records wait as JSON Lines in a hidden file beside it, which can be both. At the end of a run the
Parquet file is written anew, and takes the old one's place by a rename. Its metadata has a mark
for the end of each run: the number of rows, and a checksum of all records up to there.
"""

import contextlib
import importlib.util
import json
import os
import shutil
import tempfile
import typing
import uuid
from collections.abc import Iterator, Sequence
from typing import IO, Any

import crc32c
import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._files.sink import FileOutput, FileWriter, Place, reporting
from ocp_stream.records import _outputs

_MARKS = b"ocp_stream.marks"
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 20_000, 4 << 20
_RECORDS = (
    *(_outputs.IntervalRecord, _outputs.AlarmRecord),
    *(_outputs.ErrorRecord, _outputs.ExpiredRecord),
)
_ANNOTATIONS = {name: hint for kind in _RECORDS for name, hint in kind.__annotations__.items()}
#: These are written as they came, so their type is the narrowest that fits the whole file.
_AS_THEY_CAME = ("ts", "since", "id")
Mark = list[int]


class ParquetOutput(FileOutput):
    """Its places count rows. One from within a run has those that are `pending` in the spool."""

    def __init__(self, path: str, overwrite: bool, format: str, fields: Sequence[str]) -> None:
        super().__init__(path, overwrite, format)
        if not importlib.util.find_spec("pyarrow"):
            raise StreamError(
                "writing Parquet needs the tables extra: run pip install '.[tables]' in the "
                "ocp-stream checkout, or write CSV"
            )
        if path == "-" and os.isatty(1):
            raise ValueError("Parquet cannot be shown on a terminal; name a file for each output")
        self.fields, self.can_resume = fields, self.is_file
        folder, name = os.path.split(os.path.realpath(path))
        if not self.is_file:
            folder, name = tempfile.gettempdir(), f"ocp-stream-{uuid.uuid4().hex}"
        self.spool = FileOutput(os.path.join(folder, f".{name}.pending"), True, mode=0o600)

    def holds(self, place: Place, and_no_more: bool = False) -> bool:
        marks, mark = self.marks(), _mark_of(place)
        if mark in (marks[-1:] if and_no_more else marks):
            return bool(place["length"])
        if and_no_more or "pending" not in place or not self.spool.holds(place["pending"]):
            return False
        return place["after"] in (None, *marks) or not os.path.exists(self.path)

    def open(self, place: Place | None) -> FileWriter:
        return _ParquetWriter(self, place)

    def marks(self) -> list[Mark]:
        """None are in a file that is not ours, or has been changed."""
        import pyarrow.parquet as pq

        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            if self.is_file:
                metadata = pq.read_metadata(self.path)
                marks = json.loads(metadata.metadata[_MARKS])
                return marks if marks[-1][0] == metadata.num_rows else []
        return []

    def _has_only_header(self) -> bool:
        return self.marks() == [[0, 0]]


class _ParquetWriter(FileWriter):
    def __init__(self, output: ParquetOutput, place: Place | None) -> None:
        self._target, marks = output, output.marks()
        after = place and _mark_of(place)
        self._rows, self._checksum = after or (0, 0)
        pending = None
        if place and after not in marks:
            after, pending = place["after"], place["pending"]
        #: Of the rows that stay.
        self._marks = marks[: marks.index(after) + 1] if after in marks else []
        if pending and after and not self._marks:  # The file has been moved away.
            self._rows -= after[0]
        self._is_published = False
        super().__init__(output.spool, pending["length"] if pending else 0)

    def write_batch(self, values: list[Any]) -> None:
        data = b"".join(map(self._target.encode, values))
        self._rows += data.count(b"\n")
        self._checksum = crc32c.crc32c(data, self._checksum)
        super().write_batch([data])

    def place(self) -> Place | None:
        if not self._target.is_file:
            return None
        path = os.path.normpath(self._target.path)
        place = {"path": path, "length": self._rows, "crc32c": self._checksum}
        if self.length and not self._is_published:
            place |= {"pending": super().place(), "after": self._marks[-1] if self._marks else None}
        return place

    def publish(self) -> None:
        if self._is_published:
            return
        target = self._target
        marks = [*self._marks, [self._rows, self._checksum]] if self.length else self._marks
        if not (marks and marks == target.marks()):
            kept = self._marks[-1][0] if self._marks else 0
            with reporting(target.path), _replacing(target) as file:
                _Table(target, kept).write(file, marks or [[0, 0]])
        self._is_published = True
        self.discard()

    def discard(self) -> None:
        with reporting(self._target.spool.path), contextlib.suppress(FileNotFoundError):
            os.remove(self._target.spool.path)


class _Table:
    """The first rows of a Parquet file, and then the records of its spool."""

    def __init__(self, output: ParquetOutput, kept_rows: int) -> None:
        self._output, self._kept_rows = output, kept_rows

    def write(self, file: IO[bytes], marks: list[Mark]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = self._schema().with_metadata({_MARKS: json.dumps(marks)})
        with pq.ParquetWriter(file, schema, compression="zstd") as writer:
            for part in self._parts(self._output.fields):
                rows = len(next(iter(part.values())))
                columns = [
                    part.get(field.name, pa.nulls(rows)).cast(field.type) for field in schema
                ]
                writer.write_batch(pa.record_batch(columns, schema))

    def _schema(self) -> Any:
        """Today's columns, and any earlier ones that have a value."""
        import pyarrow as pa

        times = [pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64(), pa.float64()]
        fitting = {name: [pa.int64()] if name == "id" else times for name in _AS_THEY_CAME}
        types = {name: _type_of(name) for name in self._output.fields}
        for part in self._parts([name for name in _AS_THEY_CAME if name in types]):
            for name, column in part.items():
                if column.null_count < len(column):
                    types.setdefault(name, column.type)
                if name in fitting:
                    texts = column.unique()
                    fitting[name] = [kind for kind in fitting[name] if _fits(texts, kind)]
        types |= {name: kinds[0] for name, kinds in fitting.items() if kinds and name in types}
        return pa.schema(types)

    def _parts(self, new_names: Sequence[str]) -> Iterator[dict[str, Any]]:
        """Some rows at a time, by column. The columns that have no fixed type are text."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        if left := self._kept_rows:
            with pq.ParquetFile(self._output.path, pre_buffer=False) as old:
                for batch in old.iter_batches(_ROWS_AT_ONCE, use_threads=False):
                    columns = zip(batch.schema.names, batch.slice(0, left).columns, strict=True)
                    yield {n: c.cast(pa.string()) if n in _AS_THEY_CAME else c for n, c in columns}
                    if (left := left - len(batch)) <= 0:
                        break
        with open(self._output.spool.path, "rb") as spool:
            while new_names and (lines := spool.read(_BYTES_AT_ONCE) + spool.readline()):
                records = msgspec.json.Decoder().decode_lines(lines)
                yield {name: _column(name, records) for name in new_names}


def _mark_of(place: Place) -> Mark:
    return [place["length"], place["crc32c"]]


def _type_of(name: str) -> Any:
    import pyarrow as pa

    is_text = name in _AS_THEY_CAME or name.startswith(_outputs.group_column(""))
    hint = Any if is_text else _ANNOTATIONS.get(name, float)  # Else a quantile.
    kind = typing.get_args(hint)[0] if typing.get_args(hint) else hint
    return {int: pa.int64(), float: pa.float64(), bool: pa.bool_()}.get(kind, pa.string())


def _column(name: str, records: list[dict[str, Any]]) -> Any:
    import pyarrow as pa

    kind, probability = _type_of(name), name.removeprefix(_outputs.quantile_column(""))
    if probability != name:
        return pa.array([own.get("quantiles", {}).get(probability) for own in records], kind)
    if (column := name.removeprefix(_outputs.group_column(""))) != name:
        return pa.array([own.get("groups", {}).get(column) for own in records], kind)
    values = [record.get(name) for record in records]
    if kind == pa.string():
        values = [
            value if value is None or type(value) is str else msgspec.json.encode(value).decode()
            for value in values
        ]
    return pa.array(values, kind)


def _fits(texts: Any, kind: Any) -> bool:
    import pyarrow as pa

    try:
        converted = texts.cast(kind)
    except pa.ArrowInvalid:
        return False
    return kind != pa.int64() or converted.cast(pa.string()).equals(texts)  # 007 is not 7.


@contextlib.contextmanager
def _replacing(output: ParquetOutput) -> Iterator[IO[bytes]]:
    """A file to write, which becomes the output only once it is whole and on the disk."""
    if not output.is_file:
        with open(os.dup(1) if output.path == "-" else output.path, "wb") as pipe:
            yield pipe
        return
    path, new = os.path.realpath(output.path), f"{output.spool.path}.new"
    try:
        with open(new, "wb") as file:
            if os.path.exists(path):
                shutil.copymode(path, new)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(new, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(new)
    folder = os.open(os.path.dirname(path), os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
