"""Publishes chunks of output in transactions, as the only copy of its service.

Whether a failed transaction took effect is never guessed: the broker's marker says so. Only the
holder of a process's transactional id writes that process's marker, and a run that finds a later
run's number there has been replaced.
"""

import contextlib
import logging
import re
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ocp_stream._errors import StreamError
from ocp_stream._kafka.client import ClientError, Outgoing, Refused, Transactions, UnknownTopic
from ocp_stream._kafka.markers import Marker, Markers, marker_message
from ocp_stream._kafka.options import Address, KafkaOptions

_log = logging.getLogger("ocp_stream")
_RETRY_SECONDS = 0.5
_LOG_TOPIC, _LOG_REPLICAS = "__transaction_state", "transaction.state.log.replication.factor"
_TIMEOUTS = (
    " (transactions have failed or timed out for all of --kafka-timeout; if the broker is only "
    "slow, raise that or transaction.timeout.ms; if they have never worked, see that there are as "
    f"many brokers as their {_LOG_REPLICAS})"
)
T = TypeVar("T")


class Target(NamedTuple):
    #: The topic of the markers, on the brokers of the outputs.
    address: Address
    options: KafkaOptions
    #: The least `max.message.bytes` of the outputs, if that is known.
    limit: int | None

    def retrying(self, what: str, attempt: Callable[[], T], reset: Callable[[], None]) -> T:
        """Wait out an outage. Each attempt has to find out what the last one achieved."""
        deadline, has_failed = time.monotonic() + self.options.timeout, False
        while True:
            try:
                result = attempt()
            except ClientError as error:
                reset()
                failure = self.options._failure(what, error)
                if isinstance(error, Refused) or (has_failed and time.monotonic() > deadline):
                    advice = "" if isinstance(error, Refused) else _TIMEOUTS
                    raise StreamError(f"{failure}{advice}") from None
                if not has_failed:
                    _log.warning("%s. Nothing is lost; trying again", str(failure).rstrip("."))
                has_failed = True
                time.sleep(_RETRY_SECONDS)
            else:
                if has_failed:
                    _log.warning("transactions work again")
                return result


class Publisher:
    """Publishes for one process of one run."""

    def __init__(self, target: Target, process: int, run: int = 0) -> None:
        self._target, self._process, self.run = target, process, run
        self._markers: Markers | None = None
        self._transactions: Transactions | None = None

    def connect(self) -> None:
        what = f"cannot keep markers in {self._target.address}"
        self._target.retrying(what, self._connect, self.close)

    def publish(self, marker: Marker, messages: list[Outgoing]) -> None:
        def attempt() -> None:
            if self._transactions or self._connect() != marker:
                self.commit(marker, messages)

        topics = " and ".join(dict.fromkeys(each.topic for each in messages))
        self._target.retrying(f"cannot publish to {topics}", attempt, self.close)

    def check(self) -> None:
        """Notice, even with nothing to publish, that another copy has taken over."""
        with contextlib.suppress(ClientError):  # The next transaction finds out what is wrong.
            self._refuse_if_replaced()

    @property
    def markers(self) -> Markers:
        self._markers = self._markers or Markers(self._target.address, self._target.options)
        return self._markers

    def fence(self) -> None:
        address, options, limit = self._target
        name = f"{address.topic}-{self._process}"
        try:
            self._transactions = options._module.Transactions(address, options, limit, name)
        except Refused as error:
            # Either client compares its other timeouts with this one, under one name or another.
            bound = ". No timeout may be longer than transaction.timeout.ms"
            advice = bound if re.search(r"timeout[._]ms", str(error)) else ""
            raise Refused(f"with the transactional id {name}: {error}{advice}") from None
        except ClientError:
            if problem := _why_no_transactions(address, options):
                raise Refused(problem) from None
            raise

    def catch_up(self) -> None:
        assert self._transactions
        self.markers.catch_up(self._process, self._transactions)

    def commit(self, marker: Marker, messages: list[Outgoing]) -> None:
        assert self._transactions
        note = marker_message(self._target.address, self._process, self.run, marker)
        self._transactions.commit([*messages, note])

    def close(self) -> None:
        if self._transactions:
            self._transactions.close()
        if self._markers:
            self._markers.close()
        self._transactions = self._markers = None

    def _connect(self) -> Marker:
        self._refuse_if_replaced()  # So as not to fence the run that has replaced this one.
        self.fence()
        self.catch_up()
        self._refuse_if_replaced()
        entry = self.markers.entries.get(self._process)
        if not entry or entry.run != self.run:
            raise StreamError(f"the markers in {self._target.address} were deleted during the run")
        return entry.marker

    def _refuse_if_replaced(self) -> None:
        self.markers.poll()
        if any(entry.run > self.run for entry in self.markers.entries.values()):
            raise StreamError(
                "this run is fenced: another copy of the service has started, and has taken over "
                f"its transactions (their markers are in {self._target.address}). Run only one "
                "copy; a separate service needs its own --group"
            )


def _why_no_transactions(address: Address, options: KafkaOptions) -> str | None:
    """Brokers that are too few to make their log of transactions only say to try again."""
    client = options._module
    with contextlib.suppress(ClientError, KeyError):
        with contextlib.suppress(UnknownTopic):
            client.replicas(address._replace(topic=_LOG_TOPIC), options)
            return None
        wanted, brokers = client.broker_setting(address, options, _LOG_REPLICAS)
        if int(wanted) > brokers:
            return (
                f"the brokers have {_LOG_REPLICAS}={wanted}, but there are only {brokers} of them, "
                "so they allow no transactions. Add brokers, or lower that setting and "
                "transaction.state.log.min.isr"
            )
    return None
