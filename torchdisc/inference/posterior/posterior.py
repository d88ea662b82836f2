"""The posterior as callers use it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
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
    without_gradients,
)
from torchdisc._memory import asking_once
from torchdisc.gaussian.marginals import design_name
from torchdisc.inference.integral.effort import as_precision
from torchdisc.inference.posterior.forecasts import affordable_values
from torchdisc.inference.posterior.parameters import by_place, parameter_draws
from torchdisc.inference.posterior.predictions import (
    Moments,
    Predictions,
    averaged,
    predictions,
    refusing_gradients,
    warn_of_undefined,
)
from torchdisc.inference.posterior.sites import joined
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.trend import require_full_rank, rivals_given, warn_of_idle_covariates
from torchdisc.models.equations.outputs import as_outputs, as_rows, observed
from torchdisc.models.model import ModelLike, as_model, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites


class Posterior:
    """What data say about rival models and their parameters, for one data set or many.

    It does not change once it is made. Its probabilities, evidences and predictions are
    differentiable in x and y.

    Args:
        models: The M rivals.
        x: The sites, (..., n, d).
        y: The observations, (..., n); or (..., n, O) for several outputs, with NaN where one is
            missing. Leading axes broadcast, and are separate data sets.
        prior: The rivals' probabilities, (M,); equal by default.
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

    _models: Sequence[ModelLike] | None = None
    """The rivals as the caller gave them, if their priors follow from the data."""

    @asking_once()
    def __init__(
        self,
        models: Sequence[ModelLike],
        x: Array,
        y: Array,
        *,
        prior: Array | None = None,
        tolerance: float | None = None,
        seed: int = 0,
    ) -> None:
        stated = as_stated_rivals(models)
        check_sites(stated, x=x)
        like = as_tensor(x, "x", device_of(x=x, y=y))  # Beside which x may have no rows.
        x = as_points(x, "x", like.device, batched=True, like=like if like.ndim > 1 else None)
        x, y = observed(stated[0], x, as_outputs(y, x, stated[0], batched=True))
        self._batch = broadcast_batches(x=x.shape[:-2], y=y.shape[:-1])
        if not self._batch.numel():
            raise ValueError(f"there is no data set: the leading shape is {tuple(self._batch)}")
        x, y = self._flat_points(x).clone(), self._flat_values(y).clone()
        rivals = _rivals_of_each(models, x, y)
        if _waiting(stated) or any(rival.effects for rival in rivals):
            self._models = [as_model(rival) for rival in stated]
        for rival in rivals:
            warn_of_idle_covariates(rival, ())
            require_full_rank(rival, rival.unknowns.flat if rival.unknowns else [], x[0].detach())
        name = partial(design_name, batch=self._batch if len(x) > 1 else torch.Size())
        state = PosteriorState.given(
            rivals,
            as_prior(prior, len(rivals), x.device),
            x,
            y,
            name,
            as_precision(tolerance, seed),
        )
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
        """Of each rival's prior, where its equation is NaN or infinite at a site, (..., M)."""
        state = self._plain
        shares = [own.integrand.undefined_share(state.design.points) for own in state.rivals]
        return self._unflat(torch.stack(shares, dim=-1).expand(self._batch.numel(), -1))

    @property
    def probabilities(self) -> Tensor:
        """Of the rivals, (..., M)."""
        return self._unflat(self._guarded(self._state.probability).T)

    @property
    def log_evidence(self) -> Tensor:
        """Each rival's log-likelihood with its unknown parameters integrated out, (..., M)."""
        return self._unflat(self._guarded(self._state.log_evidence).T)

    @property
    def evidence_error(self) -> Tensor:
        """The likely size of the numerical error in `log_evidence`, (..., M)."""
        return self._unflat(self._state.error.T)

    @asking_once()
    def update(self, x: Array, y: Array) -> "Posterior":
        """The posterior after further observations. Each costs one small step.

        Priors that follow from the data, as with `unknown="all"`, are taken anew from all of them.
        If they then differ, the evidences are computed anew too.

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
        first = self._plain.processes[0]
        x, y = observed(first, x, as_outputs(y, x, first, batched=True), self._plain.design.size)
        later = Posterior.__new__(Posterior)
        later._batch = broadcast_batches(posterior=self._batch, x=x.shape[:-2], y=y.shape[:-1])
        rows = torch.arange(self._batch.numel(), device=x.device).view(self._batch)
        rows = rows.expand(later._batch).flatten()
        state, plain = self._state, self._plain
        if len(rows) != len(state.y):
            state, plain = state.rows(rows), plain.rows(rows)
        x, y = later._flat_points(x), later._flat_values(y)
        all_x = as_points(joined(state.design.points, x), "x", batched=True, like=x)
        all_y, later._models = joined(state.y, y), self._models
        rivals = _rivals_of_each(self._models, all_x, all_y) if self._models else plain.processes
        if _priors(rivals) == _priors(plain.processes):
            plain = plain.updated(x, y)
        else:
            plain = PosteriorState.given(
                rivals, plain.prior, all_x, all_y, precision=plain.precision
            )
        later._hold(plain, all_x, all_y)
        return later

    @asking_once()
    def predict(self, sites: Array) -> Predictions:
        """What each rival expects of a further observation, with its parameters integrated out.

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
        state, points = self._state, self._as_sites(sites, "sites", limit=None)
        if broadcast_batches(posterior=self._batch, sites=points.shape[:-2]) != self._batch:
            raise ValueError(
                f"sites must have shape (P, d), or the posterior's leading shape "
                f"{tuple(self._batch)} before that, not {tuple(points.shape)}"
            )
        at = state.sites(self._flat_points(points))
        found = predictions(state, at, affordable_values(state.design.size, at.size))
        warn_of_undefined(state.processes, self._flat_points(points), found.mean)
        return found

    def average(self, sites: Array) -> Moments:
        """The field itself, without the noise, averaged over the rivals and their parameters.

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
        shares = at.posterior if at.covariance is None else at.posterior.unsqueeze(-1)
        found = averaged(shares, at.mean, (at.variance - at.noise).clamp_min(0))
        return Moments(self._unflat(found.mean), self._unflat(found.variance))

    @without_gradients
    @asking_once()
    def parameters(self, draws: int, *, seed: int) -> list[dict[str, Tensor]]:
        """Draw each rival's unknown parameters from their posterior. The draws have no gradient.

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
        count, state = as_count(draws, "draws"), self._plain
        generators = np.random.default_rng(as_count(seed, "seed", 0)).spawn(len(state.rivals))
        found = []
        for rival, random in zip(state.rivals, generators, strict=True):
            values = parameter_draws(rival, state.design.points, state.y, count, random)
            named = by_place(rival.integrand.process, values)
            found.append({name: self._unflat(own.squeeze(-1)) for name, own in named.items()})
        return found

    def __repr__(self) -> str:
        names, n = [own.name for own in self._state.processes], self._rows[0].shape[-2]
        return f"Posterior(models={names}, shape={tuple(self._batch)}, n={n})"

    def __getstate__(self) -> dict[str, Any]:
        """Without the factors, which are large, and which the next update computes again."""
        rivals = [
            replace(own, factors=None, table=None, known_factor=None) for own in self._plain.rivals
        ]
        state = replace(self._plain, rivals=rivals)
        return {"_batch": self._batch, "_plain": state, "_state": state, "_models": self._models}

    @property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """The data as the caller gave them, with one leading axis."""
        return as_rows(self._state.processes[0], self._state.design.points, self._state.y)

    def _hold(self, state: PosteriorState, x: Tensor, y: Tensor) -> None:
        if state.is_imprecise:
            warnings.warn(state.about_the_errors(), stacklevel=4)
        self._plain, self._state = state, state.with_gradients(x, y)

    def _guarded(self, value: Tensor) -> Tensor:
        return refusing_gradients(value, self._state, self._state.no_gradient)

    def _as_sites(self, sites: Array, name: str, **limit: None) -> Tensor:
        points = self._rows[0]
        device_of(**{name: sites, "posterior": points})
        check_sites(self._plain.processes, **{name: sites})
        return as_points(sites, name, batched=True, like=points, **limit)

    def _flat_points(self, points: Tensor) -> Tensor:
        """(..., n, d) -> (B, n, d), or (1, n, d) if all data sets share them."""
        if points.shape[:-2].numel() == 1:
            return points.reshape(1, *points.shape[-2:])
        return points.expand(*self._batch, -1, -1).reshape(self._batch.numel(), *points.shape[-2:])

    def _flat_values(self, y: Tensor) -> Tensor:
        return y.expand(*self._batch, -1).reshape(self._batch.numel(), y.shape[-1])

    def _unflat(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*self._batch, *tensor.shape[1:])


