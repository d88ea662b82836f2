"""The posterior as callers use it."""

import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_count,
    as_points,
    as_prior,
    as_tensor,
    broadcast_batches,
    device_of,
    warn_the_caller,
    without_gradients,
)
from torchdisc._former_names import Retired
from torchdisc._memory import asking_once
from torchdisc._pickling import Rebuilt
from torchdisc.gaussian.limits import as_sites, require_solvable
from torchdisc.gaussian.marginals import design_name
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.posterior.fitted import RivalFit
from torchdisc.inference.posterior.forecasts import affordable_values
from torchdisc.inference.posterior.parameters import by_place, parameter_draws
from torchdisc.inference.posterior.predictions import (
    Moments,
    Predictions,
    averaged,
    committee,
    predictions,
    refusing_gradients,
    warn_of_undefined,
)
from torchdisc.inference.posterior.sites import joined
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.trend import spread_about_trends
from torchdisc.inference.verdict import (
    Procedure,
    VerdictRule,
    as_procedure,
    posterior,
    require_estimable,
)
from torchdisc.models.equations.outputs import as_outputs, as_rows, observed
from torchdisc.models.model import Model, ModelLike, as_declared, as_model, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.rivals import with_comparable_trends
from torchdisc.models.site_checks import check_sites
from torchdisc.models.stated_priors import with_ranges


