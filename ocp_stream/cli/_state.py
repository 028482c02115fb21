"""Show what a state folder holds, back it up, make it forget one series, or take back a run."""

import argparse
import json
from pathlib import Path

from ocp_stream.cli import _flags, _given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    add = parser.add_argument_group("one of").add_argument
    add("--key", help="show this series' radius, coverage and open alarms")
    add("--forget", metavar="KEY", help="start this series afresh, even in a running service")
    add("--backup", metavar="DIR", help="copy the newest snapshot to this new folder, likewise")
    add("--undo", action="store_true", help="take back the last finite run, or --forget")
    add("--list", type=int, default=20, metavar="N", help="how many keys to show (default: 20)")


def execute(args: argparse.Namespace) -> int:
    asked = _given.one_of(args, "key", "forget", "backup", "undo", "list")
    if args.list < 0:
        raise _flags.UsageError("--list must be 0 or more")
    _flags.announce_compiling()
    from ocp_stream._state.inspection import Inspection

    state = Inspection(args.folder)
    if asked == "forget":
        state.forget(args.forget)
        print(f"Forgot {args.forget!r}. It starts afresh with its next record.")
    elif asked == "backup":
        state.back_up(Path(args.backup))
        print(f"Copied the newest snapshot to {args.backup}, which --state can go on from.")
    elif asked == "undo" and args.undo:
        print(*state.undo(), sep="\n")
    else:
        shown = state.series(args.key) if asked == "key" else state.overview(args.list)
        print(json.dumps(shown, indent=2))
    return 0
