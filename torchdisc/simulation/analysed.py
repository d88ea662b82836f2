"""Simulating an analyst who fits, or integrates over, the parameters of each realisation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._memory import join
from torchdisc._progress import step
from torchdisc.inference.climbing import simulation_effort
from torchdisc.inference.evidence import evidence, integrands_for, is_unsettled
from torchdisc.inference.fitting import maximise_likelihood
from torchdisc.inference.verdict import Fitting, Procedure, verdicts
from torchdisc.models.covariates import regressors_of
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import Count, flags_of, tally
from torchdisc.simulation.streams import BLOCK, Purpose, Stream, as_columns
from torchdisc.simulation.truths import Truth

_Analyst = Callable[[Tensor], tuple[Tensor, dict[Count, Tensor]]]
"""From realisations (D, R, n) to what they say for each rival, and flags: (M, D · R) each."""


def analysed_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    procedure: Procedure,
) -> Tensor:
    """Designs (..., n, d) -> (..., T, M, 5)."""
    flat, n = designs.reshape(-1, *designs.shape[-2:]), designs.shape[-2]

    def of_truth(truth: Truth, points: Tensor, analyst: _Analyst) -> Tensor:
        def count(stack: Tensor) -> Tensor:
            log_weight, flags = analyst(truth.realisations(points, as_columns(stack)))
            chosen = verdicts(log_weight + prior.log()[:, None], procedure.threshold)
            each = tally({Count.VERDICTS: chosen, **flags}).unflatten(1, (len(points), -1))
            return each.sum(2).transpose(0, 1)

        step(f"analysing {len(draws):,} draws of {truth.process.label} at {n} sites")
        stream = Stream(seed, Purpose.STATIC, truth.position(len(rivals)))
        return stream.total(count, truth.width + n, draws, flat.device, 2.5 * n * len(points))

    def of_designs(part: slice) -> Tensor:
        points = flat[part]
        if not len(points):
            return prior.new_zeros(0, len(truths), len(rivals), len(Count))
        fitting = procedure.fitting
        analyst = _fitter(fitting, points) if fitting else _integrator(rivals, points)
        return torch.stack([of_truth(truth, points, analyst) for truth in truths], dim=1)

    # What counts as a free parameter can depend on the sites, and so can the flat coefficients
    # that they determine. Then designs are taken one at a time.
    has_covariates = any(regressors_of(rival.mean_function) for rival in rivals)
    limit = 1 if procedure.fitting or has_covariates else BLOCK
    doubles = 4 * n * min(len(draws), BLOCK)
    tallies = join(of_designs, len(flat), doubles, flat.device, limit=limit)
    return tallies.reshape(*designs.shape[:-2], *tallies.shape[1:])


def _fitter(fitting: Fitting, points: Tensor) -> _Analyst:
    judge, n = fitting.at(points[0]), points.shape[-2]

    def analyse(y: Tensor) -> tuple[Tensor, dict[Count, Tensor]]:
        effort = simulation_effort(n)
        fits = [maximise_likelihood(own, points, y, effort=effort) for own in judge.free]
        log_likelihood = torch.stack([fit.log_likelihood for fit in fits])
        return judge.log_weight(log_likelihood, n), flags_of(fits)

    return analyse


def _integrator(rivals: Sequence[GaussianProcess], points: Tensor) -> _Analyst:
    integrands = integrands_for(rivals, points.flatten(0, 1))

    def analyse(y: Tensor) -> tuple[Tensor, dict[Count, Tensor]]:
        found = [evidence(own, points, y) for own in integrands]
        unsettled = torch.stack(list(map(is_unsettled, integrands, found)))
        return torch.stack([own.log for own in found]), {Count.FAILED: unsettled}

    return analyse
