"""The command's log, on standard error."""

import logging
import sys

from ocp_stream._service.process import console

_log = logging.getLogger("ocp_stream")


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # On a terminal, write over the progress bar, which then draws itself again.
        print("\r\033[K" * console().isatty() + self.format(record), file=console())


def set_up_logging(level: str) -> None:
    stamp = "" if sys.stderr.isatty() else "%(asctime)s "
    formatter = logging.Formatter(f"{stamp}ocp-stream: %(message)s", "%Y-%m-%dT%H:%M:%S")
    # At their own debug level, clients log the very bytes that they send, passwords too.
    client_level = logging.INFO if level == "debug" else logging.CRITICAL + 1
    for logger, own_level in ((_log, level.upper()), (logging.getLogger("kafka"), client_level)):
        handler = _ToStderr(own_level)
        handler.setFormatter(formatter)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(own_level)
