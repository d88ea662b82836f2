"""Maximum likelihood as callers ask for it."""

import warnings
from dataclasses import dataclass

from torch import Tensor

from torchdisc._checks import (
    Array,
    as_observations,
    as_points,
    broadcast_batches,
    device_of,
    without_gradients,
)
from torchdisc._memory import join_fields
from torchdisc.gaussian.factor import singular_error
from torchdisc.inference.fitting import Fits, maximise_likelihood
from torchdisc.inference.free import FitLike, Free, as_free
from torchdisc.inference.profile import SharedProfile, has_profile
from torchdisc.models.model import ModelLike, as_process

_FITS_AT_ONCE = 2**13
_THOROUGH_CLIMBS = 4
_FEW_SITES = 500  # With more, likelihoods seldom have several peaks, and each climb is costly.


@dataclass(frozen=True)
class Estimates:
    """Independent maximum-likelihood fits, with leading shape (...)."""

    hyperparameters: dict[str, Tensor]
    """The estimated values: (...) each, or (..., d) with one lengthscale per axis."""
    log_likelihood: Tensor
    failed: Tensor
    """Where the fit stopped short of a maximum; its entries are then the best ones reached."""
    on_bound: Tensor
    """Where some estimate ended on a bound."""


@without_gradients
def estimate(model: ModelLike, designs: Array, y: Array, fit: FitLike) -> Estimates:
    """Fit `model` to each of y (..., n) at designs (..., n, d); leading axes broadcast."""
    process = as_process(model)
    designs = as_points(designs, "designs", device_of(designs=designs, y=y), batched=True)
    y = as_observations(y, designs, batched=True)
    free = (as_free(fit, [process]) or [Free(process, {})])[0]
    if not free.count:
        raise ValueError("fit is empty; name what to estimate, such as ['lengthscale']")
    batch = broadcast_batches(designs=designs.shape[:-2], y=y.shape[:-1])
    if not batch.numel():
        raise ValueError("y holds no data sets; give at least one")
    y = y.expand(*batch, -1).reshape(-1, y.shape[-1])
    if designs.shape[:-2].numel() == 1:
        fits = fit_at_design(free, designs.reshape(designs.shape[-2:]), y)
    else:
        fits = _fit_at_own_designs(free, designs.expand(*batch, -1, -1).flatten(0, -3), y)
    warn_of_failures(int(fits.failed.sum()), len(y))
    values = free.coordinates.decode(fits.x)
    return Estimates(
        {name: value.reshape(*batch, -1).squeeze(-1) for name, value in values.items()},
        *(
            field.reshape(batch)
            for field in (fits.log_likelihood, fits.failed, fits.on_bound.any(-1))
        ),
    )


def fit_at_design(free: Free, points: Tensor, y: Tensor, *, thorough: bool = False) -> Fits:
    """Fit realisations (B, n) at one design (n, d), by the fastest route that applies."""
    free = free.scaled_to(points)

    def work(part: slice) -> tuple[Tensor, ...]:
        if has_profile(free):
            return SharedProfile(free, points).fit(y[part])
        return maximise_likelihood(
            free,
            points[None],
            y[part],
            climbs=_THOROUGH_CLIMBS if thorough and len(points) <= _FEW_SITES else 2,
        )

    fits = Fits(*join_fields(work, len(y), 4 * len(points), y.device, limit=_FITS_AT_ONCE))
    require_feasible(free, points.expand(len(y), -1, -1), fits)
    return fits


def warn_of_failures(failed: int, total: int) -> None:
    if failed:
        warnings.warn(
            f"{failed} of {total} fits stopped short of a maximum, usually at a covariance that is "
            "singular to working precision; the best values reached are used. Fitting a noise "
            "or narrowing the bounds avoids this",
            stacklevel=3,
        )


def _fit_at_own_designs(free: Free, designs: Tensor, y: Tensor) -> Fits:
    def work(part: slice) -> tuple[Tensor, ...]:
        return maximise_likelihood(free.scaled_to(designs[part]), designs[part], y[part])

    fits = Fits(*join_fields(work, len(y), 4 * y.shape[-1], y.device, limit=_FITS_AT_ONCE))
    require_feasible(free, designs, fits)
    return fits


def require_feasible(free: Free, designs: Tensor, fits: Fits) -> None:
    hopeless = fits.log_likelihood.isinf().nonzero()
    if len(hopeless):
        row = int(hopeless[0])
        values = {k: v[0] for k, v in free.coordinates.decode(fits.x[row, None]).items()}
        raise singular_error(free.process.with_values(values), designs[row], "the design")
