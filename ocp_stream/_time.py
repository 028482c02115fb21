"""Timestamps and durations as seconds, however they are spelled."""

import contextlib
import dataclasses
import math
import numbers
import re
import warnings
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

# The kinds of timestamp.
NUMBER, MILLISECONDS, MICROSECONDS, NANOSECONDS, DATE = range(5)
_FEWEST_SECONDS = 1e8  # Since 1970, so in 1973. A smaller number counts steps or days.
UNKNOWN = (math.nan, NUMBER)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_FORM_LIMITS = (1e11, 1e14, 1e17)  # As seconds, 1e11 would be past the year 5000.
_LONGEST_TS = 80
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION = re.compile(r"(\d+(?:\.\d+)?(?:e\d+)?)\s*(s|m|min|h|d|w|[SHDW]|)")  # M could be months.
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_HAS_YEAR = re.compile(r"\d{4}|^\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2}\b")
_MONTH_AND_YEAR = re.compile(r"[A-Za-z]{3}-\d\d")
_RANGE = re.compile(r"(.{8,}?)(?: - \d.{7,}|/\d{4}-\d\d-\d\d)")
_BARE_HOUR = re.compile(r"(?<=^\d{4}-\d\d-\d\d[ T])\d\d?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00)?(?![:\d])|$)")
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})?(?:\.0)?")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. 年년] ?(\d\d?)(?:[月월]|[-/. 月월] ?(\d\d?)[日일]?)?"
    r"(?=$|[ T]\d+:|(?<=[日일])\d+:)"
)
_PERIODS = [
    re.compile(pattern.format(r"(?P<unit>q|m|w|wk|week|kw|cw)[ .]?(?P<count>\d\d?)"), re.IGNORECASE)
    for pattern in (r"(?P<year>\d{{4}})[-_/ ]?{}", r"{}[-_/, ]+(?P<year>\d{{4}})")
]
_LEAD_SECONDS = {
    **dict.fromkeys(("w", "week", "weeks"), 604_800),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
}
_LEAD_PART = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]+),? ?")
_LEAD = re.compile(r"((?:\d+(?:\.\d+)? ?[a-z]+,? ?)*)(?:(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
_ZONE_HOURS = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9},
}
_ZONES = {name: hours * 3600 for name, hours in _ZONE_HOURS.items()}
_DAY = 86_400
#: The units that count days, each with its count for 1970, and those that divide a second.
_DAY_UNITS, _SECOND_UNITS = {"days": 0, "excel": 25_569}, {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_YEAR_1, _YEAR_10000 = -62_135_596_800, 253_402_300_800
_DECIMAL_COMMA, _THOUSANDS = re.compile(r"(?<=\d{4}),(?=\d+$)"), re.compile(r"\d\d\.\d{3}")


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """How a user says that times are written: a `strptime` pattern, or the unit of a number."""

    text: str
    #: Whether ISO 8601 is read too, since the format may be meant for another input.
    or_iso: bool = False

    @property
    def is_unit(self) -> bool:
        return self.text in _DAY_UNITS or self.text in _SECOND_UNITS

    def check(self) -> None:
        """Raises ValueError unless it gives a whole time."""
        if self.is_unit:
            return
        letters = set(re.findall("%(.)", self.text))
        if not letters & set("YyGcx"):
            units = ", ".join([*_DAY_UNITS, *_SECOND_UNITS])
            problem = f"must be {units} or a strptime pattern with a year, such as %d/%m/%Y"
        elif "I" in letters and "p" not in letters:
            problem = "needs %p beside %I, or else %H"
        else:
            try:
                self._parsed(datetime(2024, 1, 15, tzinfo=UTC).strftime(self.text))
                return
            except (ValueError, re.error) as error:
                problem = f"cannot be read by strptime ({error})"
        raise ValueError(f"the time format {self.text!r} {problem}")

    def read(self, raw_ts: Any) -> float:
        """Seconds since 1970, or NaN if the timestamp does not fit."""
        moment = self.moment(raw_ts)
        return _seconds(moment) if isinstance(moment, datetime) else moment

    def moment(self, raw_ts: Any) -> datetime | float:
        """What `read` counts the seconds of. A unit of a second or less gives them at once."""
        if isinstance(raw_ts, date):
            return read_time(raw_ts)
        if type(raw_ts) not in (str, int, float) or len(text := str(raw_ts).strip()) > _LONGEST_TS:
            return math.nan
        with contextlib.suppress(ValueError, OverflowError):
            return self._counted(text) if self.is_unit else self._parsed(text)
        if text.endswith(".0"):  # A frame writes whole numbers so, once one is missing.
            return self.moment(text[:-2])
        with contextlib.suppress(ValueError, OverflowError):
            if self.or_iso and text[4:5] == "-":
                return datetime.fromisoformat(text)
            if "%H" in self.text and _END_OF_DAY.search(text):
                return self._parsed(_END_OF_DAY.sub("00", text)) + timedelta(days=1)
        return math.nan

    def written(self, moment: datetime) -> str | float:
        if self.text in _DAY_UNITS:
            count = moment.timestamp() / _DAY + _DAY_UNITS[self.text]
        elif self.text in _SECOND_UNITS:
            microseconds = (moment - _EPOCH) // timedelta(microseconds=1)
            count, rest = divmod(microseconds * int(_SECOND_UNITS[self.text]), 10**6)
            count += rest and rest / 10**6
        else:
            return moment.strftime(self.text)
        return int(count) if count == int(count) else count

    def _counted(self, text: str) -> datetime | float:
        count = float(_DECIMAL_COMMA.sub(".", text) if "," in text else text)
        if self.text in _SECOND_UNITS:
            seconds = count / _SECOND_UNITS[self.text]
            return seconds if _YEAR_1 <= seconds < _YEAR_10000 else math.nan
        if _THOUSANDS.fullmatch(text):
            raise ValueError("the point may part thousands")
        # Rounded, since an hour is no exact fraction of a day.
        return _NAIVE_EPOCH + timedelta(seconds=round((count - _DAY_UNITS[self.text]) * _DAY))

    def _parsed(self, text: str) -> datetime:
        pattern = self.text
        if text.isdigit() and re.fullmatch("(%[YymdjHMS])+", pattern):
            # A number loses its leading zero, and strptime would borrow a digit for it.
            width = len(_EPOCH.strftime(pattern))
            if len(text) + (not pattern.startswith("%Y")) < width:
                raise ValueError("some digits are missing")
            text = text.zfill(width)
        # Without a day of the week, strptime ignores the week.
        if re.search("%[UVW]", pattern) and not re.search("%[aAuwdj]", pattern):
            text, pattern = f"{text} {int('%U' not in pattern)}", f"{pattern} %w"
        return datetime.strptime(text, pattern)


#: What is known of how times are written: their format, or `dmy`, `mdy` or `ymd`, or nothing.
Spelling = TimeFormat | str | None


def parse_duration(duration: str | float | timedelta, name: str) -> float:
    """Seconds in `90s`, `15m`, `1h`, `1d`, `1w`, a timedelta or a plain number."""
    seconds = math.nan
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, numbers.Real) and not isinstance(duration, bool):
        seconds = float(duration)
    elif match := _DURATION.fullmatch(str(duration).strip()):
        seconds = float(match[1]) * _SECONDS[match[2].lower()]
    if not 0 < seconds < math.inf:
        raise ValueError(f"{name} must be a duration such as 90s, 15m, 1h or 1d, not {duration!r}")
    return seconds


