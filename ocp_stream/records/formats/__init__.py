"""The formats that a message can have, on a topic or as a line of a file: one to a file.

Those that need a schema registry are in `_kafka/registry`.
"""

from ocp_stream.records.formats._interface import Format
from ocp_stream.records.formats._json import Json

#: A message has the first format whose prefix it begins with. JSON has none, and so comes last.
FORMATS: list[type[Format]] = [
    Json,
]
