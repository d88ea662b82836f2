"""What a caller may ask of R runs under each of T truths, whose `batch` is (T, R)."""

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES, Array, as_points
from torchdisc._memory import memory_available
from torchdisc.models.site_checks import check_sites
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.runs.stepper import RunSetup, RunState

_PER_CANDIDATE = 8  # The numbers that a field, its noise and the forecasts of a step come to.


def as_places(index: Array, state: RunState, places: Tensor, batch: torch.Size) -> Tensor:
    """Return the places (T · R, q) of these candidates among those that can be measured.

    `places` are the `candidate_places`.
    """
    problem, count = state.posterior.updater.problem, len(places)
    sites = torch.as_tensor(index, device=problem.prior.device)
    if sites.is_floating_point() or sites.is_complex() or sites.dtype == torch.bool:
        raise ValueError(
            f"index must hold whole numbers, the positions of candidates; not {sites.dtype}"
        )
    sites = _for_each_run(sites.long(), "index", ["q"], batch)
    require_room(state, sites.shape[-1])
    if ((sites < 0) | (sites >= count)).any():
        raise ValueError(f"index must lie between 0 and {count - 1}, for {count} candidates")
    places = places[sites]
    is_refused = (places < 0) | ~state.usable().gather(-1, places.clamp_min(0))
    if not problem.spacing.replicates:
        is_refused |= (sites.unsqueeze(-1) == sites.unsqueeze(-2)).tril(-1).any(-1)
    if is_refused.any():
        row, place = is_refused.nonzero()[0].tolist()
        if places[row, place] < 0:
            raise ValueError(
                f"candidate {int(sites[row, place])} cannot be measured: a model is NaN or "
                "infinite there"
            )
        truth, run = divmod(row, batch[1])
        raise ValueError(
            f"run {run} of truth {truth} cannot measure candidate {int(sites[row, place])}: "
            "it has done so, or a rival knows its value to working precision. Keep to "
            "runs.available, or give the models noise and set replicates=True"
        )
    return places


def as_free_sites(sites: Array, problem: DesignProblem, batch: torch.Size) -> Tensor:
    """Return any sites as (T · R, q, d)."""
    check_sites(problem.rivals, sites=sites)
    points = as_points(sites, "sites", batched=True, like=problem.candidates, limit=None)
    return _for_each_run(points, "sites", ["q", "d"], batch)


def require_room(state: RunState, further: int) -> None:
    if state.posterior.size + further > MAX_SITES:
        raise ValueError(f"a run is limited to {MAX_SITES:,} observations")


def require_memory(setup: RunSetup, batch: torch.Size, size: int, copied: int = 0) -> None:
    """Refuse runs of `size` observations that the device could not hold.

    Runs that outgrow their memory also hold the earlier one, for `copied` observations.
    """
    (truths, runs), sites = batch, setup.problem.candidates

    def doubles(observations: int) -> int:
        if setup.is_known:
            return len(setup.problem.rivals) * len(sites) * observations
        return setup.doubles_per_run(observations)

    per_run = doubles(size) + (doubles(copied) if copied else 0) + _PER_CANDIDATE * len(sites)
    needed, available = 8 * per_run * truths * runs, memory_available(sites.device)
    if available is not None and needed > available:
        advised = max(1, available * runs // (2 * needed))
        raise ValueError(
            f"{runs:,} runs of {size} observations under {truths} truth(s) need about "
            f"{needed / 2**30:,.1f} GiB on {sites.device}, which has "
            f"{available / 2**30:,.1f}. Take about {advised:,} runs at a time, each time "
            "with another seed; or fewer observations; or simulate_sequential, which works "
            "through any number of runs in batches and takes a rule of your own as its policy"
        )


def candidate_places(problem: DesignProblem) -> Tensor:
    """Return the place of each of the caller's candidates among the problem's, (N,).

    It is −1 for those that were left out, because an equation is undefined there.
    """
    kept = torch.arange(len(problem.candidates), device=problem.prior.device)
    return kept.new_full((len(problem.targets),), -1).index_copy_(
        0, positions_of(problem, kept), kept
    )


def positions_of(problem: DesignProblem, places: Tensor) -> Tensor:
    """Return the positions among the caller's candidates of some of the problem's."""
    return places if problem.rows is None else problem.rows[places]


def _for_each_run(values: Tensor, name: str, axes: list[str], batch: torch.Size) -> Tensor:
    """Return values that have these axes, and perhaps the batch before them, as (T · R, ...)."""
    leading = values.shape[: -len(axes)]
    broadcasts = len(leading) == 2 and all(leading[k] in (1, batch[k]) for k in range(2))
    if values.ndim != len(axes) and not broadcasts:
        shared, each = (str(shape).replace("'", "") for shape in (tuple(axes), (*batch, *axes)))
        raise ValueError(f"{name} must have shape {shared} or {each}, not {tuple(values.shape)}")
    return values.expand(*batch, *[-1] * len(axes)).flatten(0, 1)
