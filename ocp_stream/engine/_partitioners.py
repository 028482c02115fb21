"""The hashes by which Kafka's clients pick the partition of a message key."""

import numpy as np

from ocp_stream._jit import Array, compiled

_WORD, _MIX = 0xFFFFFFFF, 0x5BD1E995


@compiled
def _murmur2(text: Array, ends: Array, hashes: Array) -> None:
    for key in range(len(hashes)):
        at, end = ends[key], ends[key + 1]
        value = 0x9747B28C ^ (end - at)
        while at < end:
            size, word = min(4, end - at), 0
            for i in range(size):
                word |= int(text[at + i]) << (8 * i)
            if size == 4:
                word = word * _MIX & _WORD
                value = (value * _MIX ^ (word ^ word >> 24) * _MIX) & _WORD
            else:
                value = (value ^ word) * _MIX & _WORD
            at += size
        value = (value ^ value >> 13) * _MIX & _WORD
        hashes[key] = (value ^ value >> 15) & 0x7FFFFFFF


def _crc_table() -> Array:
    table = np.arange(256)
    for _ in range(8):
        table = table >> 1 ^ (table & 1) * 0xEDB88320
    return table


_CRC_TABLE = _crc_table()


@compiled
def _crc32(text: Array, ends: Array, hashes: Array) -> None:
    """`zlib.crc32` of each key. A call of that for each would take over ten times as long."""
    for key in range(len(hashes)):
        value = _WORD
        for at in range(ends[key], ends[key + 1]):
            value = _CRC_TABLE[(value ^ int(text[at])) & 0xFF] ^ value >> 8
        hashes[key] = value ^ _WORD


#: The default of Java and kafka-python, and that of librdkafka. The names are stored.
PARTITIONERS = {"murmur2": _murmur2, "crc32": _crc32}


def partition_hashes(partitioner: str, text: Array, ends: Array) -> Array:
    """A key's partition is what remains when its hash is divided by the number of partitions."""
    hashes = np.empty(len(ends) - 1, np.int64)
    PARTITIONERS[partitioner](text, ends, hashes)
    return hashes
