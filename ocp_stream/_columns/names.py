"""The table of usual names, and what else the name of a column says about it."""

import enum
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ocp_stream.records._fields import FIELDS, VALUE_FIELDS, Layout


class Match(enum.IntEnum):
    """How well a name fits a field."""

    NONE = 0
    WORD = 1  # A longer name with a telling word, such as "Actual Total Load [MW]".
    USUAL = 2
    OWN = 3


class Names(NamedTuple):
    """Patterns for the names of one field, without letter case, punctuation or units."""

    usual: str
    #: For one word of a longer name.
    word: str = ""
    #: These often mean something else, so the values have to bear them out.
    vague: str = ""


_ORIGIN = (
    "(forecast)?(origin|issued?|init|cutoff)(date|time|datetime|at|ts)?"
    "|(forecast|prediction)(date|time|made|madeat|creationtime)"
)
_STEPS_AHEAD = "(forecast|prediction|fcs?t?)?(horizon(steps?|origin)?|stepsahead)"
TABLE = {
    "key": Names(
        "uniqueid|series(id|name)?|item(id)?|id|symbol|ticker|sku|sensor(id)?", vague="id"
    ),
    "ts": Names(
        "timestamp|time|datetime|date|ds|target(time|date|enddate)|validtime|period|month|week",
        word="timestamp|date|time|datetime",
        vague="month|week",
    ),
    "y": Names(
        "actual(s|value)?|observed|observation|obs|ytrue|truth|target|outcome|value",
        word="actual|observed",
        vague="target|outcome|value",
    ),
    "y_pred": Names(
        "forecasts?|predictions?|predicted|pred|yhat1?|fcst|expected",
        word="forecast|predicted|prediction|fitted",
    ),
    "residual": Names("residuals|resid|(forecast|prediction)?error", vague="error"),
    "lower": Names("yhatlower|ylower|lowerbound"),
    "upper": Names("yhatupper|yupper|upperbound"),
    "horizon": Names(
        f"leadtime|{_STEPS_AHEAD}",
        word="horizon|ahead",
        vague=f"(?!horizon$)({_STEPS_AHEAD})|h|fh|steps?|lead|forecaststep",
    ),
    "cutoff": Names(
        _ORIGIN,
        word="cutoff",
        vague=f"(?!(cutoff|issuedat|issuetime)$)({_ORIGIN})"
        "|(forecast)?(reference|base|run|asof|vintage)(date|time|datetime)?",
    ),
}
_EARLIER = {"last", "prev", "previous", "prior", "ly", "py", "lag", "lagged"}
# A column with one of these words tells something about the values, and does not hold them.
_ABOUT = re.compile(
    r"err(ors?)?|resid|lower|upper|lwr|upr|width|std(err|d?ev)?|variance|sigma|mae|mape|r?mse"
    r"|accuracy|bias|diff|delta|id|flag|is|has|gap|dev(iation)?|confidence"
)
# These do so only at the end: compare `forecast_step` with `one_step_forecast`.
_ABOUT_LAST = re.compile(
    r"horizon|steps?|lead|lag|cutoff|origin|date|timestamp|interval|quantile|sd|se|residuals?"
    r"|version|run|number|period|scale|low|high"
)
_TIME_UNITS = {"seconds", "minutes", "min", "hours", "days", "weeks", "months", "time"}
_BOOKKEEPING = re.compile("(creat|updat|modif|load|ingest|insert|export|extract|process|receiv).*")
_WINDOW = r"folds?|split|window|backtest.*|cv|slice|resample|origin|cutoff|vintage"
_MAKING = re.compile(
    rf"{_WINDOW}|predict.*|forecast.*|fcst|issu.*|publi.*|init.*|asof|made|generated|train.*|run"
    r"|snapshot"
)
_CALENDAR = {
    "week": r".*(week|woche).*|wk|kw|cw|semaine|semana",
    "month": r".*(month|monat).*|mois|mes",
    "quarter": r".*(quarter|quartal|trimestre).*|qtr",
    "other": r".*(year|jahr).*|yr|fy|ann[ée]e|año|day|hour|season|p[eé]riod[eo]?",
}
_SECONDS_IN = {
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
    "wks?|weeks?": 604_800.0,
}
_COUNTER = re.compile(
    r"|index|idx|level\d+|unnamed.*|row(id|nr|no|num|number|names?)?|fold|split|window"
    r"|indexlevel\d+|level|x|n|year|quarter|month|week|weekday|dayofweek|day|hour"
    r"|h|fh|steps?|lead|forecaststep"
)
_MODEL = re.compile(
    r"(?i)naive|arima|^(auto)?(ets|ces|theta|mstl|tft|rnn|gru|tcn|mlp)|holt|croston|prophet|lgbm"
    r"|lightgbm|xgb|catboost|regress|forest|nbeats|nhits|lstm|deepar|patchtst|timegpt|chronos"
    r"|timesfm|moirai|windowaverage|historicaverage|exponentialsmoothing|randomwalk|tbats"
)
# What Debezium and model servers say about a message, beside what it carries.
_METADATA = re.compile(r"(before|source|transaction)\..*|op|ts_[mun]s|__.*|.*\.shape\.0")
_UNITS = re.compile(r"\(.*?\)|\[.*?\]")
#: How many columns of a very wide input are looked at.
MOST_COLUMNS = 200


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())


