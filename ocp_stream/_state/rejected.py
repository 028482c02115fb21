"""The newest rejected records of a run that has no errors output, kept in its state folder."""

from pathlib import Path
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._files.sink import FileOutput, Place
from ocp_stream.records._encode import json_lines, records_in

NEWEST, OLDER = "rejected.jsonl", "rejected-older.jsonl"
FILE_BYTES = 16 * 2**20


def as_json_lines(records: Any) -> bytes:
    return json_lines(records_in(records))


class RejectedRecords:
    """The sink of error records as JSON Lines. A full file takes the place of the older one."""

    def __init__(self, folder: Path, stored: Place | None) -> None:
        self._path, self._older = folder / NEWEST, folder / OLDER
        self._output = FileOutput(str(self._path), overwrite=True, mode=0o600)
        place = self._output.place_to_keep(stored)
        self._writer = self._output.open(place) if self._path.exists() else None
        self._has_rotated = False

    def whereabouts(self) -> str:
        if not self._has_rotated:
            return f"kept in {self._path}"
        return f"the newest are kept in {self._path} and {OLDER}"

    def write_batch(self, values: list[bytes]) -> None:
        data = b"".join(values)
        if self._writer and not self._path.exists():  # Someone has deleted it.
            self.close()
            self._writer = None
        while data:
            writer = self._writer = self._writer or self._output.open(None)
            end = data.rfind(b"\n", 0, max(0, FILE_BYTES - writer.length)) + 1
            if end or not writer.length:
                end = end or data.index(b"\n") + 1
                writer.write_batch([data[:end]])
                data = data[end:]
            else:
                self._rotate()

    def snapshot(self) -> Any:
        return self._writer and self._writer.snapshot()

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _rotate(self) -> None:
        self.close()
        self._writer, self._has_rotated = None, True
        try:
            if self._path.exists():
                self._path.replace(self._older)
        except OSError as error:
            raise StreamError(f"cannot write {self._older}: {error.strerror}") from None
