"""Plots of simulated rates: by the number of sites, by probability and by the error of the map."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchdisc._checks import Array
from torchdisc._text import unknown
from torchdisc.plots.canvas import as_axes, as_values, literal
from torchdisc.simulation.sequential_rates import SequentialRates
from torchdisc.simulation.trade_off import TradeOff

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
    """Draw how well a sequential rule does as its runs grow, within two standard errors.

    Args:
        rates: The result of `simulate_sequential`.
        of: The figure of merit to draw.
        by: What to draw it against: the sites that a run takes on average, or what it spends.
        baseline: Another simulation; the curve is then `rates.minus(baseline)`.
        label: The curve's name in the legend.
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
    x, y, stderr = (column.cpu().numpy() for column in columns if column is not None)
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
    """Draw how often the leading rival is true against its probability, which should be equal.

    Bars reach two standard errors each way. Bins of fewer than ten runs are left out.

    Args:
        rates: The result of `simulate_sequential`.
        size: One of its sizes; by default the largest.
        label: The curve's name in the legend.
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
        column[row, is_shown].cpu().numpy()
        for column in (table.runs, table.probability, table.frequency)
    )
    ax = as_axes(ax)
    bars = 2 * np.sqrt(stated * (1 - stated).clip(0) / runs)
    _curve_with_bars(stated, found, bars, label, ax)
    ends = [1 / rates.confusion.shape[-1], 1]
    ax.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="probability of the leading rival", ylabel="share of runs in which it is true")
    return ax


def band(x: np.ndarray, y: np.ndarray, stderr: np.ndarray, label: str | None, ax: Axes) -> Axes:
    """Draw a curve through points (S,), within a band of two standard errors."""
    x, y, stderr = (array[x.argsort()] for array in (x, y, stderr))
    text = None if label is None else literal(label)
    (line,) = ax.plot(x, y, marker="o", markersize=3, linewidth=1.2, label=text)
    ax.fill_between(
        x, y - 2 * stderr, y + 2 * stderr, color=line.get_color(), alpha=0.15, linewidth=0
    )
    if label is not None:
        ax.legend(frameon=False)
    return ax


def hit_rates(
    sizes: Array,
    rates: Array,
    stderr: Array | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw hit rates against the number of sites.

    Args:
        sizes: The numbers of sites, (S,).
        rates: The hit rate at each, (S,).
        stderr: Their standard errors, (S,); bars reach two of them each way.
        label: The curve's name in the legend.
        ax: Where to draw; by default a new figure.
        **style: Keywords for Matplotlib's `errorbar`, such as `marker`.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> plots.hit_rates([5, 10], [0.6, 0.8], [0.01, 0.01], label="kl").get_ylabel()
        'hit rate'
    """
    n, ax = as_values(sizes, "sizes", len(sizes)), as_axes(ax)
    bars = None if stderr is None else 2 * as_values(stderr, "stderr", len(n))
    _curve_with_bars(n, as_values(rates, "rates", len(n)), bars, label, ax, **style)
    ax.set(xlabel="design size", ylabel="hit rate")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def trade_off(found: TradeOff, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw hit rate against the error of the map, with each design's `map_loss` beside it.

    Args:
        found: The result of `torchdisc.trade_off`.
        label: The curve's name in the legend.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> found = td.trade_off([td.matern(0.5), td.matern(2.5)], td.grid([(0, 4)], 21), 4, [0])
        >>> [text.get_text() for text in plots.trade_off(found).texts]
        ['0', 'no limit']
    """
    if not isinstance(found, TradeOff):
        raise ValueError(f"found must come from trade_off, not {type(found).__name__}")
    variance, rate, stderr = (
        tensor.cpu().numpy() for tensor in (found.kriging_variance, found.hit_rate, found.stderr)
    )
    notes = ["no limit" if loss == np.inf else f"{loss:g}" for loss in found.map_loss]
    return rate_by_variance(variance, rate, stderr, notes, label, as_axes(ax))


def rate_by_variance(
    variance: np.ndarray,
    rate: np.ndarray,
    stderr: np.ndarray,
    notes: list[str],
    label: str | None,
    ax: Axes,
) -> Axes:
    """Draw points (K,) joined in order of their variance, with bars of two standard errors."""
    _curve_with_bars(variance, rate, 2 * stderr, label, ax, markersize=4, linewidth=1.5)
    for note, place in zip(notes, zip(variance, rate, strict=True), strict=True):
        ax.annotate(literal(note), place, (5, -11), textcoords="offset points", fontsize="small")
    ax.set(xlabel="mean kriging variance, over the field's variance", ylabel="hit rate")
    ax.margins(0.12)
    return ax


def _curve_with_bars(
    x: np.ndarray, y: np.ndarray, bars: np.ndarray | None, label: str | None, ax: Axes, **style: Any
) -> None:
    """Draw points (K,) with error bars, joined in order of x. A label goes into a legend."""
    order = x.argsort(kind="stable")
    style = {"marker": "o", "markersize": 3.5, "capsize": 2, "linewidth": 1.2, **style}
    text = label and literal(label)
    ax.errorbar(x[order], y[order], None if bars is None else bars[order], label=text, **style)
    if label is not None:
        ax.legend(frameon=False)


def _require_a_true_rival(rates: SequentialRates) -> None:
    if not isinstance(rates, SequentialRates):
        raise ValueError(f"rates must come from simulate_sequential, not {type(rates).__name__}")
    if rates.log_score is None:
        raise ValueError("the truth of these runs is none of the rivals, so none of them is right")
