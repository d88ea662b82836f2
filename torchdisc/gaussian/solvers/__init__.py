"""Factorised covariances. A solver alone knows how the covariance of the data is stored."""

from torch import Tensor

from torchdisc.gaussian.solvers.base import LOG_2PI, Solver, normal_log_density
from torchdisc.gaussian.solvers.dense import Dense
from torchdisc.gaussian.solvers.diagonal import Diagonal
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

__all__ = [
    "LOG_2PI",
    "Dense",
    "Diagonal",
    "Solver",
    "normal_log_density",
    "solver_for",
    "solver_kind",
]

SOLVERS: list[type[Solver]] = [Diagonal, Dense]
"""The kinds of solver. The first that suits a process and its sites is taken."""


def solver_kind(process: GaussianProcess, points: Tensor) -> type[Solver]:
    """Return the kind of solver for a process at sites like these, (..., n, d)."""
    return next(kind for kind in SOLVERS if kind.suits(process, points))


def solver_for(process: GaussianProcess, sites: Tensor | Pairs) -> Solver:
    """Return the solver at sites (..., n, d), or at their pairs, whose distances it then shares."""
    pairs = sites if isinstance(sites, Pairs) else Pairs.within(sites)
    return solver_kind(process, pairs.left)(process, pairs)
