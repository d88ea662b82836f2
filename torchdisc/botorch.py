"""Model discrimination as a BoTorch acquisition function."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._checks import Array, as_observations, as_points, as_prior, device_of
from torchdisc._memory import MAX_COLUMNS, MAX_MATRICES, asking_once, join
from torchdisc.criteria.base import total
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION, NextSiteInformation
from torchdisc.criteria.pending import expected_scores
from torchdisc.criteria.registry import NAMED, CriterionLike, as_next_site_rule, for_next_sites
from torchdisc.criteria.static.divergence import KL
from torchdisc.gaussian.factor import diagonal, factorise, identity
from torchdisc.gaussian.kriging import doubles_per_candidate, krige
from torchdisc.gaussian.marginals import Marginals, doubles_per_design, marginals, noisy_covariances
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.models.model import ModelLike, as_rivals
from torchdisc.models.site_checks import check_sites

try:
    from botorch.acquisition import AcquisitionFunction
    from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchdisc.botorch needs BoTorch; install the extra: pip install '.[botorch]'"
    ) from error

__all__ = ["Discrimination"]

_NODES = 64  # Of each posterior, whatever the batch, so that the function stays the same.


class Discrimination(AcquisitionFunction):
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
        self._rivals = as_rivals(models)
        self._rule = as_next_site_rule(for_next_sites(criterion, self._rivals))
        self._is_joint = self._rule is NAMED["predictive_kl"]
        check_sites(self._rivals, x=x)
        x = as_points(x, "x", device_of(x=x, y=y)).detach().clone()
        self._y = as_observations(y, x).detach().clone()
        probabilities = as_prior(prior, len(self._rivals), x.device)
        self._data = marginals(self._rivals, probabilities, x[None])
        self._information = self._log_weight = None
        if has_unknowns(self._rivals):
            information = NextSiteInformation.given(self._rivals, probabilities, x, self._y)
            self._log_weight = torch.stack([own.log for own in information.evidences])
            self._information = information if self._rule is MUTUAL_INFORMATION else None
        if self._information is None:
            self._data.require_regular(lambda _: "x")
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform(assert_output_shape=False)
    @asking_once()
    def forward(self, X: Tensor) -> Tensor:
        device_of(X=X, x=self._data.points)
        sites = as_points(X, "X", batched=True, like=self._data.points).flatten(0, -3)
        (n, dimension), q = self._data.points.shape[-2:], sites.shape[-2]
        if self._information:
            score, doubles = self._informative, 8 * len(self._rivals) * _NODES * (n + q + 32) ** 2
        elif self._is_joint:
            score, doubles = self._joint, q * doubles_per_candidate(len(self._rivals), n + q)
        else:
            score, doubles = self._chained, doubles_per_design(len(self._rivals), n + q, dimension)
        values = join(
            lambda part: score(sites[part]),
            len(sites),
            doubles,
            X.device,
            limit=min(MAX_MATRICES, MAX_COLUMNS // q),
        )
        return values.reshape(X.shape[:-2]).to(X.dtype)

    def _joint(self, sites: Tensor) -> Tensor:
        """The rule for several sites at once, which for one site is the paper's. -> (B,)."""
        kriging = krige(self._data, sites.flatten(0, 1))
        whitened = kriging.whitened[:, 0].mT.unflatten(1, sites.shape[:2])
        mean = kriging.predict(self._y[None])[:, 0].unflatten(1, sites.shape[:2])
        before = noisy_covariances(self._rivals, sites)
        covariance = before - whitened @ whitened.mT
        known = factorise(covariance.detach(), diagonal(before)).singular.any(0)
        covariance = torch.where(known[:, None, None], identity(covariance), covariance)
        divergence = KL(Marginals(self._rivals, self._data.prior, sites, mean, covariance))
        return (2 * (divergence + sites.shape[-2])).masked_fill(known, 0.0)

    def _informative(self, sites: Tensor) -> Tensor:
        """The mutual information of each site in turn, given those before it. -> (B,)."""
        assert self._information is not None
        new = sites.shape[-2] - (0 if self.X_pending is None else self.X_pending.shape[-2])
        scores = []
        for index in range(new):
            pending = torch.cat([sites[:, new:], sites[:, :index]], dim=-2)
            scorer = self._information.beside(pending, _NODES)
            scores.append(scorer(sites[:, index, None]).squeeze(-1))
        value = total(scores)
        return torch.where(value > -torch.inf, value, 0.0)

    def _chained(self, sites: Tensor) -> Tensor:
        new = sites.shape[-2] - (0 if self.X_pending is None else self.X_pending.shape[-2])
        design = torch.cat([self._data.points.expand(len(sites), -1, -1), sites[:, new:]], dim=-2)
        scores = []
        for site in sites[:, :new].split(1, dim=-2):
            kriging = krige(marginals(self._rivals, self._data.prior, design), site)
            usable = kriging.can_add() & ~kriging.design.singular.any(0).unsqueeze(-1)
            scores.append(
                expected_scores(self._rule, kriging, usable, self._y, self._log_weight).squeeze(-1)
            )
            design = torch.cat([design, site], dim=-2)
        value = total(scores)
        return torch.where(value > -torch.inf, value, 0.0)
