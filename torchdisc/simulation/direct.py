"""Simulating fixed rivals by drawing realisations and evaluating every likelihood."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import factor_excess, identity, log_determinant, whiten_vector
from torchdisc.gaussian.marginals import Marginals, map_designs
from torchdisc.inference.verdict import verdicts
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.streams import Purpose, Stream, as_columns
from torchdisc.simulation.truths import Truth


def direct_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    threshold: float | None,
) -> Tensor:
    """Return the tallies (..., T, M, 5) of the verdicts at designs (..., n, d)."""
    n, device = designs.shape[-2], designs.device

    def of_truth(at: Marginals, truth: Truth) -> Tensor:
        position = truth.position(len(rivals))
        count = _fixed(at, prior, position if truth.is_among(rivals) else len(rivals), threshold)
        stream = Stream(seed, Purpose.STATIC, position)
        return stream.total(lambda stack: count(as_columns(stack)), n, draws, device, 2.5 * n)

    return map_designs(
        lambda at: torch.stack([of_truth(at, truth) for truth in truths], dim=1),
        [*rivals, *(truth.process for truth in truths if not truth.is_among(rivals))],
        prior,
        designs,
    )


def _fixed(
    at: Marginals, prior: Tensor, source: int, threshold: float | None
) -> Callable[[Tensor], Tensor]:
    """Return a function from normals (n, D) to a tally (B, M, 5), with `source` as the truth.

    A realisation is y = m + Lz, so rival j's whitened residual is Lⱼ⁻¹L z + Lⱼ⁻¹(m − mⱼ): one
    product per rival, and none for the truth itself.
    """
    count, factor = len(prior), at.factor
    roots = factor_excess(factor[:count], factor[source]) + identity(factor)
    shifts = whiten_vector(factor[:count], at.mean[source] - at.mean[:count]).unsqueeze(-1)
    levels = (prior.log()[:, None] - log_determinant(factor[:count]) / 2).unsqueeze(-1)

    def of_normals(normals: Tensor) -> Tensor:
        under_the_truth = normals.square().sum(0) if source < count else None

        def squares(rival: int, part: slice) -> Tensor:
            if under_the_truth is not None and rival == source:
                return under_the_truth.expand(part.stop - part.start, -1)
            root = roots[rival, part]
            residual = (root.flatten(0, 1) @ normals).view(len(root), *normals.shape)
            if at.means_differ:
                residual.add_(shifts[rival, part])
            return residual.square_().sum(-2)

        def of_designs(part: slice) -> Tensor:
            distances = torch.stack([squares(rival, part) for rival in range(count)])
            return verdicts(torch.add(levels[:, part], distances, alpha=-0.5), threshold).sum(-1).T

        doubles = (len(normals) + 4 * count) * normals.shape[-1]
        chosen = in_chunks(of_designs, len(at.points), doubles, normals.device)
        return tally({Count.VERDICTS: chosen})

    return of_normals
