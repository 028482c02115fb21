"""Which of the encodings that need no flag a file has, as charset-normalizer sees it.

Tables are not prose. At its usual threshold a key such as "€uro" rules out its own encoding, and
its best match for a short file in UTF-8 can be Windows-1252, so that a series would change its name
from one day's file to the next. So it is only asked which encodings are possible.
"""

import math

_LIKE_ASCII = ["utf_8", "cp1252"]
#: These are possible only for a file that starts with their byte-order mark.
MARKED = ["utf_16", "utf_32"]
_UNMARKED = ["utf_16_le", "utf_16_be"]
_MOST_MESS = 3  # The library's figure is 4 for text of which every other byte is zero.
_SEARCHED_BYTES, _TELLING_BYTES = 256, 24


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file's first bytes can be nothing else."""
    if b"\0" not in start[:_SEARCHED_BYTES]:  # In both, each separator and line end has one.
        return None
    # Only the header's start is shown, so that keys have no say. Bytes that Windows-1252 lacks are
    # masked, or half a character of UTF-8 would leave only UTF-16 possible.
    telling = start[:_TELLING_BYTES].decode("cp1252", "replace").encode("cp1252", "replace")
    possible = _possible(telling, [*_LIKE_ASCII, *MARKED, *_UNMARKED], _MOST_MESS)
    return possible[0] if possible and set(possible).isdisjoint(_LIKE_ASCII) else None


def is_windows_1252(line: bytes) -> bool:
    """Whether a line can be Windows-1252, and cannot be UTF-8."""
    return _possible(line, _LIKE_ASCII, math.inf) == ["cp1252"]


def _possible(text: bytes, encodings: list[str], most_mess: float) -> list[str]:
    from charset_normalizer import from_bytes

    matches = from_bytes(text, threshold=most_mess, cp_isolation=encodings)
    return [name for match in matches for name in match.could_be_from_charset]
