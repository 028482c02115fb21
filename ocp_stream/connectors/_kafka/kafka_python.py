"""The kafka-python client."""

import contextlib
import itertools
import logging
import operator
import ssl
import time
from collections.abc import Iterator, Sequence, Set
from typing import Any

import kafka
from kafka import errors
from kafka.structs import OffsetAndMetadata, TopicPartition

from ocp_stream.connectors._kafka.client import ClientError, Messages, OffsetGone, UnknownTopic
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_CONNECT_MS = int(CONNECT_SECONDS * 1000)
_RENAMED = {
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "ssl.ca.location": "ssl_cafile",
    "ssl.certificate.location": "ssl_certfile",
    "ssl.key.location": "ssl_keyfile",
    "ssl.key.password": "ssl_password",
    "ssl.crl.location": "ssl_crlfile",
    "compression.codec": "compression_type",
    "message.max.bytes": "max_request_size",
}
_KNOWN = {**kafka.KafkaConsumer.DEFAULT_CONFIG, **kafka.KafkaProducer.DEFAULT_CONFIG}


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except errors.OffsetOutOfRangeError as error:
        raise OffsetGone(error) from None
    except (errors.KafkaError, ssl.SSLError, OSError, ValueError, AssertionError) as error:
        raise ClientError(error) from None


@contextlib.contextmanager
def _naming_the_cause() -> Iterator[None]:
    """A failure to connect is raised as a bare timeout. Its cause is only logged."""
    logger, causes = logging.getLogger("kafka.net.manager"), []

    def note(record: logging.LogRecord) -> bool:
        if record.getMessage().startswith(("Connection failed", "Bootstrap connection")):
            causes.append(record.getMessage())
        return True

    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.ERROR))
    logger.addFilter(note)
    try:
        yield
    except errors.KafkaTimeoutError as error:
        cause = causes[0] if causes else str(error)
        if "disconnected" in cause:
            cause += "; a broker hangs up when authentication or the security protocol is wrong"
        raise ClientError(cause) from None
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)


def _connect(kind: Any, address: Address, options: KafkaOptions, **own: Any) -> Any:
    config = {
        "client_id": "ocp-stream",
        "metrics_enabled": False,
        "bootstrap_timeout_ms": _CONNECT_MS,
        "reconnect_backoff_max_ms": 1000,
        **own.pop("defaults", {}),
    }
    with _reporting(), _naming_the_cause():
        for name, value in options._properties.items():
            setting, parsed = _translated(name, value)
            if setting in kind.DEFAULT_CONFIG:
                config[setting] = parsed
        return kind(**config | own, bootstrap_servers=address.brokers.split(","))


def _translated(name: str, value: str) -> tuple[str, Any]:
    setting = _RENAMED.get(name, name.replace(".", "_"))
    if name == "ssl.endpoint.identification.algorithm":
        return "ssl_check_hostname", value != "none"
    if setting not in _KNOWN:
        raise ClientError(f"kafka-python has no setting {name}; drop it, or use the other client")
    if setting == "api_version":
        return setting, tuple(map(int, value.split(".")))
    if setting in ("security_protocol", "sasl_mechanism"):
        return setting, value.upper()
    if isinstance(_KNOWN[setting], bool):
        return setting, value.lower() == "true"
    if isinstance(_KNOWN[setting], int | float) and value.isdigit():
        return setting, int(value)
    return setting, None if (setting, value) == ("compression_type", "none") else value


class _Reader:
    def __init__(self, address: Address, options: KafkaOptions, group: str | None) -> None:
        self._topic = address.topic
        self._client = _connect(
            kafka.KafkaConsumer,
            address,
            options,
            defaults={"fetch_max_wait_ms": 500, "fetch_max_bytes": 8 << 20},
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            allow_auto_create_topics=False,
            isolation_level="read_committed",
        )

    def _of(self, partitions: Any) -> list[TopicPartition]:
        return [TopicPartition(self._topic, number) for number in partitions]

    def close(self) -> None:
        self._client.close(autocommit=False, timeout_ms=1000)


class Inspector(_Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, options.group)

    def extent(self) -> dict[int, tuple[int, int]]:
        with _reporting():
            # Unlike partitions_for_topic(), topics() always asks the broker.
            if self._topic not in self._client.topics():
                raise UnknownTopic
            partitions = self._of(sorted(self._client.partitions_for_topic(self._topic)))
            first = self._client.beginning_offsets(partitions, timeout_ms=_CONNECT_MS)
            end = self._client.end_offsets(partitions, timeout_ms=_CONNECT_MS)
        return {p.partition: (first[p], end[p]) for p in partitions}

    def commit(self, offsets: dict[int, int]) -> None:
        marks = [OffsetAndMetadata(offset, "", -1) for offset in offsets.values()]
        with _reporting():
            self._client.commit(dict(zip(self._of(offsets), marks, strict=True)), _CONNECT_MS)


class Consumer(_Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, None)

    def add(self, offsets: dict[int, int]) -> None:
        with _reporting():
            self._client.assign([*self._client.assignment(), *self._of(offsets)])
            for partition in self._of(offsets):
                self._client.seek(partition, offsets[partition.partition])

    def poll(self, timeout: float, most: int) -> Messages:
        with _reporting():
            polled = self._client.poll(timeout_ms=timeout * 1000, max_records=most)
            idle = [] if polled or not timeout else self._client.assignment()
            positions = {p.partition: self._client.position(p, timeout_ms=0) for p in idle}
        records = list(itertools.chain.from_iterable(polled.values()))
        keys, values, partitions, offsets = (
            list(map(operator.attrgetter(name), records))
            for name in ("key", "value", "partition", "offset")
        )
        reached = {number: offset for number, offset in positions.items() if offset is not None}
        return Messages(keys, values, partitions, offsets, reached)

    def pause(self, partitions: Set[int], paused: bool) -> None:
        (self._client.pause if paused else self._client.resume)(*self._of(partitions))


class Producer:
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._topic, self._timeout = address.topic, options.timeout
        self._futures: list[Any] = []
        timeout_ms = int(options.timeout * 1000)
        self._client = _connect(
            kafka.KafkaProducer,
            address,
            options,
            # Each batch ends with a flush, which does not linger.
            defaults={"batch_size": 1 << 18},
            linger_ms=min(50, timeout_ms // 4),
            acks="all",
            delivery_timeout_ms=timeout_ms,
            request_timeout_ms=min(30_000, timeout_ms // 2),
            max_block_ms=_CONNECT_MS,
        )
        try:
            with _reporting(), contextlib.suppress(errors.KafkaTimeoutError):
                self._client.partitions_for(self._topic)
                return
            raise UnknownTopic
        except ClientError:
            self.close()
            raise

    def send(self, keys: Sequence[str], values: Sequence[bytes]) -> None:
        topics = itertools.repeat(self._topic)
        with _reporting():
            self._futures += map(self._client.send, topics, values, map(str.encode, keys))

    def flush(self) -> None:
        futures, self._futures = self._futures, []
        with _reporting():
            deadline = time.monotonic() + self._timeout + CONNECT_SECONDS
            # A batch that the broker finds too large is split, and flush() then gives up early.
            while futures and time.monotonic() < deadline:
                with contextlib.suppress(errors.UnknownError):
                    self._client.flush(deadline - time.monotonic())
                futures = [future for future in futures if not future.succeeded()]
                if failures := [future.exception for future in futures if future.failed()]:
                    raise ClientError(failures[0])
        if futures:
            raise ClientError("no answer from the broker")

    def close(self) -> None:
        with contextlib.suppress(errors.KafkaError):
            self._client.close(timeout=0)
