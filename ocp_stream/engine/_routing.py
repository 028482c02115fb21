"""Cut a batch into the parts that belong to each shard."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array, compiled
from ocp_stream.engine._partitioners import partition_hashes
from ocp_stream.engine._table import hash_key
from ocp_stream.records._batch import Batch
from ocp_stream.records._message_keys import has_message_keys

_serials = itertools.count(1)


class Keys(NamedTuple):
    text: Array
    ends: Array
    hashes: Array


class Routing(NamedTuple):
    """Which shard a series belongs to. It is stored, and depends on nothing but the series' name.

    With a `partitioner`, the shard is one of the process that reads the series' partition.
    """

    shards: int
    partitioner: str | None = None
    partitions: int = 1
    processes: int = 1

    @classmethod
    def following(cls, partitioner: str, partitions: int, processes: int, shards: int) -> "Routing":
        """With at least this many shards."""
        # Any multiple of the processes sends a key to the same one, so nothing need move.
        partitions = partitions if partitions % processes else processes
        return cls(-(-shards // processes) * processes, partitioner, partitions, processes)

    def processes_of(self, hashes: Array) -> Array:
        """By the partitioner's hashes."""
        return (hashes % self.partitions % self.processes).astype(np.uint16)

    def shards_of(self, keys: Keys) -> Array:
        if self.partitioner is None:
            return shards_of(keys, self.shards)
        owners = self.processes_of(partition_hashes(self.partitioner, keys.text, keys.ends))
        return owners + self.processes * shards_of(keys, self.shards // self.processes)


class Part:
    """Some records of a batch. It shares the batch, until it has to travel to another process."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.keys, self.chosen = batch, encode_keys(batch.keys), np.arange(len(batch))
        self.has_message_keys = has_message_keys(batch.keys)
        self.has_readings = bool(batch.values["reading"].any())

    def only(self, chosen: Array) -> "Part":
        part = object.__new__(Part)
        vars(part).update(vars(self), chosen=chosen)
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.batch.take(self.chosen)
        own.serial = self.batch.serial
        return Part, (own,)


def joined_keys(keys: list[str]) -> tuple[Array, Array]:
    """Their bytes, and where each begins and ends."""
    joined = "".join(keys)
    sizes = map(len, keys) if joined.isascii() else map(len, map(str.encode, keys))
    ends = np.zeros(len(keys) + 1, np.int64)
    np.cumsum(np.fromiter(sizes, np.int64, len(keys)), out=ends[1:])
    return np.frombuffer(bytearray(joined, "utf-8"), np.uint8), ends


def encode_keys(keys: list[str]) -> Keys:
    encoded = Keys(*joined_keys(keys), np.empty(len(keys), "u8"))
    _hash_all(encoded)
    return encoded


def shards_of(keys: Keys, shards: int) -> Array:
    # The index inside a shard uses the low bits.
    return ((keys.hashes >> np.uint64(40)) % np.uint64(shards)).astype(np.uint16)


def split(batch: Batch, routing: Routing) -> list[tuple[int, Part]]:
    whole, batch.serial = Part(batch), next(_serials)
    return [(shard, whole.only(own)) for shard, own in places_by(routing.shards_of(whole.keys))]


def places_by(owners: Array) -> list[tuple[int, Array]]:
    """Each owner that occurs, with its places in order."""
    order, groups, start = owners.argsort(kind="stable"), [], 0
    for owner, size in enumerate(np.bincount(owners).tolist()):
        if size:
            groups.append((owner, order[start : start + size]))
            start += size
    return groups


@compiled
def _hash_all(keys: Keys) -> None:
    for i in range(len(keys.hashes)):
        keys.hashes[i] = hash_key(keys.text[keys.ends[i] : keys.ends[i + 1]])
