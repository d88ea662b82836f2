"""How well the stated errors of hard evidences cover their misses, over 50 seeds each."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from tests import hard_evidences

_SEEDS = 50


def error_coverage(_: torch.device) -> Iterator[str]:
    for name, case in hard_evidences.CASES.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            misses, errors = case().misses(range(_SEEDS))
        sizes, seconds = np.abs(misses) / errors, (time.perf_counter() - began) / _SEEDS
        yield (
            f"{name}: error {np.median(errors):.3f}, {(sizes < 2).mean():.0%} within two, at most "
            f"{sizes.max():.1f}, {(errors > 0.1).sum()} unsettled, {seconds:.1f} s each"
        )


CASES = {"error_coverage": error_coverage}
