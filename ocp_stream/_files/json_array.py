"""A file that is one JSON array, cut into its elements as it is read."""

import json
import re

from ocp_stream._errors import StreamError
from ocp_stream.records._limits import MAX_RECORD_BYTES

_START = re.compile(rb"\s*\[\s*(\{|\Z|\]\s*\Z)")
_BETWEEN = re.compile(r"[\s,]*")
_decode = json.JSONDecoder(strict=False).raw_decode


def begins_array(data: bytes) -> bool:
    return bool(_START.match(data))


class JsonArray:
    """Several arrays in a row are read as one."""

    def __init__(self, name: str) -> None:
        self._name, self._rest, self._count, self._inside = name, "", 0, False

    def elements(self, data: bytes, ended: bool) -> list[bytes]:
        """Those that these further bytes complete."""
        # In Latin-1 each byte is a character, so a chunk may end in the middle of a UTF-8 one.
        text, at, found, problem = self._rest + data.decode("latin-1"), 0, [], "no closing ]"
        while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            if text[at] == ("]" if self._inside else "["):
                self._inside, at = not self._inside, at + 1
                continue
            try:
                end = _decode(text, at)[1]
            except (ValueError, RecursionError) as error:
                problem = getattr(error, "msg", "nested too deeply")
                break
            if end == len(text) and not ended and text[at] != "{":
                break  # A number may go on in the next chunk.
            found.append(text[at:end].encode("latin-1"))
            at = end
        self._rest, self._count = text[at:], self._count + len(found)
        if len(self._rest) > MAX_RECORD_BYTES or (ended and (self._rest or self._inside)):
            raise StreamError(
                f"{self._name} is a JSON array that is cut off or damaged after record "
                f"{self._count}: {problem}"
            )
        return found