def is_moment(seconds: float, kind: int) -> bool:
    """Whether a time from `parse_time` is a date, and not a count of steps.

    This is the only such test, and kernels compile it too.
    """
    return abs(seconds) >= _FEWEST_SECONDS or (kind != NUMBER and not math.isnan(seconds))


def parse_lead(lead: Any) -> float:
    """Seconds in a duration as tables write it: `1 days`, `0 days 02:00:00`, `PT2H`. Else NaN."""
    if isinstance(lead, timedelta):
        return lead.total_seconds()
    if not isinstance(lead, str) or len(lead) > _LONGEST_TS:
        return math.nan
    text = lead.strip().lower()
    if text.startswith("p"):  # In ISO 8601, an M is months before the T and minutes after it.
        days, _, clock = text[1:].partition("t")
        text = days + clock.replace("m", "min")
    if not text or not (match := _LEAD.fullmatch(text)):
        return math.nan
    parts = _LEAD_PART.findall(match[1])
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    total = sum(float(count) * _LEAD_SECONDS.get(unit, math.nan) for count, unit in parts)
    return total + 3600 * hours + 60 * minutes + seconds


def parse_time(raw_ts: Any, spelling: Spelling = None) -> tuple[float, int]:
    """Seconds since 1970 and the kind of the timestamp, or UNKNOWN. Without a zone it is UTC."""
    read = read_time(raw_ts, spelling)
    if isinstance(read, datetime):
        return _seconds(read), DATE
    if not abs(read) < 1e20:
        return UNKNOWN
    if isinstance(spelling, TimeFormat):
        return read, DATE
    form = sum(abs(read) >= limit for limit in _FORM_LIMITS)
    return float(read) / 1000.0**form, int(form)


