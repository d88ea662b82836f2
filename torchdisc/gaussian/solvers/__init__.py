"""Factorised covariances. A solver alone knows how the covariance of the data is stored."""

from torch import Tensor

from torchdisc.gaussian.solvers.base import LOG_2PI, Solver, normal_log_density
from torchdisc.gaussian.solvers.compiled_filter import CompiledFilter
from torchdisc.gaussian.solvers.dense import Dense
from torchdisc.gaussian.solvers.diagonal import Diagonal
from torchdisc.gaussian.solvers.responses import Responses
from torchdisc.gaussian.solvers.state_space import StateSpace
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

__all__ = [
    "LOG_2PI",
    "CompiledFilter",
    "Dense",
    "Diagonal",
    "Responses",
    "Solver",
    "StateSpace",
    "likelihood_kind",
    "matrix_kind",
    "normal_log_density",
    "solver_for",
    "solver_kind",
]

SOLVERS: list[type[Solver]] = [Responses, Diagonal, CompiledFilter, StateSpace, Dense]
"""The kinds of solver. The first that suits a process and its sites is taken."""


def solver_kind(process: GaussianProcess, points: Tensor) -> type[Solver]:
    """Return the kind of solver for a process at sites like these, (..., n, d)."""
    return next(kind for kind in SOLVERS if kind.suits(process, points))


def likelihood_kind(process: GaussianProcess, points: Tensor, count: float) -> type[Solver]:
    """Return the kind for a caller who wants about `count` likelihoods, and no matrices.

    That is quicker by a filter on all but the shortest series.
    """
    kind = solver_kind(process, points)
    return CompiledFilter if kind is Dense and CompiledFilter.pays(process, points, count) else kind


def matrix_kind(process: GaussianProcess, points: Tensor) -> type[Solver]:
    """Return the kind for a caller who needs the Cholesky factor itself."""
    kind = solver_kind(process, points)
    return kind if kind.allows_matrices else Dense


def solver_for(process: GaussianProcess, sites: Tensor | Pairs) -> Solver:
    """Return the solver at sites (..., n, d), or at their pairs, whose distances it then shares."""
    pairs = sites if isinstance(sites, Pairs) else Pairs.within(sites)
    return solver_kind(process, pairs.left)(process, pairs)
