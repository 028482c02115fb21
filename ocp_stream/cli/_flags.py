"""Flags that several commands share."""

import argparse
import contextlib
import json
import logging
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ocp_stream._errors import StreamError

_COLUMNS = {
    "key": ("key", "the series' name; repeat to join columns"),
    "time": ("ts", "the time that a forecast is for; repeat to join a date and a time"),
    "y": ("y", "the outcome"),
    "pred": ("y_pred", "the forecast; repeat for several models, as series KEY/COLUMN"),
    "residual": ("residual", "outcome minus forecast, in place of those two"),
    "lower": ("lower", "the model's own lower bound"),
    "upper": ("upper", "the model's own upper bound"),
    "horizon": ("horizon", "how far ahead the forecast was made, in steps or as a duration"),
    "cutoff": ("cutoff", "the time of the last outcome that the forecast knew"),
    "id": ("id", "joins an outcome to its forecast, in place of the time; repeat for other names"),
}
_TIME_FORMAT = "a strptime pattern, or the unit of a number: days, s, ms, us, ns or excel"
_TIMEZONE = "the zone of times that have none, such as Europe/Berlin; default: UTC"
_FEATURE = "known before the outcome, and followed by the interval; repeat for more"
_GROUP = "a feature whose every value gets its own guarantee of coverage; repeat for more"
_IGNORE = "a column that means nothing; repeat for more"
_SIMILAR = "keys such as 06 and 6 are separate series"
_FREQ = "the step of time, such as 15min, 1d, B, W, MS or a number; default: estimated"
_MISSING = "a marker for a missing value, such as -9999; repeat for more"


class UsageError(Exception):
    """The command was asked for wrongly, whatever its inputs hold."""


@contextlib.contextmanager
def checking_usage() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(error) from None


def add_layout_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading (needed only where the input leaves doubt)",
        "C is the name of a column or a field, or a path into a message such as after.amount.",
    )
    for flag, (_, meaning) in _COLUMNS.items():
        group.add_argument(f"--{flag}-col", action="append", metavar="C", help=meaning)
    group.add_argument("--feature-col", action="append", metavar="C", help=_FEATURE)
    group.add_argument("--group-col", action="append", metavar="C", help=_GROUP)
    group.add_argument("--ignore-col", action="append", metavar="C", help=_IGNORE)
    group.add_argument("--accept-similar-keys", action="store_true", help=_SIMILAR)
    group.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="for dates like 01/02/2024 or 20240201"
    )
    group.add_argument("--time-format", metavar="F", help=_TIME_FORMAT)
    group.add_argument("--timezone", metavar="ZONE", help=_TIMEZONE)
    group.add_argument("--freq", metavar="STEP", help=_FREQ)
    group.add_argument("--missing", action="append", metavar="VALUE", help=_MISSING)
    group.add_argument("--decimal", choices=[".", ","], metavar=". | ,", help="for 1,234")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--sort",
        choices=["auto", "always", "never"],
        default="auto",
        help="auto sorts a file by time if it is out of order (default)",
    )


def layout_from(args: argparse.Namespace) -> Any:
    from ocp_stream.records._fields import Layout
    from ocp_stream.records._freq import Freq

    columns = {field: getattr(args, f"{flag}_col") for flag, (field, _) in _COLUMNS.items()}
    given = {field: names for field, names in columns.items() if names}
    accepted = getattr(args, "accept_model_change", False)
    return Layout(
        *(given, args.date_order, args.decimal, args.encoding, args.sheet, accepted),
        missing=args.missing or (),
        time_format=args.time_format,
        timezone=args.timezone,
        ignore_col=args.ignore_col or (),
        accept_extremes=getattr(args, "accept_extremes", False),
        accept_similar_keys=args.accept_similar_keys,
        features=args.feature_col or (),
        groups=args.group_col or (),
        _freq=None if args.freq is None else Freq.of(args.freq),
        _forecasts=bool(getattr(args, "forecast", None)),
        _durations=_durations_in_input_time(args),
    )


def _durations_in_input_time(args: argparse.Namespace) -> list[str]:
    """The flags that are measured by the records' own times, in a unit other than the second."""
    given = vars(args)
    # Silence is measured by the wall clock, unless the input ends.
    ends = given.get("until_end") or all(map(os.path.isfile, given.get("inputs", ())))
    return [
        f"--{dest.replace('_', '-')}"
        for dest in (("max_age", "stale_after", "expire_after") if ends else ("max_age",))
        if re.search(r"(?i)(m|min|h|d|w)\s*$", given.get(dest) or "")
    ]


def add_kafka_flags(add: Any) -> None:
    add("--schema-registry", metavar="URL", help="for Avro, Protobuf and JSON Schema")
    add("--kafka-client", metavar="NAME", help="confluent (the default), or kafka-python")
    add("--kafka-config", metavar="FILE", help="client properties, for SASL and TLS")


def add_forecast_flag(add: Any) -> None:
    add("--forecast", choices=["auto"], help="forecast values that have none, one step ahead")


def add_quantiles_flag(add: Any, meaning: str) -> None:
    add("--quantiles", type=_probabilities, action="extend", metavar="P,...", help=meaning)


def _probabilities(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"\s*,\s*|\s+", text.strip())]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give numbers such as 0.1,0.5,0.9, not {text!r}"
        ) from None


def params_from(assignments: list[str]) -> dict[str, Any]:
    """A method's arguments from `NAME=VALUE` texts."""
    params: dict[str, Any] = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            value = float(text) if text.startswith(".") else json.loads(text.lower())
        except ValueError:
            value = text  # The method refuses it, unless it is a duration.
        params[name.replace("-", "_")] = value
    return params


def question_alphas(alphas: Sequence[float]) -> None:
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

    message = "compiling the kernels that this run needs, in 10 to 20 seconds; they are then cached"
    on_first_compile(lambda: logging.getLogger("ocp_stream").info(message))
