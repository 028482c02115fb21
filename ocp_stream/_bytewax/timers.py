"""Timers that go by the monotonic clock.

Bytewax's go by the wall clock, which can be set back. But it asks a step for its timer anew after
each item, and a source that is listening sends its `Status` every second.
"""

import time
from datetime import UTC, datetime, timedelta


def on_the_wall(monotonic: float) -> datetime:
    """The time that the wall clock will show at a time of the monotonic one."""
    return datetime.now(UTC) + timedelta(seconds=monotonic - time.monotonic())
