"""Random numbers that are a function of what they are for, and not of the order of asking.

Each is a SplitMix64 hash of the seed, the truth, the purpose, the run and a counter. That takes
only integer arithmetic, so every device gives the same numbers.
"""

import hashlib
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor


class Use(IntEnum):
    """What random numbers are for."""

    PARAMETERS = 0
    FIELD = 1
    NOISE = 2
    CHOICE = 3


def _signed(value: int) -> int:
    return value - (value >> 63 << 64)


_GOLDEN, _FIRST, _SECOND = map(
    _signed, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


class KeyedNumbers(NamedTuple):
    """The random numbers of R runs."""

    keys: Tensor
    """Each run's key for each use, (R, uses)."""

    @classmethod
    def of(cls, seed: int, truth: int, runs: Tensor) -> "KeyedNumbers":
        """Return those of the runs numbered (R,) under the truth at this position."""
        digest = hashlib.shake_128(f"{seed} {truth}".encode()).digest(8 * len(Use))
        bases = [
            int.from_bytes(digest[8 * use : 8 * use + 8], "little", signed=True) for use in Use
        ]
        return cls(_mixed(runs.new_tensor(bases) + _GOLDEN * runs.unsqueeze(-1)))

    def rows(self, rows: slice | Tensor) -> "KeyedNumbers":
        """Return those of some of the runs."""
        return KeyedNumbers(self.keys[rows])

    def uniform(self, use: Use, counters: Tensor) -> Tensor:
        """Return numbers (R, k) strictly between 0 and 1, for counters (R or 1, k)."""
        bits = _shifted(_mixed(self.keys[:, use, None] + _GOLDEN * (counters + 1)), 12)
        return (bits.double() + 0.5) / 2**52

    def normals(self, use: Use, count: int) -> Tensor:
        """Return the first `count` standard normals of each run, (R, count)."""
        counters = torch.arange(count, device=self.keys.device)
        return torch.special.ndtri(self.uniform(use, counters[None]))


def _mixed(bits: Tensor) -> Tensor:
    bits = (bits ^ _shifted(bits, 30)) * _FIRST
    bits = (bits ^ _shifted(bits, 27)) * _SECOND
    return bits ^ _shifted(bits, 31)


def _shifted(bits: Tensor, places: int) -> Tensor:
    """Shift to the right, as if the integers had no sign."""
    return (bits >> places) & ((1 << (64 - places)) - 1)
