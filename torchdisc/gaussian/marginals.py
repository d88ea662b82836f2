"""The rivals' normal distributions at a batch of designs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._memory import join
from torchdisc.gaussian.factor import Factor, diagonal, factorise, identity, singular_error, whiten
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import Law, Process


@dataclass(frozen=True, eq=False)
class Marginals:
    """What M rivals say about observations at B designs of n sites.

    A static criterion is a function of this. `mean`, `covariance`, `factor`, `prior` and
    `points` are public; the other members may change.
    """

    rivals: Sequence[Process]
    prior: Tensor
    """(M,)."""
    points: Tensor
    """(B, n, d)."""
    law_means: Tensor
    """(C, B, n): the rivals, then the further laws that the criterion asked for."""
    law_covariances: Tensor
    """(C, B, n, n)."""

    @property
    def mean(self) -> Tensor:
        """(M, B, n)."""
        return self.law_means[: len(self.rivals)]

    @property
    def covariance(self) -> Tensor:
        """(M, B, n, n), with the noise."""
        return self.law_covariances[: len(self.rivals)]

    @property
    def factor(self) -> Tensor:
        """Lower Cholesky factors, (M, B, n, n)."""
        return self._factorisation.lower

    @property
    def singular(self) -> Tensor:
        """(M, B)."""
        return self._factorisation.singular

    @cached_property
    def means_differ(self) -> bool:
        """If not, the terms in the means can be skipped: they and their gradients are zero."""
        return bool((self.mean != self.mean[:1]).any())

    @cached_property
    def inverse_factor(self) -> Tensor:
        """(M, B, n, n)."""
        return whiten(self.factor, identity(self.factor))

    @cached_property
    def precision_diagonal(self) -> Tensor:
        """The reciprocal of each site's variance given all the others, (M, B, n)."""
        return self.inverse_factor.square().sum(-2)

    def mask_singular(self, values: Tensor) -> Tensor:
        """`values` (B,), with −inf where they rest on the stand-in for a singular matrix."""
        if "_factorisation" not in vars(self):
            return values
        return values.masked_fill(self.singular.any(0), -torch.inf)

    def require_regular(self, describe: Callable[[int], str]) -> "Marginals":
        """Raise if any design is singular; `describe` names a design from its position."""
        if self.singular.any():
            design, rival = self.singular.T.nonzero()[0].tolist()
            raise singular_error(self.rivals[rival], self.points[design], describe(design))
        return self

    def select(self, rivals: Sequence[Process], laws: Sequence[int]) -> "Marginals":
        """The marginals of other rivals, which are among the further laws."""
        return replace(
            self,
            rivals=rivals,
            law_means=take(self.law_means, laws),
            law_covariances=take(self.law_covariances, laws),
        )

    @cached_property
    def _factorisation(self) -> Factor:
        return factorise(self.covariance)


def marginals(
    rivals: Sequence[Process], prior: Tensor, points: Tensor, further: Sequence[Law] = ()
) -> Marginals:
    """Evaluate the rivals, and any further laws, at designs (B, n, d)."""
    laws = [*rivals, *further]
    means = torch.stack([law.mean(points) for law in laws])
    return Marginals(rivals, prior, points, means, noisy_covariances(laws, points))


def noisy_covariances(laws: Sequence[Law], points: Tensor) -> Tensor:
    """(..., n, d) -> (C, ..., n, n)."""
    matrices = covariances(laws, Pairs(points, points))
    diagonal(matrices).add_(torch.stack([law.noise(points) for law in laws]))
    return matrices


def covariances(laws: Sequence[Law], pairs: Pairs) -> Tensor:
    """Noise-free covariances, (C, ..., n, m)."""
    return torch.stack([law.covariance(pairs) for law in laws])


def moments(laws: Sequence[Law], points: Tensor) -> tuple[Tensor, Tensor]:
    """Means and noisy variances. (..., N, d) -> (C, ..., N) each."""
    pairs = Pairs(points)
    variances = [law.covariance(pairs).squeeze(-1) + law.noise(points) for law in laws]
    return torch.stack([law.mean(points) for law in laws]), torch.stack(variances)


def take(stack: Tensor, positions: Sequence[int]) -> Tensor:
    return torch.stack([stack[position] for position in positions])


def doubles_per_design(laws: int, n: int, dimension: int) -> int:
    """Working memory for the marginals of one design."""
    return n * n * (4 * laws + dimension)


def map_designs(
    function: Callable[[Marginals], Tensor],
    rivals: Sequence[Process],
    prior: Tensor,
    designs: Tensor,
    further: Sequence[Law] = (),
    extra_doubles: int = 0,
) -> Tensor:
    """Apply `function` to designs (..., n, d) in chunks, refusing singular ones. -> (..., *)."""
    batch, (n, dimension) = designs.shape[:-2], designs.shape[-2:]
    flat = designs.reshape(batch.numel(), n, dimension)

    def work(part: slice) -> Tensor:
        at = marginals(rivals, prior, flat[part], further)
        return function(at.require_regular(lambda row: design_name(part.start + row, batch)))

    doubles = doubles_per_design(len(rivals) + len(further), n, dimension) + extra_doubles
    result = join(work, len(flat), doubles, designs.device)
    return result.reshape((*batch, *result.shape[1:]))


def design_name(position: int, batch: torch.Size) -> str:
    """How an error refers to one design of a flattened batch."""
    index: list[int] = []
    for size in reversed(batch):
        position, remainder = divmod(position, size)
        index.insert(0, remainder)
    return f"designs{index}" if index else "the design"
