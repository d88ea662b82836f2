"""The evidence for a model with unknown parameters: its likelihood, averaged over the prior."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, most_at_once, stretch
from torchdisc.gaussian.factor import singular_error
from torchdisc.inference.domain import site_names, undefined_share
from torchdisc.inference.integral.coordinates import SamplingCoordinates
from torchdisc.inference.integral.effort import IN_SIMULATIONS, ROUGH, Precision, is_rugged
from torchdisc.inference.integral.integrand import Evidence, Integrand, grid_axes, integrand_for
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.integral.quadrature import doubles_per_data_set, integrate_on_grid
from torchdisc.inference.integral.sampling import Earlier, integrate_by_sampling
from torchdisc.inference.integral.target import Rows
from torchdisc.inference.trend import same_span, trend_at
from torchdisc.models.process import GaussianProcess

_AT_ONCE = 2**14
_USUAL_DRAWS = 2048

Group = tuple[Integrand, list[int]]
"""Rows of some designs, with the integrand as it was probed at one of them."""


def has_unknowns(rivals: Sequence[GaussianProcess]) -> bool:
    return any(rival.unknowns for rival in rivals)


def integrands_for(rivals: Sequence[GaussianProcess], sites: Tensor) -> list[Integrand]:
    """Return the integrands for designs from sites (N, d). Improper priors must be shared."""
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
    """Integrate for y (D, R, n) at designs (D, n, d), as D · R rows with this many `nodes` each.

    For real data it resolves the posterior for quantiles, and samples longer.
    """
    return grouped_evidence(
        probed_groups(integrand, points, precision), points, y, nodes, precision
    )


def probed_groups(integrand: Integrand, points: Tensor, precision: Precision) -> list[Group]:
    """Sort the designs (D, n, d) into groups that are integrated alike.

    How a model is sampled depends on what it does at the sites, so each design is probed by itself
    and gets what it would get alone. Sequential runs keep to what was found at their candidates.
    """
    is_probed = not grid_axes(integrand) or integrand.has_periods
    if (
        len(points) == 1
        or not is_probed
        or not (precision.is_for_real_data or precision.shares_designs)
    ):
        return [(integrand, list(range(len(points))))]
    groups: dict[object, Group] = {}
    for row, design in enumerate(points):
        probed = SamplingCoordinates(integrand.process, design)
        key = probed.findings, is_rugged(probed, precision)
        groups.setdefault(key, (integrand._replace(coordinates=probed), []))[1].append(row)
    return list(groups.values())


def grouped_evidence(
    groups: Sequence[Group], points: Tensor, y: Tensor, nodes: int, precision: Precision
) -> Evidence:
    """Return the `evidence` at designs that have been probed."""
    if len(points) == 1 and precision.shares_designs and not groups[0][0].is_normal:
        # At a few sites, many realisations of counts are the same.
        distinct, which = y.unique(dim=1, return_inverse=True)
        found = _evidence(groups[0][0], points, distinct, nodes, precision)
        return Evidence(*(member[which] for member in found))
    if len(groups) == 1:
        return _evidence(groups[0][0], points, y, nodes, precision)
    each = [_evidence(probed, points[rows], y[rows], nodes, precision) for probed, rows in groups]
    order = torch.tensor([row for _, rows in groups for row in rows], device=y.device).argsort()
    by_design = (torch.cat(field).unflatten(0, y.shape[:2]) for field in zip(*each, strict=True))
    return Evidence(*(field[order].flatten(0, 1) for field in by_design))


def _evidence(
    integrand: Integrand, points: Tensor, y: Tensor, nodes: int, precision: Precision
) -> Evidence:
    (designs, count, n), axes = y.shape, grid_axes(integrand)
    width = len(integrand.unknowns.axes)
    doubles, shared = _sampling_doubles(width), 0
    if axes:
        doubles, shared = doubles_per_data_set(integrand, axes, count, n)
    share = _stretch(y)
    doubles = (doubles + nodes * (width + 1)) // share

    def of_designs(part: slice) -> tuple[Tensor, ...]:
        def work(some: slice) -> tuple[Tensor, ...]:
            sites, values = points[part], y[part, some]
            if axes:
                found = integrate_on_grid(integrand, axes, sites, values, nodes, precision)
            elif not width:
                found = _at_known_values(integrand, sites, values, nodes)
            else:
                counts = (values.shape[:2].numel(),)
                found = integrate_by_sampling([integrand], counts, sites, values, nodes, precision)
            return tuple(
                member.unflatten(0, (part.stop - part.start, some.stop - some.start))
                for member in found
            )

        each = doubles * (part.stop - part.start)
        return in_chunks(work, count, each, y.device, dim=1, limit=most_at_once(_AT_ONCE, y.device))

    members = in_chunks(of_designs, designs, doubles * count + shared // share, y.device)
    found = Evidence(*(member.flatten(0, 1) for member in members))
    hopeless = (found.log == -torch.inf).nonzero()
    if len(hopeless):
        raise _without_weight(integrand, points[int(hopeless[0]) // count])
    return found


def _at_known_values(integrand: Integrand, points: Tensor, y: Tensor, nodes: int) -> Evidence:
    """Return the likelihoods of a model that has nothing to integrate over, as evidences."""
    integrand.process.mean(points)  # It refuses stated constants that are undefined at a site.
    log = Likelihoods(integrand, points, y).shared(y.new_empty(1, 0))[:, 0]
    share, none = (torch.arange(nodes, device=y.device) == 0).to(y), log.new_empty(len(log), 0)
    members = none.unsqueeze(1).expand(-1, nodes, -1), share.expand(len(log), -1), none
    return Evidence(log, torch.zeros_like(log), *members)


def are_sampled_alike(first: Integrand, second: Integrand, precision: Precision) -> bool:
    """Say whether two rivals that are sampled can be so in one batch, and get what each would."""
    one, other = first.sampling, second.sampling
    return (
        bool(first.unknowns.axes and second.unknowns.axes)
        and first.has_separate_terms
        and second.has_separate_terms
        and first.linear_axes == second.linear_axes
        and one.is_like(other)
        and is_rugged(one, precision) == is_rugged(other, precision)
    )


def joint_evidence(
    integrands: Sequence[Integrand],
    rows: Rows,
    points: Tensor,
    y: Tensor,
    nodes: int,
    precision: Precision,
    earlier: Earlier | None = None,
) -> Evidence:
    """Sample for these `rows` of y (B, n) at (B, n, d), under rivals that `are_sampled_alike`.

    The results, and any `earlier` samples, have one row for each of `rows`.
    """
    width, points, y = len(integrands[0].unknowns.axes), points[rows.numbers], y[rows.numbers]

    def work(part: slice) -> Evidence:
        data = rows.counts_in(part), points[part], y[part].unsqueeze(1)
        before = earlier and Earlier(earlier.u[part], earlier.log_weight[part])
        return integrate_by_sampling(integrands, *data, nodes, precision, before)

    doubles = _sampling_doubles(width) + nodes * (width + 1)
    found = in_chunks(work, rows.size, doubles // _stretch(y), y.device)
    hopeless, positions = rows.where(found.log == -torch.inf)
    for rival, part in hopeless.by_rival():
        raise _without_weight(integrands[rival], points[positions[part.start]])
    return found


def _sampling_doubles(width: int) -> int:
    return 4 * _USUAL_DRAWS * (width + 2)


def _stretch(y: Tensor) -> int:
    # Factorisations are shared within a chunk, so it pays to go beyond the cache as they grow.
    return stretch(min(8, 2 + y.shape[-1] // 32), y.device)


def _without_weight(integrand: Integrand, design: Tensor) -> ValueError:
    """Say why no value has any likelihood at a design (n, d)."""
    if integrand.undefined_share(design[None]) == 1:
        site = design[undefined_share(integrand.process, design.unsqueeze(1)).argmax()]
        return ValueError(
            f"the mean of {integrand.process.label} {integrand.process.undefined_phrase} at one of "
            "the sites, for every value of its parameters that was tried, most often at "
            f"{site_names(integrand.process, site[None])}. If that measurement is right, it "
            "rules the model out; otherwise check the model, and its priors"
        )
    return singular_error(integrand.process.typical(), design, "the design")


def is_unsettled(integrands: Sequence[Integrand], errors: Iterable[Tensor]) -> Tensor:
    """Say where a simulation's integrals did not reach their tolerance, (M, ...)."""
    limits = [0.01 if grid_axes(integrand) else IN_SIMULATIONS for integrand in integrands]
    return torch.stack([error > limit for error, limit in zip(errors, limits, strict=True)])
