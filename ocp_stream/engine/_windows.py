"""Whether a series forecasts several steps at once, or one at a time with outcomes that lag.

Both put forecasts several steps after the newest outcome, but only the first has errors that grow
with those steps. A *window* is the forecasts that name no horizon and share an origin. Each window
casts a vote, so that one outage or one revision does not change how a series learns.
"""

from ocp_stream._jit import Struct, inlined

_MOST_VOTES, _VOTES_OF_AN_OVERLAP = 32, 2
_MOST_COUNTED = 2**16 - 1
_LAG_DECAY = 1 - 1 / 64
#: Further steps from its newest outcome say nothing of a forecast that comes alone.
LONGEST_LAG = 32
#: Where implied horizons stop counting, unless their series has named a longer one.
FURTHEST = 1000


@inlined
def goes_one_at_a_time(late: Struct) -> bool:
    return late.lag_votes > 0


@inlined
def implies_horizons(late: Struct) -> bool:
    """Whether a series has had forecasts that name no horizon."""
    return late["lag"] > 0


@inlined
def is_usual_lag(late: Struct, horizon: int) -> bool:
    return horizon < 2 * late.lag


@inlined
def count_forecast(late: Struct, horizon: int, gap: float, is_repeat: bool) -> None:
    """Add a forecast to the open window. `gap` is how far its time is after the last one's."""
    if late.window_size == 0:
        late.window_start = min(horizon, _MOST_COUNTED)
        late.lag = max(horizon, 1, late.lag * _LAG_DECAY)
    elif gap == 0:
        return
    late.window_size = min(late.window_size + 1, _MOST_COUNTED)
    if gap <= 0 and not is_repeat:
        _vote(late, -_VOTES_OF_AN_OVERLAP)


@inlined
def close_window(late: Struct) -> None:
    """End the open window, since a newer outcome has moved the origin on."""
    size, start = late.window_size, late.window_start
    late.backfilled = 0
    if size == 0:
        return
    falls_behind = start > late.last_start or start == FURTHEST
    if size == 1 or (start > 1 and (size != late.last_size or falls_behind)):
        _vote(late, 1)
    elif size == late.last_size and start == late.last_start:
        _vote(late, -1 * size)  # The longer two equal windows are, the less can it be chance.
    late.last_size, late.last_start, late.window_size = size, start, 0


@inlined
def _vote(late: Struct, votes: int) -> None:
    late.lag_votes = min(max(late.lag_votes + votes, -_MOST_VOTES), _MOST_VOTES)
