"""Run a dataflow so that a signal stops it cleanly and a failure is one line."""

import contextlib
import gc
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from ocp_stream._errors import StreamError
from ocp_stream._service.link import LOST

_consoles: list[IO[str]] = []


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
def rare_collections() -> Iterator[None]:
    """Imports and batches make many objects and few cycles, so looking for cycles is wasted."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.freeze()  # Spares a last search through all of them at exit.
        gc.set_threshold(*before)


def console() -> IO[str]:
    """Standard error, also while `quiet_runtime` has diverted it."""
    return _consoles[-1] if _consoles else sys.stderr


@contextlib.contextmanager
def quiet_runtime(failed: Callable[[], StreamError | None]) -> Iterator[None]:
    """Keep Bytewax's chatter and panics off our outputs, unless a failure has no other cause.

    `failed` gives the error that left one of our own steps, if any did.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    real_stdout = os.dup(1)
    with (
        _scratch_file() as chatter,
        open(os.dup(2), "w", buffering=1, errors="backslashreplace") as real_stderr,
    ):
        os.dup2(chatter.fileno(), 1)
        os.dup2(chatter.fileno(), 2)
        _consoles.append(real_stderr)
        try:
            yield
        except BaseException as error:
            sys.stderr.flush()
            chatter.seek(0)
            text = chatter.read().decode(errors="replace")
            if failure := failed() or _explained(error, text):
                raise failure from None
            real_stderr.write(text)
            raise
        finally:
            _consoles.pop()
            os.dup2(real_stdout, 1)
            os.dup2(real_stderr.fileno(), 2)
            os.close(real_stdout)


def _scratch_file() -> IO[bytes]:
    # In memory where that is possible, because a full disk is one of the things to report.
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("bytewax"), "w+b")
    return tempfile.TemporaryFile()


def _explained(error: BaseException, chatter: str) -> StreamError | None:
    """What a panic of the runtime means."""
    text = f"{error} {error.__cause__} {chatter}"
    if stored := re.search(r'SqliteFailure\(.*?Some\("(.*?)"', text):
        return StreamError(f"cannot write to the state folder: {stored[1]}")
    if re.search(r"timely communication error|(Send|Recv) thread panic|MergeQueue", text):
        return StreamError(LOST)
    if network := re.search(r"error building timely communication pipeline:? *(.*)", text):
        return StreamError(f"cannot join the cluster: {network[1].strip()}")
    return None
