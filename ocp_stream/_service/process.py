"""Run a dataflow so that a signal stops it cleanly and a failure is one line."""

import contextlib
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from ocp_stream._errors import StreamError


@contextlib.contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first SIGTERM or Ctrl-C asks for a clean stop. A second one ends the process at once."""
    signals = (signal.SIGTERM, signal.SIGINT)

    def handle(*_: Any) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_DFL)
        stop()

    before = [signal.signal(number, handle) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)


@contextlib.contextmanager
def quiet_runtime() -> Iterator[int]:
    """Keep the chatter and panics of Bytewax's Rust off our outputs; yields real standard output."""
    sys.stdout.flush()
    sys.stderr.flush()
    real_stdout, real_stderr, python_stderr = os.dup(1), os.dup(2), sys.stderr
    with (
        _scratch_file() as chatter,
        open(real_stderr, "w", buffering=1, errors="backslashreplace") as sys.stderr,
    ):
        os.dup2(chatter.fileno(), 1)
        os.dup2(chatter.fileno(), 2)
        try:
            yield real_stdout
        except BaseException as error:
            chatter.seek(0)
            if failure := _explained(error, chatter.read().decode(errors="replace")):
                raise failure from None
            raise
        finally:
            os.dup2(real_stdout, 1)
            os.dup2(real_stderr, 2)
            os.close(real_stdout)
            sys.stderr = python_stderr


def _scratch_file() -> IO[bytes]:
    # In memory where that is possible, because a full disk is one of the things to report.
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("bytewax"), "w+b")
    return tempfile.TemporaryFile()


def _explained(error: BaseException, chatter: str) -> StreamError | None:
    """Our own error inside Bytewax's wrapping, or what a panic of the runtime means."""
    cause: BaseException | None = error
    found = None
    while cause is not None:
        found = cause if isinstance(cause, StreamError) else found
        cause = cause.__cause__
    if found:
        return found
    text = f"{error} {error.__cause__} {chatter}"
    if stored := re.search(r'SqliteFailure\(.*?Some\("(.*?)"', text):
        return StreamError(f"cannot write to the state folder: {stored[1]}")
    if re.search(r"timely communication error|timely:(recv|send)-\d|Buzzer|MergeQueue", text):
        return StreamError("another process of the cluster has stopped; restart them all")
    if network := re.search(r"error building timely communication pipeline:? *(.*)", text):
        return StreamError(f"cannot join the cluster: {network[1].strip()}")
    return None
