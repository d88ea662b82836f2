"""Plots of simulated sequential runs."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchdisc._text import unknown
from torchdisc.plots.canvas import as_axes, literal
from torchdisc.simulation.sequential_rates import SequentialRates

_FEWEST_RUNS = 10  # In a bin that is drawn.


def learning_curve(
    rates: SequentialRates,
    of: Literal["hit_rate", "log_score"] = "hit_rate",
    *,
    by: Literal["size", "cost"] = "size",
    baseline: SequentialRates | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How well a sequential rule does as its runs grow, with a band of two standard errors.

    Args:
        rates: From `simulate_sequential`.
        of: What to draw.
        by: Against the sites that a run takes on average, or against what it spends.
        baseline: Another simulation; the curve is then `rates.minus(baseline)`.
        label: For the legend.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21)
        >>> rates = td.simulate_sequential(models, sites, [2, 4], start=[[2.0]], runs=50, seed=0)
        >>> plots.learning_curve(rates, "log_score").get_ylabel()
        'log score'
    """
    if of not in ("hit_rate", "log_score"):
        raise unknown("of:", of, ("hit_rate", "log_score"))
    if by not in ("size", "cost"):
        raise unknown("by:", by, ("size", "cost"))
    _require_a_true_rival(rates)
    if (effort := rates.mean_size if by == "size" else rates.mean_cost) is None:
        raise ValueError("these runs have no cost; give simulate_sequential one")
    found = {"hit_rate": (rates.average, rates.stderr)}
    found["log_score"] = rates.log_score, rates.log_score_stderr
    if baseline is not None:
        gain = rates.minus(baseline)
        found = {"hit_rate": (gain.difference, gain.stderr)}
        found["log_score"] = gain.log_score, gain.log_score_stderr
    assert rates._shares is not None
    columns = (effort @ rates._shares, *found[of])
    x, y, stderr = (own.cpu().numpy() for own in columns if own is not None)
    ax = band(x, y, stderr, label, as_axes(ax))
    name = of.replace("_", " ")
    ax.set(
        xlabel="sites" if by == "size" else "cost",
        ylabel=name if baseline is None else f"gain in {name}",
    )
    if baseline is not None:
        ax.axhline(0, color="0.5", linewidth=0.8)
    if by == "size":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def calibration(
    rates: SequentialRates,
    size: int | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often the leading rival is true, against its probability. The two should be equal.

    Bars reach two standard errors each way. Bins of fewer than ten runs are left out.

    Args:
        rates: From `simulate_sequential`.
        size: One of its sizes; by default the largest.
        label: For the legend.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21)
        >>> rates = td.simulate_sequential(models, sites, [3], start=[[2.0]], runs=500, seed=0)
        >>> plots.calibration(rates).get_ylabel()
        'share of runs in which it is true'
    """
    _require_a_true_rival(rates)
    table, sizes = rates.calibration, list(rates.sizes)
    assert table
    if size is not None and size not in sizes:
        raise ValueError(f"size must be one of {sizes}, not {size!r}")
    row = sizes.index(size or max(sizes))
    is_shown = table.runs[row] >= _FEWEST_RUNS
    runs, stated, found = (
        own[row, is_shown].cpu().numpy() for own in (table.runs, table.probability, table.frequency)
    )
    ax, text = as_axes(ax), None if label is None else literal(label)
    bars = 2 * np.sqrt(stated * (1 - stated).clip(0) / runs)
    ax.errorbar(
        stated, found, bars, label=text, marker="o", markersize=3.5, capsize=2, linewidth=1.2
    )
    ends = [1 / rates.confusion.shape[-1], 1]
    ax.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="probability of the leading rival", ylabel="share of runs in which it is true")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def band(x: np.ndarray, y: np.ndarray, stderr: np.ndarray, label: str | None, ax: Axes) -> Axes:
    """A curve through (S,) points, within two standard errors."""
    x, y, stderr = (own[x.argsort()] for own in (x, y, stderr))
    text = None if label is None else literal(label)
    (line,) = ax.plot(x, y, marker="o", markersize=3, linewidth=1.2, label=text)
    ax.fill_between(
        x, y - 2 * stderr, y + 2 * stderr, color=line.get_color(), alpha=0.15, linewidth=0
    )
    if label is not None:
        ax.legend(frameon=False)
    return ax


def _require_a_true_rival(rates: SequentialRates) -> None:
    if not isinstance(rates, SequentialRates):
        raise ValueError(f"rates must come from simulate_sequential, not {type(rates).__name__}")
    if rates.log_score is None:
        raise ValueError("the truth of these runs is none of the rivals, so none of them is right")
