"""Criteria that take settings, and what is needed to write one."""

from torchdisc.criteria.base import Incremental
from torchdisc.criteria.static.entrywise import Lp
from torchdisc.criteria.static.fisher import Ds
from torchdisc.criteria.static.integrated import IntegratedMseGap
from torchdisc.criteria.static.kriging_variance import KrigingVariance
from torchdisc.criteria.worst_case import WorstCase
from torchdisc.gaussian.marginals import Marginals
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.models.hyperparameters.priors import Range

__all__ = [
    "Ds",
    "Incremental",
    "IntegratedMseGap",
    "KrigingVariance",
    "Lp",
    "Marginals",
    "Predictions",
    "Range",
    "WorstCase",
]
