"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes."""

from torchdisc.plots.canvas import literal as literal
from torchdisc.plots.data import (
    field,
    measurements,
    misfits,
    next_sites,
    parameter,
    residuals,
    significance,
    variogram,
)
from torchdisc.plots.planning import criterion, design, kernel_difference, kernels
from torchdisc.plots.rates import calibration, hit_rates, learning_curve, trade_off

__all__ = [
    "calibration",
    "criterion",
    "design",
    "field",
    "hit_rates",
    "kernel_difference",
    "kernels",
    "learning_curve",
    "measurements",
    "misfits",
    "next_sites",
    "parameter",
    "residuals",
    "significance",
    "trade_off",
    "variogram",
]
