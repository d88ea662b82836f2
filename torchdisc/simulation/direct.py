"""Simulating by drawing realisations and evaluating every rival's likelihood."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import join
from torchdisc.gaussian.factor import factor_excess, identity, log_determinant, whiten_vector
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.inference.estimate import fit_at_design
from torchdisc.inference.free import Free
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import Truth, tally, tally_fits, verdicts
from torchdisc.simulation.streams import Purpose, Stream


def direct_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    free: Sequence[Free] | None,
) -> Tensor:
    """Designs (..., n, d) -> (..., T, M, 3). With `free`, every rival is refitted to every draw."""
    n, device = designs.shape[-2], designs.device

    def of_truth(at: Marginals, truth: Truth) -> Tensor:
        source = truth.position(len(rivals))
        judge = _fixed(at, prior, source) if free is None else _refitted(at, prior, source, free)
        stream = Stream(seed, Purpose.STATIC, source)
        return stream.total(lambda stack: judge(_columns(stack)), n, draws, device, 2.5 * n)

    return map_designs(
        lambda at: torch.stack([of_truth(at, truth) for truth in truths], dim=1),
        [*rivals, *(truth.process for truth in truths if truth.rival is None)],
        prior,
        designs,
    )


def _columns(stack: Tensor) -> Tensor:
    """Float32 (K, n, D) -> float64 (n, K · D), in one pass."""
    return stack.transpose(0, 1).to(torch.float64, memory_format=torch.contiguous_format).flatten(1)


def _fixed(at: Marginals, prior: Tensor, source: int) -> Callable[[Tensor], Tensor]:
    """From normals (n, D) to a tally (B, M, 3).

    A realisation is y = m + Lz, so rival j's whitened residual is Lⱼ⁻¹L z + Lⱼ⁻¹(m − mⱼ): one
    product per rival, and none for the truth itself.
    """
    count, factor = len(prior), at.factor
    roots = factor_excess(factor[:count], factor[source]) + identity(factor)
    shifts = whiten_vector(factor[:count], at.mean[source] - at.mean[:count]).unsqueeze(-1)
    levels = (prior.log()[:, None] - log_determinant(factor[:count]) / 2).unsqueeze(-1)

    def judge(normals: Tensor) -> Tensor:
        own = normals.square().sum(0) if source < count else None

        def squares(rival: int, part: slice) -> Tensor:
            if own is not None and rival == source:
                return own.expand(part.stop - part.start, -1)
            root = roots[rival, part]
            residual = (root.flatten(0, 1) @ normals).view(len(root), *normals.shape)
            return (
                (residual.add_(shifts[rival, part]) if at.means_differ else residual)
                .square_()
                .sum(-2)
            )

        def of_designs(part: slice) -> Tensor:
            distances = torch.stack([squares(rival, part) for rival in range(count)])
            return verdicts(torch.add(levels[:, part], distances, alpha=-0.5))

        doubles = (len(normals) + 4 * count) * normals.shape[-1]
        return tally(join(of_designs, len(at.points), doubles, normals.device))

    return judge


def _refitted(
    at: Marginals, prior: Tensor, source: int, free: Sequence[Free]
) -> Callable[[Tensor], Tensor]:
    def judge(normals: Tensor) -> Tensor:
        tallies = prior.new_zeros(len(at.points), len(prior), 3)
        for design, points in enumerate(at.points):
            y = at.mean[source, design] + (at.factor[source, design] @ normals).T
            tallies[design] = tally_fits([fit_at_design(own, points, y) for own in free], prior)
        return tallies

    return judge
