"""Flags from `OCP_STREAM_*` variables. A flag on the command line wins."""

import argparse
import functools
import logging
import os
import re
from collections.abc import Iterable
from difflib import SequenceMatcher

from ocp_stream.cli._flags import UsageError
from ocp_stream.cli._given import typed_flags

_log = logging.getLogger("ocp_stream")
_PREFIX = "OCP_STREAM_"
_SIMILAR, _MISSPELT = 0.6, 0.8
# What every pod gets for a Service whose name begins with ocp-stream.
_OF_KUBERNETES = re.compile(r"_SERVICE_(HOST|PORT)|_PORT(=[a-z]+://|_\d+_)")
_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def variable_of(action: argparse.Action) -> str:
    name = action.option_strings[-1].lstrip("-") if action.option_strings else action.dest
    return _PREFIX + name.upper().replace("-", "_")


def apply_environment(
    parser: argparse.ArgumentParser, args: argparse.Namespace, argv: list[str]
) -> None:
    """Also sets `args.given`: the flag or the variable that gave each argument, by its `dest`."""
    args.given = typed_flags(parser, args, argv)
    settled = set(args.given)
    for group in parser._mutually_exclusive_groups:
        if settled & (rivals := {action.dest for action in group._group_actions}):
            settled |= rivals
    for variable, action in _variables(parser).items():
        text = os.environ.get(variable, "")
        if text.strip() and action.dest not in settled:
            try:
                setattr(args, action.dest, _value(action, text))
            except (ValueError, KeyError, argparse.ArgumentTypeError):
                raise UsageError(f"{variable} cannot be {text!r}") from None
            args.given[action.dest] = variable


def question_variables(
    parser: argparse.ArgumentParser,
    args: argparse.Namespace,
    commands: Iterable[argparse.ArgumentParser],
) -> None:
    """Refuse a misspelt variable, and warn of the others that are not read."""
    own = _variables(parser)
    known = {variable for command in commands for variable in _variables(command)}
    for variable, text in sorted(os.environ.items()):
        if variable in own and not text.strip() and own[variable].dest not in args.given:
            _log.warning("%s is empty, so it is taken as not set", variable)
        if variable in known or not variable.upper().startswith(_PREFIX):
            continue
        if _OF_KUBERNETES.search(f"{variable}={text}"):
            continue
        meant = max(own, key=functools.partial(_likeness, variable))
        likeness = _likeness(variable, meant)
        if likeness > _MISSPELT and own[meant].dest not in args.given:
            raise UsageError(f"there is no variable {variable}; did you mean {meant}?")
        hint = f"; did you mean {meant}?" if likeness > _SIMILAR else ""
        _log.warning("the variable %s is not read%s", variable, hint)


def _variables(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    optional = (a for a in parser._actions if a.option_strings or a.nargs == "*")
    return {variable_of(action): action for action in optional if action.dest != "help"}


def _likeness(variable: str, other: str) -> float:
    one, other = variable[len(_PREFIX) :].upper(), other[len(_PREFIX) :]
    return 1.0 if sorted(one) == sorted(other) else SequenceMatcher(None, one, other).ratio()


def _value(action: argparse.Action, text: str) -> object:
    if action.nargs == 0:
        return _SWITCH[text.lower()]
    convert = action.type if callable(action.type) else str
    if isinstance(action, argparse._ExtendAction):  # Its type makes the list.
        return convert(text)
    repeatable = isinstance(action, argparse._AppendAction) or action.nargs == "*"
    # A column's name can have spaces in it, and a list of numbers may use commas.
    words = [text] if not repeatable or action.dest.endswith("_col") else text.split()
    if repeatable and convert is float:
        words = text.replace(",", " ").split()
    values = [convert(word) for word in words]
    if action.choices and not set(values) <= set(action.choices):
        raise ValueError(text)
    return values if repeatable else values[0]
