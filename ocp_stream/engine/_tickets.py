"""The intervals that wait for an outcome with their id, each under a ticket from the join."""

from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._table import NONE
from ocp_stream.records._batch import FORECAST

TICKET = np.dtype([("ticket", "i8"), ("row", "i4")])


class Slots(NamedTuple):
    tickets: Array  # The `row` of a free slot is NONE.
    issued: Floats


class Tickets:
    """Slots are given out before a batch and taken back after it, so kernels look nothing up."""

    def __init__(self, issued_size: int) -> None:
        self.slots = Slots(np.zeros(0, TICKET), np.zeros((0, issued_size)))
        self._slot_of: dict[int, int] = {}
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._slot_of)

    def assign(self, records: Array, chosen: Array) -> Array:
        """Set the `slot` of each record that has a ticket, and return those slots."""
        chosen = chosen[records["ticket"][chosen] > 0]
        tickets = records["ticket"][chosen]
        new = dict.fromkeys(tickets[records["role"][chosen] == FORECAST].tolist())
        self._reserve([ticket for ticket in new if ticket not in self._slot_of])
        slots = np.array([self._slot_of.get(ticket, NONE) for ticket in tickets.tolist()], int)
        records["slot"][chosen] = slots
        return np.unique(slots[slots != NONE])

    def release(self, slots: Array) -> None:
        """Take back those of the slots that no row holds."""
        empty = slots[self.slots.tickets["row"][slots] == NONE]
        for ticket in self.slots.tickets["ticket"][empty].tolist():
            del self._slot_of[ticket]
        self._free += empty.tolist()

    def of_rows(self, rows: Array | list[int]) -> Array:
        """The slots that these rows hold."""
        return np.flatnonzero(np.isin(self.slots.tickets["row"], rows))

    def drop(self, rows: list[int]) -> None:
        slots = self.of_rows(rows)
        self.slots.tickets["row"][slots] = NONE
        self.release(slots)

    def load(self, tickets: Array, issued: Floats) -> None:
        slots = self._reserve(tickets["ticket"].tolist())
        self.slots.tickets[slots], self.slots.issued[slots] = tickets, issued

    def _reserve(self, tickets: list[int]) -> list[int]:
        if (lacking := len(tickets) - len(self._free)) > 0:
            before = len(self.slots.tickets)
            size = before + lacking + before // 8
            for array in self.slots:
                array.resize((size, *array.shape[1:]), refcheck=False)
            self.slots.tickets["row"][before:] = NONE
            self._free += range(before, size)
        slots = [self._free.pop() for _ in tickets]
        self.slots.tickets["ticket"][slots] = tickets
        self._slot_of.update(zip(tickets, slots, strict=True))
        return slots
