"""Random normals that do not depend on how the work is split.

Draws come in fixed blocks, and each block has a generator state of its own. Torch's CPU
`manual_seed` keeps only 32 bits, so the whole Mersenne Twister state is written instead, with
the block's identity spelt out in it: different blocks cannot share a stream.
"""

import hashlib
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES, as_count
from torchdisc._memory import MAX_COLUMNS, each_chunk
from torchdisc.compiled.threads import share_out

BLOCK = 4096
_MAX_BLOCKS = MAX_COLUMNS // BLOCK  # Also few enough draws for float32 to count exactly.
_SEED_BYTES = 16
_TWISTER_WORDS = 624
_STATE_BYTES, _WORDS_OFFSET = 5056, 24  # The layout of `Generator.get_state()` on the CPU.


class Purpose(IntEnum):
    """What a stream is for, which keeps apart streams that have the same seed."""

    SAMPLE = 0
    STATIC = 1
    SEQUENTIAL = 2
    DIAGNOSTIC = 3
    SIGNIFICANCE = 4


@dataclass(frozen=True)
class Stream:
    """The normals of one true model, for one purpose under one seed."""

    seed: int
    purpose: Purpose
    truth: int = 0
    block: int = BLOCK
    """How many draws are made together."""

    def normals(
        self, n: int, draws: range, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Return standard normals (n, len(draws)). A draw is the same in any range with it."""
        stacks = self._stacks(n, draws, device, dtype)
        return torch.cat([block for stack in stacks for block in stack], -1)

    def total(
        self,
        count: Callable[[Tensor], Tensor],
        n: int,
        draws: range,
        device: torch.device,
        doubles_per_draw: float,
    ) -> Tensor:
        """Sum `count` over float32 normals, in stacks (K, n, D) that it may overwrite."""
        blocks = self._blocks(draws)

        def work(part: slice) -> Tensor:
            start, stop = blocks[part].start * self.block, blocks[part].stop * self.block
            some = range(max(draws.start, start), min(draws.stop, stop))
            return reduce(torch.add, map(count, self._stacks(n, some, device, torch.float32)))

        chunks = each_chunk(work, len(blocks), self.block * doubles_per_draw, device, _MAX_BLOCKS)
        return reduce(torch.add, chunks)

    def _stacks(
        self, n: int, draws: range, device: torch.device, dtype: torch.dtype
    ) -> list[Tensor]:
        """Return the whole blocks of a range as a stack (K, n, block), between any partial ones."""
        blocks = self._blocks(draws)
        values = torch.empty(len(blocks), n, self.block, dtype=dtype, device=device)

        def draw(index: int) -> None:
            with torch.inference_mode(values.is_inference()):  # Each thread has a mode of its own.
                values[index].normal_(generator=self.generator(blocks[index], device))

        # Torch draws on one thread, however many it has.
        share_out(draw, len(blocks), alone=not values.is_cpu)
        head, tail = draws.start % self.block, draws.stop % self.block
        if len(blocks) == 1:
            return [values[..., head : tail or self.block]]
        first_whole, last_whole = 1 if head else 0, -1 if tail else None
        stacks = [
            values[:first_whole, :, head:],
            values[first_whole:last_whole],
            values[-1:, :, :tail],
        ]
        return [stack for stack in stacks if stack.numel()]

    def generator(self, block: int, device: torch.device) -> torch.Generator:
        """Return a generator in the state with which this block of draws begins."""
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

    def _blocks(self, draws: range) -> range:
        """Return the blocks that a range of draws touches."""
        return range(draws.start // self.block, -(-draws.stop // self.block))


def block_for(sites: int) -> int:
    """Return the block for draws at so many sites. In a long series, one draw is large enough."""
    return BLOCK if sites <= MAX_SITES else 1


def as_columns(stack: Tensor) -> Tensor:
    """Turn float32 normals (K, n, D) into float64 columns (n, K · D), in one pass."""
    return stack.transpose(0, 1).to(torch.float64, memory_format=torch.contiguous_format).flatten(1)


def as_seed(seed: Any) -> int:
    """Check the argument `seed` of a call."""
    if as_count(seed, "seed", 0) >> (8 * _SEED_BYTES):
        raise ValueError(f"seed must be below 2**{8 * _SEED_BYTES}")
    return int(seed)
