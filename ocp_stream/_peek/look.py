"""Try the inputs with the flags that were given, and then with those that they seem to need."""

import contextlib
import dataclasses
import tempfile
from pathlib import Path
from typing import NamedTuple

from ocp_stream._files.raw import CHUNK_BYTES, RawFile
from ocp_stream._peek.guess import GUESSES, Flags
from ocp_stream._peek.topics import start_of
from ocp_stream._peek.trial import Trial
from ocp_stream._reading.reader import Inputs

_PIPE_SECONDS = 1.0


class Look(NamedTuple):
    trial: Trial
    #: The columns that it was made with, beyond those that were given.
    guessed: Flags


def look_at(inputs: Inputs) -> Look:
    topics = [start_of(address, inputs.kafka) for address in inputs.addresses]
    with tempfile.TemporaryDirectory(prefix="ocp-stream-") as folder:
        files = dict(
            _readable_again(path, Path(folder, str(i))) for i, path in enumerate(inputs.paths)
        )
        layout, framed = inputs.layout, inputs.kafka._framed
        guessed: Flags = {}
        trial = Trial(files, topics, layout, framed)
        for guess in GUESSES:
            found = guess(trial.readings).items()
            if new := {f: list(dict.fromkeys(own)) for f, own in found if not layout.names(f)}:
                guessed |= new
                layout = dataclasses.replace(layout, columns=layout.columns | new)
                trial = Trial(files, topics, layout, framed)
    return Look(trial, guessed)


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
