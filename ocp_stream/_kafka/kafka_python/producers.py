"""Writing through kafka-python."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import kafka
from kafka import errors

from ocp_stream._kafka.client import (
    ClientError,
    Outgoing,
    UnknownTopic,
    batch_bytes,
    transaction_seconds,
)
from ocp_stream._kafka.kafka_python.connection import CONNECT_MS, connect, failure, reporting
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_SILENCE = "no answer from the broker"


class Producer:
    def __init__(
        self,
        address: Address,
        options: KafkaOptions,
        limit: int | None,
        timeout: float | None = None,
        **own: Any,
    ) -> None:
        self._timeout = timeout or options.timeout
        self._futures: list[Any] = []
        timeout_ms = int(self._timeout * 1000)
        self._client = connect(
            kafka.KafkaProducer,
            address,
            options,
            defaults={
                # Each batch ends with a flush, which does not linger.
                "linger_ms": min(50, timeout_ms // 4),
                "request_timeout_ms": min(30_000, timeout_ms // 2),
                "max_block_ms": CONNECT_MS,
            },
            batch_size=batch_bytes(limit, 1 << 18, options._properties.get("batch.size")),
            enable_idempotence=True,
            acks="all",
            delivery_timeout_ms=timeout_ms,
            **own,
        )
        with self._closing_on_failure():
            with reporting(), contextlib.suppress(errors.KafkaTimeoutError):
                self._client.partitions_for(address.topic)
                return
            raise UnknownTopic

    def send(self, messages: Outgoing) -> None:
        topic, keys, values = messages
        encoded = [key.encode() if isinstance(key, str) else key for key in keys]
        with reporting():
            self._futures += map(self._client.send, itertools.repeat(topic), values, encoded)

    def flush(self) -> None:
        futures, self._futures = self._futures, []
        with reporting():
            deadline = time.monotonic() + self._timeout + CONNECT_SECONDS
            # A batch that the broker finds too large is split, and flush() then gives up early.
            while futures and time.monotonic() < deadline:
                with contextlib.suppress(errors.UnknownError):
                    self._client.flush(deadline - time.monotonic())
                futures = [future for future in futures if not future.succeeded()]
                if failures := [future.exception for future in futures if future.failed()]:
                    raise failure(failures[0])
        if futures:
            raise ClientError(_SILENCE)

    def close(self) -> None:
        with contextlib.suppress(errors.KafkaError):
            self._client.close(timeout=0)

    @contextlib.contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except ClientError:
            self.close()
            raise


class Transactions(Producer):
    def __init__(
        self, address: Address, options: KafkaOptions, limit: int | None, name: str
    ) -> None:
        seconds = transaction_seconds(options._properties, options.timeout)
        own = {"transactional_id": name, "transaction_timeout_ms": int(seconds * 1000)}
        super().__init__(address, options, limit, seconds, **own)
        with self._closing_on_failure(), reporting():
            self._client.init_transactions()

    def commit(self, messages: Iterable[Outgoing]) -> None:
        try:
            with reporting():
                self._client.begin_transaction()
            for each in messages:
                self.send(each)
            self.flush()
            _within(self._timeout, self._client.commit_transaction)
        except ClientError:
            with contextlib.suppress(ClientError):  # Or consumers wait for its timeout.
                _within(1, self._client.abort_transaction)
            raise


def _within(seconds: float, call: Callable[[], None]) -> None:
    """The client would wait for the end of a transaction for ever."""
    outcome: Future[None] = Future()

    def work() -> None:
        try:
            with reporting():
                call()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="kafka-transaction", daemon=True).start()
    try:
        outcome.result(seconds)
    except TimeoutError:
        raise ClientError(_SILENCE) from None
