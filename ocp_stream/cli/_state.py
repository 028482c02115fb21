"""Show what a state folder holds, as JSON, make it forget one series, or take back a run."""

import argparse
import json

from ocp_stream.cli import _flags, _given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    add = parser.add_argument_group("one of").add_argument
    add("--key", help="show this series' radius, coverage and open alarms")
    add("--forget", metavar="KEY", help="start this series afresh; stop the service first")
    add("--undo", action="store_true", help="take back the last finite run, or --forget")
    add("--list", type=int, default=20, metavar="N", help="how many keys to show (default: 20)")


def execute(args: argparse.Namespace) -> int:
    asked = _given.one_of(args, "key", "forget", "undo", "list")
    if args.list < 0:
        raise _flags.UsageError("--list must be 0 or more")
    _flags.announce_compiling()
    from ocp_stream._state.inspection import Inspection

    state = Inspection(args.folder)
    if asked == "forget":
        state.forget(args.forget)
        print(f"Forgot {args.forget!r}. It starts afresh with its next record.")
    elif asked == "undo" and args.undo:
        print(*state.undo(), sep="\n")
    else:
        shown = state.series(args.key) if asked == "key" else state.overview(args.list)
        print(json.dumps(shown, indent=2))
    return 0