def read_time(raw_ts: Any, spelling: Spelling = None) -> datetime | float:
    """A timestamp as a date with the zone that it has, or as a number, or else NaN."""
    if isinstance(spelling, TimeFormat):
        return spelling.moment(raw_ts)
    if spelling == "ymd" and (moment := compact_date(raw_ts)):
        return moment
    if isinstance(raw_ts, str):
        return _read_text(raw_ts.strip(), spelling)
    if isinstance(raw_ts, datetime | numbers.Real):
        return raw_ts  # type: ignore[return-value]
    if isinstance(raw_ts, date):
        return datetime(raw_ts.year, raw_ts.month, raw_ts.day)
    return math.nan if raw_ts is None else _read_text(str(raw_ts), spelling)


def _seconds(moment: datetime) -> float:
    return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)).total_seconds()


def date_orders(raw_ts: Any) -> set[str] | None:
    """Which of `dmy` and `mdy` can read the timestamp; None if the order does not matter to it."""
    match = _DAY_AND_MONTH.match(raw_ts.strip()) if isinstance(raw_ts, str) else None
    if match is None or int(match[1]) == int(match[3]):
        return None
    if int(match[3]) > 12:
        return {"mdy"}
    # Those who write dates with dots put the day first.
    return {"dmy"} if int(match[1]) > 12 or match[2] == "." else {"dmy", "mdy"}


def compact_date(raw_ts: Any) -> datetime | None:
    """The date in a timestamp such as 20240131, which could as well be a plain number."""
    if match := isinstance(raw_ts, str | int | float) and _COMPACT.fullmatch(str(raw_ts)):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(f"{match[1]}T{match[2] or '00'}")
    return None


def _read_text(text: str, date_order: str | None) -> datetime | float:
    """A number, or ISO 8601, or else what dateutil makes of it. A range is its start."""
    if len(text) > _LONGEST_TS:
        return math.nan
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text) if text[4:5] == "-" else float(text)
    with contextlib.suppress(ValueError, ArithmeticError, Warning):
        text = _with_iso_date(span[1] if (span := _RANGE.fullmatch(text)) else text, date_order)
        text = _BARE_HOUR.sub(lambda hour: f"{hour[0]:0>2}:00", text)
        text, days = _END_OF_DAY.subn("00", text, count=1)
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text) + timedelta(days=days)
        return _by_dateutil(text) + timedelta(days=days)
    return math.nan


