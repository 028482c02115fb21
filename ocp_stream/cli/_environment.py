"""Flags from `OCP_STREAM_*` variables. A flag on the command line wins."""

import argparse
import os

from ocp_stream.cli._flags import UsageError

_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def variable_of(action: argparse.Action) -> str:
    name = action.option_strings[-1].lstrip("-") if action.option_strings else action.dest
    return "OCP_STREAM_" + name.upper().replace("-", "_")


def apply_environment(
    parser: argparse.ArgumentParser, args: argparse.Namespace, argv: list[str]
) -> None:
    given = {word.partition("=")[0] for word in argv}
    for action in parser._actions:
        variable = variable_of(action)
        text = os.environ.get(variable)
        is_given = given & set(action.option_strings) or (
            not action.option_strings and getattr(args, action.dest)
        )
        if text and not is_given:
            try:
                setattr(args, action.dest, _value(action, text))
            except (ValueError, KeyError):
                raise UsageError(f"{variable} cannot be {text!r}") from None


def _value(action: argparse.Action, text: str) -> object:
    if action.nargs == 0:
        return _SWITCH[text.lower()]
    convert = action.type if callable(action.type) else str
    repeatable = isinstance(action, argparse._AppendAction) or action.nargs == "*"
    # A column's name can have spaces in it, and a list of numbers may use commas.
    words = [text] if not repeatable or action.dest.endswith("_col") else text.split()
    if repeatable and convert is float:
        words = text.replace(",", " ").split()
    values = [convert(word) for word in words]
    if action.choices and not set(values) <= set(action.choices):
        raise ValueError(text)
    return values if repeatable else values[0]
