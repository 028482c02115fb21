"""Run so that a signal stops it cleanly and a failure is one line."""

import contextlib
import gc
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from ocp_stream._errors import StreamError

_consoles: list[IO[str]] = []


@contextlib.contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first SIGTERM or Ctrl-C calls `stop`, in a thread. A second one ends the process.

    Python's own handlers would wait for the main thread, which may be in a compiler or a client.
    """
    signals = (signal.SIGTERM, signal.SIGINT)
    reading, writing = os.pipe()
    os.set_blocking(writing, False)

    def watch() -> None:
        with open(reading, "rb", buffering=0) as pipe:
            numbers = (byte[0] for byte in iter(lambda: pipe.read(1), b"") if byte[0] in signals)
            if next(numbers, None):
                threading.Thread(target=stop, name="stop", daemon=True).start()
            if second := next(numbers, None):
                os._exit(128 + second)  # As PID 1, the default action would be to do nothing.

    threading.Thread(target=watch, name="signals", daemon=True).start()
    wakeup_before = signal.set_wakeup_fd(writing)
    before = [signal.signal(number, lambda *_: None) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup_before)
        os.close(writing)


def is_open_ended(paths: Sequence[str], follows_topics: bool) -> bool:
    """Whether a run goes on until it is stopped, or until a pipe is closed."""
    return follows_topics or any(map(is_pipe, paths))


def is_pipe(path: str) -> bool:
    """Whether an input can be read only once."""
    return path == "-" or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )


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


@contextlib.contextmanager
def quick_turns() -> Iterator[None]:
    """An answer needs Python's lock several times, and would wait 5 ms for it each time."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(0.0003)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


def console() -> IO[str]:
    """Standard error, also while `quiet_runtime` has diverted it."""
    return _consoles[-1] if _consoles else sys.stderr


@contextlib.contextmanager
def quiet_runtime(cause_of: Callable[[BaseException, str], StreamError | None]) -> Iterator[None]:
    """Keep Bytewax's chatter and panics off our outputs, unless a failure has no other cause.

    `cause_of` is given the failure and the chatter.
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
            if failure := cause_of(error, text):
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
