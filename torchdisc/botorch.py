"""Model discrimination as a BoTorch acquisition function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import Array, as_observations, as_points, as_prior, device_of
from torchdisc._memory import MAX_COLUMNS, MAX_MATRICES, asking_once, in_chunks
from torchdisc._pickling import Rebuilt
from torchdisc.criteria.base import is_rule, total
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.criteria.registry import NAMED, CriterionLike, as_next_site_rule, for_next_sites
from torchdisc.criteria.static.divergence import KL
from torchdisc.gaussian.factor import identity
from torchdisc.gaussian.kriging import doubles_per_candidate
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.solvers import Dense
from torchdisc.inference.posterior.forecasts import Forecaster, affordable_values, subsets
from torchdisc.inference.posterior.posterior import rivals_of_each
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.models.model import ModelLike, as_model, as_process, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites

try:
    from botorch.acquisition import AcquisitionFunction
    from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchdisc.botorch needs BoTorch; install the extra: pip install '.[botorch]'"
    ) from error

__all__ = ["Discrimination"]

_USUAL_BATCH = 1024


class Discrimination(Rebuilt, AcquisitionFunction):
    """How well measuring at X would tell the models apart, given y (n,) or (n, 1) at x (n, d).

    X is `b x q x d` in the data's own units, and the result is `b`. For `predictive_kl` the q
    sites and `X_pending` are scored jointly; other rules add up each site's expected score
    given those before it. Sites that are already known exactly score 0.

    Args:
        models: The rivals.
        x: The sites measured so far.
        y: The observations there.
        criterion: By default `"predictive_kl"`, or `"mutual_information"` if any parameter is
            unknown.
        prior: The rivals' probabilities, (M,); equal by default.
        X_pending: Sites that are still being measured, (k, d).

    Examples:
        >>> from torchdisc.botorch import Discrimination
        >>> acquisition = Discrimination([td.matern(0.5), td.matern(2.5)], [[0.0]], [0.2])
        >>> acquisition(torch.tensor([[[0.2]], [[2.0]]]).double()).round(decimals=2).tolist()
        [5.44, 2.0]
    """

    def __init__(
        self,
        models: Sequence[ModelLike],
        x: Array,
        y: Array,
        criterion: CriterionLike | None = None,
        *,
        prior: Array | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        # There is no single model to hand to the base class.
        super().__init__(model=None)
        stated = as_stated_rivals(models)
        if stated[0].outputs:
            raise ValueError("Discrimination takes models of one output; use Campaign")
        check_sites(stated, x=x)
        x = as_points(x, "x", device_of(x=x, y=y)).detach().clone()
        y = as_observations(y, x).detach().clone()
        rivals = rivals_of_each(models, x[None], y[None], scales_covariates=False)
        self._set_up(rivals, as_prior(prior, len(rivals), x.device), x, y, criterion)
        self.set_X_pending(X_pending)

    def _set_up(
        self,
        rivals: Sequence[GaussianProcess],
        prior: Tensor,
        x: Tensor,
        y: Tensor,
        criterion: CriterionLike | None,
    ) -> None:
        self._criterion = criterion
        self._rule = as_next_site_rule(for_next_sites(criterion, rivals))
        self._state = PosteriorState.from_data(rivals, prior, x[None], y[None], lambda _: "x")

    @concatenate_pending_points
    @t_batch_mode_transform(assert_output_shape=False)
    @asking_once()
    def forward(self, X: Tensor) -> Tensor:
        """Return the value of each batch of sites X (b, q, d), as (b,)."""
        state, x = self._state, self._state.design.points
        device_of(X=X, x=x)
        sites = as_points(X, "X", batched=True, like=x).flatten(0, -3)
        count, n, q = len(sites), x.shape[-2], sites.shape[-2]
        values = sum(min(self._count, rival.log_mass.numel()) for rival in state.rivals)
        score = self._joint if is_rule(self._rule, NAMED["predictive_kl"]) else self._chained
        scores = in_chunks(
            lambda part: score(state.sites(sites[part])),
            count,
            q * doubles_per_candidate(values, n + q),
            X.device,
            limit=min(MAX_MATRICES, MAX_COLUMNS // q),
        )
        return scores.reshape(X.shape[:-2]).to(X.dtype)

    def _contents(self) -> dict[str, Any]:
        state, rebuilt = self._state, ("_criterion", "_rule", "_state")
        return {
            "models": [as_model(process) for process in state.processes],
            "prior": state.prior,
            "x": state.design.points[0],
            "y": state.y[0],
            "criterion": self._criterion,
            # A torch module keeps its buffers and hooks under private names.
            "module": {name: value for name, value in vars(self).items() if name not in rebuilt},
        }

    def _rebuild(self, **contents: Any) -> None:
        AcquisitionFunction.__setstate__(self, contents.pop("module"))
        self._set_up([as_process(model) for model in contents.pop("models")], **contents)

    def _open_released(self, state: dict[str, Any]) -> None:
        if "_state" in state:
            held = state.pop("_state")
            rivals = [rival.integrand.process for rival in held.rivals]
            x, y = held.design.points[0], held.y[0]
        else:
            held, y = state.pop("_data"), state.pop("_y")
            rivals, x = held.rivals, held.points[0]
        AcquisitionFunction.__setstate__(self, state)
        self._set_up(rivals, held.prior, x, y, state["_rule"])

    @property
    def _count(self) -> int:
        """How many values of each rival to use. It ignores the batch, so the function stays one."""
        return affordable_values(self._state.design.size, _USUAL_BATCH)

    def _joint(self, sites: Sites) -> Tensor:
        """Return `predictive_kl` for several sites at once, (B,). For one it is the paper's."""
        state = self._state
        forecaster = Forecaster(state, subsets(state, self._count)[0])
        expected = [rival.jointly_at(sites) for rival in forecaster.rivals]
        mean = torch.stack([moments.mean for moments in expected])
        covariance = torch.stack([moments.covariance for moments in expected])
        before = torch.stack([rival.prior_variance(sites) for rival in forecaster.rivals])
        known = Dense.from_matrices(covariance.detach(), before).singular.any(0)
        known = known | ~torch.stack([moments.usable for moments in expected]).all(0)
        mean = mean.masked_fill(known.unsqueeze(-1), 0.0)
        covariance = torch.where(known[:, None, None], identity(covariance), covariance)
        divergence = KL(Marginals(state.processes, state.prior, sites.points, mean, covariance))
        return (2 * (divergence + sites.size)).masked_fill(known, 0.0)

    def _chained(self, sites: Sites) -> Tensor:
        """Return the sum of each site's score, with those before it pending, (B,)."""
        new = sites.size - (0 if self.X_pending is None else self.X_pending.shape[-2])
        scores = []
        for index in range(new):
            site = sites.columns(slice(index, index + 1))
            pending = sites.columns(slice(new, None)).joined(sites.columns(slice(index)))
            scores.append(posterior_scores(self._rule, self._state, site, pending, self._count))
        value = total(scores).squeeze(-1)
        return torch.where(value > -torch.inf, value, 0.0)
