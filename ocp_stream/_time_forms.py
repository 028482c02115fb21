"""How a timestamp was written, as a number, so that a time which we work out is written alike.

A form is stored with its series, so entries are only ever added to the end of the lists here.
"""

import contextlib
import functools
import itertools
import math
import re
import zlib
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._time import DATE, NUMBER, Spelling, TimeFormat, parse_time

#: The bits of a form that hold what `parse_time` gives. With no others, a date is ISO 8601 in UTC.
KIND = 7
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_DATES = [
    "",
    *("{Y}-{m}-{d}", "{Y}/{m}/{d}", "{Y}.{m}.{d}", "{Y}{m}{d}", "{Y}-{m}", "{Y}M{m}", "{Y} {m}"),
    *(f"{{G}}{gap}W{{V}}" for gap in ("-", " ", "")),
    *(f"{{Y}}{gap}Q{{q}}" for gap in ("-", " ", "")),
    *("{d}-{b}-{Y}", "{d} {b} {Y}", "{d}-{b}-{y}", "{b} {D}, {Y}", "{b} {Y}", "{Y} {b}", "{b}-{y}"),
    *(
        gap.join([*pair, year])
        for pair in (("{d}", "{m}"), ("{D}", "{M}"), ("{m}", "{d}"), ("{M}", "{D}"))
        for gap, year in itertools.product("/.-", ("{Y}", "{y}"))
    ),
]
_CLOCKS = [
    "",
    *(
        f"{gap}{{H}}:{{i}}{rest}"
        for gap in "T "
        for rest in ("", ":{s}", ":{s}.{f:.3}", ":{s}.{f:.6}", ":{s}.{f:.9}")
    ),
    *(
        " {h}:{i}",
        " {h}:{i}:{s}",
        " {I}:{i} {p}",
        " {I}:{i}:{s} {p}",
        " {l}:{i} {p}",
        " {l}:{i}:{s} {p}",
    ),
]
_ZONES = ["", "Z", "{sign}{hours}:{minutes}", "{sign}{hours}{minutes}", "{sign}{hours}", " UTC"]
_AS_IT_IS, _AS_TEXT, _AS_NUMBER, _AS_OBJECT = range(4)
_FIELD = re.compile(r"\\\{(\w+)(?::\\\.(\d))?\\\}")
_PATTERNS = {
    **dict.fromkeys("DMhl", r"\d\d?"),
    **dict.fromkeys("YG", r"\d{4}"),
    **{"q": r"\d", "b": "[A-Za-z]{3}", "p": "[AP]M", "sign": "[-+]"},
}
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)?$")
_ZEROED = str.maketrans("123456789", "0" * 9)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_QUARTER_HOUR, _MOST_SHAPES = 900, 1000


class _Form(NamedTuple):
    kind: int
    type: int = _AS_IT_IS
    date: int = 0
    clock: int = 0
    zone: int = 0
    offset: int = 0  # In quarters of an hour.

    def packed(self) -> int:
        fields = (*self[:-1], self.offset % 256)
        return sum(field << shift for field, shift in zip(fields, _SHIFTS, strict=False))

    @classmethod
    def of(cls, packed: int) -> "_Form":
        *fields, offset = (
            packed % (1 << end) >> start for start, end in itertools.pairwise(_SHIFTS)
        )
        return cls(*fields, (offset + 128) % 256 - 128)  # type: ignore[call-arg]


_SHIFTS = (0, 3, 5, 12, 18, 22, 30)
# A form with this bit has the checksum of a `TimeFormat` in place of a date, a clock and a zone.
_BY_FORMAT, _CHECKSUM = 1 << _SHIFTS[-1], (1 << _SHIFTS[5]) - (1 << _SHIFTS[2])
_formats: dict[int, TimeFormat] = {}


def utc_offset(form: int) -> float:
    """The seconds by which a time was written ahead of UTC, or 0 if that is not known."""
    quarters = ((form >> _SHIFTS[5]) + 128) % 256 - 128
    return 0.0 if form & _BY_FORMAT else quarters * float(_QUARTER_HOUR)


