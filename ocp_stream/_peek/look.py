"""Try the inputs with the flags that were given, and then with those that settle their doubts."""

import contextlib
import dataclasses
import tempfile
from pathlib import Path
from typing import NamedTuple

from ocp_stream._columns import names
from ocp_stream._columns.measures import distinct
from ocp_stream._columns.sample import Column
from ocp_stream._files.raw import CHUNK_BYTES, RawFile
from ocp_stream._peek.topics import start_of
from ocp_stream._peek.trial import Trial
from ocp_stream._reading.reader import Inputs

_PIPE_SECONDS, _MOST_TRIALS = 1.0, 8
Flags = dict[str, list[str]]


class Look(NamedTuple):
    trial: Trial
    #: The columns that it was made with, beyond those that were given.
    suggested: Flags


def look_at(inputs: Inputs) -> Look:
    topics = [start_of(address, inputs.kafka) for address in inputs.addresses]
    with tempfile.TemporaryDirectory(prefix="ocp-stream-") as folder:
        files = dict(
            _readable_again(path, Path(folder, str(i))) for i, path in enumerate(inputs.paths)
        )

        def trial_with(flags: Flags) -> Trial:
            layout = dataclasses.replace(inputs.layout, columns=inputs.layout.columns | flags)
            return Trial(files, topics, layout, inputs.kafka._framed)

        suggested: Flags = {}
        trial = trial_with(suggested)
        for _ in range(_MOST_TRIALS):
            more = {f: found for f, found in trial.remedies.items() if not inputs.layout.names(f)}
            if suggested | more == suggested:
                break
            trial = trial_with(suggested := suggested | more)
        is_joined = trial.evidence.counts["judged"] or inputs.layout.names("id")
        if not is_joined and (ids := _ids(trial)):
            joined = trial_with(suggested | {"id": ids})
            before, after = trial.evidence.counts, joined.evidence.counts
            if not joined.refusals and (after["judged"] or after["rejected"] < before["rejected"]):
                return Look(joined, suggested | {"id": ids})
    return Look(trial, suggested)


def _ids(trial: Trial) -> list[str]:
    """The field of each input that may name a request, if each has just one."""
    samples = (reading.sample for reading in trial.readings if reading.sample)
    found = [[column.name for column in filter(_could_be_id, s.leaves)] for s in samples]
    return list(dict.fromkeys(ids[0] for ids in found)) if set(map(len, found)) == {1} else []


def _could_be_id(column: Column) -> bool:
    """An id comes with one forecast and with one outcome."""
    return names.may_be_id(column.name) and 2 * distinct(column) >= len(column.sample.rows)


def _readable_again(path: str, copy: Path) -> tuple[str, str]:
    """The name of an input, and its path; of a pipe, that of a copy of its first lines."""
    with contextlib.closing(RawFile(path)) as raw:
        if raw.size is not None and path != "-":
            return raw.name, path
        data, is_whole = b"", False
        while len(data) < CHUNK_BYTES and not is_whole:
            if not raw.has_more_within(_PIPE_SECONDS if data else None):
                break
            more = raw.read()
            data, is_whole = data + more, not more
        copy.write_bytes(data if is_whole else data[: data.rfind(b"\n") + 1] or data)
        return raw.name, str(copy)
