"""φ_A integrated over a measure, which makes it a criterion for whole designs."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdisc._checks import Array, as_points, as_tensor
from torchdisc._memory import MAX_COLUMNS, each_chunk
from torchdisc._pickling import Rebuilt
from torchdisc.criteria.base import Static, pair_mean, total
from torchdisc.gaussian.kriging import Kriging, krige
from torchdisc.gaussian.marginals import Marginals, covariances
from torchdisc.models.pairs import Pairs


class IntegratedMseGap(Rebuilt, Static):
    """The mean of `mse_gap` over many sites, which makes it a criterion for whole designs.

    Args:
        points: The sites, (Q, d). Without them, a search takes its candidates.
        weights: Non-negative, (Q,); equal by default.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> criterion = td.criteria.IntegratedMseGap(td.grid([(0, 2)], 21))
        >>> round(td.score(models, [[0.5], [1.5]], criterion).item(), 3)
        0.071
    """

    name = "integrated_mse_gap"
    updates = "additions"

    def __init__(self, points: Array | None = None, weights: Array | None = None) -> None:
        self._measure: tuple[Tensor, Tensor] | None = None
        if points is None:
            if weights is not None:
                raise ValueError("weights need the points that they belong to")
            return
        points = as_points(points, "points", limit=None).detach().clone()
        mass = points.new_ones(len(points))
        if weights is not None:
            mass = as_tensor(weights, "weights", points.device).detach()
        if mass.shape != points.shape[:1] or (mass < 0).any() or not mass.sum() > 0:
            raise ValueError("weights must be one non-negative number per point, not all zero")
        self._measure = (points, mass / mass.sum())

    def _contents(self) -> dict[str, Any]:
        points, weights = self._measure or (None, None)
        return {"points": points, "weights": weights}

    def for_candidates(self, candidates: Tensor) -> Static:
        return self if self._measure else IntegratedMseGap(candidates)

    def __call__(self, at: Marginals) -> Tensor:
        def gap(nodes: Kriging, mass: Tensor) -> Tensor:
            gaps = pair_mean(
                at.prior, lambda i, j: nodes.excess_error(i, j) + nodes.excess_error(j, i)
            )
            return gaps @ mass

        return self._integrate(at, gap, 0)

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        at = kriging.design

        def gap(nodes: Kriging, mass: Tensor) -> Tensor:
            prior_cross = covariances(at.rivals, Pairs(nodes.points, kriging.points))
            cross = prior_cross - nodes.whitened.mT @ kriging.whitened
            # How far each rival moves its prediction at a node per unit of surprise at x.
            gain = cross / kriging.variance.unsqueeze(-2)

            def excess(truth: int, other: int) -> Tensor:
                node_loadings, node_bias = nodes.disagreement(truth, other)
                loadings, bias = kriging.disagreement(truth, other)
                shared = (node_loadings.mT @ loadings).addcmul(node_bias[..., None], bias[:, None])
                return (
                    (nodes.excess_error(truth, other) @ mass).unsqueeze(-1)
                    - 2 * mass @ (gain[other] * shared)
                    + mass @ gain[other].square() * kriging.excess_error(truth, other)
                    + mass @ (gain[other] - gain[truth]).square() * kriging.variance[truth]
                )

            return pair_mean(at.prior, lambda i, j: excess(i, j) + excess(j, i))

        return self._integrate(at, gap, usable.shape[-1])

    def _integrate(
        self, at: Marginals, gap: Callable[[Kriging, Tensor], Tensor], candidates: int
    ) -> Tensor:
        """Sum `gap` over the measure, in chunks that leave room for this many candidates."""
        if self._measure is None:
            raise ValueError(
                "integrated_mse_gap needs a measure here: "
                "use torchdisc.criteria.IntegratedMseGap(points)"
            )
        points = as_points(self._measure[0], "the measure", like=at.points, limit=None)
        mass = self._measure[1].to(points.device)
        doubles = 6 * at.mean[..., :1].numel() * (at.points.shape[-2] + candidates)
        parts = each_chunk(
            lambda part: gap(krige(at, points[part]), mass[part]),
            len(points),
            doubles,
            points.device,
            MAX_COLUMNS,
        )
        return total(list(parts))
