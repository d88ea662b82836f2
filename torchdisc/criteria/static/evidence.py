"""How often the evidence is likely to pick the true model, when parameters are unknown.

Each prior stands as a few nodes. Data from node i support node j by about exp(−KL(i ‖ j)), taken
on contrasts and with the scale profiled out where those are "any". That gives dᵢ, the log odds
that i's own model can expect, and log odds of mean d have a variance of about 2d. So the value
is the mean over nodes of Φ(sign(dᵢ) √(|dᵢ|/2)).
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, stretch
from torchdisc.criteria.base import Static
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.criteria.static.response_evidence import expected_log_likelihoods
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import Factor, diagonal, identity
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.solvers import Dense
from torchdisc.inference.domain import within_the_domain
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.forecasts import forecast_form
from torchdisc.inference.posterior.normal_forecast import NormalForecast
from torchdisc.inference.posterior.response_forecast import ResponseForecast
from torchdisc.inference.sobol import sobol
from torchdisc.inference.trend import trend_at, trend_columns
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_NODES = 32
_SUPPORTING_NODES = 512
_FAR = 1e100  # Stands for a mean that is undefined, and so supports nothing.
_SOFTENING = 1e-3  # Keeps the slope finite at odds of one.


class Nodes:
    """J parameter values in all, spread evenly over each rival's prior."""

    def __init__(self, integrands: Sequence[Integrand], prior: Tensor) -> None:
        self.integrand = integrands[0]
        self._processes, owners = [], []
        for index, integrand in enumerate(integrands):
            process, count = at_nodes(integrand.process, integrand.unknowns, _NODES, prior.device)
            self._processes.append((process, count))
            owners += [index] * count
        owner = torch.tensor(owners, device=prior.device)
        self.same_model = owner.unsqueeze(-1) == owner
        self.weight = prior[owner] / self.same_model.sum(-1)

    def __len__(self) -> int:
        return len(self.weight)

    def values(self, designs: Tensor) -> Tensor:
        """Return the criterion at designs (B, n, d), as (B,); −inf where a node is singular."""

        def work(part: slice) -> Tensor:
            return Divergences(self, designs[part]).value()

        doubles = len(self) * (6 * designs.shape[-2] ** 2 + 6 * len(self))
        return in_chunks(work, len(designs), doubles, designs.device)

    def covariances(self, points: Tensor) -> Tensor:
        """Return the covariances with the noise, (B, J, n, n), at designs (B, n, d)."""
        pairs = Pairs.within(points.unsqueeze(1))
        return self._joined(
            lambda node: node.covariance(pairs) + node.noise(pairs.left).diag_embed()
        )

    def means(self, points: Tensor) -> Tensor:
        """Return the means (B, J, n) at designs (B, n, d)."""
        return self._joined(lambda node: node.mean(points.unsqueeze(1)))

    def crosses(self, points: Tensor, sites: Tensor) -> Tensor:
        """Return the covariances (J, n, P) between points (n, d) and sites (P, d)."""
        pairs = Pairs(points[None, None], sites[None, None])
        return self._joined(lambda node: node.covariance(pairs))[0]

    def variances(self, sites: Tensor) -> Tensor:
        """Return the variances with the noise, (J, P), at sites (P, d)."""
        pairs = Pairs(sites[None, None])
        return self._joined(lambda node: node.covariance(pairs)[..., 0] + node.noise(pairs.left))[0]

    def _joined(self, quantity: Callable[[GaussianProcess], Tensor]) -> Tensor:
        """Join a quantity (B, nodes or 1, ...) of each rival into (B, J, ...)."""
        blocks = []
        for process, count in self._processes:
            block = quantity(process)
            blocks.append(block.expand(-1, count, *block.shape[2:]))
        return torch.cat(blocks, dim=1)


def at_nodes(
    process: GaussianProcess, unknowns: Unknowns, most: int, device: torch.device
) -> tuple[GaussianProcess, int]:
    """Return the process at values that are spread evenly over its prior, and their number.

    They are Sobol points, each moved to the middle of its stratum on every axis.
    """
    count = most if unknowns.axes else 1
    strata = (sobol(count, len(unknowns.axes), device) * count).floor()
    return process.at(unknowns.quantile((strata + 0.5) / count)), count


