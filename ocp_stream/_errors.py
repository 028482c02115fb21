"""The error that users can act on."""


class StreamError(RuntimeError):
    """An input, an output or stored state cannot be used. The message is one whole line.

    Examples
    --------
    >>> issubclass(StreamError, RuntimeError)
    True
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