class Posterior(Rebuilt):
    """What data say about rival models and their parameters, for one data set or many.

    It does not change once it is made. Its probabilities, evidences and predictions are
    differentiable in x and y, unless the models are fitted.

    Args:
        models: The M rivals. A list of one model serves for its predictions and its parameters.
        x: The sites, (..., n, d).
        y: The observations, (..., n); or (..., n, O) for several outputs, with NaN where one is
            missing. Leading axes broadcast, and are separate data sets.
        prior: The rivals' probabilities, (M,); equal by default.
        fit: What every rival estimates from each data set. The probabilities are then those of
            `compare`. Predictions allow for the uncertainty of a fitted mean, and take the other
            estimates as known.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        tolerance: The standard error to reach in each log evidence that is sampled, however long
            it takes. By default 0.01, or 0.03 above 200 rows, within a limit on the work.
        seed: Fixes the random numbers of that sampling.

    Examples:
        >>> unknown = {"lengthscale": (0.3, 3), "variance": "any"}
        >>> models = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 2.5)]
        >>> x, y = [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55]
        >>> td.Posterior(models, x, y).probabilities.round(decimals=2).tolist()
        [0.08, 0.92]
    """

    _models: Sequence[Model] | None = None
    """The rivals as the caller stated them, if they are fitted or their priors follow the data."""
    _options: Mapping[str, Any] = MappingProxyType({})
    """The caller's `fit`, `reml`, `verdict`, `tolerance` and `seed`."""

    @asking_once()
    def __init__(
        self,
        models: Sequence[ModelLike],
        x: Array,
        y: Array,
        *,
        prior: Array | None = None,
        fit: FitLike = None,
        reml: bool = False,
        verdict: VerdictRule = "bic",
        tolerance: float | None = None,
        seed: int = 0,
    ) -> None:
        started = with_starting_noise(models, fit, y)
        stated = as_stated_rivals(started, fewest=1)
        x, y = observed(stated[0], *as_data(stated, x, y, batched=True))
        self._batch = broadcast_batches(x=x.shape[:-2], y=y.shape[:-1])
        if not self._batch.numel():
            raise ValueError(f"there is no data set: the leading shape is {tuple(self._batch)}")
        x, y = self._flat_points(x).clone(), self._flat_values(y).clone()
        rivals = rivals_of_each(started, x, y)
        require_solvable(rivals, x, "x")
        procedure = as_procedure(rivals, fit, reml, verdict, None, tolerance, seed)
        if procedure.fitting or _awaiting_sites(stated) or any(rival.effects for rival in rivals):
            self._models = as_copies(models)
        self._options = deepcopy(
            {"fit": fit, "reml": reml, "verdict": verdict, "tolerance": tolerance, "seed": seed}
        )
        if y.shape[-1]:
            for sites in x.detach()[: None if procedure.fitting else 1]:
                require_estimable(rivals, procedure, sites)
        name = partial(design_name, batch=self._batch if len(x) > 1 else torch.Size())
        shares = as_prior(prior, len(rivals), x.device)
        state = PosteriorState.from_data(
            rivals, shares, x, y, name, procedure.precision, procedure.fitting
        )
        _warn_of_doubtful_fits(state)
        self._hold(state.with_factors(), x, y)

    @property
    def x(self) -> Tensor:
        """The sites, (..., n, d)."""
        return self._unflat(self._rows[0].expand(self._batch.numel(), -1, -1)).clone()

    @property
    def y(self) -> Tensor:
        """The observations, (..., n) or (..., n, O)."""
        return self._unflat(self._rows[1]).clone()

    @property
    def undefined_share(self) -> Tensor:
        """The share of each rival's prior under which it is undefined at a site, (..., M)."""
        state = self._plain
        shares = [rival.integrand.undefined_share(state.design.points) for rival in state.rivals]
        return self._unflat(torch.stack(shares, dim=-1).expand(self._batch.numel(), -1))

    @property
    def probabilities(self) -> Tensor:
        """The probabilities of the rivals, (..., M)."""
        state = self._state
        shares = posterior(state.prior, state.reported) if state.fitted else state.probability
        return self._unflat(self._guarded(shares).T)

    @property
    def log_evidence(self) -> Tensor:
        """Each rival's log-likelihood with its unknown parameters integrated out, (..., M).

        With `fit` it is what the verdict rests on: −BIC / 2, or the maximised log-likelihood.
        """
        return self._unflat(self._guarded(self._state.reported).T)

    @property
    def evidence_error(self) -> Tensor:
        """The likely size of the numerical error in `log_evidence`, (..., M)."""
        return self._unflat(self._state.error.T)

    @asking_once()
    def update(self, x: Array, y: Array) -> "Posterior":
        """Return the posterior after further observations.

        Without `fit`, each costs one small step. With it, everything is fitted anew. Priors that
        follow from the data, as with `unknown="all"`, are taken anew too, and if they then differ,
        so are the evidences.

        Args:
            x: Their sites, (..., q, d).
            y: Their values, (..., q). Leading axes broadcast with the posterior's.

        Returns:
            A new `Posterior`.

        Examples:
            >>> posterior = td.Posterior([td.matern(0.5), td.matern(2.5)], [[0.0]], [0.1])
            >>> later = posterior.update([[0.2], [0.4]], [0.3, 0.45])
            >>> later.probabilities.round(decimals=2).tolist(), len(posterior.y)
            ([0.11, 0.89], 1)
        """
        x = self._as_sites(x, "x")
        first, y = self._plain.processes[0], as_outputs(y, x, self._plain.processes, batched=True)
        x, y = observed(first, x, y, self._plain.design.size)
        later = Posterior.__new__(Posterior)
        later._batch = broadcast_batches(posterior=self._batch, x=x.shape[:-2], y=y.shape[:-1])
        rows = torch.arange(self._batch.numel(), device=x.device).view(self._batch)
        rows = rows.expand(later._batch).flatten()
        state, plain = self._state, self._plain
        if len(rows) != len(state.y):
            state, plain = state.rows(rows), plain.rows(rows)
        x, y = later._flat_points(x), later._flat_values(y)
        all_x = as_sites(plain.processes, joined(state.design.points, x), "x", batched=True, like=x)
        all_y = joined(state.y, y)
        if self._is_fitted:
            rows_x, rows_y = as_rows(first, all_x, all_y)
            arguments = self._contents()
            arguments["x"] = later._unflat(rows_x) if len(rows_x) > 1 else rows_x[0]
            arguments["y"] = later._unflat(rows_y)
            return Posterior(**arguments)
        later._models, later._options = self._models, self._options
        rivals = rivals_of_each(self._models, all_x, all_y) if self._models else plain.processes
        if _priors(rivals) == _priors(plain.processes):
            plain = plain.updated(x, y)
        else:
            plain = PosteriorState.from_data(
                rivals, plain.prior, all_x, all_y, precision=plain.precision
            )
        later._hold(plain, all_x, all_y)
        return later

    @asking_once()
    def predict(self, sites: Array) -> Predictions:
        """Predict a further observation under each rival, with its parameters integrated out.

        Args:
            sites: (P, d), or (..., P, d) with the posterior's leading axes.

        Returns:
            `Predictions`, which is what a rule is given. Its axis B runs over the data sets, with
            the leading axes flattened; it has length 1 for a single one. Where a rival's equation
            is undefined, its moments are NaN, with a warning.

        Examples:
            >>> posterior = td.Posterior([td.matern(0.5), td.matern(2.5)], [[0.0]], [1.0])
            >>> posterior.predict([[0.5], [1.0]]).mean.round(decimals=2).tolist()
            [[[0.61, 0.37]], [[0.83, 0.52]]]
        """
        state = self._state
        points = self._as_sites(sites, "sites")
        if broadcast_batches(posterior=self._batch, sites=points.shape[:-2]) != self._batch:
            raise ValueError(
                f"sites must have shape (P, d), or the posterior's leading shape "
                f"{tuple(self._batch)} before that, not {tuple(points.shape)}"
            )
        points = self._flat_points(points)
        at = state.sites(points)
        found = predictions(state, at, affordable_values(state.design.size, at.size))
        warn_of_undefined(state.processes, points, found.mean)
        # A method of this object pickles under its public name.
        return replace(found, _draws=partial(self._committee, points.clone()))

    def average(self, sites: Array) -> Moments:
        """Predict the field without its noise, averaged over the rivals and their parameters.

        Args:
            sites: (P, d), or (..., P, d) with the posterior's leading axes.

        Returns:
            `Moments`, (..., P); or (..., P, O) for several outputs.

        Examples:
            >>> posterior = td.Posterior([td.matern(0.5), td.matern(2.5)], [[0.0]], [1.0])
            >>> posterior.average([[0.0], [1.0]]).mean.round(decimals=2).tolist()
            [1.0, 0.45]
        """
        at = self.predict(sites)
        shares = self.probabilities.reshape(-1, len(at.prior)).T.unsqueeze(-1)
        shares = shares if at.covariance is None else shares.unsqueeze(-1)
        found = averaged(shares, at.mean, (at.variance - at.noise).clamp_min(0))
        return Moments(self._unflat(found.mean), self._unflat(found.variance))

    @without_gradients
    @asking_once()
    def parameters(self, draws: int, *, seed: int) -> list[dict[str, Tensor]]:
        """Draw each rival's unknown parameters from their posterior. The draws have no gradient.

        A fitted parameter has one value for each data set, so all its draws are the estimate.

        Args:
            draws: How many for each data set.
            seed: Fixes the draws. Data sets share their random numbers.

        Returns:
            For each rival, its unknown parameters by name as (..., draws), with a further axis for
            one that has several components.

        Examples:
            >>> unknown = {"lengthscale": (0.3, 3), "mean": "any"}
            >>> models = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 2.5)]
            >>> drawn = td.Posterior(models, [[0.0], [0.5]], [0.1, 0.4]).parameters(1000, seed=0)
            >>> {name: tuple(values.shape) for name, values in drawn[0].items()}
            {'lengthscale': (1000,), 'mean': (1000,)}
        """
        count = as_count(draws, "draws")
        state = self._plain
        generators = np.random.default_rng(as_count(seed, "seed", 0)).spawn(len(state.rivals))
        found = []
        for rival, random in zip(state.rivals, generators, strict=True):
            values = parameter_draws(rival, state.design.points, state.y, count, random)
            named = by_place(rival.integrand.process, values)
            found.append({name: self._unflat(value.squeeze(-1)) for name, value in named.items()})
        return found

    def __repr__(self) -> str:
        names = [process.name for process in self._state.processes]
        n = self._rows[0].shape[-2]
        return f"Posterior(models={names}, shape={tuple(self._batch)}, n={n})"

    def _contents(self) -> dict[str, Any]:
        state = self._plain
        x, y = as_rows(state.processes[0], state.design.points, state.y)
        return {
            "models": list(self._models or map(as_model, state.processes)),
            "x": self._unflat(x) if len(x) > 1 else x[0],
            "y": self._unflat(y),
            "prior": state.prior,
            **self._options,
        }

    def _open_released(self, state: dict[str, Any]) -> None:
        self._batch, held = state["_batch"], state["_plain"]
        processes = [members_of(rival.integrand)[0] for rival in held.rivals]
        x, y = as_rows(processes[0], members_of(held.design)[0], held.y)
        self._rebuild(
            models=state.get("_models") or list(map(as_model, processes)),
            x=self._unflat(x) if len(x) > 1 else x[0],
            y=self._unflat(y),
            prior=held.prior,
            **Procedure(precision=held.precision).arguments(),
        )

    @property
    def _is_fitted(self) -> bool:
        """Whether `fit` was given, though there may be no observations to fit to as yet."""
        return bool(self._options.get("fit"))

    @property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """The sites and the observations as the caller gave them, with one leading axis."""
        return as_rows(self._state.processes[0], self._state.design.points, self._state.y)

    def _hold(self, state: PosteriorState, x: Tensor, y: Tensor) -> None:
        """Keep the state as it is, and as a function of the data that autograd may follow."""
        if state.is_imprecise:
            warnings.warn(state.about_the_errors(), stacklevel=4)
        self._plain, self._state = state, state.with_gradients(x, y)

    def _committee(self, points: Tensor, count: int) -> Moments:
        return committee(self._state, self._state.sites(points), None, count)

    def _guarded(self, value: Tensor) -> Tensor:
        return refusing_gradients(value, self._state, self._state.no_gradient)

    def _as_sites(self, sites: Array, name: str) -> Tensor:
        points = self._rows[0]
        device_of(**{name: sites, "posterior": points})
        check_sites(self._plain.processes, **{name: sites})
        return as_points(sites, name, batched=True, like=points, limit=None)

    def _flat_points(self, points: Tensor) -> Tensor:
        """Return sites (..., n, d) as (B, n, d), or as (1, n, d) if all data sets share them."""
        if points.shape[:-2].numel() == 1:
            return points.reshape(1, *points.shape[-2:])
        return points.expand(*self._batch, -1, -1).reshape(self._batch.numel(), *points.shape[-2:])

    def _flat_values(self, y: Tensor) -> Tensor:
        return y.expand(*self._batch, -1).reshape(self._batch.numel(), y.shape[-1])

    def _unflat(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*self._batch, *tensor.shape[1:])


