"""The formats that a message can have, on a topic or as a line of a file: one to a file."""

from ocp_stream.records.formats._interface import Deserializer
from ocp_stream.records.formats._json import JsonDeserializer

#: A message has the first format whose prefix it begins with. JSON has none, and so comes last.
FORMATS: list[type[Deserializer]] = [
    JsonDeserializer,
]
