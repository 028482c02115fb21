"""What a method's kernels look like, and every way in which they get called.

A method is two functions over float64 arrays:

    radius(params, row, ticket) -> float     reads the row; may note more on the ticket
    update(params, row, ticket, score, lag)  judges the score against the ticket

`row` is the state of one series. A `ticket` holds what was known when a radius was issued, so
that its score can come late; `lag` is the number of scores that were learned in between.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ocp_stream._jit import F, Floats, callback, compiled, inlined

# Every method's params, row and ticket begin with these.
ALPHA = 0
LEARNED = 0
RADIUS, STEP, LEARNED_AT_ISSUE, OWN_NOTES = range(4)

_POINTER = types.CPointer(types.float64)
_CALLBACK = types.void(_POINTER, _POINTER, types.intp, _POINTER, types.float64)


class Rule:
    """The compiled entry points of one method.

    One object keeps a single array, `params | ticket | row`, whose ticket is that of the next
    forecast. The engine calls `addresses` instead, so that it is compiled once for all methods.
    """

    def __init__(
        self,
        radius: Callable[[Floats, Floats, Floats], float],
        update: Callable[[Floats, Floats, Floats, float, float], None],
        params: int,
        ticket: int = OWN_NOTES,
    ) -> None:
        self.ticket_size = ticket
        self._name = radius.__module__.rpartition(".")[2]
        ticket_at, row_at = params, params + ticket

        @inlined
        def issue(params: Floats, row: Floats, ticket: Floats, step: float) -> None:
            ticket[STEP] = step
            ticket[LEARNED_AT_ISSUE] = row[LEARNED]
            ticket[RADIUS] = radius(params, row, ticket)

        @inlined
        def learn(params: Floats, row: Floats, ticket: Floats, score: float) -> None:
            lag = row[LEARNED] - ticket[LEARNED_AT_ISSUE]
            row[LEARNED] += 1
            update(params, row, ticket, score, lag)

        def move_to(state: Floats, step: float) -> float:
            issue(state, state[row_at:], state[ticket_at:], step)
            return state[ticket_at + RADIUS]

        def learn_late(state: Floats, ticket: Floats, score: float) -> None:
            learn(state, state[row_at:], ticket, score)

        @inlined
        def advance(state: Floats, score: float) -> float:
            row, ticket = state[row_at:], state[ticket_at:]
            learn(state, row, ticket, score)
            issue(state, row, ticket, ticket[STEP] + 1)
            return ticket[RADIUS]

        def update_one(state: Floats, score: float) -> float:
            return advance(state, score)

        def update_many(state: Floats, scores: Floats, radii: Floats) -> float:
            current = state[ticket_at + RADIUS]
            for i in range(len(scores)):
                radii[i] = current
                current = advance(state, scores[i])
            return current

        self._kernels = issue, learn
        self._params_size = params
        self.move_to = compiled(self._named(move_to))
        self.learn_late = compiled(self._named(learn_late))
        self.update_one = compiled(self._named(update_one))
        self.update_many = compiled(self._named(update_many))

    @functools.cached_property
    def update_one_unchecked(self) -> Callable[[Floats, float], float]:
        """`update_one` without Numba's dispatch on types, which costs more than most rules."""
        return self.update_one.compile((types.float64[::1], types.float64))  # type: ignore[attr-defined]

    @functools.cached_property
    def addresses(self) -> tuple[int, int]:
        """Where `call` finds the kernels that issue a ticket and that learn a score."""
        self._callbacks = [self._callback(function) for function in self._kernels]
        return self._callbacks[0].address, self._callbacks[1].address

    def _callback(self, function: Callable[[Floats, Floats, Floats, float], None]) -> Any:
        params_size, ticket_size = self._params_size, self.ticket_size

        def entry(params: Any, row: Any, row_size: int, ticket: Any, value: float) -> None:
            function(
                numba.carray(params, params_size),
                numba.carray(row, row_size),
                numba.carray(ticket, ticket_size),
                value,
            )

        entry.__name__ = function.__name__
        return callback(_CALLBACK, self._named(entry))

    def _named(self, function: F) -> F:
        # Numba names cache files and symbols after the function; methods must not share them.
        function.__qualname__ = f"{self._name}_{function.__name__}"
        return function


@intrinsic
def _call_address(_: Any, address: Any, *arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in _CALLBACK.args]
        pointer = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), kinds).as_pointer())
        given = [builder.extract_value(values[1], i) for i in range(len(kinds))]
        for i, kind in enumerate(arguments):
            if isinstance(kind, types.Array):
                given[i] = context.make_array(kind)(context, builder, given[i]).data
        builder.call(pointer, given)
        return context.get_dummy_value()

    return types.void(address, types.StarArgTuple.from_types(arguments)), generate


@inlined
def call(address: int, params: Floats, row: Floats, ticket: Floats, value: float) -> None:
    """Call one of a rule's `addresses`; `value` is the step or the score."""
    _call_address(address, params, row, len(row), ticket, float(value))
