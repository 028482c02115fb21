"""Makes snapshots wait for a sink that has no state.

Bytewax stores an epoch once every stateful step has finished it, whether or not a `DynamicSink`
has. A `FixedPartitionedSink` is waited for, but it never sees the keys of its items.
"""

import sys
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.outputs import DynamicSink


class AwaitedSink(DynamicSink[Any]):
    """No snapshot is stored before `write_batch` has returned for all the items that it covers."""

    def _to_ref(self, port_id: str) -> "AwaitedSink":
        # Bytewax 0.21 calls this on the arguments of a step that it is adding. A sink has no other
        # way to learn which stream it is given.
        call = sys._getframe(1).f_locals
        if call["builder"] is op.output.__wrapped__:  # type: ignore[attr-defined]
            up = call["bound"].arguments["up"]._with_scope(call["outer_scope"])
            _stateful_twin(f"{call['step_id']}_awaited", up)
        return self


@operator
def _stateful_twin(step_id: str, up: Stream[Any]) -> None:
    """A worker hands a batch to both readers of a stream in one turn, so they finish together."""
    nothing: Stream[Any] = op.flat_map_batch("drop", up, lambda _: ())
    op.stateful_batch("wait", nothing, _never_built)


def _never_built(_: None) -> Any:
    raise AssertionError("this step gets no items")
