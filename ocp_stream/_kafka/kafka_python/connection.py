"""What all of kafka-python's clients have in common."""

import contextlib
import logging
import ssl
import threading
from collections.abc import Iterator
from typing import Any

import kafka
from kafka import errors
from kafka.structs import TopicPartition

from ocp_stream._kafka.client import ClientError, OffsetGone, Refused
from ocp_stream._kafka.kafka_python.settings import settings_for
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

CONNECT_MS = int(CONNECT_SECONDS * 1000)
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailedError,
    errors.InvalidTransactionTimeoutError,
    errors.MessageSizeTooLargeError,
    errors.InvalidRecordError,
    errors.PolicyViolationError,
)
_one_at_a_time = threading.Lock()  # Connecting borrows a logger that all threads share.


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    try:
        yield
    except errors.OffsetOutOfRangeError as error:
        raise OffsetGone(error) from None
    except (errors.KafkaError, ssl.SSLError, OSError, ValueError, AssertionError) as error:
        raise failure(error) from None


def failure(error: Exception) -> ClientError:
    # Within a transaction, some causes come only as the text of another error.
    is_final = any(kind.__name__ in repr(error) for kind in _REFUSALS)
    return (Refused if is_final else ClientError)(error)


@contextlib.contextmanager
def _naming_the_cause() -> Iterator[None]:
    """A failure to connect is raised as a bare timeout. Its cause is only logged."""
    logger, causes = logging.getLogger("kafka.net.manager"), []

    def note(record: logging.LogRecord) -> bool:
        if record.getMessage().startswith(("Connection failed", "Bootstrap connection")):
            causes.append(record.getMessage())
        return True

    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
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


def connect(
    kind: Any,
    address: Address,
    options: KafkaOptions,
    properties: dict[str, str] | None = None,
    **own: Any,
) -> Any:
    config = {
        "client_id": "ocp-stream",
        **({"metrics_enabled": False} if "metrics_enabled" in kind.DEFAULT_CONFIG else {}),
        "bootstrap_timeout_ms": CONNECT_MS,
        "reconnect_backoff_max_ms": 1000,
        **own.pop("defaults", {}),
    }
    config |= settings_for(kind, options._properties if properties is None else properties) | own
    with _one_at_a_time, reporting(), _naming_the_cause():
        try:
            return kind(**config, bootstrap_servers=address.brokers.split(","))
        except (errors.KafkaConfigurationError, ValueError, AssertionError) as error:
            raise Refused(error) from None


class Reader:
    def __init__(self, address: Address, options: KafkaOptions, group: str | None) -> None:
        self._topic = address.topic
        self._client = connect(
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
