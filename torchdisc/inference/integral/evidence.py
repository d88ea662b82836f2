"""The evidence for a model with unknown parameters: its likelihood, averaged over the prior."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import join_fields, most_at_once, stretch
from torchdisc.gaussian.factor import singular_error
from torchdisc.inference.integral.effort import IN_SIMULATIONS, ROUGH, Precision
from torchdisc.inference.integral.integrand import Evidence, Integrand, integrand_for
from torchdisc.inference.integral.quadrature import (
    doubles_per_data_set,
    grid_axes,
    integrate_on_grid,
)
from torchdisc.inference.integral.sampling import integrate_by_sampling
from torchdisc.inference.trend import same_span, trend_at
from torchdisc.models.process import GaussianProcess

_AT_ONCE = 2**14
_USUAL_DRAWS = 2048


def has_unknowns(rivals: Sequence[GaussianProcess]) -> bool:
    return any(rival.unknowns for rival in rivals)


def integrands_for(rivals: Sequence[GaussianProcess], sites: Tensor) -> list[Integrand]:
    """For designs taken from sites (N, d). Rivals must share their improper priors."""
    first, *others = integrands = [integrand_for(rival, sites) for rival in rivals]
    basis = trend_at(first.process, first.unknowns.flat, sites[None]).basis
    for other in others:
        if other.unknowns.any_scale != first.unknowns.any_scale:
            differs = 'one has a variance of "any" and the other has not. Say the same in both'
        elif not same_span(basis, trend_at(other.process, other.unknowns.flat, sites[None]).basis):
            differs = (
                'they do not have "any" on the same terms of the mean. Say the same in both, and '
                "give a coefficient that only one has a range or a normal prior"
            )
        else:
            continue
        raise ValueError(
            f'{first.process.label} and {other.process.label} cannot be compared: "any" is an '
            f"improper prior, whose arbitrary constant cancels only if both have it, but {differs}"
        )
    return integrands


def evidence(
    integrand: Integrand, points: Tensor, y: Tensor, *, nodes: int = 0, precision: Precision = ROUGH
) -> Evidence:
    """Of y (D, R, n) at designs (D, n, d), as D · R rows, each with this many posterior `nodes`.

    For real data it resolves the posterior for quantiles, and samples longer.
    """
    (designs, count, n), axes = y.shape, grid_axes(integrand)
    width = len(integrand.unknowns.axes)
    doubles, shared = 4 * _USUAL_DRAWS * (width + 2), 0
    if axes:
        doubles, shared = doubles_per_data_set(integrand, axes, count, n)
    # Factorisations are shared within a chunk, so it pays to go beyond the cache as they grow.
    share = stretch(min(8, 2 + n // 32), y.device)
    doubles = (doubles + nodes * (width + 1)) // share

    def of_designs(part: slice) -> tuple[Tensor, ...]:
        def work(some: slice) -> tuple[Tensor, ...]:
            if axes:
                found = integrate_on_grid(
                    integrand, axes, points[part], y[part, some], nodes, precision
                )
            else:
                found = integrate_by_sampling(
                    integrand, points[part], y[part, some], nodes, precision
                )
            return tuple(
                own.unflatten(0, (part.stop - part.start, some.stop - some.start)) for own in found
            )

        each = doubles * (part.stop - part.start)
        return join_fields(
            work, count, each, y.device, dim=1, limit=most_at_once(_AT_ONCE, y.device)
        )

    members = join_fields(of_designs, designs, doubles * count + shared // share, y.device)
    found = Evidence(*(member.flatten(0, 1) for member in members))
    hopeless = (found.log == -torch.inf).nonzero()
    if len(hopeless):
        design = points[int(hopeless[0]) // count]
        if integrand.undefined_share(design[None]) == 1:
            raise ValueError(
                f"the mean of {integrand.process.label} is NaN or infinite at one of the sites, "
                "for every value of its parameters that was tried; check it, and their priors"
            )
        raise singular_error(integrand.process.typical(), design, "the design")
    return found


def is_unsettled(integrands: Sequence[Integrand], errors: Iterable[Tensor]) -> Tensor:
    """Where a simulation's integrals did not reach their tolerance: (M, ...), from M errors."""
    limits = [0.01 if grid_axes(own) else IN_SIMULATIONS for own in integrands]
    return torch.stack([error > limit for error, limit in zip(errors, limits, strict=True)])
