"""Snapshots whose cost follows what changed.

A shard is stored as a header and a stack of pieces, each in a slot of its own. A snapshot puts the
series that changed on top of the stack, after merging into them the pieces there that are not much
larger, like the carries of a binary counter. A series is thus rewritten a few times for each
change, however many others there are. Restoring reads the top first, and the first copy wins.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.engine import _pieces
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._sealed import seal, unseal
from ocp_stream.engine._table import CHANGED

SLOTS = 8
Sealed = dict[str, Any]


class Snapshots:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._stack: list[tuple[int, int]] = []  # The serial number and size of each piece.
        self._serial = 0
        self._rebuilds = engine.rebuilds
        # Differs between shards, so that their large merges do not all fall in one snapshot.
        self._merge_ratio = 1 + engine.index * 0.618 % 1

    def next_slot(self) -> int | None:
        """Where a snapshot would go now; None if nothing changed. It only falls until `take`."""
        if self._rebuilds != self._engine.rebuilds:
            return 0
        size = int(np.count_nonzero(self._engine.table.homes == CHANGED))
        if not size:
            return None
        slot = len(self._stack)
        while slot and (slot == SLOTS or self._stack[slot - 1][1] <= self._merge_ratio * size):
            slot -= 1
            size += self._stack[slot][1]
        return slot

    def take(self, slot: int | None) -> tuple[Sealed, Sealed | None]:
        """The header, and the piece for `slot`, which replaces that slot and all above it."""
        engine, piece = self._engine, None
        if slot is not None:
            series = np.flatnonzero(engine.table.homes >= slot) if slot else engine.series()
            engine.table.homes[series] = slot
            self._serial += 1
            self._stack[slot:] = [(self._serial, len(series))]
            self._rebuilds = engine.rebuilds
            piece = seal({"serial": self._serial, **_pieces.dump(engine.table, series)})
        header = {
            "settings": engine.settings.identity,
            "clock": engine.clock,
            "serial": self._serial,
            "stack": self._stack,
        }
        return seal(header), piece

    def restore(self, sealed_header: Sealed, pieces: Mapping[int, Sealed]) -> None:
        header, engine = unseal(sealed_header), self._engine
        engine.settings.require(header["settings"], "the stored state")
        for slot, piece in live_pieces(header, pieces):
            _pieces.load(engine.table, piece, slot)
        engine.clock, self._serial = header["clock"], header["serial"]
        self._stack = [(serial, size) for serial, size in header["stack"]]

    def start_over(self) -> None:
        """Make the next snapshot one whole piece, which depends on no other."""
        self._stack = []
        self._engine.table.homes[self._engine.series()] = CHANGED


def is_complete(sealed_header: Sealed, pieces: Mapping[int, Sealed]) -> bool:
    return all(slot in pieces for slot in range(len(unseal(sealed_header)["stack"])))


def live_pieces(
    header: dict[str, Any], pieces: Mapping[int, Sealed], holder: str = "the stored state"
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the slot and the content of each piece that a header names, newest first."""
    for slot, (serial, _) in reversed(list(enumerate(header["stack"]))):
        piece = unseal(pieces[slot], holder) if slot in pieces else None
        if piece is None or piece["serial"] != serial:
            raise StreamError(f"{holder} is damaged: a part of a snapshot is missing")
        yield slot, piece
