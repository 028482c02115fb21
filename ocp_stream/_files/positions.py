"""What the stored positions of input files say about those files as they are now."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ocp_stream._files.raw import RawFile

#: By path: the last `line` that was read, and the count and the `crc32c` of the `bytes`.
Known = Mapping[str, dict[str, Any]]


def begins_with(path: str, place: dict[str, Any]) -> bool:
    """Whether a file is the one that was read, or has only grown since."""
    with contextlib.closing(RawFile(path)) as raw:
        raw.skip_to(place["bytes"])
        return (raw.bytes_read, raw.checksum) == (place["bytes"], place["crc32c"])


def last_whole_line(path: str, place: dict[str, Any]) -> int:
    """Of the lines that were read of a file. The very last may have gone on since."""
    with contextlib.closing(RawFile(path)) as raw:
        # The zero is the first half of a line ending in big-endian UTF-16.
        is_whole = "open_line" not in place or raw.peek(1, place["bytes"]) in b"\r\n\0"
    return place["line"] if is_whole else place["open_line"] - 1


def half_learned(paths: Sequence[str], known: Known) -> set[str]:
    """The known files whose last line looked like a record, and goes on in one of these."""
    return {
        name
        for name, place in known.items()
        if place.get("open_line_counted")
        for path in paths
        if last_whole_line(path, place) < place["open_line"] and begins_with(path, place)
    }


def is_continued(place: dict[str, Any] | None, paths: Sequence[str]) -> bool:
    """Whether a file that was read is among these, perhaps grown or under another name."""
    return place is not None and any(begins_with(path, place) for path in paths)


def asked_again(paths: Sequence[str], known: Known) -> list[str]:
    """The known files whose forecasts one of these repeats, but for one that has only grown."""
    return [
        name
        for name, place in known.items()
        if place.get("can_be_asked_again")
        for path in filter(os.path.isfile, paths)
        if (added := os.path.getsize(path) - place["bytes"]) >= 0
        and not (added and os.path.normpath(path) == name)
        and begins_with(path, place)
    ]
