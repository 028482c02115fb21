"""One spelling for the keys of a file that look alike."""

import functools
import unicodedata

_INVISIBLE = "\0\u00ad\u200b\u2060\ufeff"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F) if chr(code).isalnum()}
_PLAIN = _FULL_WIDTH | dict.fromkeys(map(ord, _INVISIBLE))
_PADDING = ("  ", " |", "| ", "\t", "\n", "\r", "\0")


def tidied(keys: list[str]) -> list[str]:
    joined = "|".join(["", *keys, ""])
    if joined.isascii() and not any(padding in joined for padding in _PADDING):
        return keys
    return list(map(_tidied, keys))


@functools.lru_cache(maxsize=1 << 14)
def _tidied(key: str) -> str:
    return " ".join(unicodedata.normalize("NFC", key.translate(_PLAIN)).split())