def _with_iso_date(text: str, date_order: str | None) -> str:
    """Rewrite the dates that dateutil would refuse, or read by a guess at what each number is.

    Raises ValueError for one that does not exist, or whose day and month could be swapped.
    """
    if match := _PERIODS[0].fullmatch(text) or _PERIODS[1].fullmatch(text):
        day = _start_of(int(match["year"]), match["unit"].lower(), int(match["count"]))
    elif match := _MONTH_AND_YEAR.fullmatch(text):
        day = datetime.strptime(text, "%b-%y").date()
    elif match := _YEAR_FIRST.match(text):
        day = date(*map(int, match.groups("1")))
    elif match := _DAY_AND_MONTH.match(text):
        (order,) = {date_order} if date_order in ("dmy", "mdy") else date_orders(text) or {"dmy"}
        first, second, year = map(int, match.group(1, 3, 4))
        if len(match[4]) == 2:
            year += 1900 if year >= 69 else 2000
        day = date(year, second, first) if order == "dmy" else date(year, first, second)
    else:
        return text
    rest = text[match.end() :]
    return f"{day}{' ' * rest[:1].isdigit()}{rest}"


def _start_of(year: int, unit: str, count: int) -> date:
    """The first day of a quarter, a month or an ISO week."""
    if unit in ("q", "m"):
        return date(year, count if unit == "m" else 3 * count - 2, 1)
    return date.fromisocalendar(year, count, 1)


def _by_dateutil(text: str) -> datetime:
    """Raises ValueError for a time without a year, and a Warning for a zone that is not known."""
    from dateutil import parser

    if not _HAS_YEAR.search(text):
        raise ValueError("the year is missing")
    text = re.sub(r"(?i)\b([ap])\.m\.", r"\1m", text)
    with warnings.catch_warnings(action="error"):
        return parser.parse(text, default=datetime(2000, 1, 1), tzinfos=_ZONES)


def parse_times(
    raw_times: list[Any], spelling: Spelling = None, forms_of: Callable[..., Any] | None = None
) -> tuple[Any, Any]:
    """`parse_time` of many timestamps, as two arrays. Each distinct one is read once.

    `forms_of` tells more of their spelling than their kind.
    """
    distinct = list(dict.fromkeys(raw_times))
    parsed = np.empty((2, len(distinct)))
    try:
        parsed[0], parsed[1] = _parse_alike(distinct, spelling)
    except (ValueError, TypeError, OverflowError):
        parsed.T[:] = [parse_time(raw_ts, spelling) for raw_ts in distinct]
    if forms_of:
        parsed[1] = forms_of(distinct, *parsed, spelling)
    if 1 < len(distinct) < len(raw_times):
        place = dict(zip(distinct, range(len(distinct)), strict=True))
        parsed = parsed[:, np.fromiter(map(place.__getitem__, raw_times), np.intp, len(raw_times))]
    seconds, forms = np.broadcast_to(parsed, (2, len(raw_times)))
    return seconds, forms


def _parse_alike(raw_times: list[Any], spelling: Spelling) -> tuple[Any, Any]:
    """The quick way, for timestamps that have a format, or are all ISO dates or plain numbers."""
    if isinstance(spelling, TimeFormat):
        seconds = np.fromiter(map(spelling.read, raw_times), np.float64, len(raw_times))
        return seconds, np.where(np.isnan(seconds), NUMBER, DATE)
    if (
        raw_times
        and isinstance(raw_times[0], str)
        and {raw_ts[4:5] for raw_ts in raw_times} == {"-"}
    ):
        moments = list(map(datetime.fromisoformat, raw_times))
        epoch = _EPOCH if moments[0].tzinfo else _NAIVE_EPOCH
        return [(moment - epoch).total_seconds() for moment in moments], DATE
    seconds = np.fromiter(map(float, raw_times), np.float64, len(raw_times))
    if spelling == "ymd" or not (np.abs(seconds) < _FORM_LIMITS[0]).all():
        raise ValueError
    return seconds, NUMBER
