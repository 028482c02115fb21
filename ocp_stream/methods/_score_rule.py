"""What the kernels of a score method look like, and the ways in which they get called.

A score method sees only `abs(y - y_pred)`, and answers with a radius:

    radius(params, state, memory, issued) -> float     must not change the state
    update(params, state, memory, issued, score, lag)  judges the score against `issued.radius`

`params`, `state` and `issued` are structs. `memory` is the part of a series' state whose length is
an argument of the method, such as a window of scores. `issued` holds what was known when a radius
went out, so that its score can come late; `lag` counts the scores learned in between.
"""

import functools
from collections.abc import Callable

import numba
import numpy as np

from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import F, Floats, Struct, address_of, compiled, inlined
from ocp_stream._structs import extended, float_count, float_struct

Radius = Callable[[Struct, Struct, Floats, Struct], float]
Update = Callable[[Struct, Struct, Floats, Struct, float, float], None]


def _beginning_with(*first: str) -> Callable[..., np.dtype]:
    def make(*names: str, **structs: np.dtype | int) -> np.dtype:
        more = [
            (n, "f8", (kind,)) if isinstance(kind, int) else (n, kind)
            for n, kind in structs.items()
        ]
        return extended(float_struct(*first, *names), *more)

    return make


#: Each makes a struct from the fields that every method has, more numbers, and then arrays.
params_struct = _beginning_with("alpha")
state_struct = _beginning_with("learned")  # In `update`, this counts the score at hand too.
issued_struct = _beginning_with("radius", "step")
PARAMS, STATE, ISSUED = params_struct(), state_struct(), issued_struct()


class ScoreRule:
    """The compiled entry points of one method.

    One object keeps a single array, `params | issued | state | memory`, where `issued` is for the
    next forecast. Its entry points are compiled together with the method, which is quickest.
    `Bands` and the engine use `addresses` instead, and so are compiled once for all methods.
    """

    def __init__(
        self,
        radius: Radius,
        update: Update,
        params: np.dtype = PARAMS,
        state: np.dtype = STATE,
        issued: np.dtype = ISSUED,
        inherited: tuple[str, ...] = (),
    ) -> None:
        #: The fields of the state that hold at any level, so that a new level can start from them.
        self.inherited = inherited
        self.params, self.state, self.issued = params, state, issued
        self._radius, self._update = radius, update
        issued_at, state_at, memory_at = np.cumsum(
            [float_count(dtype) for dtype in (params, issued, state)]
        ).tolist()

        @inlined
        def issue(floats: Floats, step: float) -> float:
            upcoming = struct_at(floats, issued_at, issued)
            memory = array_at(floats, memory_at, len(floats) - memory_at, np.float64)
            upcoming.step = step
            upcoming.radius = radius(
                struct_at(floats, 0, params),
                struct_at(floats, state_at, state),
                memory,
                upcoming,
            )
            return upcoming.radius

        @inlined
        def learn(floats: Floats, judged: Struct, score: float, lag: float) -> None:
            current = struct_at(floats, state_at, state)
            memory = array_at(floats, memory_at, len(floats) - memory_at, np.float64)
            current.learned += 1
            update(struct_at(floats, 0, params), current, memory, judged, score, lag)

        @inlined
        def advance(floats: Floats, score: float) -> float:
            upcoming = struct_at(floats, issued_at, issued)
            learn(floats, upcoming, score, 0.0)
            return issue(floats, upcoming.step + 1)

        def move_to(floats: Floats, step: float) -> float:
            return issue(floats, step)

        def learn_late(floats: Floats, pending: Floats, score: float, lag: float) -> None:
            learn(floats, struct_at(pending, 0, issued), score, lag)

        def update_one(floats: Floats, score: float) -> float:
            return advance(floats, score)

        def update_many(floats: Floats, scores: Floats, radii: Floats) -> float:
            current = struct_at(floats, issued_at, issued).radius
            for i in range(len(scores)):
                radii[i] = current
                current = advance(floats, scores[i])
            return current

        self.move_to = self._compiled(move_to)
        self.learn_late = self._compiled(learn_late)
        self.update_one = self._compiled(update_one)
        self.update_many = self._compiled(update_many)

    @functools.cached_property
    def update_one_unchecked(self) -> Callable[[Floats, float], float]:
        """`update_one` without Numba's dispatch on types, which costs more than most rules."""
        return self.update_one.compile((numba.float64[::1], numba.float64))  # type: ignore[attr-defined]

    def addresses(self) -> tuple[int, int]:
        """Of `radius` and `update`, which are compiled if need be."""
        shared = (self.params, self.state, numba.float64[::1], self.issued)
        return (
            address_of(self._radius, numba.float64, *shared),
            address_of(self._update, numba.void, *shared, numba.float64, numba.float64),
        )

    def _compiled(self, function: F) -> F:
        # Numba names symbols after the function; methods must not share them.
        module = self._radius.__module__
        function.__qualname__ = f"{module.rpartition('.')[2]}_{function.__name__}"
        return compiled(function)