def bare(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNITS.sub("", folded(name)))


def words(name: str) -> set[str]:
    return set(_split(name))


def _split(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


@functools.lru_cache(maxsize=4096)
def match(field: str, name: str) -> Match:
    if bare(name) == bare(field):
        return Match.OWN
    if re.fullmatch(TABLE[field].usual, bare(name)):
        return Match.USUAL
    has_word = any(re.fullmatch(TABLE[field].word, word) for word in words(name))
    return Match.WORD if has_word else Match.NONE


def is_vague(field: str, name: str) -> bool:
    return bool(bare(name) and re.fullmatch(TABLE[field].vague, bare(name)))


def is_clear(field: str, name: str) -> bool:
    """Whether a name settles a field by itself."""
    return match(field, name) >= Match.USUAL and not is_vague(field, name)


def may_be(field: str, name: str) -> bool:
    return bool(match(field, name)) or is_vague(field, name)


def is_about_values(name: str, counterparts: Sequence[str] = ()) -> bool:
    """True of `forecast_error`, but not of `predicted_steps` beside `actual_steps`."""
    last = [word for word in _split(_UNITS.sub("", name)) if word not in _TIME_UNITS][-1:]
    about = {*filter(_ABOUT.fullmatch, words(name)), *filter(_ABOUT_LAST.fullmatch, last)}
    return bool(about.difference(*map(words, counterparts)))


def names_a_unit_of_time(name: str) -> bool:
    return bool(words(name) & _TIME_UNITS - {"time"})


def unit_of_time(name: str) -> float | None:
    """The seconds in the unit that a name such as `lead_time (h)` has. `h` alone is a horizon."""
    found = _split(name)
    for word in reversed(found[1:] or [word for word in found if len(word) > 1]):
        for pattern, seconds in _SECONDS_IN.items():
            if re.fullmatch(pattern, word):
                return seconds
    return unit_of_time(found[0]) if found[1:] else None


def calendar_part(name: str) -> str | None:
    """Which part of the calendar a name has a word for, in some common languages."""
    found = words(name)
    parts = (part for part, own in _CALENDAR.items() if any(re.fullmatch(own, w) for w in found))
    return next(parts, None)


def says_when_made(name: str) -> bool:
    """Whether a column of times is named for the making of forecasts."""
    return any(map(_MAKING.fullmatch, {*words(name), bare(name).removesuffix("date")}))


def numbers_windows(name: str) -> bool:
    return any(re.fullmatch(_WINDOW, word) for word in words(name))


def is_of_the_past(name: str) -> bool:
    return bool(words(name) & _EARLIER)


def is_bookkeeping(name: str) -> bool:
    """Whether a time says when its row was handled."""
    return any(map(_BOOKKEEPING.fullmatch, words(name)))


def is_metadata(name: str) -> bool:
    return bool(_METADATA.fullmatch(name))


def is_counter(name: str) -> bool:
    """Whether a column numbers rows, folds or parts of the calendar."""
    return bool(_COUNTER.fullmatch(bare(name)))


def may_be_id(name: str) -> bool:
    return _split(name)[-1:] in (["id"], ["uuid"], ["guid"]) or bare(name) in ("requestid", "puid")


def is_known_model(name: str) -> bool:
    return bool(_MODEL.search(bare(name)))


def named_values(header: Sequence[str], layout: Layout) -> int:
    """How many of an outcome and a forecast a header names. A residual counts as both."""
    header = header[:MOST_COLUMNS]
    y, y_pred, residual = (
        any(match(field, n) or folded(n) in map(folded, layout.names(field)) for n in header)
        for field in VALUE_FIELDS[:3]
    )
    return 2 if residual else y + y_pred


def recognised(header: Sequence[str], layout: Layout) -> int:
    """How many fields these names would give; one that is named exactly counts double."""
    header = header[:MOST_COLUMNS]
    present, score = set(map(folded, header)), 0
    for field in FIELDS:
        given = present & set(map(folded, layout.names(field)))
        score += 2 * bool(given or any(match(field, name) > Match.WORD for name in header))
    loose = sum(any(match(field, name) for field in ("y", "y_pred", "ts")) for name in header)
    return score + (loose if len(header) > 1 else 0)
