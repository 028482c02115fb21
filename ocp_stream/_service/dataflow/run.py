"""Runs the dataflow, and turns a failure of Bytewax into one line."""

import functools
import os
from datetime import timedelta
from pathlib import Path

from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from ocp_stream._bytewax.panics import Panic, explain
from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import Cluster
from ocp_stream._service.dataflow.flow import build_flow
from ocp_stream._service.dataflow.steps import Processes
from ocp_stream._service.link import LOST, STRANGER
from ocp_stream._service.parts import Parts
from ocp_stream._service.process import quiet_runtime
from ocp_stream._state.folder import StateFolder

_MEANINGS = {
    Panic.DATABASE: "cannot write to the state folder: {}",
    Panic.LOST: LOST,
    Panic.STRANGER: STRANGER,
    Panic.NETWORK: "cannot join the cluster: {}",
}


class DataflowRun:
    def __init__(self, parts: Parts, cluster: Cluster, folder: StateFolder | None) -> None:
        self._parts, self._cluster, self._folder = parts, cluster, folder
        self._processes = Processes(cluster)
        self._flow = build_flow(parts, self._processes)

    def run(self, snapshot_seconds: float) -> None:
        """Until the inputs end or the run is stopped, and then store a last snapshot."""
        # Any value of this, even "false", makes Bytewax open a port to the world.
        os.environ.pop("BYTEWAX_DATAFLOW_API_ENABLED", None)
        parts, cluster = self._parts, self._cluster
        with quiet_runtime(functools.partial(_cause, self._processes)):
            cli_main(
                self._flow,
                process_id=cluster.process if cluster.addresses else None,
                addresses=cluster.addresses,
                epoch_interval=timedelta(seconds=snapshot_seconds),
                recovery_config=self._recovery(),
            )
        if parts.store:
            parts.store.stored()
        if parts.pulse:
            parts.pulse.stored()
        if parts.reader:
            parts.reader.commit()

    def _recovery(self) -> RecoveryConfig | None:
        if not self._folder:
            return None
        # A process that finds no database sends its snapshots, which are small, to process 0.
        name = self._parts.checkpoint.dataflow
        folder = self._folder.path / name if name else Path(__file__).parent
        return RecoveryConfig(folder, timedelta(0))


def _cause(processes: Processes, error: BaseException, chatter: str) -> StreamError | None:
    if processes.failure or not (panic := explain(error, chatter)):
        return processes.failure
    kind, details = panic
    return StreamError(_MEANINGS[kind].format(details))
