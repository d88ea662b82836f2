"""The rivals' normal distributions at a batch of designs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal, report_singular
from torchdisc.gaussian.solvers import Dense
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField


@dataclass(frozen=True, eq=False)
class Marginals:
    """What M rivals say about observations at B designs of n sites.

    A static criterion is a function of this. `mean`, `covariance`, `factor`, `prior` and
    `points` are public; the other members may change.
    """

    rivals: Sequence[GaussianProcess]
    prior: Tensor
    """The rivals' probabilities, (M,)."""
    points: Tensor
    """The designs, (B, n, d). With several outputs, n counts each output of each site, and two
    further columns hold the numbers of the output and the site."""
    field_means: Tensor
    """The means of the rivals, and then of any extra fields that the criterion wants, (C, B, n)."""
    field_covariances: Tensor
    """The covariances of the same fields, with the noise, (C, B, n, n)."""

    @property
    def mean(self) -> Tensor:
        """The means of the observations, (M, B, n)."""
        return self.field_means[: len(self.rivals)]

    @property
    def covariance(self) -> Tensor:
        """The covariances of the observations, with the noise, (M, B, n, n)."""
        return self.field_covariances[: len(self.rivals)]

    @property
    def factor(self) -> Tensor:
        """Lower Cholesky factors, (M, B, n, n)."""
        return self.solver.root

    @property
    def singular(self) -> Tensor:
        """Where a covariance is not positive definite to working precision, (M, B)."""
        return self.solver.singular

    @cached_property
    def means_differ(self) -> bool:
        """If not, the terms in the means can be skipped: they and their gradients are zero."""
        return bool((self.mean != self.mean[:1]).any())

    @cached_property
    def solver(self) -> Dense:
        """The covariances, factorised, with the batch (M, B)."""
        return Dense.from_matrices(self.covariance)

    @property
    def inverse_factor(self) -> Tensor:
        """The inverses of the Cholesky factors, (M, B, n, n)."""
        return self.solver.inverse_root

    @cached_property
    def precision_diagonal(self) -> Tensor:
        """The reciprocal of each site's variance given all the others, (M, B, n)."""
        return self.solver.precision_diagonal()

    def require_regular(self, describe: Callable[[int], str]) -> "Marginals":
        """Raise if any design is singular, and warn if nearly; `describe` names one by position."""
        noise = torch.stack([rival.noise(self.points) for rival in self.rivals])
        doubtful = self.solver.nearly_singular(diagonal(self.covariance), noise)
        report_singular(self.rivals, self.points, self.singular, doubtful, describe)
        return self

    def select(self, rivals: Sequence[GaussianProcess], fields: Sequence[int]) -> "Marginals":
        """Return the marginals of other rivals, which are among the extra fields."""
        return replace(
            self,
            rivals=rivals,
            field_means=take(self.field_means, fields),
            field_covariances=take(self.field_covariances, fields),
        )


def marginals(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    points: Tensor,
    extra: Sequence[RandomField] = (),
) -> Marginals:
    """Evaluate the rivals, and any extra fields, at designs (B, n, d)."""
    if points.shape[-2] > MAX_SITES + 1 and not rivals[0].outputs:
        raise ValueError(
            f"this criterion needs the covariances of all {points.shape[-2]:,} sites; beyond "
            f"{MAX_SITES:,}, use one that reads only the forecasts, such as 'predictive_kl'"
        )
    fields, points = [*rivals, *extra], rivals[0].entries(points)
    means = torch.stack([field.mean(points) for field in fields])
    return Marginals(rivals, prior, points, means, noisy_covariances(fields, points))


def noisy_covariances(fields: Sequence[RandomField], points: Tensor) -> Tensor:
    """Return the covariances (C, ..., n, n) of noisy observations at points (..., n, d)."""
    matrices = covariances(fields, Pairs.within(points))
    diagonal(matrices).add_(torch.stack([field.noise(points) for field in fields]))
    return matrices


def covariances(fields: Sequence[RandomField], pairs: Pairs) -> Tensor:
    """Return the noise-free covariances, (C, ..., n, m)."""
    return torch.stack([field.covariance(pairs) for field in fields])


def moments(fields: Sequence[RandomField], points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the means and the noisy variances at points (..., N, d), each (C, ..., N)."""
    pairs = Pairs(points)
    variances = [field.covariance(pairs).squeeze(-1) + field.noise(points) for field in fields]
    return torch.stack([field.mean(points) for field in fields]), torch.stack(variances)


def noise_at(rivals: Sequence[GaussianProcess], points: Tensor) -> Tensor:
    """Return the noise variances (M, ..., N) at (..., N, d); (M, ..., 1) if they are uniform."""
    if all(rival.noise_function.is_uniform for rival in rivals):
        points = points[..., :1, :]
    return torch.stack([rival.noise(points) for rival in rivals])


def take(stack: Tensor, positions: Sequence[int]) -> Tensor:
    return torch.stack([stack[position] for position in positions])


def doubles_per_design(fields: int, n: int, dimension: int) -> int:
    """Return the working memory for the marginals of one design."""
    return n * n * (4 * fields + dimension)


def map_designs(
    function: Callable[[Marginals], Tensor],
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    extra: Sequence[RandomField] = (),
    extra_doubles: int = 0,
) -> Tensor:
    """Apply `function` to designs (..., n, d) in chunks, refusing singular ones. -> (..., *)."""
    designs = rivals[0].entries(designs)
    batch, (n, dimension) = designs.shape[:-2], designs.shape[-2:]
    flat = designs.reshape(batch.numel(), n, dimension)

    def work(part: slice) -> Tensor:
        at = marginals(rivals, prior, flat[part], extra)
        return function(at.require_regular(lambda row: design_name(part.start + row, batch)))

    doubles = doubles_per_design(len(rivals) + len(extra), n, dimension) + extra_doubles
    result = in_chunks(work, len(flat), doubles, designs.device)
    return result.reshape((*batch, *result.shape[1:]))


def design_name(position: int, batch: torch.Size) -> str:
    """Say how an error refers to one design of a flattened batch."""
    index: list[int] = []
    for size in reversed(batch):
        position, remainder = divmod(position, size)
        index.insert(0, remainder)
    return f"designs{index}" if index else "the design"
