"""A few messages of a topic, read apart from any run."""

import contextlib
import time
from typing import NamedTuple

from ocp_stream._kafka.client import ClientError
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream._kafka.watcher import Look, Watcher


class Message(NamedTuple):
    key: bytes | None
    value: bytes | None
    partition: int
    offset: int


def look_at(address: Address, options: KafkaOptions) -> Look:
    with contextlib.closing(Watcher(address, options)) as watcher:
        return watcher.look


def sample_of(
    address: Address, options: KafkaOptions, look: Look, most: int, newest: bool = False
) -> list[Message]:
    """An equal share of each partition, since one of them may have only some kinds of record."""
    extent = {p: (first, end) for p, (first, end) in look.extent.items() if first < end}
    if not extent:
        return []
    share = -(-most // len(extent))
    starts = {p: max(first, end - share) if newest else first for p, (first, end) in extent.items()}
    room, ends, found = dict.fromkeys(extent, share), look.ends, []
    deadline = time.monotonic() + 2 * CONNECT_SECONDS
    try:
        with contextlib.closing(options._module.Consumer(address, options)) as consumer:
            consumer.add(starts)
            while room and time.monotonic() < deadline:
                messages = consumer.poll(0.2, most)
                reached = dict(messages.reached)
                for message in map(Message, *messages[:4]):
                    partition = message.partition
                    reached[partition] = max(reached.get(partition, 0), message.offset + 1)
                    if room.get(partition):
                        room[partition] -= 1
                        found.append(message)
                done = {p for p in room if not room[p] or reached.get(p, 0) >= ends[p]}
                room = {
                    partition: left for partition, left in room.items() if partition not in done
                }
                if done:
                    consumer.pause(done, True)
    except ClientError as error:
        raise options._failure(f"cannot read {address}", error) from None
    return found
