"""A group's offsets, through confluent-kafka."""

from collections.abc import Sequence

import confluent_kafka as ck
from confluent_kafka import KafkaError, TopicPartition

from ocp_stream._kafka.client import MARK_LENGTH, ClientError, Commit, Refused
from ocp_stream._kafka.confluent.connection import Connection, described, failure
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_BRIEF_SECONDS = 1.5


class _Unanswered(ClientError):
    pass


class Group(Connection):
    """A consumer that never joins the group.

    The admin client's calls for this abort the process if the coordinator's connection drops:
    https://github.com/confluentinc/librdkafka/issues/4605
    """

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(
            address,
            options,
            ck.Consumer,
            group_id=options.group,
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            # This is how long a commit waits for a coordinator.
            session_timeout_ms=int(1000 * CONNECT_SECONDS),
        )
        self._refusal: str | None = None

    def commits(self, partitions: Sequence[int]) -> dict[int, Commit]:
        places = [TopicPartition(self._topic, number) for number in partitions]
        try:  # Briefly at first, since a refusal shows only after the wait.
            found = self._committed(places, _BRIEF_SECONDS)
        except _Unanswered:
            found = self._committed(places, CONNECT_SECONDS)
        return {p.partition: Commit(p.offset, _mark_of(p)) for p in found if p.offset >= 0}

    def commit(self, offsets: dict[int, int], mark: str) -> None:
        places = [TopicPartition(self._topic, p, at, metadata=mark) for p, at in offsets.items()]
        with self._reporting():
            _checked(self._client.commit(offsets=places, asynchronous=False))

    def close(self) -> None:
        self._client.close()

    def _committed(self, places: list[TopicPartition], seconds: float) -> list[TopicPartition]:
        try:
            found = _checked(self._client.committed(places, seconds))
        except ck.KafkaException as raised:
            # For a forbidden group the call only times out, and the cause comes as a message.
            for error in [message.error() for message in self._client.consume(100, 0)]:
                if error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    self._refusal = described(error)
            if self._refusal:  # It may be sent only once.
                raise Refused(self._refusal) from None
            raise _Unanswered(described(raised.args[0])) from None
        self._refusal = None
        self._client.poll(0)  # Or its log would pile up.
        return found


def _mark_of(place: TopicPartition) -> str:
    """The client reads past the end of metadata that another client wrote, up to a zero byte."""
    try:
        mark = place.metadata or ""
    except UnicodeDecodeError as error:
        mark = error.object.decode(errors="replace")
    return mark[:MARK_LENGTH]


def _checked(answers: list[TopicPartition]) -> list[TopicPartition]:
    if errors := [answer.error for answer in answers if answer.error]:
        raise failure(errors[0])
    return answers
