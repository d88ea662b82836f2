"""Fixed quasi-random points."""

from functools import lru_cache

import torch
from torch import Tensor

from torchdisc._checks import CPU


def sobol(count: int, dimension: int, device: torch.device, seed: int = 0) -> Tensor:
    """Return scrambled Sobol points strictly inside the unit cube, (count, dimension).

    Every leading run of a power of two is evenly spread as well.
    """
    return _on_the_cpu(count, max(dimension, 1), seed)[:, :dimension].to(device)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _on_the_cpu(count: int, dimension: int, seed: int) -> Tensor:
    with CPU:
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        return engine.draw(count, dtype=torch.float64).clamp(1e-10, 1 - 1e-10)
