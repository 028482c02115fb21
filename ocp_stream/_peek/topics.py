"""The first messages of a topic, read without a consumer group."""

from typing import NamedTuple

from ocp_stream._errors import StreamError
from ocp_stream._kafka.fields import FIRST_MESSAGES
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.sample import look_at, sample_of
from ocp_stream.records._batch import Origin


class TopicStart(NamedTuple):
    address: Address
    keys: list[bytes | None]
    values: list[bytes | None]
    origins: list[Origin]
    offsets: list[int]


def start_of(address: Address, options: KafkaOptions) -> TopicStart:
    framed, start = options._framed, TopicStart(address, [], [], [], [])
    for message in sample_of(address, options, look_at(address, options), FIRST_MESSAGES):
        start.keys.append(message.key)
        start.values.append(message.value)
        place = {"topic": address.topic, "partition": message.partition}
        start.origins.append(Origin(place, "offset"))
        start.offsets.append(message.offset)
    if not start.values:
        raise StreamError(f"{address} has no messages to look at")
    if framed:
        from ocp_stream._kafka.registry.client import Unavailable

        try:
            framed.fetch(address.topic, start.keys, start.values)
        except Unavailable as error:
            raise options._failure(f"cannot reach {framed.client.name}", error) from None
    return start