class Divergences:
    """The divergences between all the nodes, at designs (B, n, d)."""

    def __init__(self, nodes: Nodes, points: Tensor) -> None:
        self.nodes, self.points = nodes, points
        integrand = nodes.integrand
        self.trend = trend_at(integrand.process, integrand.unknowns.flat, points.detach())
        self.covariance = nodes.covariances(points)
        self.freedom = points.shape[-2] - (~self.trend.aliased).sum(-1)
        solver = Dense.from_matrices(self.covariance)
        self.singular = solver.singular.any(-1)
        basis = self.basis_at(points).unsqueeze(1)
        contrasts = Conditioned(solver, identity(self.covariance), basis)
        self.regression = contrasts.regression
        # P = K⁻¹ − K⁻¹X(XᵀK⁻¹X)⁻¹XᵀK⁻¹, the precision of the contrasts.
        self.precision = self.regression.residuals.mT @ self.regression.residuals
        self.log_det = contrasts.log_det.masked_fill(solver.singular, 0.0)
        means = nodes.means(points)
        self.means = means if (means != means[:, :1]).any() else None

    def basis_at(self, sites: Tensor) -> Tensor:
        """Return the flat terms of the mean at sites (B, P, d), as (B, P, c)."""
        integrand = self.nodes.integrand
        columns = trend_columns(integrand.process, integrand.unknowns.flat, sites)[1]
        return columns @ self.trend.to_basis()

    @cached_property
    def traces(self) -> Tensor:
        """The mean of node j's residual sum of squares when node i is true, (B, i, j)."""
        traces = self.covariance.flatten(-2) @ self.precision.flatten(-2).mT
        if self.means is not None:
            gaps = self.means.unsqueeze(1) - self.means.unsqueeze(2)
            traces = traces + ((gaps @ self.precision) * gaps).sum(-1).mT
        return traces

    def value(self, traces: Tensor | None = None, log_det: Tensor | None = None) -> Tensor:
        """Return the criterion (B,), perhaps with stand-ins for its two ingredients."""
        traces = self.traces if traces is None else traces
        log_det = self.log_det if log_det is None else log_det
        nodes, m = self.nodes, self.freedom[:, None, None]
        misfit = traces - m
        if nodes.integrand.unknowns.any_scale:
            misfit = m * (traces.clamp_min(1e-300) / m.clamp_min(1)).log()
        support = nodes.weight.log() - (misfit + log_det.unsqueeze(-2) - log_det.unsqueeze(-1)) / 2
        rates = _hit_rate(support, nodes.same_model)
        return (rates @ nodes.weight).masked_fill(self.singular, -torch.inf)

    def swap_gains(self, sites: Tensor) -> Tensor:
        """Return the first-order gain (n, P) from each of sites (P, d) in each place of one design.

        To first order, node j needs only one matrix Aⱼ: the others' second moments, weighted by the
        criterion's slopes. Adding and removing a site are then rank-one changes of Pⱼ.
        """
        slopes, det_slopes = self._slopes
        precision = self.precision[0]
        cross, variance = self.nodes.crosses(self.points[0], sites), self.nodes.variances(sites)
        blend, blend_diagonal = self._blend
        blended_cross = (slopes.T @ cross.flatten(1)).view_as(cross)
        blended_variance = slopes.T @ variance
        if self.means is not None:
            old_means, new_means = self.means[0], self.nodes.means(sites[None])[0]
            gaps, new_gaps = (means - means.unsqueeze(1) for means in (old_means, new_means))
            weighted = slopes.T.unsqueeze(-1) * new_gaps
            blended_cross += gaps.mT @ weighted
            blended_variance += (weighted * new_gaps).sum(1)

        # Universal kriging weights, and the variance of the error that they leave.
        from_trend = self.regression.weights[0].mT @ self.basis_at(sites[None])[0].T
        weights = torch.baddbmm(from_trend, precision, cross)
        remaining = variance - (weights * (2 * cross - self.covariance[0] @ weights)).sum(1)
        remaining = remaining.maximum(1e-12 * variance)
        left_over = torch.baddbmm(blended_cross, blend, weights, alpha=-1)
        error = blended_variance - (weights * (blended_cross + left_over)).sum(1)

        loading = weights / remaining.unsqueeze(1)
        pivot = torch.addcmul(diagonal(precision).unsqueeze(-1), weights, loading)
        removed = torch.baddbmm(loading * error.unsqueeze(1), precision, left_over, alpha=-2)
        removed = removed.mul_(loading).add_(blend_diagonal.unsqueeze(-1)).div_(pivot)
        added = (error / remaining).sum(0) + det_slopes @ remaining.log()
        return added - removed.sum(0) + torch.tensordot(det_slopes, pivot.log_(), 1)

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor]:
        """The slopes of the value, in the traces (J, J) and in the log determinants (J,)."""
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_() for tensor in (self.traces, self.log_det)]
            slopes = torch.autograd.grad(self.value(*inputs).sum(), inputs)
        return slopes[0][0], slopes[1][0]

    @cached_property
    def _blend(self) -> tuple[Tensor, Tensor]:
        """The matrices Aⱼ (J, n, n), and the diagonal of PⱼAⱼPⱼ (J, n)."""
        slopes, precision = self._slopes[0], self.precision[0]
        blend = torch.tensordot(slopes.T, self.covariance[0], 1)
        if self.means is not None:
            gaps = self.means[0] - self.means[0].unsqueeze(1)
            blend += gaps.mT @ (slopes.T.unsqueeze(-1) * gaps)
        return blend, ((precision @ blend) * precision).sum(-1)


