"""The first sites of a sequential run, while what is "any" leaves nothing to predict from."""

import torch
from torch import Tensor

from torchdisc.criteria.ranking import best_or_central, ranked
from torchdisc.criteria.static.evidence import Nodes, evidence_for
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.trend import trend_at
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import NoRoomError

_SHORTLIST = 512


def can_predict(integrand: Integrand, points: Tensor) -> bool:
    """Say whether sites (n, d) settle everything that is "any", and leave something over."""
    if len(integrand.process.entries(points)) < integrand.fewest_sites:
        return False
    trend = trend_at(integrand.process, integrand.unknowns.flat, points[None])
    return int((~trend.aliased).sum()) >= integrand.removed


def opening_scores(problem: DesignProblem, design: Tensor) -> Tensor:
    """Return the `evidence` criterion of sites (n, d) with each candidate added, (N,).

    Only the nearest candidates and an even sample of the others are tried; the rest score −inf.
    While the mean is not determined, only sites that add to its rank are.
    """
    candidates = problem.candidates
    integrands = integrands_for(problem.rivals, problem.all_sites)
    if not len(design):
        return problem.prior.max().expand(len(candidates)).clone()
    gaps = problem.space.distances(design, candidates)
    closeness = (-gaps.amin(0)).masked_fill(problem.spacing.clash(gaps).any(0), -torch.inf)
    order = ranked(closeness)
    order = order[closeness[order] > -torch.inf]
    half = _SHORTLIST // 2
    tried = torch.cat([order[:half], order[half :: max(1, len(order) // half)]])
    scores = torch.full_like(closeness, -torch.inf)
    if not len(tried):
        return scores
    designs = torch.cat([design.expand(len(tried), -1, -1), candidates[tried].unsqueeze(1)], dim=1)
    first = integrands[0]
    rank = (~trend_at(first.process, first.unknowns.flat, designs).aliased).sum(-1)
    values = designs.new_zeros(len(tried))
    if evidence_for(problem.rivals).ranks_openings:
        values = Nodes(integrands, problem.prior).values(designs)
    scores[tried] = values.masked_fill(rank < rank.max(), -torch.inf)
    return scores


def with_opening_sites(problem: DesignProblem, integrand: Integrand) -> DesignProblem:
    """Return the problem with as many more existing sites as it takes to predict."""
    existing = problem.existing
    while not can_predict(integrand, existing):
        scores = opening_scores(problem, existing)
        if not scores.max() > -torch.inf:
            raise NoRoomError(
                f'too few usable candidates: what is "any" needs {integrand.fewest_sites} sites'
            )
        site = problem.candidates[best_or_central(scores, problem.space(problem.candidates)), None]
        existing = torch.cat([existing, site])
    return problem._replace(existing=existing)