def _rivals_of_each(models: Sequence[ModelLike], x: Tensor, y: Tensor) -> list[GaussianProcess]:
    """With the priors that each data set, y (B, n) at x (B or 1, n, d), would give them alone."""
    # A covariate's prior cannot be scaled by sites that differ, or that autograd follows.
    scales_covariates = len(x) == 1 and not x.requires_grad
    first = rivals_given(models, x[:1], y[:1], scales_covariates)
    waiting = _waiting(as_stated_rivals(models))
    has_error_bars = any(not rival.noise_function.is_uniform for rival in waiting)
    for row in range(1, len(y) if has_error_bars else len(x) if waiting else 1):
        alone = rivals_given(models, x[row % len(x), None], y[row, None], scales_covariates)
        if _priors(alone) != _priors(first):
            raise ValueError(
                f'{waiting[0].label} has unknown="all", which takes its ranges from the data, and '
                f"data sets 0 and {row} give different ones. Weigh them one at a time, or give "
                "them all the same ranges with unknown=model.ranges(sites)"
            )
    return first


def _waiting(stated: Sequence[GaussianProcess]) -> list[GaussianProcess]:
    """The rivals whose ranges are yet to be taken from the sites."""
    return [rival for rival in stated if rival.unknowns and rival.unknowns.awaits_sites]


def _priors(rivals: Sequence[GaussianProcess]) -> list[object]:
    """All of the rivals' priors that data can set, in a form that can be compared."""
    return [(rival.unknowns, [effect.standard for effect in rival.effects]) for rival in rivals]
