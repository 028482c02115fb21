"""Decimals, dates and times, which schemas spell as bytes and counts.

A value that does not fit its type stays as it is, so that only a record that uses it is rejected.
"""

import base64
import contextlib
import functools
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any

_EPOCH = datetime(1970, 1, 1)
_LONGEST_DECIMAL, _LARGEST_SCALE = 128, 400  # Bytes, and digits: both are beyond any float.


def decimal(unscaled: Any, scale: Any) -> Any:
    """Of a signed big-endian integer, as bytes or in base64. Without a fraction it is an int."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        raw = base64.b64decode(unscaled, validate=True) if type(unscaled) is str else unscaled
        digits = int(scale)
        if type(raw) is bytes and 0 < len(raw) <= _LONGEST_DECIMAL and abs(digits) < _LARGEST_SCALE:
            number = int.from_bytes(raw, signed=True)
            return number / 10**digits if digits > 0 else number * 10**-digits
    return unscaled


def scaled_decimal(record: Any) -> Any:
    """Of a record that has its own `scale`."""
    if type(record) is not dict or record.get("value") is None:
        return record
    return decimal(record["value"], record.get("scale"))


def day(days: Any) -> Any:
    with contextlib.suppress(ValueError, OverflowError):
        return (
            date.fromordinal(_EPOCH.toordinal() + days).isoformat() if type(days) is int else days
        )
    return days


def moment(ticks: Any, a_second: int) -> Any:
    return _moment(ticks, a_second) if type(ticks) is int else ticks


def local_moment(ticks: Any, a_second: int) -> Any:
    """What a clock showed, in a zone that is not known."""
    time = moment(ticks, a_second)
    return time.removesuffix("Z") if type(ticks) is int and type(time) is str else time


@functools.lru_cache(maxsize=1024)
def _moment(ticks: int, a_second: int) -> str | int:
    microseconds = ticks * 1_000_000 // a_second
    digits = "microseconds" if microseconds % 1000 else "milliseconds"
    try:
        time = _EPOCH + timedelta(microseconds=microseconds)
    except OverflowError:
        return ticks
    return time.isoformat(timespec=digits if time.microsecond else "seconds") + "Z"


def time_of_day(ticks: Any, a_second: int) -> Any:
    if type(ticks) is not int or not 0 <= ticks < 86_400 * a_second:
        return ticks
    return str(_moment(ticks, a_second)).partition("T")[2].removesuffix("Z")


def _counted(read: Callable[[Any, int], Any], a_second: int) -> Callable[[Any], Any]:
    return lambda ticks: read(ticks, a_second)


_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
_TICKS = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}
CONNECT_DECIMAL = f"{_CONNECT}Decimal"
#: By the name that Avro, Kafka Connect or Debezium gives the type. Decimals need their scale.
READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("date", f"{_CONNECT}Date", f"{_DEBEZIUM}time.Date"), day),
    f"{_CONNECT}Timestamp": _counted(moment, 10**3),
    f"{_CONNECT}Time": _counted(time_of_day, 10**3),
    f"{_DEBEZIUM}data.VariableScaleDecimal": scaled_decimal,
    **{
        name: _counted(read, _TICKS[unit])
        for unit, prefix in zip(_TICKS, ("", "Micro", "Nano"), strict=True)
        for name, read in (
            (f"timestamp-{unit}", moment),
            (f"local-timestamp-{unit}", local_moment),
            (f"{_DEBEZIUM}time.{prefix}Timestamp", moment),
            (f"time-{unit}", time_of_day),
            (f"{_DEBEZIUM}time.{prefix}Time", time_of_day),
        )
    },
}
