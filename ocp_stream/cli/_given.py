"""Flags and variables that were given in vain, or that contradict each other."""

import argparse
import difflib
import functools
import logging
import os
import re
from collections.abc import Iterable

from ocp_stream.cli._flags import UsageError
from ocp_stream.cli._parser import PREFIX, Parser

_log = logging.getLogger("ocp_stream")
_SIMILAR, _MISSPELT = 0.6, 0.8
# What every pod gets for a Service whose name begins with ocp-stream.
_OF_KUBERNETES = re.compile(r"_SERVICE_(HOST|PORT)|_PORT(=[a-z]+://|_\d+_)")


def question_variables(
    command: Parser, args: argparse.Namespace, commands: Iterable[Parser]
) -> None:
    """Refuse a misspelt variable, and warn of the others that no command reads."""
    known = {argument.variable for each in commands for argument in each.arguments}
    dests = {each.variable: each.dest for each in command.arguments if each.variable}
    for variable, text in sorted(os.environ.items()):
        is_ours = variable.upper().startswith(PREFIX)
        if not is_ours or variable in known or _OF_KUBERNETES.search(f"{variable}={text}"):
            continue
        meant = max(dests, key=functools.partial(_likeness, variable))
        likeness = _likeness(variable, meant)
        if likeness > _MISSPELT and dests[meant] not in args.given:
            raise UsageError(f"there is no variable {variable}; did you mean {meant}?")
        hint = f"; did you mean {meant}?" if likeness > _SIMILAR else ""
        _log.warning("the variable %s is not read%s", variable, hint)


def _likeness(variable: str, other: str) -> float:
    one, other = variable[len(PREFIX) :].upper(), other[len(PREFIX) :]
    return 1 if sorted(one) == sorted(other) else difflib.SequenceMatcher(None, one, other).ratio()


def one_of(args: argparse.Namespace, *dests: str) -> str | None:
    """The one that was given, of flags that exclude each other. A typed one outranks a variable."""
    given = [dest for dest in dests if dest in args.given]
    given = [dest for dest in given if is_typed(args, dest)] or given
    if len(given) > 1:
        raise UsageError(f"{' and '.join(args.given[dest] for dest in given)} cannot be combined")
    return given[0] if given else None


def is_typed(args: argparse.Namespace, dest: str) -> bool:
    """Whether a flag was on the command line, rather than in a variable or left out."""
    return args.given.get(dest, "").startswith("-")


def refuse_unused(args: argparse.Namespace, dest: str, why: str) -> None:
    """A variable may be meant for other runs too, so that only gets a warning."""
    if is_typed(args, dest):
        raise UsageError(f"{args.given[dest]} has no effect {why}")
    warn_of_unused(args, dest, why)


def warn_of_unused(args: argparse.Namespace, dest: str, why: str) -> None:
    if dest in args.given:
        _log.warning("%s has no effect %s", args.given[dest], why)


def refuse_repeated_params(assignments: list[str], where: str) -> None:
    values: dict[str, str] = {}
    for assignment in assignments:
        name, _, value = assignment.partition("=")
        if (first := values.setdefault(name.replace("-", "_"), value)) != value:
            raise UsageError(f"{name} is given as both {first!r} and {value!r} in {where}")
