"""What the horizons of a series share: the averages of all their errors, without the wild ones.

Every error is learned at once, so a lasting change is followed without delay. One that dwarfs all
before it also opens a trial, during which a copy of the averages learns all but the errors like it.
If calm follows, and shows that those were wild, the copy takes the averages' place.
"""

import numpy as np

from ocp_stream._intrinsics import struct_at
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream._structs import extended
from ocp_stream.methods._interface import SHARED_PROGRESS
from ocp_stream.methods._pretrained import means
from ocp_stream.methods._pretrained.means import MEANS
from ocp_stream.methods._pretrained.summary import NOTED_AMONG
from ocp_stream.methods._units import without_rounding

SHARED = extended(
    SHARED_PROGRESS,
    ("doubted", "u1"),  # At how many times there were errors like the wild one.
    ("calm", "u1"),  # The times since the last of those.
    ("caution", "u2"),  # It rises with each pardon, and falls with time.
    *((name, "u4") for name in ("nearest", "furthest")),  # Of the horizons.
    ("wild", "f8"),  # The size of the error on trial; 0 while there is no trial.
    ("means", MEANS),
    ("others", MEANS),
)

_RECORD, _ALIKE = 4.0, 6.0  # Times the largest error so far, and a fraction of the wild one.
_WILD, _ABSURD = 25.0, 1e3  # Times the mean of the other errors.
_CALM, _MOST_ALIKE, _FEWEST_OTHERS, _LONGEST = 3, 3, 6, 250  # In times.
_CAUTION, _MOST_CAUTION = 128, 256  # Errors that are wild so often are part of the series.
_NEARLY_ALL = 0.999


def learn(state: Floats, forecast: Struct, issued: Floats, y: float, time: float) -> None:
    shared, horizon = struct_at(state, 0, SHARED), forecast.horizon
    noted, y = struct_at(issued, 0, NOTED_AMONG), without_rounding(forecast, y)
    if not shared.outcomes:
        shared.time, shared.nearest = -np.inf, horizon
    is_new_time = time > shared.time
    shared.time = max(shared.time, time)
    shared.outcomes += is_new_time
    shared.caution -= is_new_time and shared.caution > 0
    shared.nearest, shared.furthest = min(shared.nearest, horizon), max(shared.furthest, horizon)
    if not _doubt(shared, forecast, y, is_new_time) and shared.wild:
        means.learn(shared.others, forecast, noted, y, is_new_time, shared.furthest)
        shared.calm = min(shared.calm + is_new_time, _LONGEST + _CALM)
    means.learn(shared.means, forecast, noted, y, is_new_time, shared.furthest)
    if shared.wild and shared.others.times >= _FEWEST_OTHERS:
        _judge(shared)


@inlined
def _doubt(shared: Struct, forecast: Struct, y: float, is_new_time: bool) -> bool:
    """Whether an error is to be kept from the copy. It may open a trial."""
    known = means.scaled(shared.others if shared.wild else shared.means, means.new_scaled())
    size = abs(y - forecast.anchor)
    if not size and abs(y) > _ABSURD * known.forecast:  # A marker may stand for both values.
        size = abs(y)
    if size > _RECORD * max(known.peak, shared.wild):
        # An earlier error that looks wild too stays in doubt.
        if not shared.wild > _WILD * _usual(shared.others) > 0:
            means.copy(shared.means, shared.others)
            shared.doubted = 0
        shared.wild = size
    elif not (shared.wild and _ALIKE * size > shared.wild):
        return False
    shared.doubted, shared.calm = min(shared.doubted + is_new_time, _LONGEST), 0
    return True


@inlined
def _usual(others: Struct) -> float:
    """The mean size of errors, or for sparse demand, whose orders vary widely, far more.

    Where there has been no error, only the size of the values can show that one is wild.
    """
    known, density = means.scaled(others, means.new_scaled()), 1 - others.zero_share
    if others.zero_share > _NEARLY_ALL:
        return 0.0
    return (known.size or known.forecast * _ABSURD / _WILD) / (density * density)


@inlined
def _judge(shared: Struct) -> None:
    """End the trial once it is clear. Many errors, or many pardons, need more to be wild."""
    is_lone = shared.doubted <= _MOST_ALIKE and shared.caution <= _MOST_CAUTION
    usual = _usual(shared.others)
    if shared.wild <= usual * (_WILD if is_lone else _ABSURD):
        shared.wild = 0.0
    elif usual and shared.calm >= shared.doubted + _CALM - 1:
        means.copy(shared.others, shared.means)
        shared.wild, shared.caution = 0.0, min(shared.caution, _MOST_CAUTION) + _CAUTION
