"""Covariances among a fixed set of points, tabulated if the set is small."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._memory import MAX_MATRICES, budget, in_chunks, stretch
from torchdisc.gaussian.marginals import moments
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import RandomField
from torchdisc.models.space import Space


class CovarianceTable:
    """Covariances and distances between separate observations at points (T, d), by index."""

    def __init__(self, fields: Sequence[RandomField], points: Tensor, space: Space) -> None:
        self.fields = fields
        self.points = points
        self._space = space
        self.means, self.variances = in_chunks(
            lambda part: torch.stack(moments(fields, points[part])),
            len(points),
            16,
            points.device,
            dim=-1,
        )
        self.noises = torch.stack([field.noise(points) for field in fields])
        self._table: Tensor | None = None
        # Beyond this, blocks are computed as they are needed.
        if 8 * (len(fields) + 1) * len(points) ** 2 <= budget(points.device) * stretch(
            2, points.device
        ):
            self._table = in_chunks(
                lambda part: self._computed(points, points[part]),
                len(points),
                4 * len(fields) * len(points),
                points.device,
                dim=-1,
                limit=MAX_MATRICES,
            )

    @property
    def is_tabulated(self) -> bool:
        """Whether blocks are looked up, rather than computed as they are needed."""
        return self._table is not None

    @property
    def whole(self) -> tuple[Tensor, Tensor]:
        """The covariances (C, T, T) and distances (T, T), if they are tabulated."""
        assert self._table is not None
        return self._table[:-1], self._table[-1]

    def block(self, rows: Tensor, columns: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Pair rows (B, n) with columns (B, P): covariances (C, B, n, P), distances (B, n, P)."""
        if self._table is None:
            both = self._computed(self.points[rows], self.points[columns])
        elif isinstance(columns, slice):
            both = (
                self._table[:, :, columns].index_select(1, rows.flatten()).unflatten(1, rows.shape)
            )
        else:
            index = rows.unsqueeze(-1) * len(self.points) + columns.unsqueeze(-2)
            flat = self._table.flatten(1)
            both = flat.gather(1, index.flatten().expand(len(flat), -1)).unflatten(1, index.shape)
        return both[:-1], both[-1]

    def _computed(self, left: Tensor, right: Tensor) -> Tensor:
        pairs = Pairs(left, right)
        distance = self._space.pairs(pairs).distance
        return torch.stack([*(field.covariance(pairs) for field in self.fields), distance])
