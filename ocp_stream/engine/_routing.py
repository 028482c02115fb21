"""Cut a batch into the parts that belong to each shard."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array, compiled
from ocp_stream.engine._table import hash_key
from ocp_stream.records._batch import Batch
from ocp_stream.records._message_keys import has_message_keys

_serials = itertools.count(1)


class Keys(NamedTuple):
    text: Array
    ends: Array
    hashes: Array


class Part:
    """Some records of a batch. It shares the batch, until it has to travel to another process."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.keys, self.chosen = batch, encode_keys(batch.keys), np.arange(len(batch))
        self.has_message_keys = has_message_keys(batch.keys)

    def only(self, chosen: Array) -> "Part":
        part = object.__new__(Part)
        vars(part).update(vars(self), chosen=chosen)
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.batch.take(self.chosen)
        own.serial = self.batch.serial
        return Part, (own,)


def encode_keys(keys: list[str]) -> Keys:
    joined = "".join(keys)
    sizes = map(len, keys) if joined.isascii() else map(len, map(str.encode, keys))
    ends = np.zeros(len(keys) + 1, np.int64)
    np.cumsum(np.fromiter(sizes, np.int64, len(keys)), out=ends[1:])
    encoded = Keys(
        np.frombuffer(bytearray(joined, "utf-8"), np.uint8), ends, np.empty(len(keys), "u8")
    )
    _hash_all(encoded)
    return encoded


def shards_of(keys: Keys, shards: int) -> Array:
    # The index inside a shard uses the low bits.
    return ((keys.hashes >> np.uint64(40)) % np.uint64(shards)).astype(np.uint16)


def split(batch: Batch, shards: int) -> list[tuple[int, Part]]:
    whole, batch.serial = Part(batch), next(_serials)
    owners = shards_of(whole.keys, shards)
    order, parts, start = owners.argsort(kind="stable"), [], 0
    for shard, size in enumerate(np.bincount(owners).tolist()):
        if size:
            parts.append((shard, whole.only(order[start : start + size])))
            start += size
    return parts


@compiled
def _hash_all(keys: Keys) -> None:
    for i in range(len(keys.hashes)):
        keys.hashes[i] = hash_key(keys.text[keys.ends[i] : keys.ends[i + 1]])
