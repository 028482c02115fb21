"""What one process of a run has opened, for the loop or the dataflow to drive."""

import dataclasses
import time

from ocp_stream._kafka.outbox import Outbox
from ocp_stream._kafka.publisher import Publisher
from ocp_stream._reading.reader import Reader
from ocp_stream._service.alertmanager import Alerts
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.rounds import Rounds
from ocp_stream._service.summary import Summary
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.files import ReadOnlyFiles, StateFiles
from ocp_stream._state.rejected import RejectedRecords
from ocp_stream._state.requests import Requests
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._shard import Forget, Shard


@dataclasses.dataclass
class Store:
    files: StateFiles
    #: These two are there if outputs are published exactly once.
    outbox: Outbox | None = None
    publisher: Publisher | None = None

    def stored(self) -> None:
        """Do what had to wait until a snapshot was stored."""
        self.files.tidy()
        if self.outbox and self.publisher:
            self.publisher.check()
            self.outbox.publish(self.publisher.publish)


@dataclasses.dataclass
class Pulse:
    """The source of a run, and when the run last polled it and stored a snapshot."""

    source: Reader | Rounds
    polled_at: float | None = None
    stored_at: float = dataclasses.field(default_factory=time.monotonic)
    #: Only a service with state takes any. A job has to give the same output if it is repeated.
    requests: Requests | None = None

    def asked(self) -> list[Forget]:
        return self.requests.take() if self.requests else []

    def stored(self) -> None:
        """A snapshot has been stored, with all that was polled so far."""
        self.stored_at = time.monotonic()
        if self.requests:
            self.requests.confirm()


@dataclasses.dataclass
class Parts:
    """Only process 0 has the pulse, and what follows it."""

    settings: Settings
    #: What the run begins with.
    checkpoint: Checkpoint
    outputs: Outputs
    reader: Reader | None
    store: Store | None
    #: Those of this process, once the driver has started them.
    shards: dict[int, Shard] = dataclasses.field(default_factory=dict)
    pulse: Pulse | None = None
    summary: Summary | None = None
    rejected: RejectedRecords | None = None
    alerts: Alerts | None = None

    @property
    def is_repeat(self) -> bool:
        """Whether the run only gives an earlier one's output again, and so stores nothing."""
        return bool(self.store and isinstance(self.store.files, ReadOnlyFiles))

    @property
    def keeps_rejected(self) -> bool:
        """Whether error records go to the state folder."""
        return bool(self.store) and not (self.is_repeat or "errors" in self.outputs.targets)
