"""Keeping up a sample of each rival's parameter values in sequential runs."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import (
    are_sampled_alike,
    has_unknowns,
    is_unsettled,
    joint_evidence,
)
from torchdisc.inference.integral.integrand import Evidence, Integrand, grid_axes
from torchdisc.inference.integral.sampling import Earlier
from torchdisc.inference.integral.target import Rows
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.models.equations.outputs import observed
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.posterior import RunPosterior, Updater, Weights

_SAMPLE_SIZE = 512  # Of each rival in each run.
_PRECISION = Precision(tolerance=0.05)
_RESAMPLING_ERROR = 1.5 * 0.05  # The error of a log evidence at which its sample is drawn anew.


class SampleUpdater(Updater):
    """Reweighs a sample of each rival's posterior in each run, and draws it anew as it degenerates.

    An equation's posterior is a thin, curved part of its prior, which no grid shared by all runs
    would resolve.
    """

    screens = True
    is_tabulated = False

    def __init__(self, problem: DesignProblem, integrands: Sequence[Integrand]) -> None:
        super().__init__(problem)
        self._integrands = integrands
        self._basis = trend_basis(integrands[0], self.sites[None])

    @staticmethod
    def doubles_per_run(integrands: Sequence[Integrand]) -> int:
        """Return the memory of one run's samples."""
        return sum(2 * _SAMPLE_SIZE * (len(rival.unknowns.axes) + 2) for rival in integrands)

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        problem, first = self.problem, self._integrands[0]
        process, x = problem.rivals[0], self.sites[path]
        # One look for missing outputs here spares every evaluation of a law its own.
        is_whole = not (process.outputs and y.isnan().any())
        x, y = (process.entries(x), y.flatten(1)) if is_whole else observed(process, x, y)
        if not has_unknowns(problem.rivals):
            return PosteriorState.from_data(problem.rivals, problem.prior, x, y)
        if y.numel() or first.fewest_sites > 1:
            first.require_sites(path.shape[-1])
        design = sites_in_basis(first, self._basis[0], x)
        rivals: dict[int, RivalPosterior] = {}
        for group in self._groups if y.numel() else [[k] for k in range(len(self._integrands))]:
            integrands = [self._integrands[k] for k in group]
            if before and before.y.numel() and integrands[0].unknowns.axes:
                data = (before.design, before.y), design, y
                found = _renewed(
                    [before.rivals[k].reweighed(*data, is_whole) for k in group], design, y
                )
            else:
                found = _placed(integrands, design, y)
            rivals.update(zip(group, found, strict=True))
        in_order = [rivals[k] for k in sorted(rivals)]
        return PosteriorState(in_order, problem.prior, design, y, *self._basis)

    @cached_property
    def _groups(self) -> list[list[int]]:
        """The rivals, with those together whose samples are drawn in one batch."""
        groups: list[list[int]] = []
        for k, integrand in enumerate(self._integrands):
            for group in groups:
                first = self._integrands[group[0]]
                is_sampled = not (grid_axes(first) or grid_axes(integrand))
                if is_sampled and are_sampled_alike(first, integrand, _PRECISION):
                    group.append(k)
                    break
            else:
                groups.append([k])
        return groups

    def weights(self, posterior: RunPosterior) -> Weights:
        state = posterior.state
        flags = {Count.FAILED: is_unsettled(self._integrands, state.error)}
        return Weights(state.log_evidence, state.error, flags)

    def rows_to_keep(self, going: Tensor) -> Tensor:
        return going.nonzero().squeeze(-1)


def _placed(integrands: Sequence[Integrand], design: Sites, y: Tensor) -> list[RivalPosterior]:
    """Place the first values of a group of rivals, given y (R, n)."""
    if len(integrands) == 1:
        size = _SAMPLE_SIZE if integrands[0].unknowns.axes else 1
        return [RivalPosterior.placed(integrands[0], design, y, size, _PRECISION)]
    return list(_sampled(integrands, _all_rows(len(integrands), y), design, y, None).values())


def _renewed(rivals: list[RivalPosterior], design: Sites, y: Tensor) -> list[RivalPosterior]:
    """Place the values of a group of rivals anew, in the runs where they have degenerated."""
    is_stale = torch.cat([rival.error for rival in rivals]) > _RESAMPLING_ERROR
    rows, _ = _all_rows(len(rivals), y).where(is_stale)
    if not rows.size:
        return rivals
    if grid_axes(rivals[0].integrand):
        return [rivals[0].placed_anew(rows.numbers, design, y, _SAMPLE_SIZE, _PRECISION)]
    stale = {k: rows.numbers[part] for k, part in rows.by_rival()}
    earlier = Earlier(
        torch.cat([rivals[k].values.u[runs] for k, runs in stale.items()]),
        torch.cat([rivals[k].log_mass[runs] for k, runs in stale.items()]),
    )
    new = _sampled([rival.integrand for rival in rivals], rows, design, y, earlier)
    return [
        rival.with_rows(stale[k], new[k]) if k in new else rival for k, rival in enumerate(rivals)
    ]


def _sampled(
    integrands: Sequence[Integrand], rows: Rows, design: Sites, y: Tensor, earlier: Earlier | None
) -> dict[int, RivalPosterior]:
    """Return, for each rival that has any of these rows, its new sample in them."""
    found = joint_evidence(integrands, rows, design.points, y, _SAMPLE_SIZE, _PRECISION, earlier)
    basis = design.basis[rows.numbers]
    return {
        k: RivalPosterior.of(
            integrands[k], Evidence(*(member[part] for member in found)), basis[part]
        )
        for k, part in rows.by_rival()
    }


def _all_rows(rivals: int, y: Tensor) -> Rows:
    """Return every run under each of this many rivals."""
    return Rows(torch.arange(len(y), device=y.device).repeat(rivals), (len(y),) * rivals)
