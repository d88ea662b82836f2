"""Which sequential runs a compiled kernel can take from start to end, and what it needs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import MAX_MATRICES, budget, stretch
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.mutual_information import OUTCOMES, ROUGH_OUTCOMES, tail
from torchdisc.criteria.registry import as_next_site_rule
from torchdisc.gaussian.factor import SAFE, SINGULAR
from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.grid_tables import grid_table, log_weights_by_level
from torchdisc.inference.integral import quadrature
from torchdisc.inference.integral.evidence import is_unsettled
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.sobol import sobol
from torchdisc.inference.trend import trend_at
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.posterior_beliefs import NODES, SCREENING_NODES, SHORTLIST
from torchdisc.simulation.rates import Count
from torchdisc.simulation.truths import Truth
from torchdisc.simulation.walks import FinishedWalk

_RUNS_PER_THREAD = 128  # A few seconds, after which progress shows and an interrupt is heard.


class Finisher(NamedTuple):
    walk: Callable[[Tensor], FinishedWalk]
    """From normals (the truth's width + size, R)."""
    doubles_per_run: int
    most_runs: int
    """At one go."""


def fixed_finisher(
    problem: DesignProblem,
    rule: Incremental,
    known: CovarianceTable,
    source: int,
    threshold: float | None,
    runs: int,
    size: int,
) -> Finisher | None:
    """If the rule is a compiled one, and a table of the `known` fields' covariances pays."""
    sites = known.points
    count, device, kernels = len(sites), sites.device, compiled.whole_runs(sites)
    if not kernels or not any(rule is as_next_site_rule(name) for name in kernels.RULES):
        return None
    is_affordable = 8 * (len(known.fields) + 1) * count**2 <= budget(device) * stretch(16, device)
    if not is_affordable or not (known.is_tabulated or runs * size >= count):
        return None
    every_site = torch.arange(count, device=device)

    def rows(part: slice) -> tuple[Tensor, Tensor]:
        covariance, distance = known.block(every_site[None, part], slice(None))
        return covariance[:, 0], problem.spacing.clash(distance)

    stated = torch.stack([known.means, known.variances, known.noises])
    finish = kernels.FixedRuns(rows, stated, len(problem.candidates), SAFE)

    def walk(normals: Tensor) -> FinishedWalk:
        found = finish(problem.prior, rule.name, source, _late(threshold), normals.T)
        return FinishedWalk(sites, {}, *found)

    return Finisher(walk, (8 + sites.shape[-1]) * size, MAX_MATRICES)


def integrating_finisher(
    problem: DesignProblem,
    integrands: Sequence[Integrand],
    truth: Truth,
    threshold: float | None,
    size: int,
) -> Finisher | None:
    """For mutual information, if the truth and all rivals have covariances of a closed form."""
    sites, first, threads = problem.all_sites, integrands[0], torch.get_num_threads()
    count, device, kernels = len(sites), sites.device, compiled.whole_runs(sites, size)
    if not kernels or truth.drawn(sites.new_zeros(1, truth.width)).decay(sites) is None:
        return None
    doubles = kernels.IntegratedRuns.doubles_per_thread(len(integrands), first.removed, count, size)
    if 8 * doubles * threads > budget(device) * stretch(16 * threads, device):
        return None
    tables = list(filter(None, (grid_table(own, sites, size) for own in integrands)))
    if len(tables) < len(integrands):
        return None
    *by_node, site_noise = map(torch.stack, zip(*tables, strict=True))
    grids = kernels.Grids(
        *by_node,
        log_weights=log_weights_by_level(device),
        uniform=sobol(NODES, 2, device),
        tolerance=quadrature.TOLERANCE,
        negligible=quadrature.NEGLIGIBLE,
        convergence=quadrature.CONVERGENCE,
        sharpness=quadrature.sharpness(fine=False),
    )
    any_scale = first.unknowns.any_scale
    freedoms = [max(n - first.removed, 1) if any_scale else math.inf for n in range(size)]
    tails = sites.new_tensor(list(map(tail, freedoms)))
    choice = kernels.Choice(SCREENING_NODES, ROUGH_OUTCOMES, SHORTLIST, OUTCOMES, tails)
    protocol = kernels.Protocol(
        opening=torch.arange(len(problem.candidates), count, device=device),
        candidates=len(problem.candidates),
        least_gap=float(problem.spacing.least_gap),
        least_share=SAFE,
        least_pivot=SINGULAR,
        prior=problem.prior,
        threshold=_late(threshold),
        any_scale=any_scale,
    )
    # The rivals share the trend's span, and no shift within it changes anything.
    trend = trend_at(first.process, first.unknowns.flat, sites[None])
    basis = trend.basis[0, :, ~trend.aliased[0]]
    means = torch.stack([own.process.mean(sites) for own in integrands])
    finish = kernels.IntegratedRuns(
        grids, choice, protocol, problem.space(sites).T, basis.T, means, site_noise
    )

    def walk(normals: Tensor) -> FinishedWalk:
        process, runs = truth.drawn(normals[: truth.width].T), normals.shape[1]
        stated = torch.cat(moments([process], sites.expand(runs, -1, -1))).transpose(0, 1)
        decay = process.decay(sites)
        assert decay is not None
        *found, error = finish(decay.expand(runs, -1), stated, normals[truth.width :].T)
        return FinishedWalk(sites, {Count.FAILED: is_unsettled(integrands, error)}, *found)

    return Finisher(walk, 8 * count + (12 + sites.shape[-1]) * size, _RUNS_PER_THREAD * threads)


def _late(threshold: float | None) -> float:
    """A little above it, so that it is the tally that decides when a run has stopped."""
    return (threshold or 1) + 1e-9
