"""Flags that several commands share."""

import argparse
import contextlib
import inspect
import json
import logging
import os
from collections.abc import Iterator
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._names import METHOD_NAMES

_COLUMNS = {
    "key": ("key", "the series' name; repeat to join columns"),
    "time": ("ts", "the time that a forecast is for; repeat to join a date and a time"),
    "y": ("y", "the outcome"),
    "pred": ("y_pred", "the forecast; repeat for several models, as series KEY/COLUMN"),
    "residual": ("residual", "outcome minus forecast, in place of those two"),
    "lower": ("lower", "the model's own lower bound"),
    "upper": ("upper", "the model's own upper bound"),
    "horizon": ("horizon", "how many steps ahead the forecast was made"),
    "cutoff": ("cutoff", "the time of the last outcome that the forecast knew"),
}


class UsageError(Exception):
    """The command was asked for wrongly, whatever its inputs hold."""


@contextlib.contextmanager
def checking_usage() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(error) from None


def add_layout_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (needed only where the input leaves doubt)")
    for flag, (_, meaning) in _COLUMNS.items():
        group.add_argument(f"--{flag}-col", action="append", metavar="C", help=meaning)
    group.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="for dates like 01/02/2024 or 20240201"
    )
    group.add_argument("--decimal", choices=[".", ","], metavar=". | ,", help="for 1,234")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--sort",
        choices=["auto", "always", "never"],
        default="auto",
        help="auto sorts a file by time if its first rows are out of order (default)",
    )


def layout_from(args: argparse.Namespace) -> Any:
    from ocp_stream.records._fields import Layout

    columns = {field: getattr(args, f"{flag}_col") for flag, (field, _) in _COLUMNS.items()}
    given = {field: names for field, names in columns.items() if names}
    return Layout(given, args.date_order, args.decimal, args.encoding, args.sheet)


def method_from(name: str, assignments: list[str]) -> Any:
    """A method from its name and `NAME=VALUE` texts."""
    from ocp_stream.methods._method import METHODS

    if name not in METHODS:
        raise ValueError(f"there is no method {name!r}; there are {', '.join(METHOD_NAMES)}")
    accepted = [p for p in inspect.signature(METHODS[name]).parameters if p != "alpha"]
    params: dict[str, Any] = {}
    for assignment in assignments:
        param, _, text = assignment.partition("=")
        param = param.replace("-", "_")
        if param not in accepted:
            raise ValueError(
                f"{name} has no {param}; it has {', '.join(accepted) or 'no parameters'}"
            )
        try:
            params[param] = json.loads(text.lower())
        except ValueError:
            params[param] = float(text) if text.startswith(".") else text
    return METHODS[name](**params)


def question_alphas(alphas: list[float]) -> None:
    if (most := max(alphas)) > 0.5:
        logging.getLogger("ocp_stream").warning(
            f"--alpha {most:g} asks for {(1 - most) * 100:g}% coverage; "
            f"for {most * 100:g}%, pass --alpha {1 - most:g}"
        )


def refuse_to_replace(paths: list[Any], overwrite: bool, inputs: list[str]) -> None:
    for path in filter(os.path.isfile, paths):
        if any(os.path.isfile(given) and os.path.samefile(path, given) for given in inputs):
            raise UsageError(f"the output {path} is also an input")
        if os.path.getsize(path) and not overwrite:
            raise StreamError(f"{path} exists already; pass --overwrite to replace it")


def announce_compiling() -> None:
    from ocp_stream._jit import on_first_compile

    message = "compiling the kernels, which takes up to a minute; later runs start at once"
    on_first_compile(lambda: logging.getLogger("ocp_stream").info(message))
