"""Plots of measurements, and of what the rivals make of them."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from torchdisc._checks import CPU, Array, as_count, as_observations, as_points, as_tensor
from torchdisc._text import unknown
from torchdisc.analysis.comparison import Comparison
from torchdisc.analysis.significance import Significance
from torchdisc.analysis.variogram import variogram as empirical_variogram
from torchdisc.models.covariates import regressors_of
from torchdisc.models.equations.outputs import as_outputs
from torchdisc.models.model import ModelLike, as_process
from torchdisc.plots.canvas import as_axes, as_sites, as_values, literal, on_one_map, set_map_aspect
from torchdisc.plots.planning import criterion

_MOST_RIVALS = 4
_MARKS: dict[str, dict[str, Any]] = {
    "measured": {"marker": "o", "ms": 3, "mfc": "white", "mec": "0.2", "mew": 0.6, "ls": ""},
    "pending": {"marker": "s", "ms": 6, "mfc": "C1", "mec": "0.2", "ls": ""},
    "chosen": {"marker": "*", "ms": 13, "mfc": "C3", "mec": "white", "ls": ""},
}


def variogram(
    models: Sequence[ModelLike], x: Array, y: Array, *, bins: int = 15, ax: Axes | None = None
) -> Axes:
    """Draw the empirical variogram as dots, under the line that each model expects.

    Args:
        models: One or more models, such as a `Comparison`'s. Each one's mean is taken out of y.
        x: The sites, (n, d). Above 2,000, a sample is used.
        y: The observations, (n,).
        bins: The number of distance classes.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> x = td.grid([(0, 20)], 60)
        >>> y = td.sample(td.matern(0.5), x, 1, seed=0)[0]
        >>> plots.variogram([td.matern(0.5), td.matern(2.5)], x, y).get_ylabel()
        'semivariance'
    """
    sites, ax = as_points(x, "x", CPU, limit=None).detach(), as_axes(ax)
    values, first = as_observations(y, sites).detach(), None
    for index, model in enumerate(models):
        process = as_process(model, f"models[{index}]")
        found = empirical_variogram(process, sites, values, as_count(bins, "bins"))
        (line,) = ax.plot(found.distance, found.expected, label=literal(process.name or str(index)))
        if first is None:
            first, has_trend = found.empirical, regressors_of(process.mean_function)
            label = literal(f"data less the trend of {process.name or 0}") if has_trend else "data"
            ax.plot(found.distance, first, "o", color="0.2", markersize=4, label=label)
        elif not torch.allclose(first, found.empirical, rtol=0.02, atol=0):
            label = literal(f"data less the trend of {process.name or index}")
            style: dict[str, Any] = {"c": line.get_color(), "mfc": "none", "ms": 4, "label": label}
            ax.plot(found.distance, found.empirical, "o", **style)
        ax.set_xlabel("distance (km)" if process.space.lonlat else "distance")
    ax.set(ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def residuals(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Draw leave-one-out residuals against normal quantiles; a good model's lie on the line.

    Args:
        comparison: The result of `compare`, or a campaign's.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> x, y = [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55]
        >>> verdict = td.compare([td.matern(0.5), td.matern(2.5)], x, y)
        >>> plots.residuals(verdict).get_xlabel()
        'normal quantile'
    """
    if getattr(comparison, "loo_residuals", None) is None:
        raise ValueError("residuals needs the Comparison that compare returns")
    found, ax = as_tensor(comparison.loo_residuals, "residuals", CPU, missing=True), as_axes(ax)
    ordered = found[:, ~found[0].isnan()].sort().values
    n = ordered.shape[-1]
    quantiles = torch.special.ndtri((torch.arange(n, device=CPU).double() + 0.5) / n)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    for model, scores in zip(comparison.models, ordered, strict=True):
        ax.plot(quantiles, scores, ".", markersize=4, label=literal(str(model.name)))
    ax.set(xlabel="normal quantile", ylabel="leave-one-out residual, standardised")
    ax.legend(frameon=False)
    return ax


