"""Plots of a predicted field, and of what a good map costs."""

import numpy as np
from matplotlib.axes import Axes

from torchdisc._checks import Array
from torchdisc.plots.canvas import as_axes, as_sites, as_values, literal, on_one_map, set_map_aspect
from torchdisc.plots.planning import criterion
from torchdisc.simulation.trade_off import TradeOff


def field(
    sites: Array,
    values: Array,
    *,
    measured: Array | None = None,
    label: str = "value",
    lonlat: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Predicted values: a curve, or a map of the first two axes.

    Args:
        sites: Their coordinates, (P, d).
        values: Such as the mean or the deviation from `Posterior.average`, (P,). NaN is left
            blank.
        measured: Sites to mark, (n, d).
        label: What the values are.
        lonlat: Whether the coordinates are longitude and latitude.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> sites = td.grid([(0, 2)], 21)
        >>> found = td.Posterior([td.matern(0.5), td.matern(2.5)], [[1.0]], [0.5]).average(sites)
        >>> plots.field(sites, found.mean, label="depth").get_ylabel()
        'depth'
    """
    points = as_sites(sites, "sites")
    marked = points[:0] if measured is None else as_sites(measured, "measured")
    points, marked = on_one_map([points, marked], lonlat)
    ax = criterion(
        points, as_values(values, "values", len(points), missing=True), label=label, ax=ax
    )
    if points.shape[1] == 1:
        ax.plot(
            marked[:, 0],
            0 * marked[:, 0] + 0.02,
            "|",
            color="0.2",
            transform=ax.get_xaxis_transform(),
        )
    else:
        ax.plot(*marked.T[:2], "o", ms=2.5, mfc="white", mec="0.2", mew=0.5)
        set_map_aspect(ax, lonlat)
    return ax


def trade_off(found: TradeOff, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Hit rate against the error of the map, with each design's `map_loss` beside it.

    Args:
        found: From `torchdisc.trade_off`.
        label: For the legend.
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
        own.cpu().numpy() for own in (found.kriging_variance, found.hit_rate, found.stderr)
    )
    notes = ["no limit" if own == np.inf else f"{own:g}" for own in found.map_loss]
    return rate_by_variance(variance, rate, stderr, notes, label, as_axes(ax))


def rate_by_variance(
    variance: np.ndarray,
    rate: np.ndarray,
    stderr: np.ndarray,
    notes: list[str],
    label: str | None,
    ax: Axes,
) -> Axes:
    """Points (K,) joined in order of their variance, with bars of two standard errors."""
    order, text = variance.argsort(kind="stable"), None if label is None else literal(label)
    ax.errorbar(
        variance[order],
        rate[order],
        2 * stderr[order],
        label=text,
        marker="o",
        markersize=4,
        capsize=2,
    )
    for note, place in zip(notes, zip(variance, rate, strict=True), strict=True):
        ax.annotate(literal(note), place, (5, -11), textcoords="offset points", fontsize="small")
    ax.set(xlabel="mean kriging variance, over the field's variance", ylabel="hit rate")
    ax.margins(0.12)
    if label is not None:
        ax.legend(frameon=False)
    return ax
