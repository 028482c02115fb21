"""The start of a run. Process 0 checks and prepares everything, and sends the others its plan."""

import contextlib
import copy
import dataclasses
import logging
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from ocp_stream._columns.memory import Memory
from ocp_stream._errors import StreamError
from ocp_stream._kafka.beginning import begin_topic
from ocp_stream._kafka.claim import Claim
from ocp_stream._kafka.group import Mark
from ocp_stream._kafka.outbox import Outbox
from ocp_stream._kafka.publisher import Publisher
from ocp_stream._kafka.sample import look_at
from ocp_stream._kafka.takeover import Takeover
from ocp_stream._reading.cluster_reader import (
    CLUSTER_WAIT_SECONDS,
    ClusterReader,
    ColumnTurns,
    routing_for,
)
from ocp_stream._reading.reader import Inputs, Reader, no_positions
from ocp_stream._service.cluster import Cluster, Follower, Leader
from ocp_stream._service.course import Course
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.parts import Parts, Pulse, Store
from ocp_stream._service.process import quiet_runtime
from ocp_stream._service.rounds import Rounds
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.files import Disk, ReadOnlyFiles, StateFiles
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._settings import Identity, Settings
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")


class Plan(NamedTuple):
    #: What has to be the same in every process, by the name that an error gives it.
    flags: dict[str, Any]
    identity: Identity
    each_reads: bool
    checkpoint: Checkpoint
    #: A file that a process can see only if it has the state folder of process 0.
    witness: str | None = None
    #: The number of this run, if it publishes exactly once.
    run: int | None = None
    #: What its commits carry, if it reads topics and writes topics.
    mark: Mark | None = None
    #: The files that earlier checkpoints need.
    spared: Collection[str] = ()
    is_repeat: bool = False
    #: Whether process 0 will pass on questions.
    is_asked: bool = False


