"""The compacted topic in which a service notes how far each of its processes has published."""

import contextlib
import hashlib
import logging
import time
import uuid
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._kafka.client import ClientError, Consumer, Outgoing, Refused, Transactions
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream.engine._encoding import FORMAT, check_version

_log = logging.getLogger("ocp_stream")
# Only a segment that has been closed is compacted, and each start reads the whole topic.
_SETTINGS = {"cleanup.policy": "compact", "segment.ms": "600000"}
_IN_SYNC = "min.insync.replicas"
_MOST_READ = 10_000


class Marker(NamedTuple):
    """The last chunk of output that a process has published. No two chunks have the same name."""

    number: int = 0
    chunk: str = ""


class Entry(msgspec.Struct):
    format: int
    #: The number of the run that may publish as this process.
    run: int
    number: int
    chunk: str

    @property
    def marker(self) -> Marker:
        return Marker(self.number, self.chunk)


def markers_address(output: Address, inputs: Sequence[Address], group: str) -> Address:
    """The same for each copy of a service, whichever state folder and brokers' names it has."""
    shares = sorted(f"{a.topic} {a.partitions.start} {a.partitions.stop}" for a in inputs)
    digest = hashlib.sha256("\n".join([group, output.topic, *shares]).encode()).hexdigest()
    return Address(output.brokers, f"ocp-stream-{output.topic[:200]}-{digest[:8]}")


def marker_message(address: Address, process: int, run: int, marker: Marker) -> Outgoing:
    value = msgspec.json.encode(Entry(FORMAT, run, *marker))
    return Outgoing(address.topic, [str(process)], [value])


def set_up(address: Address, options: KafkaOptions, outputs: Sequence[Address]) -> None:
    """Make the topic if need be, and refuse one that would let its markers expire."""
    client = options._module
    policy = client.topic_setting(address, options, "cleanup.policy")
    replicas, safest = max((client.replicas(output, options), output.topic) for output in outputs)
    if policy is None:
        settings = dict(_SETTINGS)
        in_sync = client.topic_setting(address._replace(topic=safest), options, _IN_SYNC)
        if in_sync and replicas > 1:
            settings[_IN_SYNC] = in_sync
        try:
            client.create_topic(address, options, settings, replicas if replicas > 1 else -1)
            _wait_until_known(address, options)
            return
        except ClientError as error:
            if not _exists(address, options):
                kind = Refused if isinstance(error, Refused) else ClientError
                raise kind(
                    f"cannot create it: {error}. It can also be made by hand, with one partition "
                    "and cleanup.policy=compact"
                ) from None
        _log.warning("cannot see the settings of %s; it needs cleanup.policy=compact", address)
    elif policy != "compact":
        raise Refused(f"its cleanup.policy is {policy}, so they would expire; set that to compact")
    if (own := client.replicas(address, options)) < replicas:
        _log.warning(
            "%s has fewer replicas (%d) than %s (%d), so the loss of a broker can stop this "
            "service. Delete it after a clean stop, and the next run makes it anew",
            *(address, own, safest, replicas),
        )


def _wait_until_known(address: Address, options: KafkaOptions) -> None:
    """Brokers hear of a new topic only after its maker does, which is no fault to warn of."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while not _exists(address, options) and time.monotonic() < deadline:
        time.sleep(0.1)


def _exists(address: Address, options: KafkaOptions) -> bool:
    with contextlib.suppress(ClientError):
        return bool(_extent(address, options))
    return False


def _extent(address: Address, options: KafkaOptions) -> dict[int, tuple[int, int]]:
    with contextlib.closing(options._module.Inspector(address, options)) as inspector:
        return inspector.extent()


class Markers:
    """Follows the topic. On opening, it has all that is before the oldest open transaction."""

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._address = address
        self.entries: dict[int, Entry] = {}
        extent = _extent(address, options)
        if len(extent) > 1:
            raise Refused(f"it has {len(extent)} partitions, and needs exactly one")
        self._next, end = extent[0]
        self._probes: dict[bytes, bytes | None] = {}
        self._consumer: Consumer = options._module.Consumer(address, options)
        self._consumer.add({0: self._next})
        while self._next < end:
            self._wait()

    def catch_up(self, process: int, transactions: Transactions) -> None:
        """Read all that has been committed so far, up to a record that is written for this."""
        key, value = b"probe %d" % process, uuid.uuid4().hex.encode()
        transactions.commit([Outgoing(self._address.topic, [key], [value])])
        while self._probes.get(key) != value:
            self._wait()

    def poll(self, timeout: float = 0) -> None:
        messages = self._consumer.poll(timeout, _MOST_READ)
        for key, value in zip(messages.keys, messages.values, strict=True):
            if key and key.isdigit() and value:
                self.entries[int(key)] = self._decoded(value)
            elif key:
                self._probes[key] = value
        after = [offset + 1 for offset in messages.offsets[-1:]]
        self._next = max([self._next, *after, *messages.reached.values()])

    def close(self) -> None:
        self._consumer.close()

    def _wait(self) -> None:
        before, deadline = self._next, time.monotonic() + CONNECT_SECONDS
        while self._next == before:
            if time.monotonic() > deadline:
                raise ClientError("no answer from the broker, or another transaction is still open")
            self.poll(0.05)

    def _decoded(self, value: bytes) -> Entry:
        try:
            check_version(msgspec.json.decode(value)["format"], str(self._address))
            return msgspec.json.decode(value, type=Entry)
        except (msgspec.MsgspecError, KeyError, TypeError):
            raise StreamError(f"{self._address} has a record that is not a marker") from None
