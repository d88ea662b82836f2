"""Simulating verdicts that fit, or integrate over, the parameters of each realisation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc._progress import step
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import (
    grouped_evidence,
    integrands_for,
    is_unsettled,
    probed_groups,
)
from torchdisc.inference.maximum.climbing import simulation_effort
from torchdisc.inference.verdict import Fitting, Procedure, alike, require_possible, verdicts
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.rates import Count, flags_of, tally
from torchdisc.simulation.streams import BLOCK, Purpose, Stream, as_columns, block_for
from torchdisc.simulation.truths import Truth

_MANY_DRAWS = 512
_PRECISION = Precision(shares_designs=True)
# A rough sample overlooks narrow peaks, and so errs low. A p-value would inherit that.
_THOROUGH = _PRECISION._replace(tolerance=0.02)
LIKELIHOODS = 50
"""About how many likelihoods a realisation is given."""

_Weigh = Callable[[Tensor], tuple[Tensor, dict[Count, Tensor]]]
"""A function from realisations (D, R, n) to the rivals' log weights and flags, (M, D · R) each."""


def analysed_tallies(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    designs: Tensor,
    truths: Sequence[Truth],
    draws: range,
    seed: int,
    procedure: Procedure,
) -> Tensor:
    """Return the tallies (..., T, M, 5) of the verdicts at designs (..., n, d)."""
    flat, n = designs.reshape(-1, *designs.shape[-2:]), designs.shape[-2]
    block = block_for(n // (len(rivals[0].outputs) or 1))

    def of_truth(truth: Truth, points: Tensor, weigh: _Weigh) -> Tensor:
        def count(stack: Tensor) -> Tensor:
            log_weight, flags = weigh(truth.realisations(points, as_columns(stack)))
            require_possible(rivals, log_weight)
            chosen = verdicts(log_weight + prior.log()[:, None], procedure.threshold)
            each = tally({Count.VERDICTS: chosen, **flags}).unflatten(1, (len(points), -1))
            return each.sum(2).transpose(0, 1)

        step(f"analysing {len(draws):,} draws of {truth.process.label} at {n} sites")
        stream = Stream(seed, Purpose.STATIC, truth.position(len(rivals)), block)
        return stream.total(count, truth.width + n, draws, flat.device, 2.5 * n * len(points))

    def of_designs(part: slice) -> Tensor:
        tallies = prior.new_zeros(len(flat[part]), len(truths), len(rivals), len(Count))
        for rows in alike(rivals, procedure.fitting, flat[part]):
            points = flat[part][rows]
            weigh = weigher(rivals, procedure.fitting, points)
            tallies[rows] = torch.stack([of_truth(truth, points, weigh) for truth in truths], 1)
        return tallies

    # On a CPU, many draws are work enough, and share more if their design is alone.
    limit = 1 if flat.is_cpu and len(draws) >= _MANY_DRAWS else BLOCK
    doubles = 4 * n * min(len(draws), block)
    likelihoods = LIKELIHOODS * len(flat) * len(truths) * len(draws)
    with compiled.expecting(likelihoods * n * (n + compiled.ENTRY)):
        tallies = in_chunks(of_designs, len(flat), doubles, flat.device, limit=limit)
    return tallies.reshape(*designs.shape[:-2], *tallies.shape[1:])


def weigher(
    rivals: Sequence[GaussianProcess],
    fitting: Fitting | None,
    points: Tensor,
    thoroughly: bool = False,
) -> _Weigh:
    """Prepare to weigh realisations at designs (D, n, d) that are alike.

    That is done nearly as `thoroughly` as for real data, or else as well as a hit rate needs.
    """
    if fitting:
        return _by_fits(fitting, points, thoroughly)
    return _by_evidence(rivals, points, _THOROUGH if thoroughly else _PRECISION)


def _by_fits(fitting: Fitting, points: Tensor, thoroughly: bool) -> _Weigh:
    fitted, n = fitting.at(points), points.shape[-2]

    def weigh(y: Tensor) -> tuple[Tensor, dict[Count, Tensor]]:
        fits = fitted.fit(points, y, effort=None if thoroughly else simulation_effort(n))
        return fitted.weigh(fits, n), flags_of(fits)

    return weigh


def _by_evidence(rivals: Sequence[GaussianProcess], points: Tensor, precision: Precision) -> _Weigh:
    integrands = integrands_for(rivals, points[0])
    groups = [probed_groups(integrand, points, precision) for integrand in integrands]

    def weigh(y: Tensor) -> tuple[Tensor, dict[Count, Tensor]]:
        evidences = [grouped_evidence(probed, points, y, 0, precision) for probed in groups]
        unsettled = is_unsettled(integrands, [evidence.error for evidence in evidences])
        return torch.stack([evidence.log for evidence in evidences]), {Count.FAILED: unsettled}

    return weigh
