"""The error that users can act on."""

from typing import ClassVar


class StreamError(RuntimeError):
    """An input, an output or stored state cannot be used. The message is one whole line.

    >>> issubclass(StreamError, RuntimeError)
    True
    """

    # Bytewax wraps what a step raises, and in a cluster drops it, so the command looks here.
    _latest: ClassVar["StreamError | None"] = None

    def __init__(self, message: str) -> None:
        super().__init__(message)
        StreamError._latest = self
