"""How often the evidence is likely to pick the true model, when parameters are unknown.

Each prior stands as a few nodes. Data from node i support node j by about exp(−KL(i ‖ j)), taken
on contrasts and with the scale profiled out where those are "any". That gives dᵢ, the log odds
that i's own model can expect, and log odds of mean d have a variance of about 2d. So the value
is the mean over nodes of Φ(sign(dᵢ) √(|dᵢ|/2)).
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Static
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.gaussian.factor import diagonal, factorise, identity, log_determinant, whiten
from torchdisc.gaussian.marginals import Marginals
from torchdisc.inference.domain import within_the_domain
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.sobol import sobol
from torchdisc.inference.trend import regress, trend_at, trend_columns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import has_equations

_NODES = 32
_SUPPORTING_NODES = 512
_FAR = 1e100  # Stands for a mean that is undefined, and so supports nothing.
_SOFTENING = 1e-3  # Keeps the slope finite at odds of one.


class Nodes:
    """J parameter values in all, spread evenly over each rival's prior."""

    def __init__(self, integrands: Sequence[Integrand], prior: Tensor) -> None:
        self.integrand = integrands[0]
        self._processes, owners = [], []
        for index, own in enumerate(integrands):
            dimension = len(own.unknowns.axes)
            count = _NODES if dimension else 1
            u = own.unknowns.quantile(even_points(count, dimension, prior.device))
            self._processes.append((own.process.at(u), count))
            owners += [index] * count
        owner = torch.tensor(owners, device=prior.device)
        self.same_model = owner.unsqueeze(-1) == owner
        self.weight = prior[owner] / self.same_model.sum(-1)

    def __len__(self) -> int:
        return len(self.weight)

    def covariances(self, points: Tensor) -> Tensor:
        """With the noise. (B, n, d) -> (B, J, n, n)."""
        pairs, blocks = Pairs.within(points.unsqueeze(1)), []
        for process, count in self._processes:
            block = process.covariance(pairs).expand(-1, count, -1, -1)
            blocks.append(block + process.noise(pairs.left).diag_embed())
        return torch.cat(blocks, dim=1)

    def crosses(self, points: Tensor, sites: Tensor) -> Tensor:
        """(n, d) and (P, d) -> (J, n, P)."""
        pairs = Pairs(points[None], sites[None])
        return torch.cat([own.covariance(pairs).expand(k, -1, -1) for own, k in self._processes])

    def means(self, points: Tensor) -> Tensor:
        """(B, n, d) -> (B, J, n)."""
        sites = points.unsqueeze(1)
        return torch.cat([own.mean(sites).expand(-1, k, -1) for own, k in self._processes], dim=1)

    def means_at(self, sites: Tensor) -> Tensor:
        """(P, d) -> (J, P)."""
        return torch.cat([own.mean(sites[None]).expand(k, -1) for own, k in self._processes])

    def variances(self, sites: Tensor) -> Tensor:
        """With the noise. (P, d) -> (J, P)."""
        return torch.cat(
            [
                (own.covariance(Pairs(sites[None]))[..., 0] + own.noise(sites[None])).expand(k, -1)
                for own, k in self._processes
            ]
        )


class Divergences:
    """Between all nodes, at designs (B, n, d)."""

    def __init__(self, nodes: Nodes, points: Tensor) -> None:
        self.nodes, self.points, integrand = nodes, points, nodes.integrand
        self.trend = trend_at(integrand.process, integrand.unknowns.flat, points.detach())
        self.covariance = nodes.covariances(points)
        lower, singular = factorise(self.covariance)
        self.freedom = points.shape[-2] - (~self.trend.aliased).sum(-1)
        self.singular = singular.any(-1)
        self.inverse_factor = whiten(lower, identity(lower))
        self.basis = self.basis_at(points)
        self.regression = regress(
            self.inverse_factor @ self.basis.unsqueeze(1), self.inverse_factor
        )
        # P = K⁻¹ − K⁻¹X(XᵀK⁻¹X)⁻¹XᵀK⁻¹, the precision of the contrasts.
        self.precision = self.regression.residuals.mT @ self.regression.residuals
        self.log_det = log_determinant(lower) + self.regression.log_det
        means = nodes.means(points)
        self.means = means if (means != means[:, :1]).any() else None

    def basis_at(self, sites: Tensor) -> Tensor:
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
        """The criterion (B,), perhaps with stand-ins for its two ingredients."""
        traces = self.traces if traces is None else traces
        log_det = self.log_det if log_det is None else log_det
        nodes, m = self.nodes, self.freedom[:, None, None]
        misfit = traces - m
        if nodes.integrand.unknowns.any_scale:
            misfit = m * (traces.clamp_min(1e-300) / m.clamp_min(1)).log()
        support = nodes.weight.log() - (misfit + log_det.unsqueeze(-2) - log_det.unsqueeze(-1)) / 2
        own, others = (
            support.masked_fill(mask, -torch.inf).logsumexp(-1)
            for mask in (~nodes.same_model, nodes.same_model)
        )
        return (_hit_rate(own - others) @ nodes.weight).masked_fill(self.singular, -torch.inf)

    def swap_gains(self, sites: Tensor) -> Tensor:
        """For one design, the first-order gain from putting each of sites (P, d) in the place of
        each of its own, (n, P).

        To first order, node j needs only one matrix Aⱼ: the others' second moments, weighted by the
        criterion's slopes. Adding and removing a site are then rank-one changes of Pⱼ.
        """
        (slopes, det_slopes), points, precision = self._slopes, self.points[0], self.precision[0]
        cross, variance = self.nodes.crosses(points, sites), self.nodes.variances(sites)
        blend, blend_diagonal = self._blend
        blended_cross = (slopes.T @ cross.flatten(1)).view_as(cross)
        blended_variance = slopes.T @ variance
        if self.means is not None:
            means = self.nodes.means_at(sites)
            gaps, new_gaps = (own - own.unsqueeze(1) for own in (self.means[0], means))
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
        """Of the value, in the traces (J, J) and in the log determinants (J,)."""
        with torch.enable_grad():
            inputs = [own.detach().requires_grad_() for own in (self.traces, self.log_det)]
            slopes = torch.autograd.grad(self.value(*inputs).sum(), inputs)
        return slopes[0][0], slopes[1][0]

    @cached_property
    def _blend(self) -> tuple[Tensor, Tensor]:
        """Aⱼ (J, n, n), and the diagonal of PⱼAⱼPⱼ (J, n)."""
        slopes, precision = self._slopes[0], self.precision[0]
        blend = torch.tensordot(slopes.T, self.covariance[0], 1)
        if self.means is not None:
            gaps = self.means[0] - self.means[0].unsqueeze(1)
            blend += gaps.mT @ (slopes.T.unsqueeze(-1) * gaps)
        return blend, ((precision @ blend) * precision).sum(-1)


