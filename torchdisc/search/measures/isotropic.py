"""ψ, Δ and the simplex design of Theorem 2, for isotropic kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._checks import CPU, Array, as_count, as_tensor, device_of, without_gradients
from torchdisc.inference.maximum.minimize import differentiated, minimize
from torchdisc.models.model import ModelLike
from torchdisc.search.measures.potential import Measure, Potential, as_potential

_SCAN_POINTS = 2000


def psi(models: Sequence[ModelLike], distances: Array, *, dimension: int = 1) -> Tensor:
    """Return ψ(t) = |K₁(t) − K₀(t)|, the gap between isotropic kernels at distance t.

    Args:
        models: The rivals.
        distances: The values of t, (...).
        dimension: That of the space in which the kernels must be isotropic.

    Returns:
        The gaps, (...).

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> td.measures.psi(models, [0.0, 0.5]).round(decimals=3).tolist()
        [0.0, 0.222]
    """
    t = as_tensor(distances, "distances", device_of(distances=distances))
    potential = as_potential(models, 1, None, t.device)
    _require_isotropic(potential, as_count(dimension, "dimension"))
    return _along_axis(potential, t.flatten(), dimension).reshape(t.shape)


@without_gradients
def delta(models: Sequence[ModelLike], *, dimension: int = 1) -> float:
    """Return Δ, the distance at which isotropic kernels differ most.

    Args:
        models: The rivals.
        dimension: That of the space in which the kernels must be isotropic.

    Returns:
        The distance.

    Examples:
        >>> round(td.measures.delta([td.matern(1.5), td.matern(2.5)]), 3)
        0.696
    """
    potential = as_potential(models, 1, None, CPU)
    _require_isotropic(potential, as_count(dimension, "dimension"))
    t = _scan(potential)
    gaps = _along_axis(potential, t, dimension)
    top = int(gaps.argmax())
    if not gaps[top] > 0 or top == len(t) - 1:
        raise ValueError("ψ has no peak: the kernels are equal, or differ most at infinity")
    if not top:
        return 0.0
    found = minimize(
        differentiated(lambda x, _: -_along_axis(potential, x[0].exp(), dimension) / gaps[top]),
        *(t[top + shift].log().view(1, 1) for shift in (0, -1, 1)),
        tolerance=1e-9,
    )
    return found.x.exp().item()


@without_gradients
def simplex(models: Sequence[ModelLike], dimension: int, p: float) -> Measure:
    """Return equal weights on a regular simplex of side Δ, as in the paper's Theorem 2.

    One vertex is the origin. The gap is taken at the mirror image of a vertex, where the paper
    shows it to be positive.

    Args:
        models: The rivals, with isotropic kernels of equal variance.
        dimension: That of the space.
        p: The power in φ_p.

    Returns:
        A `Measure` on `dimension` + 1 sites.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> td.measures.simplex(models, 2, p=10).points.shape
        torch.Size([3, 2])
    """
    side = delta(models, dimension=dimension)
    if not side:
        raise ValueError("ψ is largest at distance 0; Theorem 2 needs kernels of equal variance")
    gram = (1 + torch.eye(dimension, dtype=torch.float64, device=CPU)) / 2
    points = side * torch.cat([gram.new_zeros(1, dimension), torch.linalg.cholesky(gram)])
    mirror = 2 * points[1:].mean(0, keepdim=True)
    weights = points.new_full((dimension + 1,), 1 / (dimension + 1))
    return as_potential(models, p, None, CPU).measure(points, weights, mirror)


def _along_axis(potential: Potential, t: Tensor, dimension: int) -> Tensor:
    sites = torch.nn.functional.pad(t.unsqueeze(-1), (0, dimension - 1))
    return potential.between(t.new_zeros(1, dimension), sites)[0]


def _scan(potential: Potential) -> Tensor:
    """Return distances from far below the shortest lengthscale to far above the longest."""
    device = potential.prior.device
    lengths = [
        length
        for rival in potential.rivals
        for parameter in rival.find("lengthscale")
        for length in parameter.tensor(device).tolist()
    ] or [1.0]
    low, high = math.log10(min(lengths)) - 4, math.log10(max(lengths)) + 2
    return torch.logspace(low, high, _SCAN_POINTS, dtype=torch.float64, device=device)


@torch.no_grad()
def _require_isotropic(potential: Potential, dimension: int) -> None:
    t = _scan(potential)[:: _SCAN_POINTS // 40]
    direction = torch.arange(1, dimension + 1, dtype=t.dtype, device=t.device)
    direction, origin = direction / direction.norm(), t.median().expand(1, dimension)
    elsewhere = potential.between(origin, origin + t.unsqueeze(-1) * direction)[0]
    on_axis = _along_axis(potential, t, dimension)
    if (elsewhere - on_axis).abs().max() > 1e-6 * on_axis.max():
        raise ValueError("ψ and Δ need isotropic kernels; these depend on position or direction")
