"""Random normals that do not depend on how the work is split.

Draws come in fixed blocks, and each block has a generator state of its own. Torch's CPU
`manual_seed` keeps only 32 bits, so the whole Mersenne Twister state is written instead, with
the block's identity spelt out in it: different blocks cannot share a stream.
"""

import hashlib
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import as_count

BLOCK = 4096
_SEED_BYTES = 16
_TWISTER_WORDS = 624
_STATE_BYTES, _WORDS_OFFSET = 5056, 24  # The layout of `Generator.get_state()` on the CPU.


class Purpose(IntEnum):
    SAMPLE = 0
    STATIC = 1
    SEQUENTIAL = 2
    DIAGNOSTIC = 3


@dataclass(frozen=True)
class Stream:
    seed: int
    purpose: Purpose
    truth: int = 0

    def normals(
        self, n: int, draws: range, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Standard normals (n, len(draws)); a draw is the same in any range that holds it."""
        parts = []
        for block in blocks(draws):
            values = torch.empty(n, BLOCK, dtype=dtype, device=device)
            values.normal_(generator=self.generator(block, device))
            parts.append(
                values[:, max(draws.start - block * BLOCK, 0) : draws.stop - block * BLOCK]
            )
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def generator(self, block: int, device: torch.device) -> torch.Generator:
        identity = self.seed.to_bytes(_SEED_BYTES, "little")
        identity += struct.pack("<IIQ", self.purpose, self.truth, block)
        digest = hashlib.shake_128(identity)
        generator = torch.Generator(device)
        if device.type != "cpu":
            # Philox takes 64 bits, so two streams of a study collide with odds near 2⁻⁶⁴.
            return generator.manual_seed(int.from_bytes(digest.digest(8), "little"))
        words = digest.digest(4 * _TWISTER_WORDS - len(identity)) + identity
        state = np.zeros(_STATE_BYTES, dtype=np.uint8)
        # One word left, and marked as seeded: the first draw twists the whole state.
        state[8:16].view(np.int32)[:] = 1
        state[_WORDS_OFFSET:].view(np.uint64)[:_TWISTER_WORDS] = np.frombuffer(words, "<u4")
        return generator.set_state(torch.from_numpy(state))


def as_seed(seed: Any) -> int:
    if as_count(seed, "seed", 0) >> (8 * _SEED_BYTES):
        raise ValueError(f"seed must be below 2**{8 * _SEED_BYTES}")
    return int(seed)


def blocks(draws: range) -> range:
    """The blocks that a range of draws touches."""
    return range(draws.start // BLOCK, -(-draws.stop // BLOCK))


def within(draws: range, part: slice) -> range:
    """The draws that fall in a slice of `blocks(draws)`."""
    chosen = blocks(draws)[part]
    return range(max(draws.start, chosen.start * BLOCK), min(draws.stop, chosen.stop * BLOCK))
