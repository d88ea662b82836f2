"""Bounds on what simulated experiments have learnt, by contrasting the truth with other values.

They are the sequential prior contrastive and nested Monte Carlo bounds of Foster and others (2021).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdisc._checks import as_count
from torchdisc._memory import budget, each_chunk, in_chunks
from torchdisc._progress import step
from torchdisc.gaussian.solvers import solver_kind
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.posterior.conditioned import ConditionedRival
from torchdisc.inference.posterior.predictions import NoDerivative
from torchdisc.inference.posterior.sites import Evaluated
from torchdisc.inference.posterior.state import sites_in_basis, trend_basis
from torchdisc.models.equations.outputs import observed
from torchdisc.models.process import GaussianProcess
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs.outcomes import Records
from torchdisc.simulation.sequential_rates import InformationGain, paired_mean
from torchdisc.simulation.truths import Truth

MAX_CONTRASTS = 100_000_000

_USUAL_CHUNK = 2048  # Contrasts. Runs are taken as many at a time as leave room for these.
_KEPT_CHUNKS = 16  # With more, a gradient computes each anew instead of keeping it.


class Contrasts:
    """So many draws from the priors of a problem's rivals, for each run under each truth."""

    def __init__(self, problem: DesignProblem, count: int, seed: int) -> None:
        if as_count(count, "contrasts") > MAX_CONTRASTS:
            raise ValueError(f"contrasts is {count:,}; the limit is {MAX_CONTRASTS:,}")
        self._count, self._seed, self._prior = int(count), seed, problem.prior
        self._integrands = integrands_for(problem.rivals, problem.all_sites)

    def by_run(
        self, truth: Truth, runs: Tensor, parameters: Tensor, x: Tensor, y: Tensor
    ) -> Tensor:
        """Return both bounds' terms (2, R), for runs that saw y (R, n) or (R, n, O) at x (R, n, d).

        The truth is one of the rivals, with parameters that follow from the normals (R, width).
        Each run has its own contrasts, which follow from its number among `runs` (R,).
        """
        if not x.shape[1]:
            return x.new_zeros(2, len(x))
        true = truth.rival
        assert true is not None
        integrands, prior, contrasts = self._integrands, self._prior, self._count
        numbers = KeyedNumbers.of(self._seed, truth.position(len(prior)), runs)
        x, y = observed(integrands[0].process, x, y)
        u = truth.places(parameters) if truth.width else parameters
        is_followed = torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)
        weigh = partial(_differentiable, integrands[0]) if is_followed else _quick
        each = max(solver_kind(rival.process, x).doubles(x) for rival in integrands)
        is_large = 8 * each * contrasts * len(x) > _KEPT_CHUNKS * budget(x.device)

        def of_rival(
            rival: int, at: Callable[[Tensor], Tensor], own: Tensor, part: slice
        ) -> Tensor:
            """Return its log evidences (2, R) with one more value, and from the contrasts alone."""

            def drawn(some: slice) -> Tensor:
                places = _from_the_prior(integrands[rival], numbers.rows(part), rival, some)
                return at(places).logsumexp(-1)

            # The truth stands in the place of that value under its own rival.
            extra = own if rival == true else drawn(slice(contrasts, contrasts + 1))
            if not integrands[rival].unknowns.axes:
                return torch.stack([extra, extra])
            if is_followed and is_large:
                drawn = partial(checkpoint, drawn, use_reentrant=False, preserve_rng_state=False)
            chunks = each_chunk(drawn, contrasts, each * len(own), x.device, contrasts)
            total = reduce(torch.logaddexp, chunks)
            with_extra = total.logaddexp(extra) - math.log(contrasts + 1)
            return torch.stack([with_extra, total - math.log(contrasts)])

        def of_runs(part: slice) -> Tensor:
            step(f"contrasting runs {part.start + 1:,} to {part.stop:,} of {len(x):,}")
            likelihoods = [weigh(integrand, x[part], y[part]) for integrand in integrands]
            own = likelihoods[true](u[part, None])[:, 0]
            by_rival = [of_rival(rival, at, own, part) for rival, at in enumerate(likelihoods)]
            evidences = torch.stack(by_rival, dim=-1) + prior.log()
            # The likelihoods are those under a prior that may have been cut, and then rescaled.
            own = own + math.log(integrands[true].unknowns.defined_share)
            return torch.cat([own - evidences.logsumexp(-1), own[None]])

        found = in_chunks(of_runs, len(x), each * min(contrasts, _USUAL_CHUNK), x.device, dim=-1)
        bounds, own = found[:2], found[2]
        response = truth.process.response
        if is_followed and _support_moves(truth.process, x.detach(), u):
            reason = (
                "a response's support depends on its unknown constants, so the bounds have jumps"
            )
            return bounds + NoDerivative.apply(reason, x, y)
        if not (is_followed and response and response.has_atoms and len(x) > 1):
            return bounds
        # Such outcomes do not move with the sites, but their probabilities do.
        others = (bounds.sum(-1, keepdim=True) - bounds) / (len(x) - 1)
        return bounds + (bounds - others).detach() * (own - own.detach())

    def at_sizes(
        self, truths: Sequence[Truth], runs: range, records: Sequence[Records], sizes: Sequence[int]
    ) -> Tensor:
        """Return the same, (2, sizes, T, R), for each run up to each size or where it stopped."""
        found = self._prior.new_empty(2, len(sizes), len(truths), len(runs))
        for place, (truth, kept) in enumerate(zip(truths, records, strict=True)):
            for index, size in enumerate(sizes):
                lengths = kept.lengths.clamp_max(size)
                for n in lengths.unique().tolist():
                    rows = (lengths == n).nonzero()[:, 0]
                    data = kept.parameters[rows], kept.points[rows, :n], kept.y[rows, :n]
                    found[:, index, place, rows] = self.by_run(truth, runs.start + rows, *data)
        return found


