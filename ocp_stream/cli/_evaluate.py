"""Run the methods side by side on your own series."""

import argparse
from pathlib import Path
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream.cli import _flags, _given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="forecasts and their outcomes, a backtest, or residuals")
    add("--alpha", type=float, action="append", metavar="A", help="default: 0.05")
    _flags.add_quantiles_flag(add, "judge these too, by pinball loss; such as 0.1,0.5,0.9")
    add("--method", action="append", metavar="NAME[:P=V,...]", help=_METHOD)
    add("--key", action="append", help="only this series; repeat for more")
    add("--skip", type=int, metavar="N", help=_SKIP)
    add(
        "--correction", type=float, default=0.0, metavar="K", help="run at alpha - K / sqrt(length)"
    )
    add("--out", metavar="FILE", help="write the figures of each series as .csv or .json")
    add("--plots", metavar="DIR", help="save rolling.png, pareto.png and calibration.png here")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    _flags.add_layout_flags(parser)


_SKIP = "first points left out at each horizon (default: 50, or fewer if no series has 100)"
_METHOD = "such as up or p:lr=0.5,window=200; repeat for more (default: all)"


def execute(args: argparse.Namespace) -> int:
    _flags.announce_compiling()
    from ocp_stream._checks import check_alpha, check_quantiles
    from ocp_stream.evaluation._compare import PLOTS, Evaluation
    from ocp_stream.evaluation._sources import from_file

    with _flags.checking_usage():
        layout, (alpha, *others) = _flags.layout_from(args), map(check_alpha, args.alpha or [0.05])
        if others:
            raise ValueError("give one --alpha; --plots compares the methods over many")
        quantiles = args.quantiles and check_quantiles(args.quantiles)
        methods = [_method(text) for text in args.method or []]
        if args.out and Path(args.out).suffix.lower() not in (".csv", ".json"):
            raise ValueError("--out must end in .csv or .json")
    _flags.question_alphas([alpha])
    plots = [Path(args.plots, name) for name in PLOTS] if args.plots else []
    _flags.refuse_to_replace([args.out or "", *plots], args.overwrite, [args.file])
    series = from_file(args.file, layout, args.sort, args.key)
    for key in args.key or ():
        if key not in series or not any(map(len, series[key].scores.values())):
            raise StreamError(f"{args.file} has no series {key!r} with an outcome to judge (--key)")
    try:
        result = Evaluation(series, methods, alpha, args.skip, args.correction, quantiles=quantiles)
        print(result)
        if args.out:
            result.save(args.out)
        if args.plots:
            print("Plots:", *result.plot(args.plots))
    except ValueError as error:
        raise StreamError(f"{args.file}: {error}") from None
    return 0


def _method(text: str) -> Any:
    from ocp_stream.methods._method import make_method

    name, _, params = text.partition(":")
    assignments = params.split(",") if params else []
    _given.refuse_repeated_params(assignments, f"--method {text}")
    method = make_method(name, _flags.params_from(assignments))
    return method if params else name
