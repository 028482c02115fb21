"""Measure ocp-stream beside its peers. docs/performance.md explains each figure."""

import argparse
import importlib
import os
import platform
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.common import Context, Ratio
from ocp_stream.evaluation._text import table

SPEED = ["library", "frames", "operators", "files", "first_run", "scale"]
SPEED += ["kafka", "cluster", "formats", "latency"]
OTHERS = ["default", "methods", "backtests", "backtest_alarms", "running_totals", "late"]
OTHERS += ["quantiles", "features", "sets", "metrics", "alarms", "fleet", "peers", "soak"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = f"any of {', '.join(SPEED + OTHERS)} (default: the first {len(SPEED)})"
    parser.add_argument("names", nargs="*", metavar="NAME", help=names)
    parser.add_argument("--quick", action="store_true", help="tiny sizes: checks that they run")
    parser.add_argument("--data", type=Path, help="a folder of key,ts,y,y_pred files")
    parser.add_argument("--baseline", type=Path, help="another checkout, for kafka to compare with")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out"), help="for the plot")
    args = parser.parse_args()
    if unknown := set(args.names) - {*SPEED, *OTHERS}:
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    if args.quick:
        print("Quick mode: start-up dominates, so the figures mean nothing.")
    ratios: list[Ratio] = []
    for name in args.names or SPEED:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            context = Context(args.quick, args.data, Path(folder), args.baseline)
            for finding in importlib.import_module(f"benchmarks.{name}").run(context):
                print(finding, flush=True)
                if isinstance(finding, Ratio):
                    ratios.append(finding)
    if ratios:
        header = ["work", "beside", "ours/s", "theirs/s", "ratio", "target", ""]
        print(f"\n{table(header, [ratio.cells() for ratio in ratios], labels=2)}")
        args.out.mkdir(parents=True, exist_ok=True)
        plot(ratios).savefig(args.out / "speed.png", dpi=110)
        print(f"\nPlot: {args.out / 'speed.png'}")


def plot(ratios: list[Ratio]) -> Figure:
    figure = Figure((10, 1.4 + 0.45 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{ratio.work}\nbeside {ratio.beside}" for ratio in ratios]
    colours = ["#3b78c3" if ratio.met else "#e07b00" for ratio in ratios]
    bars = axes.barh(labels, [ratio.value for ratio in ratios], color=colours)
    axes.bar_label(bars, [f"{ratio.value:.2f}x" for ratio in ratios], padding=14)
    axes.plot([ratio.target for ratio in ratios], labels, "k|", markersize=20)
    axes.set(xscale="log", xlim=(0.1, 3 * max(ratio.value for ratio in ratios)))
    axes.minorticks_off()
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.set_xlabel("Speed as a multiple of the peer's (black: the target; orange: below it)")
    axes.tick_params("y", labelsize=8)
    axes.invert_yaxis()
    return figure


if __name__ == "__main__":
    main()