def require_from_the_priors(truths: Sequence[Truth], problem: DesignProblem) -> None:
    """Refuse truths that the contrasts would not be alike to."""
    if problem.given or not all(truth.process in problem.rivals for truth in truths):
        raise ValueError(
            "the information gain needs truths that are drawn from the models' own priors; leave "
            "out any given data, and leave out truth or give one of the models themselves"
        )


def mean_gain(terms: Tensor, prior: Tensor) -> InformationGain:
    """Average both bounds' terms (2, ..., T, R) over the runs, and over any several truths."""
    bounds, errors = paired_mean(terms, prior if terms.shape[-2] > 1 else prior.new_ones(1))
    return InformationGain(*bounds, *errors.detach())


def _support_moves(process: GaussianProcess, x: Tensor, u: Tensor) -> bool:
    """Say whether the ends of a continuous response at x (R, n, d) depend on its unknowns."""
    if not (process.response and process.unknowns) or process.response.is_discrete:
        return False
    shares = torch.linspace(0.2, 0.4, u.shape[-1], dtype=u.dtype, device=u.device)
    places = map(process.unknowns.quantile, (shares, 2 * shares))
    one, other = (process.at(place).outcomes(x) for place in places)
    pairs = zip(one.line, other.line, strict=True)
    return any(a is not None and b is not None and bool((a != b).any()) for a, b in pairs)


def _from_the_prior(integrand: Integrand, numbers: KeyedNumbers, rival: int, some: slice) -> Tensor:
    """Return these of each run's contrasts under one rival, as points u (R, S, p)."""
    width, device = len(integrand.unknowns.axes), numbers.keys.device
    counters = torch.arange(some.start * width, some.stop * width, device=device)
    uniform = numbers.uniform(Use.PARAMETERS, counters[None] + ((1 + rival) << 40))
    return integrand.unknowns.quantile(uniform.view(len(uniform), some.stop - some.start, width))


def _quick(integrand: Integrand, x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function from points u (R, S, p) to the runs' log-likelihoods (R, S)."""
    rows = torch.arange(len(y), device=y.device)
    return partial(Likelihoods(integrand, x, y.unsqueeze(1)), rows)


def _differentiable(
    first: Integrand, integrand: Integrand, x: Tensor, y: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return the same up to a term that all rivals share, as a function of x and y."""
    integrand.require_sites(x.shape[1])
    design = sites_in_basis(first, trend_basis(first, x.detach())[0], x)

    def log_likelihood(u: Tensor) -> Tensor:
        model = Evaluated(integrand.at(u))
        found = ConditionedRival(integrand, model, u.shape[1], design, y.unsqueeze(-1))
        return found.log_likelihood[..., 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    return log_likelihood
