"""A first look at the fields of messages, from a file or a topic."""

import logging
from collections.abc import Collection, Iterable
from typing import Any

from ocp_stream.records._fields import Layout

_log = logging.getLogger("ocp_stream")
FIRST_MESSAGES = 200


def field_names(objects: Iterable[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for fields in objects for name in fields))


def warn_of_absent_fields(where: object, names: Collection[str], layout: Layout) -> None:
    for field in layout.columns if names else ():
        if (given := layout.names(field)[0]) not in names:
            _log.warning("%s: its first records have no field %r", where, given)
