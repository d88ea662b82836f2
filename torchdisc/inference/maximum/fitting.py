"""Maximum likelihood for a batch of data sets, in chunks that fit the memory."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, most_at_once, stretch
from torchdisc.gaussian.factor import singular_error
from torchdisc.gaussian.solvers import LOG_2PI, solver_for, solver_kind
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.by_density import DensitySearch
from torchdisc.inference.maximum.climbing import Effort
from torchdisc.inference.maximum.fits import Fits, unflagged
from torchdisc.inference.maximum.linear_mean import fit_with_trend
from torchdisc.inference.maximum.method import (
    alternation_kind,
    can_spike,
    is_climbed_whole,
    usual_effort,
)
from torchdisc.inference.maximum.tuples import put, take
from torchdisc.inference.surface.growing import GrowingDecompositions
from torchdisc.inference.surface.lattice import surface_form

_FITS_AT_ONCE = 2**13
_SPIKE_CUTS = (1e-6, 1e-4, 1e-3, 1e-2)  # Shares of the residuals' variance.
_NOTABLE_SHARE = 0.05  # A large batch always has a few fits that are unconfirmed.


def maximise_likelihood(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    *,
    effort: Effort | None = None,
    warm: Tensor | None = None,
    growing: GrowingDecompositions | None = None,
) -> Fits:
    """Fit observations (D, R, n) at designs (D, n, d), as D · R fits.

    Off the surface, `effort` replaces the usual one and earlier estimates `warm` (D · R, p) are
    climbed too. `growing` supplies the surface of sequential runs.
    """
    designs, count, n = y.shape
    if free.reml and n <= free.removed:
        raise ValueError(
            f"REML needs more sites than the {free.removed} coefficients of the mean, not {n}"
        )
    # Factorisations are shared within a chunk, so it pays to go beyond the cache.
    doubles = _doubles_per_fit(free, points) // stretch(8, y.device)
    limit = most_at_once(_FITS_AT_ONCE, y.device)
    search = effort or usual_effort(free, points)

    def of_designs(part: slice) -> tuple[Tensor, ...]:
        free_there, sites = free.of_designs(part), points[part]

        def of_realisations(some: slice) -> tuple[Tensor, ...]:
            start = warm
            if warm is not None:
                start = warm.view(designs, count, -1)[part, some].flatten(0, 1)
            fits = _fit(free_there, sites, y[part, some], search, start, growing)
            # Simulations, which set their own effort, would say it for every batch.
            if _leave_spikes(free_there, sites, y[part, some], search, fits) and effort is None:
                warnings.warn(
                    f"the mean of {free.process.label} can explain a repeated site exactly, so its "
                    "likelihood rises without end as the noise vanishes. The highest true maximum "
                    "is used instead; bounds on the noise in fit turn this off",
                    stacklevel=1,
                )
            return tuple(member.unflatten(0, (len(sites), -1)) for member in fits)

        return in_chunks(of_realisations, count, doubles * len(sites), y.device, dim=1, limit=limit)

    if growing:
        members = of_designs(slice(0, designs))
    else:
        members = in_chunks(of_designs, designs, doubles * (count + 4), y.device, limit=limit)
    fits = Fits(*(member.flatten(0, 1) for member in members))
    if len(singular := fits.log_likelihood.isinf().nonzero()):
        row = int(singular[0])
        process = free.coordinates.at(fits.x[row].nan_to_num(0.0))
        raise singular_error(process, points[row // count], "the design")
    return fits


def warn_of_doubts(failed: int, unconfirmed: int, total: int) -> None:
    """Warn of fits, among `total`, that failed or whose maximum was reached only once."""
    if failed:
        warnings.warn(
            f"{failed} of {total} fits stopped short of a maximum, usually at a covariance that is "
            "singular to working precision or along constants that the data hardly determine; the "
            "best values reached are used. Fitting a noise or narrowing the bounds avoids this",
            stacklevel=3,
        )
    if unconfirmed > _NOTABLE_SHARE * total:
        warnings.warn(
            f"in {unconfirmed} of {total} fits the climbs ended at different maxima and reached "
            "the highest only once, so there may be a higher one. Bounds or a start in fit "
            "narrow the search",
            stacklevel=3,
        )


def _doubles_per_fit(free: FreeParameters, points: Tensor) -> int:
    """Return the working memory of one fit at designs like these, (D, n, d)."""
    n = points.shape[-2]
    if free.constants:  # Each fit holds the factor that weights its residuals.
        factor = 3 * solver_kind(free.process, points).doubles(points) // 4
        return 800 * free.width + 37 * n + factor
    if form := surface_form(free):
        return 600 + 6 * n if form.has_one_ratio else 100 * (n + 8)
    return 400 * free.width + 4 * n


def _fit(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    effort: Effort,
    warm: Tensor | None = None,
    growing: GrowingDecompositions | None = None,
) -> Fits:
    """Fit one chunk of observations (D, R, n) at designs (D, n, d)."""
    if not free.width:
        return _as_stated(free, points, y)
    if is_climbed_whole(free):
        return DensitySearch(free, points, y).fit(effort, warm)
    if free.constants:
        return alternation_kind(free)(free, points, y, effort).fit(warm)
    return fit_with_trend(free, points, y, effort, warm, growing)


def _as_stated(free: FreeParameters, points: Tensor, y: Tensor) -> Fits:
    """Return the likelihoods of a model that has nothing to fit."""

    def work(part: slice) -> Tensor:
        fillers = y.shape[-1] - free.process.size(points[part, None])
        found = solver_for(free.process, points[part]).log_likelihood(y[part].mT, True)
        return found + fillers * (LOG_2PI / 2)

    doubles = solver_kind(free.process, points).doubles(points) + 2 * y[0].numel()
    log_likelihood = in_chunks(work, len(points), doubles, y.device).flatten()
    return unflagged(y.new_empty(len(log_likelihood), 0), log_likelihood)


def _leave_spikes(
    free: FreeParameters, points: Tensor, y: Tensor, effort: Effort, fits: Fits
) -> bool:
    """Replace, in place, any maximum that owes its height to the least noise; say if one did.

    Where the mean explains the replicates of a site exactly, the likelihood rises without end as
    the noise vanishes. The highest true maximum, if there is one, shows once that is cut off.
    """
    if not can_spike(free):
        return False
    column, count = free.noise_column, y.shape[1]
    is_least = fits.x[:, column] < y.var(-1, correction=0).log().flatten()
    is_pressed = (fits.on_bound[:, column] & is_least).view(-1, count)
    if not is_pressed.any():
        return False
    before = fits.log_likelihood.clone()
    for design in is_pressed.any(-1).nonzero().flatten().tolist():
        if len(free.process.space(points[design]).unique(dim=0)) == free.process.size(
            points[design]
        ):
            continue
        rows, alone = is_pressed[design].nonzero().squeeze(-1), slice(design, design + 1)
        for share in _SPIKE_CUTS:
            cut_off = replace(free.of_designs(alone), least_noise=share)
            again = _fit(cut_off, points[alone], y[alone, rows], effort)
            is_true = ~again.on_bound[:, column] & again.log_likelihood.isfinite()
            put(fits, design * count + rows[is_true], take(again, is_true))
            if not len(rows := rows[~is_true]):
                break
    return not torch.equal(before, fits.log_likelihood)