def misfits(
    comparison: Comparison, x: Array, y: Array, output: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each observation less each rival's mean, against the observation, as suits equations.

    Args:
        comparison: The result of `compare`, or a campaign's.
        x: The sites, (n, d).
        y: The observations, (n,) or (n, O).
        output: The output to draw, if there are several; by default the first.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> laws = [td.Model(mean=law, inputs=["t"], noise=0.01) for law in ("t", "t^2")]
        >>> x, y = [[0.5], [1.0], [1.5]], [0.3, 0.9, 2.3]
        >>> plots.misfits(td.compare(laws, x, y), x, y).get_xlabel()
        'observed'
    """
    first, sites = as_process(comparison.models[0]), as_points(x, "x", CPU, limit=None).detach()
    if output is not None and output not in first.outputs:
        raise unknown("output", output, first.outputs)
    column, ax = first.outputs.index(output) if output else 0, as_axes(ax)
    values = as_outputs(y, sites, [first]).detach().view(len(sites), -1)[:, column]
    ax.axhline(0, color="0.6", linewidth=1)
    for model, marker in zip(comparison.models, itertools.cycle("osD^vPX"), strict=False):
        process = as_process(model)
        mean = process.mean(process.entries(sites)).view(len(sites), -1)[:, column]
        ax.plot(values, values - mean, marker, ms=4, alpha=0.8, label=literal(str(model.name)))
    name = literal(f"observed {first.outputs[column]}") if first.outputs else "observed"
    ax.set(xlabel=name, ylabel="observed less the mean")
    ax.legend(frameon=False)
    return ax


def parameter(comparison: Comparison, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw the posterior of one unknown parameter, under the likeliest rivals that have it.

    Args:
        comparison: The result of `compare`, or a campaign's.
        name: One of the names in its `intervals`.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> unknown = {"lengthscale": (0.1, 9)}
        >>> models = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 2.5)]
        >>> verdict = td.compare(models, [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55])
        >>> plots.parameter(verdict, "lengthscale").get_xscale()
        'log'
    """
    order = comparison.probabilities.argsort(descending=True).tolist() if comparison.draws else []
    owners = [index for index in order if name in comparison.draws[index]][:_MOST_RIVALS]
    if not owners:
        raise unknown(
            "unknown parameter", name, {key: None for draws in comparison.draws for key in draws}
        )
    draws = {index: as_tensor(comparison.draws[index][name], name, CPU).numpy() for index in owners}
    low, high = np.quantile(
        np.concatenate([sample.ravel() for sample in draws.values()]), [0.001, 0.999]
    )
    is_log, ax = 0 < 10 * low < high, as_axes(ax)
    edges = (np.geomspace if is_log else np.linspace)(low, max(high, np.nextafter(low, np.inf)), 49)
    for index, sample in draws.items():
        for component, values in enumerate(sample.reshape(len(sample), -1).T):
            label = None if component else literal(str(comparison.models[index].name))
            shares = np.histogram(values, edges)[0] / len(values)
            ax.stairs(shares, edges, color=f"C{index}", label=label, linewidth=1.3)
    ax.set(
        xlabel=literal(name), ylabel="posterior", xscale="log" if is_log else "linear", yticks=[]
    )
    ax.tick_params(axis="x", which="minor", labelbottom=False)  # They would run into each other.
    if not is_log:
        ax.locator_params(axis="x", nbins=4)
    ax.legend(frameon=False, fontsize="small")
    return ax


def significance(test: Significance, *, ax: Axes | None = None) -> Axes:
    """Draw the statistics of the data sets that were simulated, and mark that of the data.

    Args:
        test: The result of `td.significance`.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> x, y = [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55]
        >>> test = td.significance([td.matern(0.5), td.matern(2.5)], x, y, draws=500)
        >>> plots.significance(test).get_xlabel()
        'log odds against 0'
    """
    if not isinstance(test, Significance):
        raise ValueError("significance needs the result of td.significance")
    simulated, ax = as_tensor(test.simulated, "simulated", CPU).numpy(), as_axes(ax)
    name, observed = test.comparison.models[test.null].name, test.statistic.item()
    # The long tail that favours the null would squeeze the one that matters.
    middle, high = np.median(simulated), simulated.max()
    low = max(simulated.min(), min(observed, middle - 2 * (high - middle)))
    edges = np.linspace(low, max(high, low + 1e-3 * (1 + abs(low))), 61)
    label = literal(f"{len(simulated):,} data sets drawn from {name}")
    ax.hist(simulated.clip(low), edges.tolist(), color="0.6", log=True, label=label)
    ax.axvline(observed, color="C3", label=f"the data: p = {test.p_value:.2g}")
    ax.set(xlabel=literal(f"log odds against {name}"), ylabel="data sets")
    ax.set_ylim(bottom=0.5)
    ax.legend(loc="upper right")
    return ax


def measurements(
    x: Array, y: Array, *, label: str = "value", lonlat: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw observations along their one coordinate, or as colours on a map of the first two.

    Args:
        x: The coordinates, (n, d).
        y: The observations, (n,).
        label: The name of the observed quantity.
        lonlat: Whether the coordinates are longitude and latitude.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> plots.measurements([[0.0], [1.0]], [3.2, 2.9], label="depth").get_ylabel()
        'depth'
    """
    (sites,), ax = on_one_map([as_sites(x, "x")], lonlat), as_axes(ax)
    values = as_values(y, "y", len(sites))
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], values, ".", color="0.2", markersize=4)
        ax.set_ylabel(literal(label))
        return ax
    dots = ax.scatter(sites[:, 0], sites[:, 1], c=values, s=min(24, 20_000 / len(sites)), lw=0)
    ax.figure.colorbar(dots, ax=ax, label=literal(label))
    set_map_aspect(ax, lonlat)
    return ax


def next_sites(
    candidates: Array,
    scores: Array,
    chosen: Array,
    *,
    measured: Array | None = None,
    pending: Array | None = None,
    label: str = "score",
    lonlat: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a criterion over the candidates, with the chosen sites numbered in order.

    Args:
        candidates: The candidates' coordinates, (N, d).
        scores: Their scores, such as `Campaign.scores()` before `ask`, (N,).
        chosen: The sites to measure next, (k, d).
        measured: The sites of the data, (n, d).
        pending: The sites still being measured, (q, d).
        label: The criterion's name.
        lonlat: Whether the coordinates are longitude and latitude.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> from torchdisc import plots
        >>> sites = td.grid([(0, 2)], 21)
        >>> campaign = td.Campaign([td.matern(0.5), td.matern(2.5)], sites)
        >>> campaign.tell([[0.5]], [0.2])
        >>> ax = plots.next_sites(sites, campaign.scores(), campaign.ask(2), measured=campaign.x)
        >>> [text.get_text() for text in ax.texts]
        ['1', '2']
    """
    like = as_points(candidates, "candidates", CPU, limit=None).detach()
    marked = {"measured": measured, "pending": pending, "chosen": chosen}
    layers = [
        as_points(points, name, like=like, limit=None).detach().numpy()
        for name, points in marked.items()
    ]
    sites, *layers = on_one_map([like.numpy(), *layers], lonlat)
    ax = criterion(sites, scores, label=label, ax=ax)
    # On a line, sites are marked along the foot of the plot.
    frame = ax.transData if sites.shape[1] > 1 else ax.get_xaxis_transform()
    layers = [np.pad(layer, ((0, 0), (0, 1)), constant_values=0.03)[:, :2] for layer in layers]
    for name, layer in zip(marked, layers, strict=True):
        if len(layer):
            ax.plot(*layer.T, label=name, transform=frame, **_MARKS[name])
    for number, place in enumerate(layers[-1].tolist(), 1):
        # On a line, the numbers of neighbours would overlap.
        lift = 5 + (12 * (number - 1) % 60 if sites.shape[1] == 1 else 0)
        text = ax.annotate(str(number), place, (5, lift), frame, "offset points", color="C3")
        text.set(weight="bold", path_effects=[withStroke(linewidth=2.5, foreground="white")])
    if sites.shape[1] > 1:
        set_map_aspect(ax, lonlat)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax


def field(
    sites: Array,
    values: Array,
    *,
    measured: Array | None = None,
    label: str = "value",
    lonlat: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw predicted values as a curve, or as a map of the first two axes.

    Args:
        sites: The sites' coordinates, (P, d).
        values: The predictions, such as the mean or the deviation from `Posterior.average`, (P,).
            NaN is left blank.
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
        foot = np.full(len(marked), 0.02)
        ax.plot(marked[:, 0], foot, "|", color="0.2", transform=ax.get_xaxis_transform())
    else:
        ax.plot(*marked.T[:2], "o", ms=2.5, mfc="white", mec="0.2", mew=0.5)
        set_map_aspect(ax, lonlat)
    return ax
