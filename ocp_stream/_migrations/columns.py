"""The stored positions and the series' names of formats 1 and 2, as today's readers need them."""

import copy
import re
from collections.abc import Callable, Collection
from typing import Any

from ocp_stream._columns.memory import COLUMNS, Memory
from ocp_stream._decoding.keys import tidied
from ocp_stream._files.backtest import Window
from ocp_stream.records._fields import FIELDS
from ocp_stream.records._input import Positions
from ocp_stream.records._message_keys import KeyNames

_MOST_MODELS = 100
_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")


def migrated_positions(positions: Positions, keys: Collection[str]) -> Positions:
    """A copy of stored positions with every entry that is read today. `keys` name the series."""
    positions = copy.deepcopy(positions)
    files = positions.get("files", {})
    stored = positions.pop(COLUMNS, None) or _columns_of_format_1(positions, keys)
    Memory(positions)  # Writes the entry of a new state.
    columns = positions[COLUMNS]
    columns["time_readings"] = {"": []}  # There was no --time-format.
    columns |= {"zone": "", "has_met": True}
    columns.update(stored)
    columns.pop("tidy_keys", None)
    columns["endings"] = columns.pop("likely_suffixes", columns["endings"])
    for topic, chosen in columns["topics"].items():
        if chosen is None:  # Format 1 read a topic's fields only under their own names.
            columns["topics"][topic] = {field: [] for field in FIELDS}
    for place in files.values():
        place.setdefault("reading", 0)
        place.setdefault("models", ["", *columns["suffixes"], *columns["endings"]])
    if files:  # An empty window goes on numbering the rows of a cutoff by their place.
        positions.setdefault("window", list(Window()))
    if positions.get("sorting"):
        positions["sorting"].setdefault("by_origin", False)
    return positions


def renamer(positions: Positions) -> Callable[[str], str] | None:
    """Gives today's name for a stored series. It needs the positions from before the migration.

    Format 1 neither tidied the keys of files nor decoded those of messages. State that has read
    a topic follows the topic, whose keys are never tidied.
    """
    columns = positions.get(COLUMNS) or _columns_of_format_1(positions, ())
    if None in columns["topics"].values():
        return _decoded_message_key
    if positions.get("topics") or columns.get("tidy_keys", True):
        return None
    return _tidied_key


def _columns_of_format_1(positions: Positions, keys: Collection[str]) -> dict[str, Any]:
    """It stored no choice of columns, but the series of a file show its models."""
    topics = positions.get("topics", {})
    from_files = positions.get("files") or not topics
    return {
        "tidy_keys": False,
        "likely_suffixes": _models_in(keys) if from_files else [],
        "topics": dict.fromkeys(topics),
    }


def _models_in(keys: Collection[str]) -> list[str]:
    """The endings of series that are all called KEY/MODEL, if there are several."""
    stems, endings = ({key.rpartition("/")[part] for key in keys} for part in (0, 2))
    some_have_none = "" in stems and len(stems) > 1
    return sorted(endings) if 1 < len(endings) <= _MOST_MODELS and not some_have_none else []


def _tidied_key(key: str) -> str:
    return tidied([key])[0]


def _decoded_message_key(key: str) -> str:
    raw = _ESCAPED_BYTE.sub(lambda escape: bytes.fromhex(escape[1].decode()), key.encode())
    return str(KeyNames()([raw])[0]) or key
