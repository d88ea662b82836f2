"""The parameters at which a criterion is lowest: where the rivals are hardest to tell apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Static, without_nan
from torchdisc.gaussian.marginals import doubles_per_design, marginals
from torchdisc.inference.maximum.minimize import differentiated, minimize
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True)
class RivalFamily:
    """Rivals that depend on coordinates x (K, A), judged by a static criterion."""

    rivals_at: Callable[[Tensor], Sequence[GaussianProcess]]
    criterion: Static
    prior: Tensor

    def value(self, x: Tensor, points: Tensor) -> Tensor:
        """At x (K, A) and designs (K, n, d), as (K,); −inf where singular."""
        rivals = self.rivals_at(x)
        at = marginals(rivals, self.prior, points, self.criterion.extra_fields(rivals))
        return without_nan(self.criterion.name, self.criterion.unless_singular(at))

    @torch.no_grad()
    def scan(self, grid: Tensor, points: Tensor) -> Tensor:
        """At every node of grid (G, A) for every design (B, n, d), as (B, G)."""
        index = torch.arange(len(points) * len(grid), device=points.device)
        return in_chunks(
            lambda part: self.value(
                grid[index[part] % len(grid)], points[index[part] // len(grid)]
            ),
            len(index),
            self._doubles(points),
            points.device,
        ).view(len(points), -1)

    @torch.no_grad()
    def descend(self, start: Tensor, low: Tensor, high: Tensor, points: Tensor) -> Tensor:
        """Local minima (K, A) from `start` (K, A), for designs (K, n, d)."""
        points = points.detach()
        size = in_chunks(
            lambda part: self.value(start[part], points[part]),
            len(start),
            self._doubles(points),
            points.device,
        ).abs()
        size = torch.where(size.isfinite() & (size > 0), size, 1.0)
        relative = differentiated(lambda x, rows: self.value(x, points[rows]) / size[rows])

        def objective(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = in_chunks(
                lambda part: relative(x[part], rows[part]),
                len(rows),
                4 * self._doubles(points),
                x.device,
            )
            return value, gradient

        return minimize(objective, start, low, high, tolerance=1e-7).x

    def _doubles(self, points: Tensor) -> int:
        return doubles_per_design(len(self.prior), *points.shape[-2:])
