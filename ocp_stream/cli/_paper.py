"""Repeat the experiments of the UP-OCP paper, and print its figures beside ours."""

import argparse
from pathlib import Path

from ocp_stream.cli import _flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", metavar="DIR", help="CSV files of the real series; see docs/methods.md")
    add("--seeds", type=int, default=10, metavar="N", help="for synthetic series (default: 10)")
    add("--plots", metavar="DIR", help="save each experiment's plots in a folder under this")
    add("--overwrite", action="store_true", help="replace plots that exist")


def execute(args: argparse.Namespace) -> int:
    if args.seeds < 1:
        raise _flags.UsageError("--seeds must be 1 or more")
    _flags.announce_compiling()
    from ocp_stream.evaluation._compare import PLOTS
    from ocp_stream.evaluation._paper import EXPERIMENTS, comparison, run_experiments

    if args.plots:
        paths = [Path(args.plots, each.name, name) for each in EXPERIMENTS for name in PLOTS]
        _flags.refuse_to_replace(paths, args.overwrite, [])
    for experiment, result in run_experiments(args.data and Path(args.data), args.seeds):
        print(comparison(experiment, result), end="\n\n", flush=True)
        if args.plots:
            result.plot(Path(args.plots, experiment.name))
    return 0
