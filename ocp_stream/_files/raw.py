"""The bytes of an input file or a pipe."""

import os
import select
import stat
import threading

import crc32c

from ocp_stream._errors import StreamError

CHUNK_BYTES = 1 << 20
# Real tables shrink about tenfold in gzip, and a run of one byte a thousandfold.
_BOMB_BYTES, _BOMB_RATIO = 16 << 20, 400


class RawFile:
    """The bytes of a path or of standard input, with a checksum of all that has been read."""

    def __init__(self, path: str) -> None:
        self.path, self.name = path, "standard input" if path == "-" else path
        if "://" in path and not os.path.exists(path):
            raise StreamError(f"cannot read {path}: that is a URL, and only a file will do here")
        try:
            self._file = open(0 if path == "-" else path, "rb", 0, closefd=path != "-")  # noqa: SIM115
        except OSError as error:
            raise StreamError(f"cannot read {self.name}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        #: None for a pipe, which has no known end and cannot be read again.
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.bytes_read = self.checksum = 0
        self._ahead = b""
        # A thread that read after the close could take bytes from the next file with this number.
        self._in_use = threading.Lock()

    def has_more_within(self, timeout: float | None) -> bool:
        """Wait until a read would not block, and say whether that happened in time."""
        return bool(self._ahead or select.select([self._file], [], [], timeout)[0])

    def read(self, most: int = CHUNK_BYTES) -> bytes:
        """The bytes that have come, once there are any, or none at the end."""
        data = self.ahead(most)[:most]
        self._ahead = self._ahead[most:]
        self.bytes_read += len(data)
        self.checksum = crc32c.crc32c(data, self.checksum)
        return data

    def ahead(self, most: int = CHUNK_BYTES) -> bytes:
        """The bytes that the next reads will give, once there are any. It works on a pipe too."""
        data = self._ahead or None
        try:
            while data is None:  # Whoever else holds a pipe may have made it non-blocking.
                if self.size is None:
                    self.has_more_within(None)
                with self._in_use:
                    data = self._file.read(most)
        except OSError as error:
            raise StreamError(f"cannot read {self.name}: {error.strerror}") from None
        self._ahead = data
        return data

    def peek(self, size: int, at: int = 0) -> bytes:
        return b"" if self.size is None else os.pread(self._file.fileno(), size, at)

    def skip_to(self, end: int) -> None:
        while self.bytes_read < end and self.read(min(CHUNK_BYTES, end - self.bytes_read)):
            pass

    def close(self) -> None:
        with self._in_use:
            self._file.close()


def refuse_bomb(name: str, packed: int, unpacked: int) -> None:
    """Stop at a file that unpacks to far more bytes than a real table would."""
    if unpacked > max(_BOMB_BYTES, _BOMB_RATIO * packed):
        raise StreamError(
            f"{name} unpacks to more than {_BOMB_RATIO} times its size, which is the limit; if it "
            "is genuine, unpack it first"
        )
