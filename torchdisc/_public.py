"""The package's public names, which it imports when the first of them is used."""

from torchdisc import criteria, measures
from torchdisc._memory import memory_budget
from torchdisc._pickling import publish
from torchdisc._progress import progress
from torchdisc.analysis.campaign import Campaign
from torchdisc.analysis.comparison import Comparison, compare
from torchdisc.analysis.groups.catalogue import Comparisons, compare_each
from torchdisc.analysis.significance import Significance, significance
from torchdisc.compiled import cpu_backend
from torchdisc.criteria.scoring import score, score_next
from torchdisc.gaussian.likelihood import log_likelihood
from torchdisc.inference.maximum.estimate import Estimates, estimate
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.posterior.predictions import Moments
from torchdisc.models.compositions import compositions
from torchdisc.models.covariance.geostatistical import (
    NuggetKernel,
    PoweredExponentialKernel,
    RotatedKernel,
    SphericalKernel,
    WendlandKernel,
)
from torchdisc.models.covariance.kernels import MaternKernel, matern
from torchdisc.models.covariance.oscillator import oscillator
from torchdisc.models.covariates import Covariate
from torchdisc.models.model import Model
from torchdisc.search.calibration import calibrate
from torchdisc.search.continuous import refine
from torchdisc.search.grid import grid
from torchdisc.search.measures.optimal import optimize_measure
from torchdisc.search.measures.potential import Measure
from torchdisc.search.optimize import Design, optimize
from torchdisc.simulation.bench import Runs
from torchdisc.simulation.rates import HitRates
from torchdisc.simulation.sampling import sample
from torchdisc.simulation.sequential import simulate_sequential
from torchdisc.simulation.sequential_rates import (
    Calibration,
    Difference,
    InformationGain,
    SequentialRates,
)
from torchdisc.simulation.sizing import RatedDesign, UnreachableRateError, sample_size
from torchdisc.simulation.static import exact_hit_rate, simulate
from torchdisc.simulation.trade_off import TradeOff, trade_off
from torchdisc.study.folder.results import Results
from torchdisc.study.load_results import load_results

__all__ = [
    "Calibration",
    "Campaign",
    "Comparison",
    "Comparisons",
    "Covariate",
    "Design",
    "Difference",
    "Estimates",
    "HitRates",
    "InformationGain",
    "MaternKernel",
    "Measure",
    "Model",
    "Moments",
    "NuggetKernel",
    "Posterior",
    "PoweredExponentialKernel",
    "RatedDesign",
    "Results",
    "RotatedKernel",
    "Runs",
    "SequentialRates",
    "Significance",
    "SphericalKernel",
    "TradeOff",
    "UnreachableRateError",
    "WendlandKernel",
    "calibrate",
    "compare",
    "compare_each",
    "compositions",
    "cpu_backend",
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
    "oscillator",
    "progress",
    "refine",
    "sample",
    "sample_size",
    "score",
    "score_next",
    "significance",
    "simulate",
    "simulate_sequential",
    "trade_off",
]

publish("torchdisc", [globals()[name] for name in __all__])
publish("torchdisc.criteria", [getattr(criteria, name) for name in criteria.__all__])
