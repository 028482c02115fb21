"""Plain values with a format version and a checksum: the form of everything that is stored."""

from typing import Any

import crc32c
import msgspec

from ocp_stream._errors import StreamError

FORMAT = 3
STORED_STATE = "the stored state"
Encoded = dict[str, Any]


def encode_snapshot(values: Any) -> Encoded:
    body = msgspec.msgpack.encode(values, enc_hook=str)  # For a key or a time of a subclass.
    return {"format": FORMAT, "crc32c": crc32c.crc32c(body), "msgpack": body}


def decode_snapshot(encoded: Any, holder: str = STORED_STATE) -> Any:
    try:
        check_version(encoded["format"], holder)
        if crc32c.crc32c(encoded["msgpack"]) == encoded["crc32c"]:
            return msgspec.msgpack.decode(encoded["msgpack"])
    except (KeyError, TypeError):
        pass
    raise StreamError(f"{holder} is damaged: a snapshot does not match its checksum")


def check_version(version: int, holder: str) -> None:
    if version > FORMAT:
        raise StreamError(
            f"{holder} is in format {version}, from a newer ocp-stream; this one reads up to "
            f"{FORMAT}. Upgrade, or start with new state"
        )
