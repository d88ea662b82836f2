"""Design experiments that tell rival Gaussian-process models apart.

The names below are public, as are those in `__all__` of `criteria`, `measures`, `plots`,
`botorch` and `study.tables`. Everything else is private and may change.
"""

from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING

from torchdisc import criteria, measures
from torchdisc._memory import memory_budget
from torchdisc._progress import progress
from torchdisc.analysis.campaign import Campaign
from torchdisc.analysis.comparison import Comparison, compare
from torchdisc.criteria.scoring import score, score_next
from torchdisc.gaussian.likelihood import log_likelihood
from torchdisc.inference.estimate import estimate
from torchdisc.models.covariates import Covariate
from torchdisc.models.geostatistical import (
    PoweredExponentialKernel,
    RotatedKernel,
    SphericalKernel,
    WendlandKernel,
)
from torchdisc.models.kernels import MaternKernel, matern
from torchdisc.models.model import Model
from torchdisc.search.calibration import calibrate
from torchdisc.search.continuous import refine
from torchdisc.search.grid import grid
from torchdisc.search.measures.optimal import optimize_measure
from torchdisc.search.measures.potential import Measure
from torchdisc.search.optimize import Design, optimize
from torchdisc.simulation.rates import HitRates
from torchdisc.simulation.sampling import sample
from torchdisc.simulation.sequential import simulate_sequential
from torchdisc.simulation.sizing import UnreachableRateError, sample_size
from torchdisc.simulation.static import exact_hit_rate, simulate

if TYPE_CHECKING:
    from torchdisc.study.results import Results

__version__ = version("torchdisc")
__all__ = [
    "Campaign",
    "Comparison",
    "Covariate",
    "Design",
    "HitRates",
    "MaternKernel",
    "Measure",
    "Model",
    "PoweredExponentialKernel",
    "RotatedKernel",
    "SphericalKernel",
    "UnreachableRateError",
    "WendlandKernel",
    "calibrate",
    "compare",
    "criteria",
    "estimate",
    "exact_hit_rate",
    "grid",
    "load_results",
    "log_likelihood",
    "matern",
    "measures",
    "memory_budget",
    "optimize",
    "optimize_measure",
    "progress",
    "refine",
    "sample",
    "sample_size",
    "score",
    "score_next",
    "simulate",
    "simulate_sequential",
]


def load_results(folder: str | PathLike[str]) -> "Results":
    """The tables of the finished or partial study in `folder`."""
    # Imported here, so that `import torchdisc` loads no table library.
    from torchdisc.study.results import load

    return load(folder)
