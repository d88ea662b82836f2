"""The parameters themselves: draws from a rival's posterior, and its medians and intervals."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.solvers import likelihood_kind, solver_kind
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.posterior.conditioned import ConditionedRival
from torchdisc.inference.posterior.fitted import RivalFit
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Evaluated
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.inference.sobol import sobol
from torchdisc.models.hyperparameters.parameters import as_components
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

LEVELS = (0.025, 0.5, 0.975)
_POINTS, _KEPT = 8192, 2048
_DRAWS = 2**17  # Of what is "any", for its quantiles.


def parameter_draws(
    rival: RivalPosterior, x: Tensor, y: Tensor, count: int, random: np.random.Generator
) -> dict[str, Tensor]:
    """Draw each parameter that rests on y (B, n) at x (B or 1, n, d), as (B, count, k)."""
    if isinstance(rival, RivalFit):
        names = [name for name in rival.estimates if name in rival.free.fitted]
        return {name: rival.estimates[name].unsqueeze(1).repeat(1, count, 1) for name in names}
    uniform = y.new_tensor(random.random((count, 1 + len(rival.integrand.unknowns.axes))))
    u = _points(rival, uniform)
    return _on_axes(rival, u) | _closed_forms(rival, u, x, y, 1, random)


def even_points(rival: RivalPosterior, count: int) -> Tensor:
    """Return points u (B, count, p) that are spread evenly over the posterior."""
    axes, device = rival.integrand.unknowns.axes, rival.log_mass.device
    return _points(rival, sobol(count, 1 + len(axes), device))


def even_draws(rival: RivalPosterior, x: Tensor, y: Tensor, count: int) -> dict[str, Tensor]:
    """Return draws (B, count, k) of each unknown parameter, spread evenly over the posterior."""
    u = even_points(rival, count)
    return _on_axes(rival, u) | _closed_forms(rival, u, x, y, 1)


class ParameterSummary(NamedTuple):
    """What one data set says about each unknown parameter of one rival, by name."""

    quantiles: dict[str, Tensor]
    """The quantiles at `LEVELS`, (3, k)."""
    draws: dict[str, Tensor]
    """A sample from the posterior, (S, k)."""
    typical: dict[str, Tensor]
    """Values that fit together, (k,)."""


def summarise_parameters(rival: RivalPosterior, x: Tensor, y: Tensor) -> ParameterSummary:
    """Summarise the posterior that y (1, n) at x (1, n, d) gives a rival."""
    integrand, u = rival.integrand, even_points(rival, _POINTS)
    # Each of these points takes a factorisation: about a second for all.
    kind, n = solver_kind(integrand.process, x), y.shape[-1]
    affordable = 2e10 / n**3 if kind.allows_matrices else 2e5 / kind.cost(n)
    some = max(32, min(2048, 2 ** int(np.log2(max(affordable, 1)))))
    has_circles = not rival.values.is_smooth and bool(integrand.sampling.circles)
    drawn = _on_axes(rival, _unwrapped(integrand, u) if has_circles else u)
    drawn |= _closed_forms(rival, u[:, :some], x, y, _DRAWS // some)
    quantiles = _quantiles(integrand, x, drawn)
    typical = {name: levels[1] for name, levels in quantiles.items()}
    if u.shape[-1] and (has_circles or integrand.is_rugged or any(integrand.sampling.cycles)):
        # Among peaks, or along a curved ridge, the medians together need not fit at all.
        likeliest = Likelihoods(integrand, x, y[None]).shared(u[:, :some][0]).argmax()
        best = u[:, likeliest, None]
        at_best = _on_axes(rival, best) | _closed_forms(rival, best, x, y, _POINTS)
        typical = {name: levels[1] for name, levels in _quantiles(integrand, x, at_best).items()}
    draws = {name: sample[0, :_KEPT].clone() for name, sample in drawn.items()}
    return ParameterSummary(quantiles, draws, typical)


def _unwrapped(integrand: Integrand, u: Tensor) -> Tensor:
    """Move points (1, S, p) to within half a turn of their mean, on circular axes with a range."""
    is_range = [isinstance(axis.prior, UniformPrior) for axis in integrand.unknowns.axes]
    angle = 2 * torch.pi * u
    centre = torch.atan2(angle.sin().mean(1), angle.cos().mean(1)) / (2 * torch.pi) % 1
    turns = (u - centre).round() * integrand.sampling.is_circular
    return u - turns * u.new_tensor(is_range)


def _quantiles(integrand: Integrand, x: Tensor, drawn: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the quantiles (3, k) of draws (1, S, k), given sites x (1, n, d)."""
    process, unknowns = integrand.process, integrand.unknowns
    quantiles = {name: _at_levels(sample[0]) for name, sample in drawn.items()}
    if unknowns.flat:
        # Coefficients may all but cancel, so their medians are taken on uncorrelated columns.
        trend, flat = integrand.trend(x), Coordinates(process, unknowns.flat)
        weights = torch.cat([drawn[name][0] for name in unknowns.flat], -1) @ trend.triangle[0].T
        for name, median in flat.split(trend.to_basis()[0] @ _at_levels(weights)[1]).items():
            quantiles[name][1] = median
    return quantiles


def _at_levels(sample: Tensor) -> Tensor:
    """Return the quantiles (3, k) of a sample (S, k)."""
    places = [level * (len(sample) - 1) for level in LEVELS]
    if sample.is_cpu:  # Selecting is several times as quick as sorting.
        ranks = [rank for at in places for rank in (int(at), math.ceil(at))]
        ordered = torch.from_numpy(np.partition(sample.T.numpy(), ranks)).T
    else:
        ordered = sample.sort(0).values
    return torch.stack([ordered[int(at)].lerp(ordered[math.ceil(at)], at % 1) for at in places])


