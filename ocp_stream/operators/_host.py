"""What the command gives the steps, and a user's own dataflow does not."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._segment_files import Files
from ocp_stream.engine._shard import Shard

Guard = Callable[[], contextlib.AbstractContextManager[Any]]


class Host(NamedTuple):
    #: What the steps begin with. Bytewax's database is new, and gives them nothing.
    stored: Snapshot
    processes: int
    #: The shards that get their records from this process's source.
    fed: range
    #: Where segments are stored; None if nothing is.
    files: Files | None
    #: Whatever a shard raises passes through this.
    guard: Guard
    #: Gets each shard of this process as it starts.
    shards: dict[int, Shard]
