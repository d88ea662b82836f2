"""The parameters themselves: draws from a rival's posterior, and its medians and intervals."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.marginals import doubles_per_design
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
    return _on_axes(rival, u) | _closed_forms(rival, u, x, y, 1, np.random.default_rng(0))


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
    integrand, random = rival.integrand, np.random.default_rng(0)
    u = even_points(rival, _POINTS)
    # Each of these points takes a factorisation: about a second for all.
    some = max(32, min(2048, 2 ** int(np.log2(max(2e10 / y.shape[-1] ** 3, 1)))))
    has_circles = not rival.values.is_smooth and bool(integrand.sampling.circles)
    drawn = _on_axes(rival, _unwrapped(integrand, u) if has_circles else u)
    drawn |= _closed_forms(rival, u[:, :some], x, y, _DRAWS // some, random)
    quantiles = _quantiles(integrand, x, drawn)
    typical = {name: levels[1] for name, levels in quantiles.items()}
    if u.shape[-1] and (has_circles or integrand.is_rugged or any(integrand.sampling.cycles)):
        # Among peaks, or along a curved ridge, the medians together need not fit at all.
        likeliest = Likelihoods(integrand, x, y[None]).shared(u[:, :some][0]).argmax()
        best = u[:, likeliest, None]
        at_best = _on_axes(rival, best) | _closed_forms(rival, best, x, y, _POINTS, random)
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
    process, unknowns, levels = integrand.process, integrand.unknowns, x.new_tensor(LEVELS)
    quantiles = {name: sample[0].quantile(levels, dim=0) for name, sample in drawn.items()}
    if unknowns.flat:
        # Coefficients may all but cancel, so their medians are taken on uncorrelated columns.
        trend, flat = integrand.trend(x), Coordinates(process, unknowns.flat)
        weights = torch.cat([drawn[name][0] for name in unknowns.flat], -1) @ trend.triangle[0].T
        for name, median in flat.split(trend.to_basis()[0] @ weights.quantile(0.5, dim=0)).items():
            quantiles[name][1] = median
    return quantiles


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
    random: np.random.Generator,
) -> dict[str, Tensor]:
    """Draw what is "any", (B, repeats · S, k): at each u, an inverse gamma and then a normal."""
    integrand = rival.integrand
    process, unknowns, size = integrand.process, integrand.unknowns, u.shape[1]
    if not (unknowns.any_scale or unknowns.flat):
        return {}
    to_basis = trend_basis(integrand, x)[0]
    design, to_basis = sites_in_basis(integrand, to_basis, x), to_basis.unsqueeze(1)

    def work(part: slice) -> tuple[Tensor, ...]:
        model = Evaluated(integrand.at(u[:, part]))
        kriging = ConditionedRival(
            integrand, model, part.stop - part.start, design, y.unsqueeze(-1)
        )
        gaussian = kriging.gaussian
        centre = to_basis @ gaussian.regression.weights
        root = (to_basis @ gaussian.inverse_root.mT).expand(*centre.shape[:2], -1, -1)
        return gaussian.squares, centre[..., 0], root

    doubles = len(y) * doubles_per_design(1, *x.shape[-2:])
    members = in_chunks(work, size, doubles, x.device, dim=1)
    squares, centre, root = (member.unsqueeze(1) for member in members)
    scale, drawn = torch.ones_like(squares), {}
    if unknowns.any_scale:
        freedom = y.shape[-1] - integrand.removed
        scale = squares / x.new_tensor(random.chisquare(freedom, (repeats, size, 1)))
        values = process.at(u.unsqueeze(1)).rescaled(scale).values
        scaled = process.scale_factors(process.parameters)
        scaled += [process.noise_function.level] if process.typical().is_noisy else []
        drawn = {name: as_components(values[name], x.device) for name in scaled}
    normals = x.new_tensor(random.standard_normal((repeats, size, 1, centre.shape[-1])))
    coefficients = centre + scale.sqrt() * (root * normals).sum(-1)
    drawn |= Coordinates(process, unknowns.flat).split(coefficients)
    return {name: sample.flatten(1, 2) for name, sample in drawn.items()}


def by_place(process: GaussianProcess, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Put values (..., k) in the model's order, under each name that its author gave them."""
    named = {
        place: parameter.as_written(values[name])
        for name, parameter in process.parameters.items()
        if name in values
        for place in parameter.places
    }
    return named | {name: value for name, value in values.items() if name not in process.parameters}
