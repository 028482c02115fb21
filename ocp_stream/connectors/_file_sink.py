"""The Bytewax sink of a file."""

import os
from typing import Any

from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from ocp_stream._bytewax.steps import FILE_PART
from ocp_stream._files.sink import FileOutput, FileWriter
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.records._encode import format_of

StatefulSinkPartition.register(FileWriter)


class FileSink(FixedPartitionedSink[Any, Any]):
    """Writes an output stream of `calibrate` or `calibrate_batches` to one file.

    The file is opened with its first record. On resuming, it is cut back to its length at the last
    snapshot.

    Parameters
    ----------
    path
        `-` for standard output. A name that ends in `.csv` gets CSV and any other JSON Lines;
        either may be followed by `.gz`.
    overwrite
        Whether to replace a file that this dataflow did not write.

    Examples
    --------
    >>> sink = FileSink("intervals.csv.gz")
    """

    def __init__(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        if format_of(os.fspath(path)) == "parquet":
            raise ValueError(f"{path}: only the command writes Parquet; use CSV or JSON Lines")
        self._output = FileOutput(os.fspath(path), overwrite)

    def list_parts(self) -> list[str]:
        return [FILE_PART]

    def part_fn(self, item_key: str) -> int:
        return 0

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> Any:
        stored = decode_snapshot(resume_state) if resume_state else None
        return self._output.open(self._output.place_to_keep(stored))
