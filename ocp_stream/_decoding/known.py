"""The cells of a column of features or groups, as values."""

import re
from typing import Any

from ocp_stream._decoding.values import Faults
from ocp_stream.methods._known import MISSING, Value, read_value
from ocp_stream.records._missing import Markers

_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*")


def read_known(
    name: str, cells: list[Any], missing: Markers, decimal: str | None, faults: Faults
) -> list[Value]:
    values: list[Value] = []
    for index, cell in enumerate(missing.blanked(cells, None)):
        has_comma = decimal == "," and isinstance(cell, str) and _DECIMAL_COMMA.fullmatch(cell)
        try:
            values.append(read_value(name, cell.replace(",", ".") if has_comma else cell))
        except ValueError as error:
            values.append(MISSING)
            faults.setdefault(index, str(error))
    return values
