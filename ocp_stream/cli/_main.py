"""Parsing, logging and exit statuses."""

import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

from ocp_stream import __version__
from ocp_stream._errors import StreamError
from ocp_stream.cli import _compile, _demo, _evaluate, _paper, _peek, _report, _run, _state
from ocp_stream.cli._flags import UsageError
from ocp_stream.cli._given import question_variables
from ocp_stream.cli._logging import set_up_logging
from ocp_stream.cli._parser import Parser, with_negative_values_attached

_log = logging.getLogger("ocp_stream")
_COMMANDS: dict[str, Any] = {
    "run": _run,
    "peek": _peek,
    "demo": _demo,
    "evaluate": _evaluate,
    "report": _report,
    "state": _state,
    "compile": _compile,
    "paper": _paper,
}


def build_parser() -> tuple[Parser, dict[str, Parser]]:
    parser = Parser(
        prog="ocp-stream",
        description="Error bars for any stream of forecasts, and alarms when a series goes wrong.",
    )
    parser.add_argument("--version", action="version", version=f"ocp-stream {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands: dict[str, Parser] = {}
    for name, module in _COMMANDS.items():
        summary = module.__doc__.splitlines()[0]
        commands[name] = command = subparsers.add_parser(
            name, help=summary, description=module.__doc__
        )
        module.add_arguments(command)
        command.add_argument(
            "--log-level",
            choices=["debug", "info", "warning", "error"],
            default="info",
            help="debug adds the Kafka clients' own logs (default: info)",
        )
    return parser, commands


def run_command(argv: Sequence[str] | None) -> int:
    # No linear algebra is done here, and idle BLAS threads spin for a while after import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For a terminal that has only ASCII.
    words = list(sys.argv[1:] if argv is None else argv)
    parser, commands = build_parser()
    args = parser.parse_args(with_negative_values_attached(words))
    command = commands[args.command]
    try:
        warnings = command.settle(args)
        set_up_logging(args.log_level)
        for warning in warnings:
            _log.warning(warning)
        question_variables(command, args, commands.values())
        return _COMMANDS[args.command].execute(args)
    except UsageError as error:
        command.error(str(error))
    except (StreamError, ModuleNotFoundError) as error:
        _log.error("error: %s", error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python complains again as it exits.
        _log.error("error: cannot write standard output: its reader closed the pipe")
    except OSError as error:
        _log.error("error: %s", f"{error.filename}: {error.strerror}" if error.filename else error)
    except KeyboardInterrupt:
        _log.error("interrupted")
    return 1
