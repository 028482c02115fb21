"""The first messages of a topic, read without a consumer group."""

import contextlib
import time
from typing import NamedTuple

from ocp_stream._errors import StreamError
from ocp_stream.connectors._kafka.client import ClientError
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream.connectors._kafka.watcher import Watcher
from ocp_stream.connectors._topic_fields import FIRST_MESSAGES
from ocp_stream.records._batch import Origin


class TopicStart(NamedTuple):
    address: Address
    keys: list[bytes | None]
    values: list[bytes | None]
    origins: list[Origin]
    offsets: list[int]


def start_of(address: Address, options: KafkaOptions) -> TopicStart:
    framed, start = options._framed, TopicStart(address, [], [], [], [])
    with contextlib.closing(Watcher(address, options)) as watcher:
        extent = {p: (first, end) for p, (first, end) in watcher.look.extent.items() if first < end}
    try:
        if extent:
            _read(start, extent, options)
    except ClientError as error:
        raise options._failure(f"cannot read {address}", error) from None
    if not start.values:
        raise StreamError(f"{address} has no messages to look at")
    if framed:
        from ocp_stream.connectors._registry.client import Unavailable

        try:
            framed.fetch([*start.keys, *start.values])
        except Unavailable as error:
            raise options._failure(f"cannot reach {framed.client.name}", error) from None
    return start


def _read(start: TopicStart, extent: dict[int, tuple[int, int]], options: KafkaOptions) -> None:
    """An equal share of each partition, since one of them may have only some kinds of record."""
    share, deadline = -(-FIRST_MESSAGES // len(extent)), time.monotonic() + 2 * CONNECT_SECONDS
    room, ends = dict.fromkeys(extent, share), {p: end for p, (_, end) in extent.items()}
    with contextlib.closing(options._module.Consumer(start.address, options)) as consumer:
        consumer.add({partition: first for partition, (first, _) in extent.items()})
        while room and time.monotonic() < deadline:
            messages = consumer.poll(0.2, FIRST_MESSAGES)
            reached = dict(messages.reached)
            for key, value, partition, offset in zip(*messages[:4], strict=True):
                reached[partition] = max(reached.get(partition, 0), offset + 1)
                if room.get(partition):
                    room[partition] -= 1
                    place = {"topic": start.address.topic, "partition": partition}
                    for own, part in zip(
                        start[1:], (key, value, Origin(place, "offset"), offset), strict=True
                    ):
                        own.append(part)  # type: ignore[attr-defined]
            done = {p for p in room if not room[p] or reached.get(p, 0) >= ends[p]}
            room = {partition: left for partition, left in room.items() if partition not in done}
            if done:
                consumer.pause(done, True)
