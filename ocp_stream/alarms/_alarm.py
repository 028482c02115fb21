"""What a detector gives the engine, so that it watches the outcomes of every series."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from ocp_stream._jit import Array, Struct, address_of

#: What an alarm may write when it is raised or cleared, for the `Episode` that describes that.
FIGURES = ("value", "usual")
#: How an outcome compares with its series' usual ones, for the fleet alarm. One alarm writes it.
SIGNS = ("size", "lean", "score", "in_trouble")
#: An outcome, and the interval of the first level that it was judged against.
OUTCOME = np.dtype(
    [
        *((name, "f8") for name in ("y", "y_pred", "lower", "upper", "time")),
        ("lag", "f8"),  # The outcomes that were learned while this one was awaited.
        ("slack", "f8"),  # In usual errors: what it may owe to an origin that it shares.
        *((name, "f8") for name in (*FIGURES, *SIGNS)),
        ("shared", "u2"),  # The outcomes that the series' horizons had shared by its origin.
        ("missed", "?"),
        ("warm", "?"),
    ],
    align=True,
)


class Episode(NamedTuple):
    """A detector's state at the outcome that raised or cleared its alarm."""

    kind: str
    raised: bool
    events: int
    mean: float  # Of the values that were passed to `extend`.
    severity: float  # That of its state, if it sets one.
    value: float
    usual: float


class Description(NamedTuple):
    """The fields of an alarm record that differ between kinds."""

    observed: float
    expected: float
    message: str
    severity: float


class Alarm(NamedTuple):
    #: In stored state, and in alarm records unless it has `causes`.
    name: str
    #: The struct of one series at one horizon. It begins with `EPISODE`, and starts at 0.
    state: np.dtype
    #: From alpha and `false_alarm_every`, one struct of params for all series.
    configure: Callable[[float, float], Array]
    #: A kernel of the state, the params and an `OUTCOME`, which returns what `switch` did.
    observe: Callable[[Struct, Struct, Struct], int]
    #: From an episode and alpha.
    describe: Callable[[Episode, float], Description]
    #: The kinds that an episode's `cause` chooses from.
    causes: tuple[str, ...] = ()
    #: Whether it also watches all horizons as one, and stays quiet while it is open at another.
    once_a_series: bool = False

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.causes or (self.name,)

    def address(self, params: np.dtype) -> int:
        """Of `observe`, which is compiled if need be."""
        return address_of(self.observe, numba.int64, self.state, params, OUTCOME)