def as_data(
    stated: Sequence[GaussianProcess], x: Array, y: Array, *, batched: bool
) -> tuple[Tensor, Tensor]:
    """Check the sites (..., n, d) and the observations (..., n) or (..., n, O) of a call."""
    check_sites(stated, x=x)
    like = as_tensor(x, "x", device_of(x=x, y=y))  # Beside which a batched x may have no rows.
    may_be_empty = batched and like.ndim > 1
    x = as_sites(stated, x, "x", like.device, batched=batched, like=like if may_be_empty else None)
    return x, as_outputs(y, x, stated, batched=batched)


def as_copies(models: Sequence[ModelLike]) -> list[Model]:
    """Return the models as they are now, whatever the caller does to them later."""
    return [as_model(as_declared(model)) for model in models]


def members_of(fields: Any) -> Sequence[Any]:
    """Return the fields of a named tuple from a released pickle, even if its class is gone."""
    return fields.members if isinstance(fields, Retired) else fields


def rivals_of_each(
    models: Sequence[ModelLike], x: Tensor, y: Tensor, scales_covariates: bool = True
) -> list[GaussianProcess]:
    """Return the rivals with the priors that each of y (B, n) at x (B or 1, n, d) gives alone."""
    # A covariate's prior cannot be scaled by sites that differ, or that autograd follows.
    scales_covariates = scales_covariates and len(x) == 1 and not x.requires_grad
    stated = as_stated_rivals(models, fewest=1)
    x, y = x.detach(), y.detach()
    waiting = _awaiting_sites(stated)
    has_error_bars = any(not rival.noise_function.is_uniform for rival in waiting)

    def alone(row: int) -> list[GaussianProcess]:
        sites = x[row % len(x)] if x.numel() else None
        spread = None
        if has_error_bars and sites is not None:
            spread = spread_about_trends(stated, sites, y[row])
        rivals = [with_ranges(rival, sites, spread) for rival in stated]
        return with_comparable_trends(rivals, sites if scales_covariates else None)

    first = alone(0)
    for row in range(1, len(y) if has_error_bars else len(x) if waiting else 1):
        if _priors(alone(row)) != _priors(first):
            raise ValueError(
                f'{waiting[0].label} has unknown="all", which takes its ranges from the data, and '
                f"data sets 0 and {row} give different ones. Weigh them one at a time, or give "
                "them all the same ranges with unknown=model.ranges(sites)"
            )
    return first