def register_format(text: str) -> int:
    """Let `format_time` write by a format in this process, and return the bits that name it."""
    checksum = zlib.crc32(text.encode(errors="replace")) & _CHECKSUM
    _formats[checksum] = TimeFormat(text)
    return _BY_FORMAT | checksum


def forms_of(raw_times: list[Any], seconds: Any, kinds: Any, spelling: Spelling) -> Any:
    """The form of each timestamp, given what `parse_time` made of it."""
    if isinstance(spelling, TimeFormat):
        bits, pairs = register_format(spelling.text), zip(raw_times, seconds.tolist(), strict=True)
        return np.array([_form_by(spelling, bits, *timestamp) for timestamp in pairs])
    types = set(map(type, raw_times))
    if not (kinds == DATE).any() and (types == {str} or str not in types):
        return kinds + _Form(0, _AS_TEXT).packed() * (types == {str})
    if types == {str} and (kinds == DATE).all() and _are_alike(raw_times):
        return _form_of(raw_times[0], seconds[0], DATE, spelling)
    each = zip(raw_times, seconds.tolist(), kinds.astype(int).tolist(), strict=True)
    return np.array([_form_of(*timestamp, spelling) for timestamp in each])


def forms_with_offset(offsets: Any) -> Any:
    """The forms of ISO 8601 with these offsets, in seconds, which are true in any zone."""
    quarters = np.round(offsets / _QUARTER_HOUR).astype(int) % 256
    iso = _Form(DATE, date=1, clock=_CLOCKS.index("T{H}:{i}:{s}"), zone=2)
    return iso.packed() + (quarters << _SHIFTS[5])


def format_time(seconds: float, form: int) -> Any:
    """The inverse of `parse_time`. A time that its form cannot express is ISO 8601 in UTC."""
    if math.isnan(seconds):
        return None
    if form & _BY_FORMAT:
        return _written_by_format(seconds, form)
    own = _Form.of(form)
    if own.kind != DATE:
        number = seconds * 1000.0**own.kind
        number = round(number) if own.kind != NUMBER or number.is_integer() else number
        return str(number) if own.type == _AS_TEXT else number
    with contextlib.suppress(OverflowError):
        moment = _moment(seconds, own)
        if own.type == _AS_OBJECT and (own.clock or seconds % 86_400):
            return moment if own.zone else moment.replace(tzinfo=None)
        if own.type == _AS_OBJECT:
            return moment.date()
        text, order = _written(moment, own), _order_of(own)
        if abs(parse_time(text, order)[0] - seconds) < 1e-6:
            return int(text) if own.type == _AS_NUMBER else text
        return _moment(seconds, _Form(DATE)).isoformat().replace("+00:00", "Z")
    return seconds


def _form_by(given: TimeFormat, bits: int, raw_ts: Any, seconds: float) -> int:
    if math.isnan(seconds):
        return NUMBER
    is_text, offset = isinstance(raw_ts, str), 0
    may_be_iso = is_text and given.or_iso and raw_ts[4:5] == "-"
    if isinstance(raw_ts, date) or (may_be_iso and math.isnan(TimeFormat(given.text).read(raw_ts))):
        return _form_of(raw_ts, seconds, DATE, None)
    if is_text and "%z" in given.text and (zone := _OFFSET.search(raw_ts)):
        offset = _quarters(zone)
    return bits | _plain_form(is_text, offset)


@functools.cache
def _plain_form(is_text: bool, offset: int) -> int:
    return _Form(DATE, _AS_TEXT if is_text else _AS_NUMBER, offset=offset).packed()


def _written_by_format(seconds: float, form: int) -> Any:
    own, given = _Form.of(form), _formats.get(form & _CHECKSUM)
    with contextlib.suppress(OverflowError, ValueError):
        if given and abs(given.read(written := given.written(_moment(seconds, own))) - seconds) < 1:
            if own.type == _AS_TEXT:
                return str(written)
            return int(written) if isinstance(written, str) else written
    return format_time(seconds, DATE)


