"""Our own intervals, read as input. They have a row for each level of one forecast."""

from collections.abc import Sequence
from typing import Any

from ocp_stream.records._batch import EMPTY, USABLE, Batch


class FurtherLevels:
    """Marks as empty each record that repeats the one before it at another alpha."""

    def __init__(self) -> None:
        #: For each file or partition, its last record and the alphas that this has come at.
        self._last: dict[Any, tuple[Any, set[Any]]] = {}

    def skip(self, batch: Batch, alphas: Sequence[Any]) -> None:
        values = batch.values
        bits = (values[name].view("i8").tolist() for name in ("y", "y_pred"))  # NaN equals nothing.
        records = zip(batch.keys, batch.raw_ts, values["horizon"].tolist(), *bits, strict=True)
        for index, (record, alpha) in enumerate(zip(records, alphas, strict=True)):
            place = tuple(batch.origins[index].place.values())
            last, levels = self._last.get(place, (None, set()))
            if record != last or alpha in levels:
                self._last[place] = record, {alpha}
            elif values["status"][index] == USABLE:
                levels.add(alpha)
                values["status"][index] = EMPTY
