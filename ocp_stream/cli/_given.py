"""Which flags were given, and the checks of their values that every command shares."""

import argparse
import logging
from typing import Any

from ocp_stream.cli._flags import UsageError

_log = logging.getLogger("ocp_stream")
# These name a series, and the unnamed one is "". So can a column be.
_MAY_BE_EMPTY = ("key", "forget", "_col")


class Store(argparse.Action):
    """As argparse's own action, but it remembers the values that a later one replaces."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        vars(namespace).setdefault("all_values", {}).setdefault(self.dest, []).append(values)
        setattr(namespace, self.dest, values)


def typed_flags(
    parser: argparse.ArgumentParser, args: argparse.Namespace, argv: list[str]
) -> dict[str, str]:
    """The name of each argument on the command line, by its `dest`."""
    words = argv[: argv.index("--")] if "--" in argv else argv
    flags = {word.partition("=")[0] for word in words}
    return {
        action.dest: action.option_strings[-1] if action.option_strings else str(action.metavar)
        for action in parser._actions
        if flags & set(action.option_strings)
        or (not action.option_strings and getattr(args, action.dest) != [])
    }


def check_values(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    for action in parser._actions:
        if name := args.given.get(action.dest):
            value = getattr(args, action.dest)
            values = value if isinstance(value, list) else [value]
            # An unset shell variable leaves this, and it would pass for no flag at all.
            if "" in values and not action.dest.endswith(_MAY_BE_EMPTY):
                raise UsageError(f"{name} cannot be empty")
            if value == "-" and action.option_strings and action.metavar in ("DIR", "FILE"):
                raise UsageError(f"{name} takes a path, not -")
            # Scripts override their defaults in this way, so it is no error.
            earlier = vars(args).get("all_values", {}).get(action.dest, [])[:-1]
            for other in (other for other in earlier if other != value):
                _log.warning("%s takes one value, so %r replaces %r", name, value, other)
    for group in parser._mutually_exclusive_groups:
        names = [args.given[a.dest] for a in group._group_actions if a.dest in args.given]
        if len(names) > 1:
            raise UsageError(f"{' and '.join(names)} cannot be combined")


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
