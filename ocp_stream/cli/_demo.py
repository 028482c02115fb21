"""Calibrate real series that ship with River, with one injected fault. Needs no network."""

import argparse
from pathlib import Path

from ocp_stream.cli import _flags

_OWN_FOLDER = "ocp-stream-demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default=_OWN_FOLDER, metavar="DIR", help=f"default: {_OWN_FOLDER}")
    parser.add_argument("--overwrite", action="store_true", help="replace the files in that DIR")


def execute(args: argparse.Namespace) -> int:
    _flags.announce_compiling()
    from ocp_stream.cli._demo_run import FILES, run_demo

    paths = [Path(args.out, name) for name in FILES]
    _flags.refuse_to_replace(paths, args.overwrite or args.out == _OWN_FOLDER, [])
    print(run_demo(Path(args.out)))
    return 0