def _quarters(zone: re.Match[str]) -> int:
    return (int(zone[2]) * 4 + int(zone[3] or 0) // 15) * (-1 if zone[1] == "-" else 1)


def _are_alike(texts: list[str]) -> bool:
    """Whether these are ISO dates that have one form; the quick way for most batches."""
    first, joined = texts[0], "".join(texts)
    if first[4:5] != "-" or joined.translate(_ZEROED) != first.translate(_ZEROED) * len(texts):
        return False
    zone = _OFFSET.search(first, 11)
    return not zone or all(text.endswith(zone[0]) for text in texts)


def _form_of(raw_ts: Any, seconds: float, kind: int, date_order: str | None) -> int:
    if kind != DATE:
        return _Form(kind, _AS_TEXT * isinstance(raw_ts, str)).packed()
    if isinstance(raw_ts, date):
        offset = raw_ts.utcoffset() if isinstance(raw_ts, datetime) else None
        quarters = round(offset.total_seconds() / _QUARTER_HOUR) if offset else 0
        has_clock = isinstance(raw_ts, datetime)
        return _Form(DATE, _AS_OBJECT, 0, has_clock, offset is not None, quarters).packed()
    text = str(raw_ts).strip()
    forms = _forms_like(text.translate(_ZEROED))
    if forms and _ZONES[forms[0].zone].startswith("{") and (zone := _OFFSET.search(text)):
        quarters = _quarters(zone)
        forms = [form._replace(offset=quarters) for form in forms if abs(quarters) < 96]
    if len({form.date for form in forms}) > 1:  # The day may come first or not, and lack its 0.
        with contextlib.suppress(OverflowError):
            forms = [form for form in forms if _written(_moment(seconds, form), form) == text]
        if len({_order_of(form) for form in forms}) > 1:
            order = date_order or ("dmy" if "." in text[:3] else None)
            forms = [form for form in forms if _order_of(form) == order]
    chosen = forms[0] if forms else _Form(DATE)
    return chosen._replace(type=_AS_NUMBER * (bool(forms) and not isinstance(raw_ts, str))).packed()


@functools.lru_cache(maxsize=_MOST_SHAPES)
def _forms_like(shape: str) -> list[_Form]:
    """Those that give text of this shape, in which each digit is a 0."""
    days = [i for i, day in enumerate(_DATES) if i and re.match(_pattern(day), shape)]
    return [
        _Form(DATE, _AS_IT_IS, day, clock, zone)
        for day, clock in itertools.product(days, range(len(_CLOCKS)))
        if re.match(_pattern(_DATES[day] + _CLOCKS[clock]), shape)
        for zone in range(len(_ZONES) if clock else 1)
        if re.fullmatch(_pattern(_DATES[day] + _CLOCKS[clock] + _ZONES[zone]), shape)
    ]


def _pattern(template: str) -> str:
    return _FIELD.sub(
        lambda field: _PATTERNS.get(field[1], rf"\d{{{field[2] or 2}}}"), re.escape(template)
    )


def _moment(seconds: float, form: _Form) -> datetime:
    zone = timezone(timedelta(seconds=form.offset * _QUARTER_HOUR))
    return (_EPOCH + timedelta(seconds=seconds)).astimezone(zone)


def _order_of(form: _Form) -> str:
    first = _DATES[form.date][1:2].lower()
    return {"d": "dmy", "m": "mdy"}.get(first, "ymd")


def _written(moment: datetime, form: _Form) -> str:
    week, half_day = moment.isocalendar(), moment.hour % 12 or 12
    hours, minutes = divmod(abs(form.offset) * 15, 60)
    padded = {
        **{"y": moment.year % 100, "m": moment.month, "d": moment.day, "V": week.week},
        **{"H": moment.hour, "I": half_day, "i": moment.minute, "s": moment.second},
        **{"hours": hours, "minutes": minutes},
    }
    return (_DATES[form.date] + _CLOCKS[form.clock] + _ZONES[form.zone]).format(
        **{name: f"{number:02}" for name, number in padded.items()},
        **{"Y": f"{moment.year:04}", "G": week.year, "q": (moment.month + 2) // 3},
        **{"M": moment.month, "D": moment.day, "h": moment.hour, "l": half_day},
        b=_MONTHS[moment.month - 1],
        f=f"{moment.microsecond:06}000",
        p="AM" if moment.hour < 12 else "PM",
        sign="-" if form.offset < 0 else "+",
    )
