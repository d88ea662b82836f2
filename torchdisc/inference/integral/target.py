"""What sampling draws from: the posteriors of data sets, under one rival or several alike."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.integral.conditional import ConditionalLikelihoods, straightened
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.models.equations.outputs import are_whole_rows


class Rows(NamedTuple):
    """Some of a batch's data sets, in the order of the rivals that they are weighed under."""

    numbers: Tensor
    """Their numbers in the batch, (B,)."""
    counts: tuple[int, ...]
    """How many each rival has. The host knows that, and so can deal them out without a wait."""

    @property
    def size(self) -> int:
        return sum(self.counts)

    def where(self, is_kept: Tensor) -> tuple["Rows", Tensor]:
        """Return those that are marked (B,), and their positions among these. It waits once."""
        if len(self.counts) == 1:
            positions = is_kept.nonzero().squeeze(-1)
            return Rows(self.numbers[positions], (len(positions),)), positions
        counts = torch.stack([part.sum() for part in is_kept.split(list(self.counts))]).tolist()
        positions = is_kept.byte().argsort(descending=True, stable=True)[: sum(counts)]
        return Rows(self.numbers[positions], tuple(counts)), positions

    def by_rival(self) -> Iterator[tuple[int, slice]]:
        """Yield each rival that has any, with their positions."""
        ends = zip(self.counts, accumulate(self.counts), strict=True)
        return (
            (rival, slice(end - count, end)) for rival, (count, end) in enumerate(ends) if count
        )

    def counts_in(self, part: slice) -> tuple[int, ...]:
        """Return how many each rival has among these positions."""
        ends = zip(self.counts, accumulate(self.counts), strict=True)
        return tuple(
            max(0, min(end, part.stop) - max(end - count, part.start)) for count, end in ends
        )

    def under(self, rival: int, numbers: Tensor) -> "Rows":
        """Return other data sets (B,) of the same batch, which all belong to this rival."""
        return Rows(numbers, tuple(len(numbers) * (k == rival) for k in range(len(self.counts))))


class Target:
    """The posteriors of D · R data sets, y (D, R, n) at designs (D, n, d), each under one rival.

    The rivals share their coordinates, so only their likelihoods are computed apart.
    """

    def __init__(self, integrands: Sequence[Integrand], points: Tensor, y: Tensor) -> None:
        first = integrands[0]
        self.coordinates, self._linear = first.sampling, first.linear_axes
        kind = ConditionalLikelihoods if self._linear else Likelihoods
        has_whole_rows = are_whole_rows(points, len(first.process.outputs))
        self._likelihoods = [kind(rival, points, y, has_whole_rows) for rival in integrands]
        self.cost = self._likelihoods[0].cost
        """The rough cost of one likelihood, in microseconds on a small CPU."""

    def __call__(self, rows: Rows, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points of the prior that z (B, S, p) stand for, and a log density (B, S).

        That is the prior times the likelihood, over the reference.
        """
        return self._at(rows, *self.coordinates.to_prior(z))

    def shared(self, everyone: Rows, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same for all the data sets under the same points z (S, p)."""
        u, log_prior = self.coordinates.to_prior(z)
        for_each = u.expand(everyone.size, -1, -1)
        if self._linear or len(self._likelihoods) > 1:
            return self._at(everyone, for_each, log_prior)
        return for_each, self._likelihoods[0].shared(u) + log_prior

    def _at(self, rows: Rows, u: Tensor, log_prior: Tensor) -> tuple[Tensor, Tensor]:
        parts = [(self._likelihoods[rival], part) for rival, part in rows.by_rival()]
        if self._linear:
            by_rival = [
                likelihoods.products(rows.numbers[part], u[part])
                for likelihoods, part in parts
                if isinstance(likelihoods, ConditionalLikelihoods)
            ]
            products = [_joined(columns, 1) for columns in zip(*by_rival, strict=True)]
            u, log_jacobian = straightened(products, u, self._linear)
            log_prior = log_prior + log_jacobian
        found = [likelihoods(rows.numbers[part], u[part]) for likelihoods, part in parts]
        return u, _joined(found, 0) + log_prior


def _joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    return torch.cat(list(parts), dim) if len(parts) > 1 else parts[0]
