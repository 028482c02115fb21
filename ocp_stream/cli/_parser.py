"""A parser whose arguments come from the command line, or else from `OCP_STREAM_*` variables."""

import argparse
import functools
import os
import re
from collections.abc import Iterator
from typing import Any, NoReturn

from ocp_stream.cli._flags import UsageError

PREFIX = "OCP_STREAM_"
_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
# These name a series, and the unnamed one is "". So can a column be.
_MAY_BE_EMPTY = ("key", "forget", "_col")
_NEGATIVE = re.compile(r"-([.,]?\d|inf|nan)", re.IGNORECASE)


class Argument(argparse.Action):
    """A flag or a positional argument. It collects what is typed, for `Parser.settle`."""

    def __init__(self, kind: str | None, **options: Any) -> None:
        super().__init__(**options)
        self.kind = kind
        self.name = self.option_strings[-1] if self.option_strings else str(self.metavar)
        self.is_list = kind in ("append", "extend") or self.nargs in ("*", "+")
        self.variable = None if self.required and self.nargs != "*" else PREFIX + self.dest.upper()
        if kind == "store_true":
            self.nargs, self.default = 0, False
        elif self.nargs == "*":
            self.default = []

    def __call__(self, _: Any, args: argparse.Namespace, value: Any, flag: Any = None) -> None:
        values = [True] if self.nargs == 0 else value if isinstance(value, list) else [value]
        vars(args).setdefault("typed", {}).setdefault(self.dest, []).extend(values)

    def values_in(self, text: str) -> list[Any]:
        """Read the text of its variable."""
        if self.nargs == 0:
            return [_SWITCH[text.lower()]]
        convert = self.type if callable(self.type) else str
        if self.kind == "extend":  # Its type makes the list.
            return list(convert(text))
        words = [text]
        if self.is_list and not self.dest.endswith("_col"):  # A column's name can have spaces.
            words = (text.replace(",", " ") if convert is float else text).split()
        values = [convert(word) for word in words]
        if self.choices and not set(values) <= set(self.choices):
            raise ValueError(text)
        return values


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        self.arguments: list[Argument] = []
        for kind in (None, "append", "extend", "store_true"):
            self.register("action", kind, functools.partial(self._new_argument, kind))

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")

    def settle(self, args: argparse.Namespace) -> list[str]:
        """Give each argument its value, and return the warnings.

        This also sets `args.given`: the flag or the variable that gave each value, by its `dest`.
        """
        typed, args.given = vars(args).pop("typed", {}), {}
        return [w for each in self.arguments for w in _settle(each, typed.get(each.dest), args)]

    def _new_argument(self, kind: str | None, **options: Any) -> Argument:
        self.arguments.append(Argument(kind, **options))
        return self.arguments[-1]


def with_negative_values_attached(words: list[str]) -> list[str]:
    """Spell `--floor -1e30` as `--floor=-1e30`, since argparse would take the number for a flag."""
    attached: list[str] = []
    for word in words:
        if attached and re.fullmatch(r"--[a-z-]+", attached[-1]) and _NEGATIVE.match(word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _settle(
    argument: Argument, values: list[Any] | None, args: argparse.Namespace
) -> Iterator[str]:
    """Set one argument from what was typed, or else from its variable, and yield the warnings."""
    name = argument.name
    if not values:
        if not argument.variable or argument.variable not in os.environ:
            return
        name, text = argument.variable, os.environ[argument.variable]
        if not text.strip():
            yield f"{name} is empty, so it is taken as not set"
            return
        try:
            values = argument.values_in(text)
        except (ValueError, KeyError, argparse.ArgumentTypeError):
            raise UsageError(f"{name} cannot be {text!r}") from None
    if not argument.is_list:  # Scripts override their defaults in this way, so it is no error.
        *earlier, last = values
        values = [last]
        for other in (other for other in earlier if other != last):
            is_private = "://" in f"{last}{other}"  # A URL may hold a password.
            which = "the last counts" if is_private else f"{last!r} replaces {other!r}"
            yield f"{name} takes one value, so {which}"
    # An unset shell variable leaves this, and it would pass for no flag at all.
    if "" in values and not argument.dest.endswith(_MAY_BE_EMPTY):
        raise UsageError(f"{name} cannot be empty")
    if "-" in values and argument.option_strings and argument.metavar in ("DIR", "FILE"):
        raise UsageError(f"{name} takes a path, not -")
    setattr(args, argument.dest, values if argument.is_list else values[0])
    args.given[argument.dest] = name
