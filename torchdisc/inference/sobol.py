"""Fixed quasi-random points."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import CPU

_MOST_KEPT = 2**13  # Points in one set. Larger ones serve too much work for their copy to matter.


def sobol(count: int, dimension: int, device: torch.device, seed: int = 0) -> Tensor:
    """Return scrambled Sobol points strictly inside the unit cube, (count, dimension).

    Every leading run of a power of two is evenly spread as well.
    """
    return _on_the_cpu(count, max(dimension, 1), seed)[:, :dimension].to(device)


class SobolStore:
    """Sobol points that stay on one device, so that a repeated call copies nothing to it."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._kept: dict[tuple[int, ...], Tensor] = {}

    def points(self, count: int, dimension: int, seed: int = 0) -> Tensor:
        """Return `sobol`, (count, dimension)."""
        key = count, dimension, seed
        if (points := self._kept.get(key)) is None:
            points = self._keep(key, sobol(count, dimension, self._device, seed))
        return points

    def in_turns(self, part: range, dimension: int, repeats: int, seed: int, key: int) -> Tensor:
        """Return part of a sequence (S, dimension) in which this many Sobol sequences take turns.

        Each has its own random digital shift, which makes them independent.
        """
        name = part.start, part.stop, dimension, repeats, seed, key
        if (points := self._kept.get(name)) is None:
            start, stop = part.start // repeats, part.stop // repeats
            plain = sobol(1 << (stop - 1).bit_length(), dimension, CPU, key)[start:stop]
            shifts = np.random.default_rng([seed, key]).integers(2**30, size=(repeats, dimension))
            digits = (plain * 2**30).long().unsqueeze(1) ^ torch.from_numpy(shifts)
            points = ((digits.double().flatten(0, 1) + 0.5) / 2**30).to(self._device)
            if part.stop <= _MOST_KEPT:
                self._keep(name, points)
        return points

    def _keep(self, key: tuple[int, ...], points: Tensor) -> Tensor:
        # Autograd could not use what was made in inference mode.
        if len(points) <= _MOST_KEPT:
            with torch.inference_mode(False):
                self._kept[key] = points.clone() if points.is_inference() else points
        return points


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _on_the_cpu(count: int, dimension: int, seed: int) -> Tensor:
    with CPU:
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        return engine.draw(count, dtype=torch.float64).clamp(1e-10, 1 - 1e-10)
