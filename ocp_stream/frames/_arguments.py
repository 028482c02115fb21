"""A calibrator's arguments, which are named after the command's flags."""

import dataclasses
import difflib
import numbers
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from ocp_stream.engine._settings import OPTIONS, Identity, Settings
from ocp_stream.methods import Bands
from ocp_stream.methods._method import make_method
from ocp_stream.methods._spec import SHAPE
from ocp_stream.records._fields import FIELDS, Layout, flag_of

Arguments = Mapping[str, Any]
_COLUMNS = {flag_of(field)[2:].replace("-", "_"): field for field in FIELDS}
_LAYOUT = [
    field.name
    for field in dataclasses.fields(Layout)
    if field.name not in ("columns", "encoding", "sheet") and field.name[0] != "_"
]
_OPTIONS = (*OPTIONS, "cumulative")
_KNOWN = ["level", "alpha", "method", "param", "season", "totals"]
_KNOWN += [*SHAPE, *_OPTIONS, *_COLUMNS, *_LAYOUT]
_SWITCHES = ("accept_extremes", "accept_model_change", "accept_similar_keys", "p_values")
_RENAMED = {"feature_col": "features", "group_col": "groups"}
# A flag, and its value if one follows: a text in quotes, a number, or a word that flags take.
_FLAG = re.compile(r"(?<!\S)\(?--([a-z][a-z-]+)(?: ('.*?'|-?\d[\d.e+]*\b|dmy|mdy|ymd|auto))?")
# Advice about the flags that have no argument.
_NOT_FOR_FRAMES = re.compile(r"pass --sort always, or |[;.] [^;.]*--id-col[^;.]*")


def checked(arguments: Arguments) -> dict[str, Any]:
    """Those that were given. It refuses a name that is unknown."""
    for name in arguments.keys() - _KNOWN:
        hint = "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(name, _KNOWN, 1))
        raise TypeError(f"Calibrator has no argument {name!r}{hint}")
    return {name: value for name, value in arguments.items() if value is not None}


def settings_of(arguments: Arguments) -> Settings:
    if "level" in arguments and "alpha" in arguments:
        raise ValueError("give level or alpha, not both")
    alphas = alphas_of(arguments["level"]) if "level" in arguments else arguments.get("alpha")
    method, params = arguments.get("method"), dict(arguments.get("param", {}))
    if "season" in arguments:
        params["season"] = arguments["season"]
    if isinstance(method, str):
        method, params = make_method(method, params), {}
    elif method is not None and params:
        raise ValueError(f"give {', '.join(params)} to the method itself, or give its name")
    bands = Bands(method, None if alphas is None else _listed(alphas), **_some(arguments, SHAPE))
    options = _some(arguments, _OPTIONS)
    return Settings.of(bands, method_params=params, has_next_radii=False, **options)


def layout_of(arguments: Arguments, settings: Settings) -> Layout:
    columns: dict[str, Any] = {}
    for name, given in _some(arguments, _COLUMNS).items():
        if not all(isinstance(column, str | int) for column in _listed(given)):
            raise TypeError(f"{name} must be the name of a column, or a list of names")
        columns[_COLUMNS[name]] = list(map(str, _listed(given)))
    return Layout(
        columns,
        _freq=settings.freq,
        _forecasts=bool(settings.forecast),
        **_some(arguments, _LAYOUT),
    )


def arguments_of(identity: Identity) -> dict[str, Any]:
    """Those that stored state was made with."""
    renamed = {"alphas": "alpha", "params": "param"}
    return checked({renamed.get(name, name): value for name, value in identity.items()})


def beside_the_identity(arguments: Arguments, settings: Settings) -> dict[str, Any]:
    """Those that a state folder does not keep among its settings, as plain values."""
    names = {*_COLUMNS, *_LAYOUT, *OPTIONS, "totals"} - {*settings.identity, "accept_model_change"}
    given = _some(arguments, sorted(names)).items()
    return {name: settings.seconds.get(name) or _plain(value) for name, value in given}


def alphas_of(level: Any) -> list[float]:
    """In decimal arithmetic, since 1 - 0.95 is not 0.05 in binary."""
    if not (levels := _listed(level)):
        raise ValueError("level needs at least one percentage, such as 95")
    for one in levels:
        is_number = isinstance(one, numbers.Real)
        if not is_number or not 1 < one < 100:
            hint = f": for {100 * one:g}% use {100 * one:g}" if is_number and 0 < one < 1 else ""
            raise ValueError(f"level is a percentage between 1 and 100, not {one!r}{hint}")
    return [float(1 - Decimal(str(one)) / 100) for one in dict.fromkeys(levels)]


def level_name(alpha: float) -> str:
    return _percent(1 - Decimal(str(alpha)))


def quantile_name(probability: float) -> str:
    return _percent(Decimal(str(probability)))


def in_python(message: str) -> str:
    """One of the command's messages, with arguments in place of its flags."""

    def as_argument(flag: re.Match[str]) -> str:
        name, value = flag[1].replace("-", "_"), flag[2] or ""
        name = _RENAMED.get(name, name)
        if name not in _KNOWN:
            return flag[0]
        value = "True" if name in _SWITCHES else repr(value) if value.isalpha() else value
        return f"{'(' * flag[0].startswith('(')}{name}={value}"

    message = _NOT_FOR_FRAMES.sub("", message).replace("another --state", "another calibrator")
    return re.sub(r"\bline (?=\d)", "row ", _FLAG.sub(as_argument, message))


def _percent(share: Decimal) -> str:
    return f"{(100 * share).normalize():f}"


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _plain(value: Any) -> Any:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(_plain, value))
    return value.item() if hasattr(value, "item") else value


def _some(arguments: Arguments, names: Iterable[str]) -> dict[str, Any]:
    return {name: arguments[name] for name in names if name in arguments}
