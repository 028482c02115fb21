"""What a detector gives the engine, so that it watches the outcomes of every series."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from ocp_stream._jit import Array, Struct, address_of

#: An outcome, and the interval of the first level that it was judged against.
OUTCOME = np.dtype(
    [
        *((name, "f8") for name in ("y", "y_pred", "lower", "upper", "time")),
        ("lag", "f8"),  # The outcomes that were learned while this one was awaited.
        ("missed", "?"),
        ("warm", "?"),
    ],
    align=True,
)


class Episode(NamedTuple):
    """A detector's state at the outcome that raised or cleared its alarm."""

    raised: bool
    events: int
    mean: float  # Of the values that were passed to `extend`.


class Description(NamedTuple):
    """The fields of an alarm record that differ between kinds."""

    observed: float
    expected: float
    message: str


class Alarm(NamedTuple):
    kind: str
    #: The struct of one series at one horizon. It begins with `EPISODE`, and starts at 0.
    state: np.dtype
    #: From alpha and `false_alarm_every`, one struct of params for all series.
    configure: Callable[[float, float], Array]
    #: A kernel of the state, the params and an `OUTCOME`, which returns what `switch` did.
    observe: Callable[[Struct, Struct, Struct], int]
    #: From an episode and alpha.
    describe: Callable[[Episode, float], Description]

    def address(self, params: np.dtype) -> int:
        """Of `observe`, which is compiled if need be."""
        return address_of(self.observe, numba.int64, self.state, params, OUTCOME)
