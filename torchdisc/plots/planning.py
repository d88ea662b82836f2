"""Plots of models, criteria and designs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from torchdisc._checks import Array, as_count, as_number
from torchdisc.models.model import ModelLike, as_stated_rivals
from torchdisc.models.pairs import Pairs
from torchdisc.plots.canvas import as_axes, as_sites, as_values, literal


def kernels(
    models: Sequence[ModelLike], max_distance: float, *, dimension: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw each model's covariance between the origin and points along the first axis.

    Args:
        models: The rivals.
        max_distance: Where the curves end.
        dimension: The dimension of the sites, of which the first axis is drawn.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> len(plots.kernels([td.matern(0.5), td.matern(2.5)], 3).lines)
        2
    """
    t, curves = _curves(models, max_distance, dimension)
    ax = as_axes(ax)
    for name, curve in curves:
        ax.plot(t, curve, label=literal(name))
    ax.set(xlabel="distance", ylabel="covariance")
    ax.legend(frameon=False)
    return ax


def kernel_difference(
    models: Sequence[ModelLike], max_distance: float, *, dimension: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw how far each later model's covariance is from the first's, and mark its peak.

    Args:
        models: The rivals.
        max_distance: Where the curves end.
        dimension: The dimension of the sites, of which the first axis is drawn.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> plots.kernel_difference([td.matern(0.5), td.matern(2.5)], 3).get_ylabel()
        'absolute difference'
    """
    t, ((first, reference), *others) = _curves(models, max_distance, dimension)
    ax = as_axes(ax)
    for name, curve in others:
        gap = np.abs(curve - reference)
        (line,) = ax.plot(t, gap, label=literal(f"{name} against {first}"))
        ax.axvline(t[gap.argmax()], color=line.get_color(), linestyle=":", linewidth=1)
    ax.set(xlabel="distance", ylabel="absolute difference")
    ax.set_ylim(0, ax.get_ylim()[1] * (1 + 0.1 * len(others)))
    ax.legend(loc="upper right")
    return ax


def criterion(
    candidates: Array, scores: Array, *, label: str = "score", ax: Axes | None = None
) -> Axes:
    """Draw scores over the candidates as a curve, or as a map of the first two axes.

    Args:
        candidates: The candidates' coordinates, (N, d).
        scores: Their scores, such as those of `score_next`, (N,). Those of −inf are left blank.
        label: The criterion's name.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> sites = td.grid([(0, 2)], 21)
        >>> scores = td.score_next(models, [[1.0]], sites, "kl_gain")
        >>> plots.criterion(sites, scores, label="kl_gain").get_ylabel()
        'kl_gain'
    """
    sites = as_sites(candidates, "candidates")
    values = np.asarray(
        scores.detach().cpu() if isinstance(scores, torch.Tensor) else scores, float
    )
    if values.shape != sites.shape[:1]:
        raise ValueError(f"scores must have shape ({len(sites)},), not {values.shape}")
    values, ax = np.where(np.isfinite(values), values, np.nan), as_axes(ax)
    if sites.shape[1] == 1:
        order = sites[:, 0].argsort()
        ax.plot(sites[order, 0], values[order], label=literal(label))
        ax.set_ylabel(literal(label))
        return ax
    (xs, column), (ys, row) = (np.unique(sites[:, k], return_inverse=True) for k in (0, 1))
    on_lattice = sites.shape[1] == 2 and min(len(xs), len(ys)) > 1
    if on_lattice and len(xs) * len(ys) <= 4 * len(sites):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = values
        colours: Collection = ax.pcolormesh(xs, ys, cells, shading="nearest")
    else:
        colours = ax.scatter(sites[:, 0], sites[:, 1], c=values, s=min(30, 30_000 / len(sites)))
    ax.figure.colorbar(colours, ax=ax, label=literal(label))
    ax.set_aspect("equal", adjustable="box")
    return ax


def design(
    points: Array,
    *,
    candidates: Array | None = None,
    existing: Array | None = None,
    weights: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a design or a measure on the first two axes.

    Args:
        points: The sites, (n, d).
        candidates: Sites to show faintly behind them, (N, d).
        existing: Sites to show as crosses, (E, d).
        weights: A measure's weights, (n,), which set the areas.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> sites = td.grid([(0, 1), (0, 1)], 5)
        >>> len(plots.design(sites[:3], candidates=sites).collections)
        2
    """
    sites, ax = as_sites(points, "points"), as_axes(ax)
    areas = 14.0 if weights is None else 900 * as_values(weights, "weights", len(sites))
    layers: list[tuple[Array, str, dict[str, Any]]] = [
        (candidates, "candidates", {"s": 2, "color": "0.8", "linewidths": 0}),
        (existing, "existing", {"s": 12, "color": "0.3", "marker": "x", "linewidths": 0.8}),
        (sites, "points", {"s": areas, "color": "C3", "linewidths": 0}),
    ]
    for layer, name, style in layers:
        if layer is not None and len(layer):
            ax.scatter(*np.pad(as_sites(layer, name), ((0, 0), (0, 1))).T[:2], label=name, **style)
    if sites.shape[1] == 1:
        ax.set_yticks([])
    elif 0.1 < ax.dataLim.height / max(ax.dataLim.width, 1e-300) < 10:
        ax.set_aspect("equal", adjustable="box")
    return ax


def _curves(
    models: Sequence[ModelLike], max_distance: float, dimension: int
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    t = np.linspace(0, as_number(max_distance, "max_distance", above=0), 1001)
    sites = torch.from_numpy(
        np.pad(t[:, None], ((0, 0), (0, as_count(dimension, "dimension") - 1)))
    )
    pairs = Pairs(sites[:1], sites)
    rivals = as_stated_rivals(models)
    space = rivals[0].space
    if space.dimension:  # The kernel's own space, which on the globe is in km.
        width = space.dimension + space.lonlat
        pairs = pairs.mapped(lambda points: torch.nn.functional.pad(points[:, :1], (0, width - 1)))
    return t, [(str(rival.name), rival.kernel(pairs, rival.values)[0].numpy()) for rival in rivals]