class EvidenceCriterion(Static):
    name = "evidence"
    sequential = MUTUAL_INFORMATION
    needs_regular = False  # Each node is checked at its own values.
    integrates = True

    def __call__(self, at: Marginals) -> Tensor:
        if not at.points.shape[:2].numel():
            return at.prior.max().expand(len(at.points))
        if has_equations(at.rivals):
            return _of_equations(at)
        sites = at.points.detach().flatten(0, 1)
        return values_at(Nodes(integrands_for(at.rivals, sites), at.prior), at.points)


def values_at(nodes: Nodes, designs: Tensor) -> Tensor:
    """The criterion at designs (B, n, d), as (B,); −inf where a node is singular."""
    doubles = len(nodes) * (6 * designs.shape[-2] ** 2 + 6 * len(nodes))
    return in_chunks(
        lambda part: Divergences(nodes, designs[part]).value(),
        len(designs),
        doubles,
        designs.device,
    )


def _hit_rate(odds: Tensor) -> Tensor:
    """Where the log odds have this mean."""
    return torch.special.ndtr(odds / (4 * (odds.square() + _SOFTENING**2)) ** 0.25)


def _of_equations(at: Marginals) -> Tensor:
    """The criterion (B,), with each covariance as `at` has it.

    An equation's parameters move its mean by far more than the noise, so it takes many more nodes
    to find those of a rival that imitate a truth. Nodes that differ only in the mean are cheap.
    """
    rivals, device = at.rivals, at.points.device
    nodes = []
    for rival in rivals:
        u = within_the_domain(rival, _SUPPORTING_NODES, at.points)
        nodes.append((rival.at(u), len(u)))
    flat = rivals[0].unknowns.flat if rivals[0].unknowns else []

    def work(part: slice) -> Tensor:
        points, lower = at.points[part], at.factor[:, part]
        means = [own.mean(points.unsqueeze(1)).expand(-1, count, -1).mT for own, count in nodes]
        truths = [own[..., :_NODES] for own in means]
        owner = torch.cat(
            [torch.full((own.shape[-1],), k, device=device) for k, own in enumerate(truths)]
        )
        basis, supports = trend_at(rivals[0], flat, points.detach()).basis, []
        for k, own in enumerate(means):
            centre = own.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian(-1, True).values
            columns = torch.cat([*truths, own], dim=-1).nan_to_num(
                _FAR, _FAR, _FAR
            ) - centre.nan_to_num(0.0)
            fit = regress(whiten(lower[k], basis), whiten(lower[k], columns))
            true, other = fit.residuals.split([len(owner), own.shape[-1]], dim=-1)
            traces = (
                regress(whiten(lower[k], basis), whiten(lower[k], lower))
                .residuals.square()
                .sum((-2, -1))
            )
            level = (log_determinant(lower[k]) + fit.log_det + traces[owner]).T + true.square().sum(
                -2
            )
            halves = other.square().sum(-2, keepdim=True) / -2
            support = torch.baddbmm(halves, true.mT, other).logsumexp(-1) - level / 2
            defined = own.isfinite().all(-2).sum(-1, keepdim=True).clamp_min(1)
            supports.append(support + (at.prior[k] / defined).log())
        support, is_own = (
            torch.stack(supports, -1),
            owner.unsqueeze(-1) == torch.arange(len(rivals), device=device),
        )
        own, others = (
            support.masked_fill(mask, -torch.inf).logsumexp(-1) for mask in (~is_own, is_own)
        )
        # As in a simulation, each rival's prior is kept to where it is defined.
        is_defined = torch.cat(truths, -1).isfinite().all(-2).to(points.dtype)
        weight = (
            is_defined * (at.prior / (is_defined @ is_own.to(points.dtype)).clamp_min(1))[:, owner]
        )
        value = (weight * _hit_rate(own - others).nan_to_num(0.0)).sum(-1) / weight.sum(
            -1
        ).clamp_min(1e-300)
        return value.masked_fill(at.singular[:, part].any(0), -torch.inf)

    doubles = _SUPPORTING_NODES * len(rivals) * (2 * _NODES + 8 * at.points.shape[-2])
    return in_chunks(work, len(at.points), doubles, device)


def even_points(count: int, dimension: int, device: torch.device) -> Tensor:
    """Sobol points, each moved to the middle of its stratum on every axis."""
    return ((sobol(count, dimension, device) * count).floor() + 0.5) / count