def at_medians(state: PosteriorState) -> list[GaussianProcess]:
    """Return each rival with one value for each data set, for criteria that need single processes.

    An unknown takes its posterior median, a free scale its estimate there, and a flat term 0. A
    fitted parameter takes its estimate.
    """
    processes = []
    for rival in state.rivals:
        if isinstance(rival, RivalFit):
            processes.append(rival.at_estimates())
            continue
        integrand, weight = rival.integrand, rival.weight.detach()
        ordered, order = rival.values.u.expand(len(weight), -1, -1).mT.sort(-1)
        by_axis = weight.unsqueeze(1).expand_as(ordered).gather(-1, order)
        u = ordered.gather(-1, pick(by_axis, torch.full_like(ordered[..., :1], 0.4999))).mT
        processes.append(integrand.at(u[0, 0] if len(u) == 1 else u[:, 0]))
        if integrand.unknowns.any_scale:
            model = Evaluated(integrand.at(u))
            kriging = ConditionedRival(integrand, model, 1, state.design, state.y.unsqueeze(-1))
            processes[-1] = processes[-1].rescaled(kriging.unit[:, 0].squeeze(0))
    return processes


def _points(rival: RivalPosterior, uniform: Tensor) -> Tensor:
    """Return points u (B, S, p) of the posterior, from uniform numbers (S, 1 + p)."""
    index = pick(rival.weight, uniform[:, 0].expand(len(rival.weight), -1))
    return rival.values.spread(index, uniform[:, 1:])


def _on_axes(rival: RivalPosterior, u: Tensor) -> dict[str, Tensor]:
    """Return the values (B, S, k) of the parameters that have proper priors, at u (B, S, p)."""
    process, unknowns = rival.integrand.process, rival.integrand.unknowns
    values = process.at(u).values
    drawn = {axis.parameter: values[axis.parameter] for axis in unknowns.axes}
    if unknowns.relative_noise:
        drawn[NOISE_RATIO] = unknowns.values(u, process.parameters)[process.noise_function.level]
    return {name: as_components(value, u.device) for name, value in drawn.items()}


def _closed_forms(
    rival: RivalPosterior,
    u: Tensor,
    x: Tensor,
    y: Tensor,
    repeats: int,
    random: np.random.Generator | None = None,
) -> dict[str, Tensor]:
    """Draw what is "any", (B, repeats · S, k): at each u, an inverse gamma and then a normal."""
    integrand = rival.integrand
    process, unknowns, size = integrand.process, integrand.unknowns, u.shape[1]
    if not (unknowns.any_scale or unknowns.flat):
        return {}
    to_basis = trend_basis(integrand, x)[0]
    design, to_basis = sites_in_basis(integrand, to_basis, x), to_basis.unsqueeze(1)
    kind, pairs = likelihood_kind(process, x, len(y) * size), Pairs.within(design.points[:, None])

    def work(part: slice) -> tuple[Tensor, ...]:
        model = Evaluated(integrand.at(u[:, part]))
        data, solver = (design, y.unsqueeze(-1)), partial(kind, model.process, pairs)
        kriging = ConditionedRival(integrand, model, part.stop - part.start, *data, solver)
        gaussian = kriging.gaussian
        centre = to_basis @ gaussian.regression.weights
        root = (to_basis @ gaussian.inverse_root.mT).expand(*centre.shape[:2], -1, -1)
        return gaussian.squares, centre[..., 0], root

    members = in_chunks(work, size, len(y) * kind.doubles(x), x.device, dim=1)
    squares, centre, root = (member.unsqueeze(1) for member in members)
    scale, drawn = torch.ones_like(squares), {}
    shape = (
        y.shape[-1] - integrand.removed if unknowns.any_scale else 0,
        repeats,
        size,
        centre.shape[-1],
    )
    standard = _standard_draws(random, *shape) if random else _fixed_draws(*shape)
    chi_squared, normals = (torch.from_numpy(draws).to(x.device) for draws in standard)
    if unknowns.any_scale:
        scale = squares / chi_squared
        values = process.at(u.unsqueeze(1)).rescaled(scale).values
        scaled = process.scale_factors(process.parameters)
        scaled += [process.noise_function.level] if process.typical().is_noisy else []
        drawn = {name: as_components(values[name], x.device) for name in scaled}
    coefficients = centre + scale.sqrt() * (root * normals).sum(-1)
    drawn |= Coordinates(process, unknowns.flat).split(coefficients)
    return {name: sample.flatten(1, 2) for name, sample in drawn.items()}


def _standard_draws(
    random: np.random.Generator, freedom: int, repeats: int, size: int, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw χ² (repeats, size, 1), unless `freedom` is 0, and normals (repeats, size, 1, terms)."""
    chi_squared = random.chisquare(freedom, (repeats, size, 1)) if freedom else np.empty(0)
    return chi_squared, random.standard_normal((repeats, size, 1, terms))


@lru_cache(maxsize=2)
def _fixed_draws(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the same draws each time, which the rivals and a catalogue's groups then share."""
    return _standard_draws(np.random.default_rng(0), *shape)


def by_place(process: GaussianProcess, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Put values (..., k) in the model's order, under each name that its author gave them."""
    named = {
        place: parameter.as_written(values[name])
        for name, parameter in process.parameters.items()
        if name in values
        for place in parameter.places
    }
    return named | {name: value for name, value in values.items() if name not in process.parameters}
