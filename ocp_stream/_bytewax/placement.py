"""Keys that Bytewax sends to a chosen worker.

It takes Rust's default hash, which is SipHash-1-3 with zero keys, modulo the number of workers.
"""

import itertools

_WORD = 2**64 - 1


def key_for(number: int, workers: int) -> str:
    """One of its own for each number, which goes to the worker `number % workers`."""
    keys = itertools.chain([str(number)], (f"{number}.{salt}" for salt in itertools.count()))
    return next(key for key in keys if _rust_hash(key) % workers == number % workers)


def _rust_hash(key: str) -> int:
    data = key.encode() + b"\xff"
    data += bytes(7 - len(data) % 8) + bytes([len(data) % 256])
    state = [0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573]
    for at in range(0, len(data), 8):
        word = int.from_bytes(data[at : at + 8], "little")
        state[3] ^= word
        _mix(state)
        state[0] ^= word
    state[2] ^= 0xFF
    for _ in range(3):
        _mix(state)
    return state[0] ^ state[1] ^ state[2] ^ state[3]


def _mix(state: list[int]) -> None:
    for total, other, bits in ((0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)):
        state[total] = state[total] + state[other] & _WORD
        state[other] = _rotated(state[other], bits) ^ state[total]
        if other == 1:
            state[total] = _rotated(state[total], 32)


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> 64 - bits) & _WORD