@dataclasses.dataclass
class Start:
    inputs: Inputs
    outputs: Outputs
    settings: Settings
    folder: StateFolder | None
    exactly_once: bool
    cluster: Cluster
    stack: contextlib.ExitStack
    #: Whether the run answers questions. Other processes learn that from process 0.
    is_asked: bool = False
    #: In process 0 of a run with state, once that is open.
    course: Course | None = None

    def open(self) -> Parts:
        """In process 0: refuse the run while nothing is written, or open its inputs and topics."""
        folder, cluster = self.folder, self.cluster
        stored = self._verified()
        if folder:
            self.course = course = Course(folder, stored, self.inputs, self.outputs, self.settings)
            stored, self.inputs, self._places = course.checkpoint, course.inputs, course.places
        else:
            self._places = {
                name: own.place_to_keep(None) for name, own in self.outputs.files.items()
            }
        self.stored = stored
        before = stored.snapshot.routing
        routing = routing_for(self.inputs, cluster.size, before, self.settings.shards)
        self._routing, each_reads = routing or before, bool(routing)
        written = {**stored.written, **self._places}
        checkpoint = stored._replace(positions=self._first_positions(), written=written)
        self._plan = plan = Plan(
            self._flags(each_reads),
            self.settings.identity,
            each_reads,
            checkpoint,
            is_asked=self.is_asked,
        )
        turns = ColumnTurns()
        if isinstance(cluster, Leader):
            cluster.offer = lambda: {"turns": turns, "disk": folder and Disk(folder.path)}
        source: Reader | Rounds
        if each_reads:
            reader: Reader = (own := self._own_reader(plan, turns, self._routing))
            source = Rounds(own, cluster.size)
        else:
            source = reader = self._whole_reader(plan)
        self.outputs.open_topics()
        store = Store(folder.files) if folder else None
        if folder and self.course and self.course.repeats_from:
            store = Store(ReadOnlyFiles(Disk(folder.path), folder.holder))
        return Parts(self.settings, checkpoint, self.outputs, reader, store, pulse=Pulse(source))

    def lead(self, parts: Parts, for_dataflow: bool) -> None:
        """In process 0: take up the state and the files, and bring in the other processes."""
        plan, folder, claim = self._plan, self.folder, self._claim
        if claim:
            claim.take()
        if (course := self.course) and course.repeats_from:
            course.begin_repeat()
            plan = plan._replace(witness=course.repeats_from, is_repeat=True)
        elif folder:
            plan = self._take_up(folder, parts, for_dataflow)
        else:
            plan = plan._replace(
                checkpoint=plan.checkpoint._replace(snapshot=Snapshot(self._routing))
            )
        if claim:
            plan = plan._replace(mark=claim.hand_over())
        parts.checkpoint = plan.checkpoint
        self._announce(parts.reader, plan)
        self.outputs.open_files(self._places)
        self.cluster.share(plan._replace(checkpoint=plan.checkpoint._replace(dataflow=None)))
        self.cluster.meet()
        if parts.store and plan.witness:
            parts.store.files.discard(plan.witness)

    def follow(self) -> Parts:
        """In any other process."""
        cluster = self.cluster
        assert isinstance(cluster, Follower)
        plan: Plan = cluster.share()
        self._require_agreement(plan)
        self.is_asked = plan.is_asked
        reader, routing = None, plan.checkpoint.snapshot.routing
        if plan.each_reads:
            reader = self._own_reader(plan, cluster.remote("turns"), routing)
        self._announce(reader, plan)
        self.outputs.open_topics()
        store = None
        if self.folder and plan.witness:
            kind = ReadOnlyFiles if plan.is_repeat else StateFiles
            store = Store(kind(self._disk(self.folder.path, plan.witness), self.folder.holder))
            store.files.spared = plan.spared
        if store and plan.run is not None:
            publisher = Publisher(self.outputs.transaction_target(), cluster.process, plan.run)
            self._publish_through(publisher, plan.checkpoint, store)
            publisher.connect()
        cluster.meet()
        return Parts(self.settings, plan.checkpoint, self.outputs, reader, store)

    def _first_positions(self) -> Positions | None:
        """The stored ones, and where each topic begins that they lack."""
        inputs, folder, outputs = self.inputs, self.folder, list(self.outputs.topics.values())
        self._claim: Claim | None = None
        if not (inputs.addresses and (folder or outputs)):
            return self.stored.positions
        positions = copy.deepcopy(self.stored.positions) or no_positions()
        if inputs.kafka.start and all(a.topic in positions["topics"] for a in inputs.addresses):
            _log.info("the state has offsets, so --start counts only if they are an old copy")
        if outputs:
            path = folder.path if folder else None
            self._claim = Claim(inputs.addresses, outputs, inputs.kafka, path)
            self.stack.callback(self._claim.close)
            self._claim.place(positions, self.exactly_once)
        for address in inputs.addresses:
            if address.topic not in positions["topics"]:
                begin_topic(positions, address, inputs.kafka, look_at(address, inputs.kafka))
        return positions

    def _take_up(self, folder: StateFolder, parts: Parts, for_dataflow: bool) -> Plan:
        """Publish what earlier runs have left, and store the checkpoint that this one begins with.

        That has where each topic begins, so a crash before the first snapshot neither moves that
        place nor looks like a loss of the state.
        """
        plan, checkpoint = self._plan, self._plan.checkpoint
        if self.exactly_once:
            assert parts.store
            topics = self.outputs.transaction_target(), list(self.outputs.topics.values())
            starts_anew = bool(self._claim and self._claim.starts_anew)
            takeover = Takeover(*topics, checkpoint.published, folder.files, starts_anew)
            publisher, published = takeover(self.cluster.size)
            plan = plan._replace(run=publisher.run)
            checkpoint = checkpoint._replace(published=published)
            self._publish_through(publisher, checkpoint, parts.store)
        paths = {name: self.outputs.targets[name] for name in self.outputs.files}
        assert self.course
        beginning = checkpoint, self._routing, self.course.history, for_dataflow
        # Bytewax panics aloud if it cannot make its database.
        with quiet_runtime(_own_error) if for_dataflow else contextlib.nullcontext():
            checkpoint = folder.begin(self.settings, paths, *beginning)
        if self.cluster.size > 1:
            plan = plan._replace(witness=folder.files.put("witness", encode_snapshot(None)))
        return plan._replace(checkpoint=checkpoint, spared=folder.files.spared)

    def _announce(self, reader: Reader | None, plan: Plan) -> None:
        if not (reader and plan.mark):
            return
        for topic in reader.topics:
            topic.announce(plan.mark, self.exactly_once)
            self._after_clean_stop(topic.conclude)

    def _after_clean_stop(self, action: Callable[[], None]) -> None:
        self.stack.push(lambda failure, *_: None if failure else action())

    def _verified(self) -> Checkpoint:
        if not (folder := self.folder):
            return Checkpoint(Snapshot(Routing(self.settings.shards)))
        self.stack.callback(folder.unlock)
        folder.require_lock()
        stored = folder.verify(self.settings)
        join = None if self.outputs.has_ids else folder.join(stored, self.settings)
        if join is not None and (waiting := len(join.forecasts) + len(join.outcomes)):
            raise StreamError(
                f"{folder.holder} has {waiting:,} records that wait to be joined by their id; "
                "pass --id-col as before"
            )
        if stored.published and stored.published.pending and not self.exactly_once:
            raise StreamError(
                f"{folder.holder} has output that may not have been published; pass --exactly-once "
                "as before, until a run has stopped cleanly"
            )
        return stored

    def _flags(self, each_reads: bool) -> dict[str, Any]:
        inputs, topics = self.inputs, self.outputs.topics
        flags = {
            "the outputs": {
                name: name in topics and topics[name].topic for name in self.outputs.targets
            },
            "--pages": bool(self.outputs.alertmanager),
            "--state": bool(self.folder),
            "--exactly-once": self.exactly_once and inputs.kafka.group,
            "--id-col": self.outputs.has_ids,
            "--forecast": self.settings.forecast,
            "--p-values": self.settings.p_values,
            "--feature-col": list(self.settings.known.features),
            "--group-col": list(self.settings.known.groups),
        }
        if each_reads:
            flags["the inputs"] = [address[1:] for address in inputs.addresses], inputs.paths
            flags |= {"the flags for columns": inputs.layout, "--sort": inputs.sort}
            flags |= {"--until-end": inputs.until_end, "--start": inputs.kafka.start}
            flags["--group"] = inputs.kafka.group
        return flags

    def _require_agreement(self, plan: Plan) -> None:
        own = self._flags(plan.each_reads)
        differences = [f"{name} must be the same" for name in own if own[name] != plan.flags[name]]
        try:
            self.settings = self.settings.continuing(plan.identity)
            differences += self.settings.differences(plan.identity)
        except ValueError as error:
            differences.append(str(error))
        if differences:
            raise StreamError(
                "the processes of this cluster were given different settings; compared with "
                f"process 0, {'; '.join(differences)}"
            )

    def _whole_reader(self, plan: Plan) -> Reader:
        # Alone, the worker has nothing to do but wait; in a cluster it has the others' results.
        reader = Reader(
            self.inputs,
            copy.deepcopy(plan.checkpoint.positions),
            wait_seconds=CLUSTER_WAIT_SECONDS if self.cluster.size > 1 else 0.25,
            outlives_dataflow=True,
            spec=self.settings.given,
            memory=lambda positions: Memory(positions, is_kept=bool(self.folder)),
        )
        self.stack.callback(reader.finish)
        return reader

    def _own_reader(self, plan: Plan, turns: ColumnTurns, routing: Routing) -> ClusterReader:
        stored = plan.checkpoint.positions, self.settings.given, bool(self.folder)
        reader = ClusterReader(self.inputs, *stored, turns, routing, self.cluster.process)
        self.stack.callback(reader.finish)
        self.stack.callback(reader.close)
        return reader

    def _disk(self, path: Path, witness: str) -> Disk:
        assert isinstance(self.cluster, Follower)
        if (path / witness).exists():
            return Disk(path)
        process = self.cluster.process
        _log.info("process %d does not share the state folder, so process 0 stores for it", process)
        return self.cluster.remote("disk")

    def _publish_through(self, publisher: Publisher, checkpoint: Checkpoint, store: Store) -> None:
        assert checkpoint.published
        self.stack.callback(publisher.close)
        store.publisher = publisher
        store.outbox = Outbox(store.files, checkpoint.published.histories[self.cluster.process])


def _own_error(error: BaseException, chatter: str) -> StreamError | None:
    return error if isinstance(error, StreamError) else None
