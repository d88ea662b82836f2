"""What every solver can do, and the one Gaussian log density."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import SINGULAR, SUSPECT, report_singular, squared_lengths
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

LOG_2PI = math.log(2 * math.pi)


def normal_log_density(log_det: Tensor, squares: Tensor | float, count: int | Tensor) -> Tensor:
    """Return the log density of `count` normal values, from log det K and rᵀK⁻¹r."""
    return torch.rsub(log_det + squares, -count * LOG_2PI / 2, alpha=0.5)


class LeftOut(NamedTuple):
    """Each of n observations beside its prediction from all the others. Members are (n,)."""

    miss: Tensor
    """The observation less that prediction."""
    score: Tensor
    """The same as a standard normal."""
    log_density: Tensor


class Solver(ABC):
    """The covariance K = LLᵀ of noisy observations at sites (..., n, d), in a form that solves.

    The batch (...) is that of the sites and of the process's values, broadcast together. Columns
    are (..., n, m), and broadcast against it too. L may be any root of K.

    A new solver needs `log_det`, `whiten`, `colour` and `solve`, all differentiable. The other
    methods follow from those, and are overridden where there is a quicker way.
    """

    allows_matrices = False
    """Whether n is small enough for callers to take shortcuts that form n × n matrices."""
    is_normal = True
    """Whether the mean and K say all about the observations. If not, only the methods that take or
    give the observations themselves are exact."""

    def __init__(self, process: GaussianProcess, pairs: Pairs) -> None:
        self.process = process
        self.pairs = pairs
        self.points = pairs.left

    @classmethod
    def suits(cls, process: GaussianProcess, points: Tensor) -> bool:
        """Say whether this kind of solver can serve the process at such sites."""
        return True

    @classmethod
    def doubles(cls, points: Tensor) -> int:
        """Return the working memory for one member of a batch, at sites like these (..., n, d)."""
        n, dimension = points.shape[-2:]
        return n * n * (4 + dimension)

    @classmethod
    def doubles_per_likelihood(cls, points: Tensor) -> int:
        """Return `doubles` for a member of which only the likelihood of shared data is wanted."""
        return cls.doubles(points)

    @classmethod
    def doubles_per_site(cls, n: int) -> int:
        """Return the working memory of `krige`, for one member and one new site."""
        return 3 * n

    @classmethod
    def cost(cls, n: int) -> float:
        """Return the rough cost of one likelihood, in microseconds on a small CPU."""
        return n * n * (n + 800) / 1e5

    @classmethod
    def compiled(cls, operation: str, work: float, *inputs: Tensor, n: int = 0) -> Any:
        """Return a compiled function that fuses this solver with an operation, or None."""
        return None

    @property
    @abstractmethod
    def log_det(self) -> Tensor:
        """log det K, (...). It is +inf where K is singular, and other results are then void."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """Return L⁻¹ times the columns."""

    @abstractmethod
    def colour(self, columns: Tensor) -> Tensor:
        """Return L times the columns, which turns standard normals into realisations."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """Return K⁻¹ times the columns."""

    @property
    def singular(self) -> Tensor:
        """Where K is not positive definite to working precision, (...)."""
        return self.log_det == torch.inf

    @property
    def root(self) -> Tensor:
        """L itself, (..., n, n). It is the Cholesky factor if the solver `allows_matrices`."""
        n = self.points.shape[-2]
        return self.colour(torch.eye(n, dtype=self.points.dtype, device=self.points.device))

    def krige(self, whitened: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at new sites (..., P, d) from whitened columns of observations.

        Returns the predictions kᵀK⁻¹y, (..., m, P), and the variance kᵀK⁻¹k that the observations
        explain, (..., P).
        """
        cross = self.process.covariance(Pairs(self.points, sites))
        predicted, loadings = self.loadings(whitened, cross)
        return predicted, squared_lengths(loadings)

    def loadings(self, whitened: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Return the predictions of `krige` and L⁻¹k itself, from the covariances k (..., n, P)."""
        loadings = self.whiten_wide(cross)
        return whitened.mT @ loadings, loadings

    def whiten_wide(self, columns: Tensor) -> Tensor:
        """Whiten columns that may far outnumber the rows."""
        return self.whiten(columns)

    def squares(self, columns: Tensor) -> Tensor:
        """Return yᵀK⁻¹y for each column, (..., m)."""
        return self.whiten(columns).square().sum(-2)

    def log_density(self, residuals: Tensor) -> Tensor:
        """Return the log density of each column of residuals, (..., m); −inf where singular."""
        squares = self.whiten(residuals).square().sum(-2)
        return normal_log_density(self.log_det.unsqueeze(-1), squares, residuals.shape[-2])

    def log_likelihood(self, y: Tensor, keeps_impossible: bool = False) -> Tensor:
        """Return the log density of each column of observations, (..., m).

        With `keeps_impossible`, an observation that has no density gets a tiny one.
        """
        return self.log_density(y - self._mean)

    def realisations(self, normals: Tensor) -> Tensor:
        """Turn columns of standard normals into observations."""
        return self._mean + self.colour(normals)

    def normal_scores(self, y: Tensor, uniform: Tensor, symmetrically: bool) -> Tensor:
        """Turn observations (n,) into what should be independent standard normals.

        Any that are discrete are spread out by `uniform` (n,).
        """
        whiten = self.whiten_symmetrically if symmetrically else self.whiten
        return whiten(y.unsqueeze(-1) - self._mean)[:, 0]

    def left_out(self, y: Tensor, uniform: Tensor) -> LeftOut:
        """Predict each of the observations (n,) from the others. `uniform` is as above."""
        precision = self.precision_diagonal()
        miss = self.solve(y.unsqueeze(-1) - self._mean)[:, 0] / precision
        score = miss * precision.sqrt()
        return LeftOut(miss, score, normal_log_density(-precision.log(), score.square(), 1))

    @cached_property
    def _mean(self) -> Tensor:
        """The mean as a column, (..., n, 1)."""
        return self.process.mean(self.points).unsqueeze(-1)

    def products(self, basis: Tensor, columns: Tensor) -> Tensor | None:
        """Return [X y]ᵀK⁻¹[X y] by column, (..., m, c + 1, c + 1), if that beats whitening."""
        return None

    def precision_diagonal(self) -> Tensor:
        """Return the reciprocal of each observation's variance given all the others, (..., n)."""
        n = self.points.shape[-2]
        return self.squares(torch.eye(n, dtype=self.points.dtype, device=self.points.device))

    def pivots(self) -> Tensor:
        """Return each observation's variance given earlier ones, or a lower bound, (..., n)."""
        return 1 / self.precision_diagonal()

    def whiten_symmetrically(self, columns: Tensor) -> Tensor:
        """Return K^−½ times the columns. Of all ways to whiten, it changes each entry least."""
        root = self.root
        values, vectors = decomposed(torch.linalg.eigh, root @ root.mT)
        scales = values.clamp_min(1e-16 * values[..., -1:]).rsqrt().unsqueeze(-1)
        return vectors @ (scales * (vectors.mT @ columns))

    def kernel_variances(self) -> Tensor:
        """Return the diagonal of K without the noise, (..., n); or (..., 1) if all are equal."""
        return self.process.covariance(Pairs(self.points))[..., 0]

    def with_noise(self, process: GaussianProcess) -> Self:
        """Return the solver of a process that differs from this one only in its noise."""
        return type(self)(process, self.pairs)

    def rows(self, rows: slice | Tensor) -> Self:
        """Return the solver of some entries along the batch's first axis, unless that is shared."""

        def picked(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor[rows]

        batched = {
            name: picked(value)
            for name, value in self.process.values.items()
            if isinstance(value, Tensor) and value.ndim == self.points.ndim - 1
        }
        return type(self)(self.process.with_values(batched), Pairs.within(picked(self.points)))

    def gradient(self, whitened: Tensor, x: Tensor) -> Tensor:
        """Differentiate ½ (log det K + Σ yᵀK⁻¹y) for a batch (B,), with y = L `whitened` held.

        The process's values are functions of x (B, p). Returns the gradient in x.
        """
        columns = self.colour(whitened)
        with torch.enable_grad():
            recorded = type(self)(self.process, self.pairs)
            cost = (recorded.log_det + recorded.squares(columns).sum(-1)) / 2
        return chain_rule(x, [(cost, torch.ones_like(cost))])

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        """Return K⁻¹y from L⁻¹y."""
        return self.solve(self.colour(whitened))

    def nearly_singular(self, variance: Tensor, noise: Tensor) -> Tensor:
        """Say where a site is `SINGULAR` given all the others, though not given the earlier ones.

        The observations' variances and the noise in them are (..., n).
        """
        # No conditioning takes a site's variance below its noise.
        doubtful = (noise < SINGULAR * variance).any(-1)
        doubtful = doubtful & (self.pivots() < SUSPECT * variance).any(-1)
        if doubtful.any():
            doubtful &= (self.precision_diagonal() * variance * SINGULAR > 1).any(-1)
        return doubtful

    def require_regular(self, describe: Callable[[int], str]) -> Self:
        """Raise if any K is singular, and warn if nearly. The process's values have no batch.

        `describe` names a design by its position in the flattened batch.
        """
        singular, noise = self.singular, self.process.noise(self.points)
        doubtful = self.nearly_singular(self.kernel_variances() + noise, noise)
        designs = self.points.reshape(singular.numel(), *self.points.shape[-2:])
        flags = singular.reshape(1, -1), doubtful.reshape(1, -1)
        report_singular([self.process], designs, *flags, describe)
        return self


def chain_rule(x: Tensor, slopes: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the gradient in x, from pairs of a tensor that may depend on x and its gradient."""
    live = [pair for pair in slopes if pair[0].grad_fn]
    if not live:
        return torch.zeros_like(x)
    outputs, weights = zip(*live, strict=True)
    return torch.autograd.grad(outputs, x, weights, retain_graph=True, materialize_grads=True)[0]