def _warn_of_doubtful_fits(state: PosteriorState) -> None:
    """Warn of what `compare` reports through `winner` and `failed`."""
    if not state.fitted:
        return

    def where(is_doubtful: Tensor) -> str:
        count = len(state.y)
        return f" in {int(is_doubtful.sum())} of {count} data sets" if count > 1 else ""

    if (is_degenerate := ~state.fitted.is_telling(state.y)).any():
        warn_the_caller(
            f"the values are constant, or too few for what is fitted{where(is_degenerate)}, so "
            "only the bounds hold the fits back; do not rely on the probabilities or variances"
        )
        return
    for rival in state.rivals:
        if isinstance(rival, RivalFit) and rival.fits.failed.any():
            label = rival.integrand.process.label
            warn_the_caller(
                f"the fit of {label} stopped short of a maximum{where(rival.fits.failed)}"
            )


def _awaiting_sites(stated: Sequence[GaussianProcess]) -> list[GaussianProcess]:
    """Return the rivals whose ranges are yet to be taken from the sites."""
    return [rival for rival in stated if rival.unknowns and rival.unknowns.awaits_sites]


def _priors(rivals: Sequence[GaussianProcess]) -> list[object]:
    """Return the rivals' priors that data can set, in a form that can be compared."""
    return [(rival.unknowns, [effect.standard for effect in rival.effects]) for rival in rivals]
