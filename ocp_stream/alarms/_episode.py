"""What every detector shares: an episode that is raised once and cleared once."""

import math

from ocp_stream._checks import check_positive
from ocp_stream._jit import Struct, inlined

#: The last is cleared to make way for a graver episode, and is then shown the outcome again.
UNCHANGED, RAISED, CLEARED, OVERTAKEN = range(4)
#: How much more severe than an open episode another must be, to be told too.
GRAVER = 3.0
FALSE_ALARM_EVERY = 1e6
# `since`, `events` and `total` describe the stretch since the evidence was last at rest.
EPISODE = [
    *(("open", "?"), ("since", "f8"), ("events", "u4"), ("total", "f4")),
    ("cause", "u1"),
    ("muted", "?"),  # Not published if open. If not, its evidence is of a fault that was told.
    ("severity", "u1"),  # In tenths.
]


@inlined
def extend(episode: Struct, at_rest: bool, time: float, value: float) -> None:
    if at_rest and not episode.open:
        episode.since, episode.events, episode.total = time, 0, 0
    episode.events += 1
    episode.total += value


@inlined
def switch(episode: Struct, raises: bool, clears: bool) -> int:
    if clears if episode.open else raises:
        episode.open = not episode.open
        return RAISED if episode.open else CLEARED
    return UNCHANGED


def check_sensitivity(false_alarm_every: float) -> float:
    if not 100 <= check_positive("false_alarm_every", false_alarm_every) <= 1e20:
        raise ValueError(f"false_alarm_every must be from 100 to 1e20, not {false_alarm_every!r}")
    return float(false_alarm_every)


def strictness(false_alarm_every: float) -> float:
    """The factor on limits that were fitted for the default."""
    return math.log(false_alarm_every) / math.log(FALSE_ALARM_EVERY)
