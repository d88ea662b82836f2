"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes."""

from torchdisc.plots.canvas import literal as literal
from torchdisc.plots.data import measurements, misfits, next_sites, parameter, residuals, variogram
from torchdisc.plots.maps import field, trade_off
from torchdisc.plots.planning import criterion, design, hit_rates, kernel_difference, kernels
from torchdisc.plots.runs import calibration, learning_curve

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
    "trade_off",
    "variogram",
]
