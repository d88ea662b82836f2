"""Maximum likelihood as callers ask for it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from torchdisc._checks import (
    Array,
    broadcast_batches,
    device_of,
    without_gradients,
)
from torchdisc._memory import asking_once
from torchdisc._pickling import Rebuilt
from torchdisc.gaussian.limits import as_sites
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.request import FitLike, as_requests
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.maximum.aliases import report_aliases
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import maximise_likelihood, warn_of_doubts
from torchdisc.inference.maximum.method import free_at
from torchdisc.inference.maximum.uncertainty import standard_errors
from torchdisc.inference.trend import require_full_rank, warn_of_unused_covariates
from torchdisc.models.equations.outputs import as_outputs, observed
from torchdisc.models.model import ModelLike, as_model, as_process
from torchdisc.models.records import snapshot
from torchdisc.models.site_checks import check_sites


@dataclass(frozen=True)
class Estimates(Rebuilt):
    """Independent maximum-likelihood fits, with leading shape (...)."""

    hyperparameters: dict[str, Tensor]
    """The estimated values: (...) each, or (..., k) for one with several components."""
    log_likelihood: Tensor
    """The maximised log-likelihood; with `reml`, the restricted one."""
    failed: Tensor
    """Whether each fit stopped short of a maximum; its entries are then the best ones reached."""
    on_bound: Tensor
    """Whether some estimate of each fit ended on a bound."""
    unconfirmed: Tensor
    """Whether climbs ended at different maxima, and only one of them at the highest."""
    fitted: list[str]
    """The names of what was estimated."""
    fixed: list[str]
    """The names of what stayed as the model has it."""
    _errors: Callable[[], dict[str, Tensor]] = field(repr=False, compare=False)
    _arguments: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    """The arguments of `estimate`, from which a pickle can compute `stderr` later."""

    @cached_property
    def stderr(self) -> dict[str, Tensor]:
        """The standard errors, shaped as `hyperparameters`; inf where one would mean nothing.

        They can cost more than the fits, so they are computed when they are first read.
        """
        return self._errors()

    def _contents(self) -> dict[str, Any]:
        # The fields are kept as attributes, and so is `stderr` once it has been read.
        if self._arguments is None or "stderr" in vars(self):
            return {"stderr": self.stderr}
        return {"arguments": self._arguments}

    def _rebuild(self, **contents: Any) -> None:
        if arguments := contents.get("arguments"):
            vars(self).update(_arguments=arguments, _errors=partial(_fitted_again, arguments))
        else:
            vars(self)["_errors"] = contents["stderr"].copy


@without_gradients
@asking_once()
def estimate(
    model: ModelLike, designs: Array, y: Array, fit: FitLike, *, reml: bool = False
) -> Estimates:
    """Fit a model to each of many data sets, by maximum likelihood.

    Args:
        model: A `Model`, a GPyTorch kernel or `ExactGP`, or a BoTorch model.
        designs: The sites, (..., n, d). Data sets that share a design share most of the work.
        y: The observations, (..., n); leading axes broadcast against those of `designs`.
        fit: What to estimate: names, `"all"`, or a mapping from names to bounds.
        reml: Whether to maximise the restricted likelihood, which allows for the fitted mean.

    Returns:
        `Estimates` with the broadcast leading shape.

    Examples:
        >>> x = td.grid([(0, 20)], 60)
        >>> y = td.sample(td.matern(1.5, lengthscale=2), x, 3, seed=0)
        >>> fits = td.estimate(td.matern(1.5), x, y, ["lengthscale"])
        >>> fits.hyperparameters["lengthscale"].round(decimals=1).tolist()
        [1.8, 2.4, 2.1]
    """
    process = as_process(with_starting_noise([model], fit, y)[0])
    check_sites([process], designs=designs)
    device = device_of(designs=designs, y=y)
    designs = as_sites([process], designs, "designs", device, batched=True).detach()
    y = as_outputs(y, designs, [process], batched=True).detach()
    arguments = {"model": as_model(process), "designs": designs.clone(), "y": y.clone()}
    designs, y = observed(process, designs, y)
    requests = as_requests(fit, [process], reml)
    if not requests or not requests[0].overrides:
        raise ValueError("fit is empty; name what to estimate, such as ['lengthscale']")
    batch = broadcast_batches(designs=designs.shape[:-2], y=y.shape[:-1])
    if not batch.numel():
        raise ValueError("y holds no data sets; give at least one")

    # The axes along which designs differ go first, and the rest count as realisations.
    sizes = (1,) * (len(batch) + 2 - designs.ndim) + designs.shape[:-2]
    order = sorted(range(len(batch)), key=lambda axis: sizes[axis] == 1)
    points = designs.reshape(-1, *designs.shape[-2:]).clone()
    y = y.expand(*batch, -1).permute(*order, -1).reshape(len(points), -1, y.shape[-1]).clone()
    arrange = partial(_arranged, [batch[axis] for axis in order], order)

    require_full_rank(process, requests[0].overrides, points.flatten(0, 1))
    warn_of_unused_covariates(process, requests[0].overrides)
    free = free_at(requests[0], points)
    fits = maximise_likelihood(free, points, y)
    warn_of_doubts(int(fits.failed.sum()), int(fits.unconfirmed.sum()), len(fits.x))
    report_aliases(free, fits)
    return Estimates(
        hyperparameters=free.coordinates.by_place(free.estimates(arrange(fits.x))),
        log_likelihood=arrange(fits.log_likelihood),
        failed=arrange(fits.failed),
        on_bound=arrange(fits.on_bound.any(-1)),
        unconfirmed=arrange(fits.unconfirmed),
        fitted=free.fitted,
        fixed=free.fixed,
        _errors=partial(_errors, free, points, y, Fits(*map(Tensor.clone, fits)), arrange),
        _arguments={**arguments, "fit": snapshot(fit), "reml": reml},
    )


def _fitted_again(arguments: dict[str, Any]) -> dict[str, Tensor]:
    """Return the standard errors for these arguments of `estimate`, without warning twice."""
    with warnings.catch_warnings(action="ignore"):
        estimates = estimate(**arguments)
    return estimates.stderr


def _arranged(shape: list[int], order: list[int], flat: Tensor) -> Tensor:
    """Give results (D · R, ...) the caller's leading axes again."""
    return flat.reshape((*shape, *flat.shape[1:])).movedim(list(range(len(order))), order)


@without_gradients
@asking_once()
def _errors(
    free: FreeParameters, points: Tensor, y: Tensor, fits: Fits, arrange: Callable[[Tensor], Tensor]
) -> dict[str, Tensor]:
    errors = arrange(standard_errors(free, points, y, fits))
    return free.coordinates.by_place(free.coordinates.split(errors))
