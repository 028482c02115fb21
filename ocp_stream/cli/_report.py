"""Turn the intervals and alarms of a run into one HTML file that needs no network."""

import argparse

from ocp_stream.cli import _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="interval and alarm output, as CSV or JSON Lines")
    add("--out", default="report.html", metavar="FILE", help="default: report.html")
    add("--overwrite", action="store_true", help="replace that file if it exists")


def execute(args: argparse.Namespace) -> int:
    from ocp_stream.evaluation._report import write_report

    _flags.refuse_to_replace([args.out], args.overwrite, args.files)
    write_report(args.files, args.out)
    print(args.out)
    return 0