class EvidenceCriterion(Static):
    """The criterion with a covariance for each node, unless `evidence_for` picks another form."""

    name = "evidence"
    sequential = MUTUAL_INFORMATION
    needs_regular = False  # Each node is checked at its own values.
    integrates = True
    has_gains = True
    """Whether `Divergences.swap_gains` can guide a search."""
    ranks_openings = True
    """Whether `Nodes` can rank designs that are too small to predict from."""

    def __call__(self, at: Marginals) -> Tensor:
        if not at.points.shape[:2].numel():
            return at.prior.max().expand(len(at.points))
        return evidence_for(at.rivals).values(at)

    def values(self, at: Marginals) -> Tensor:
        """Return the criterion (B,) of designs that are not empty."""
        sites = at.points.detach().flatten(0, 1)
        return Nodes(integrands_for(at.rivals, sites), at.prior).values(at.points)


class MeanEvidence(EvidenceCriterion):
    """The criterion with nodes that differ only in the mean, and share their rival's covariance.

    An equation's parameters move its mean by far more than the noise, so it takes many more nodes
    to find those of a rival that imitate a truth. Such nodes are cheap, but have no swap update.
    """

    has_gains = False
    ranks_openings = False  # At so few sites, any mean can be imitated.

    def values(self, at: Marginals) -> Tensor:
        nodes = _supporting_nodes(at)

        def work(part: slice) -> Tensor:
            sites = at.points[part].unsqueeze(1)
            means = [process.mean(sites).expand(-1, count, -1).mT for process, count in nodes]
            return _of_means(at, part, means)

        doubles = _SUPPORTING_NODES * len(nodes) * (2 * _NODES + 8 * at.points.shape[-2])
        return in_chunks(work, len(at.points), doubles, at.points.device)


class ResponseEvidence(MeanEvidence):
    """The criterion with as many nodes, each of which has its response's own distributions."""

    def values(self, at: Marginals) -> Tensor:
        nodes, device = _supporting_nodes(at), at.points.device
        counts = [count for _, count in nodes]
        owner, true_owner = (
            torch.tensor(
                [k for k, count in enumerate(counts) for _ in range(min(count, most))],
                device=device,
            )
            for most in (_SUPPORTING_NODES, _NODES)
        )
        same_model = true_owner.unsqueeze(-1) == torch.arange(len(nodes), device=device)
        log_weight = (at.prior / at.prior.new_tensor(counts)).log()[owner]

        def work(part: slice) -> Tensor:
            support = expected_log_likelihoods(nodes, _NODES, at.points[part]) + log_weight
            by_rival = torch.stack([each.logsumexp(-1) for each in support.split(counts, -1)], -1)
            return _hit_rate(by_rival, same_model) @ (at.prior / same_model.sum(0))[true_owner]

        doubles = 3 * len(owner) * len(true_owner) / stretch(16, device)
        return in_chunks(work, len(at.points), doubles, device)


