"""Simulating by drawing realisations and evaluating every rival's likelihood."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import join
from torchdisc.gaussian.factor import factor_excess, identity, log_determinant, whiten_vector
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.inference.climbing import simulation_effort
from torchdisc.inference.fitting import maximise_likelihood
from torchdisc.inference.verdict import Fitting, count_verdicts
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import TALLY, Truth, tally, tally_fits
from torchdisc.simulation.streams import Purpose, Stream


def direct_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    fitting: Fitting | None,
) -> Tensor:
    """Designs (..., n, d) -> (..., T, M, 4). With `fitting`, rivals are refitted to each draw."""
    n, device = designs.shape[-2], designs.device

    def of_truth(at: Marginals, truth: Truth) -> Tensor:
        source = truth.position(len(rivals))
        count = _refitted(at, prior, source, fitting) if fitting else _fixed(at, prior, source)
        stream = Stream(seed, Purpose.STATIC, source)
        return stream.total(lambda stack: count(_columns(stack)), n, draws, device, 2.5 * n)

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
    """From normals (n, D) to a tally (B, M, 4).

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
            return count_verdicts(torch.add(levels[:, part], distances, alpha=-0.5))

        doubles = (len(normals) + 4 * count) * normals.shape[-1]
        return tally(join(of_designs, len(at.points), doubles, normals.device))

    return judge


def _refitted(
    at: Marginals, prior: Tensor, source: int, fitting: Fitting
) -> Callable[[Tensor], Tensor]:
    judges = [fitting.at(points) for points in at.points]
    effort = simulation_effort(at.points.shape[-2])

    def count(normals: Tensor) -> Tensor:
        tallies = prior.new_zeros(len(judges), len(prior), TALLY)
        for design, judge in enumerate(judges):
            y = at.mean[source, design] + (at.factor[source, design] @ normals).T
            fits = [
                maximise_likelihood(own, at.points[design, None], y[None], effort=effort)
                for own in judge.free
            ]
            tallies[design] = tally_fits(judge, fits, prior, y.shape[-1])
        return tallies

    return count
