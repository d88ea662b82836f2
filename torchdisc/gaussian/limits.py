"""How many observations a call takes, which depends on the solver that its models can use."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES, Array, as_points
from torchdisc.gaussian.solvers.state_space import has_states
from torchdisc.models.covariance.state_space import MAX_STATES
from torchdisc.models.process import GaussianProcess

MAX_SERIES = 2_000_000
"""The most rows of a series whose models all have a state-space form."""


def as_sites(
    processes: Sequence[GaussianProcess],
    value: Array,
    name: str,
    device: torch.device | None = None,
    **options: Any,
) -> Tensor:
    """Return `as_points` for the sites of observations, within the processes' own limit."""
    points = as_points(value, name, device, limit=None, **options)
    require_solvable(processes, points, name)
    return points


def require_solvable(processes: Sequence[GaussianProcess], points: Tensor, name: str) -> None:
    """Refuse more sites (..., n, d) than one of the processes can take."""
    n = points.shape[-2]
    for process in processes if n > MAX_SITES else ():
        if not has_states(process, points):
            cause = "a covariate that its rivals lack" if process.effects else "no such kernel"
            raise ValueError(
                f"{name} has {n:,} sites; the limit is {MAX_SITES:,}. Sites with one coordinate "
                f"may number {MAX_SERIES:,} if the kernels have a state-space form: Matérns with "
                "nu 0.5, 1.5 or 2.5, oscillators, cosines, and their sums and products, with up to "
                f"{MAX_STATES} states. At these sites {process.label} has {cause}"
            )
    if n > MAX_SERIES:
        raise ValueError(f"{name} has {n:,} sites; the limit for a series is {MAX_SERIES:,}")