def _supporting_nodes(at: Marginals) -> list[tuple[GaussianProcess, int]]:
    """Return each rival at many values from its prior, with their number."""
    places = (within_the_domain(rival, _SUPPORTING_NODES, at.points) for rival in at.rivals)
    return [(rival.at(u), len(u)) for rival, u in zip(at.rivals, places, strict=True)]


def evidence_for(rivals: Sequence[GaussianProcess]) -> EvidenceCriterion:
    """Return the criterion whose nodes share a covariance where these rivals' forecasts do."""
    kinds = {NormalForecast: MeanEvidence, ResponseForecast: ResponseEvidence}
    return kinds.get(forecast_form(rivals), EvidenceCriterion)()


def _of_means(at: Marginals, part: slice, means: Sequence[Tensor]) -> Tensor:
    """Return `MeanEvidence` for some of the designs, from each rival's means (B, n, nodes)."""
    first, points = at.rivals[0], at.points[part]
    lower, singular = at.factor[:, part], at.singular[:, part]
    basis = trend_at(first, first.unknowns.flat if first.unknowns else [], points.detach()).basis
    # The first few nodes of each rival also serve as truths.
    by_rival = [mean[..., :_NODES] for mean in means]
    truths = torch.cat(by_rival, dim=-1)
    owner = torch.cat(
        [torch.full(mean.shape[-1:], k, device=points.device) for k, mean in enumerate(by_rival)]
    )

    supports = []
    for index, mean in enumerate(means):
        centre = mean.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian(-1, True).values
        columns = torch.cat([truths, mean], dim=-1).nan_to_num(_FAR, _FAR, _FAR)
        solver = Dense.from_factor(Factor(lower[index], singular[index]))
        fit = Conditioned(solver, columns - centre.nan_to_num(0.0), basis)
        true, other = fit.regression.residuals.split([len(owner), mean.shape[-1]], dim=-1)
        traces = Conditioned(solver, lower, basis).squares.sum(-1)
        log_det = fit.log_det.masked_fill(singular[index], 0.0)
        level = (log_det + traces[owner]).T + true.square().sum(-2)
        halves = other.square().sum(-2, keepdim=True) / -2
        support = torch.baddbmm(halves, true.mT, other).logsumexp(-1) - level / 2
        defined = mean.isfinite().all(-2).sum(-1, keepdim=True).clamp_min(1)
        supports.append(support + (at.prior[index] / defined).log())
    same_model = owner.unsqueeze(-1) == torch.arange(len(means), device=points.device)
    rates = _hit_rate(torch.stack(supports, -1), same_model).nan_to_num(0.0)

    # As in a simulation, each rival's prior is kept to where it is defined.
    is_defined = truths.isfinite().all(-2).to(points.dtype)
    counts = (is_defined @ same_model.to(points.dtype)).clamp_min(1)
    weight = is_defined * (at.prior / counts)[:, owner]
    value = (weight * rates).sum(-1) / weight.sum(-1).clamp_min(1e-300)
    return value.masked_fill(singular.any(0), -torch.inf)


def _hit_rate(support: Tensor, same_model: Tensor) -> Tensor:
    """Return each truth's hit rate (..., i), from the log support that it gives, (..., i, j)."""
    for_itself = support.masked_fill(~same_model, -torch.inf).logsumexp(-1)
    odds = for_itself - support.masked_fill(same_model, -torch.inf).logsumexp(-1)
    return torch.special.ndtr(odds / (4 * (odds.square() + _SOFTENING**2)) ** 0.25)
