"""The `ocp-stream` command. Commands import what they need late, so that `--help` is quick."""

import os
import signal
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 done, 1 failed, 2 wrong usage."""
    if os.getpid() == 1:  # A container's first process ignores a signal that has no handler.
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    from ocp_stream.cli._main import run_command

    return run_command(argv)
