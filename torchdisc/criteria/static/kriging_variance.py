"""How good a map the design gives: the variance that kriging leaves at some targets."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import Array, as_points
from torchdisc._memory import MAX_COLUMNS, each_chunk, in_chunks
from torchdisc._pickling import Rebuilt
from torchdisc.criteria.base import Static, total
from torchdisc.criteria.static.evidence import at_nodes
from torchdisc.criteria.static.fisher import Derivative
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import SAFE, diagonal, identity
from torchdisc.gaussian.marginals import Marginals
from torchdisc.gaussian.solvers import Dense
from torchdisc.inference.conditioning import conditioned_on
from torchdisc.inference.trend import trend_at, trend_columns
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField

_NODES = 8
_TARGET = 1024  # Doubles for one target's variance, given some hundreds of sites.
_VAGUE = 1e-10  # The information on a parameter that the design says nothing of.


class KrigingVariance(Rebuilt, Static):
    """Minus the mean kriging variance of the field at some targets, over the field's variance.

    It is averaged over the rivals, and over eight values of each one's unknown parameters. A mean
    that is `"any"` is estimated, as in universal kriging. The noise is no part of the field.

    Args:
        targets: The sites of the map, (Q, d). Without them, a search takes its candidates.
        augmented: Whether to add the variance that comes from estimating the covariance parameters
            (Zhu and Stein, 2006): those that are unknown or, if none is, all but the smoothness.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> criterion = td.criteria.KrigingVariance(td.grid([(0, 2)], 21))
        >>> round(td.score(models, [[0.5], [1.5]], criterion).item(), 3)
        -0.219
    """

    name = "kriging_variance"
    needs_regular = False  # Each value of the parameters is checked by itself.
    integrates = True
    reads_values = False

    def __init__(self, targets: Array | None = None, augmented: bool = False) -> None:
        if not isinstance(augmented, bool):
            raise ValueError(f"augmented must be True or False, not {augmented!r}")
        self.augmented = augmented
        self._targets = None
        if targets is not None:
            self._targets = as_points(targets, "targets", limit=None).detach().clone()

    def _contents(self) -> dict[str, Any]:
        return {"targets": self._targets, "augmented": self.augmented}

    def for_candidates(self, candidates: Tensor) -> Static:
        return KrigingVariance(candidates, self.augmented) if self._targets is None else self

    def targets(self, like: Tensor) -> Tensor:
        """Return the targets (Q, d), checked against sites that are `like` them."""
        if self._targets is None:
            raise ValueError(
                "kriging_variance needs targets here: use torchdisc.criteria.KrigingVariance(sites)"
            )
        return as_points(self._targets, "targets", like=like, limit=None)

    def __call__(self, at: Marginals) -> Tensor:
        targets = self.targets(at.points)
        maps = (RivalMap(rival, targets, self.augmented) for rival in at.rivals)
        pairs = zip(at.prior, maps, strict=True)
        return -total([share * rival.variances(at.points) for share, rival in pairs])


def require_mappable(rivals: Sequence[GaussianProcess], sites: Tensor) -> None:
    """Refuse a rival that has no single field to map at sites (Q, d)."""
    for rival in rivals:
        if rival.outputs or not rival.typical().covariance(Pairs(sites)).any():
            raise ValueError(f"kriging needs one output and a kernel, unlike {rival.label}")


def node_count(rival: GaussianProcess) -> int:
    """Return J, the number of parameter values that a rival's map is averaged over."""
    return _NODES if rival.unknowns and rival.unknowns.axes else 1


class RivalMap:
    """One rival at J values of its parameters, and Q targets."""

    def __init__(self, rival: GaussianProcess, targets: Tensor, augmented: bool) -> None:
        require_mappable([rival], targets)
        unknowns = rival.unknowns or Unknowns()
        self.rival = rival
        self.targets = targets
        self.flat = unknowns.flat
        self.process, self.count = at_nodes(rival, unknowns, _NODES, targets.device)
        self.variance = self.mean_variance()
        """The field's variance before any data, (J,)."""
        self.left = torch.ones_like(self.variance)
        """The share of it that is left before a design's sites."""
        self.slopes = list(_slopes(self.process, unknowns)) if augmented else []
        # The trend's terms are taken in a basis that is well conditioned at the targets.
        trend = trend_at(rival, self.flat, targets[None])
        self._to_basis = trend.to_basis()[0]
        self.terms = (~trend.aliased).sum()

    def after(self, sites: Tensor) -> "RivalMap | None":
        """Condition on sites (E, d), which designs then leave out; None if they are too few."""
        if self.slopes or not len(sites) or Predictor(self, sites[None]).singular.item():
            return None
        later = copy(self)
        later.flat = ()
        later.process = conditioned_on(
            self.process, sites, torch.zeros_like(sites[:, 0]), self.basis
        )
        later.left = later.mean_variance() / self.variance
        return later

    def mean_variance(self) -> Tensor:
        """Return the field's mean variance at the targets, (J,)."""

        def work(part: slice) -> Tensor:
            return self.field_variance(self.targets[None, None, part])[0].sum(-1)

        count, device = len(self.targets), self.targets.device
        return total(list(each_chunk(work, count, _TARGET * self.count, device))) / count

    def basis(self, points: Tensor) -> Tensor:
        """Return the flat terms of the mean at points (..., n, d), as (..., n, c)."""
        if not self.flat:
            return points[..., :0]
        return trend_columns(self.rival, self.flat, points)[1] @ self._to_basis

    def field_variance(self, points: Tensor) -> Tensor:
        """Return the variances without the noise, (B, J, n), at points (B, 1, n, d)."""
        return self.process.covariance(Pairs(points))[..., 0].expand(-1, self.count, -1)

    def variances(self, designs: Tensor, crosses: Tensor | None = None) -> Tensor:
        """Return the relative variance that designs (B, n, d) leave, (B,); infinite if singular.

        `crosses` (B, J, n, Q) are their covariances with the targets, if those are at hand.
        """

        def work(part: slice) -> Tensor:
            at_hand = None if crosses is None else crosses[part]
            return Predictor(self, designs[part]).relative_variance(at_hand)

        n = designs.shape[-2]
        doubles = self.count * n * (4 + 3 * len(self.slopes)) * (n + min(len(self.targets), 1024))
        return in_chunks(work, len(designs), doubles, designs.device)


class Predictor:
    """Universal kriging from designs (B, n, d), at each of a rival's J values."""

    def __init__(self, rival: RivalMap, designs: Tensor) -> None:
        self._rival = rival
        self._points = designs.unsqueeze(1)
        self.covariance = _within(rival.process, self._points, rival.count)
        # A map needs few digits, so products with L⁻¹ serve however smooth the kernel is.
        solver = Dense.from_factor(Dense.from_matrices(self.covariance).factor, is_tame=True)
        basis = rival.basis(self._points)
        self._without_values = Conditioned(solver, self.covariance[..., :0], basis)
        # Kriging the identity gives the weights, and its residuals give the precision.
        self._of_identity = Conditioned(solver, identity(self.covariance), basis)
        self.singular = solver.singular.any(-1)
        if rival.flat:
            aliased = trend_at(rival.rival, rival.flat, designs.detach()).aliased
            self.singular |= (~aliased).sum(-1) < rival.terms

    @cached_property
    def precision(self) -> Tensor:
        """P, the precision of the contrasts, (B, J, n, n)."""
        residuals = self._of_identity.regression.residuals
        return residuals.mT @ residuals

    def relative_variance(self, crosses: Tensor | None) -> Tensor:
        """Return the mean share of the field's variance that is left at the targets, (B,)."""
        rival, count = self._rival, len(self._rival.targets)

        def work(part: slice) -> Tensor:
            targets = rival.targets[part]
            cross = self.cross(targets) if crosses is None else crosses[..., part]
            kriging = self._of_identity if rival.slopes else self._without_values
            weights, taken, added = kriging.loadings(cross, rival.basis(targets))
            change = added.square().sum((-2, -1)) - taken.square().sum((-2, -1))
            if rival.slopes:
                from_estimation = self.sensitivity(targets, weights) * self.uncertainty
                change = change + from_estimation.sum((-2, -1))
            return change

        doubles = (4 + 3 * len(rival.slopes)) * self.covariance[..., :1].numel()
        change = total(list(each_chunk(work, count, doubles, rival.targets.device, MAX_COLUMNS)))
        relative = rival.left + change / count / rival.variance
        return relative.mean(-1).masked_fill(self.singular, torch.inf)

    def cross(self, sites: Tensor, field: RandomField | None = None) -> Tensor:
        """Return the covariances (B, J, n, P) with sites (P, d), of the rival or another field."""
        covariance = (field or self._rival.process).covariance(
            Pairs(self._points, sites[None, None])
        )
        return covariance.expand(-1, self._rival.count, -1, -1)

    def sensitivity(self, sites: Tensor, weights: Tensor) -> Tensor:
        """Sum the covariance of the predictions' slopes in the parameters, (B, J, p, p).

        `weights` (B, J, n, P) are the kriging weights of the sites (P, d).
        """
        remainders = self._remainders(sites, weights)[1]
        return remainders.flatten(-2) @ (self.precision.unsqueeze(2) @ remainders).flatten(-2).mT

    @cached_property
    def information(self) -> Tensor:
        """The Fisher information ½ tr(P ∂K P ∂K), (B, J, p, p)."""
        products = self.precision.unsqueeze(2) @ self._slopes
        information = products.flatten(-2) @ products.mT.flatten(-2).mT / 2
        return information + _VAGUE * identity(information)

    @cached_property
    def uncertainty(self) -> Tensor:
        return torch.linalg.inv_ex(self.information).inverse

    def swap_variances(
        self, sites: Tensor, to_targets: Tensor, design_to_targets: Tensor
    ) -> Tensor:
        """Return the relative variance (n, P) with each of sites (P, d) in each place of a design.

        The sites' covariances with the targets are (J, P, Q), and the design's are (J, n, Q).
        Leaving out site i adds λᵢ(x) λᵢ(t) / Pᵢᵢ to the covariance of the errors at x and t, with λ
        the kriging weights. Adding x then takes that covariance squared, over x's variance.
        """
        rival, krige = self._rival, self._of_identity.loadings
        (weights,), taken, added = krige(self.cross(sites), rival.basis(sites))
        (map_weights,), map_taken, map_added = krige(
            design_to_targets[None], rival.basis(rival.targets)
        )
        errors = torch.baddbmm(
            to_targets,
            torch.cat([-taken, added], -2)[0].mT,
            torch.cat([map_taken, map_added], -2)[0],
        )
        points = sites[None, None]
        before = (rival.field_variance(points) + rival.process.noise(points))[0]
        left = (before - taken.square().sum(-2) + added.square().sum(-2))[0].unsqueeze(-2)
        pivots = diagonal(self.precision[0]).unsqueeze(-1)
        # A site that alone determines a term of the trend has no pivot; the limit is what is meant.
        pivots = pivots.maximum(1e-9 / diagonal(self.covariance[0]).unsqueeze(-1))
        loading, squares = weights / pivots, map_weights.square().sum(-1, keepdim=True)
        through_site = loading * (2 * map_weights @ errors.mT + loading * squares)
        gain = errors.square().sum(-1).unsqueeze(-2) + through_site
        without = left + weights * loading
        by_design = (map_added.square().sum((-2, -1)) - map_taken.square().sum((-2, -1)))[0]
        change = squares / pivots - gain / without + by_design[:, None, None]
        if rival.slopes:
            change += self._swap_augmentation(
                sites, weights[None], left[None, :, 0], map_weights[None]
            )
        relative = change / len(rival.targets) / rival.variance[:, None, None]
        found = rival.left.mean() + relative.mean(0)
        return found.masked_fill((without <= SAFE * before.unsqueeze(-2)).any(0), torch.inf)

    def _swap_augmentation(
        self, sites: Tensor, weights: Tensor, left: Tensor, map_weights: Tensor
    ) -> Tensor:
        """Estimate the added variance (J, n, P), as if each site gave its information alone."""
        rival, precision = self._rival, self.precision.unsqueeze(2)
        slopes, remainders = self._remainders(sites, weights)
        pairs = Pairs(sites[None, None])
        before = [
            slope.covariance(pairs)[..., 0] + slope.noise(pairs.left) for slope in rival.slopes
        ]
        of_variance = torch.stack([slope.expand_as(left) for slope in before], 2)
        of_variance = of_variance - (weights.unsqueeze(2) * (slopes + remainders)).sum(-2)
        gained = _observed_information(remainders, precision @ remainders, of_variance, left)
        pivots = diagonal(self.precision).clamp_min(1e-300)
        columns = self._slopes @ precision / pivots[:, :, None, None]
        turned = precision @ columns
        of_variance = diagonal(turned) / pivots.unsqueeze(2)
        turned = turned - precision * of_variance.unsqueeze(-2)
        lost = _observed_information(columns, turned, of_variance, 1 / pivots)
        kept = self.information.unsqueeze(2) - 0.999 * lost  # What is left stays definite.
        uncertainty = torch.linalg.inv_ex(kept.unsqueeze(3) + gained.unsqueeze(2)).inverse
        sensitivity = self.sensitivity(rival.targets, map_weights)
        return (uncertainty * sensitivity[:, :, None, None]).sum((-2, -1))[0].abs()

    @cached_property
    def _slopes(self) -> Tensor:
        """The covariance's slopes in the parameters, (B, J, p, n, n)."""
        rival = self._rival
        return torch.stack([_within(slope, self._points, rival.count) for slope in rival.slopes], 2)

    def _remainders(self, sites: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∂k and ∂k − ∂K λ, (B, J, p, n, P). The weights' slope is P times the second."""
        slopes = torch.stack([self.cross(sites, slope) for slope in self._rival.slopes], dim=2)
        return slopes, slopes - self._slopes @ weights.unsqueeze(2)


def _observed_information(
    remainders: Tensor, turned: Tensor, of_variance: Tensor, variance: Tensor
) -> Tensor:
    """Return what each of P observations tells given the others, by its mean and its variance."""
    of_mean = torch.einsum("...anx,...bnx->...xab", remainders, turned)
    slopes, variance = of_variance.mT, variance[..., None, None]
    products = slopes.unsqueeze(-1) * slopes.unsqueeze(-2)
    return of_mean / variance + products / (2 * variance.square())


def _within(field: RandomField, points: Tensor, count: int) -> Tensor:
    """Return the field's matrices with the noise, (B, J, n, n), at points (B, 1, n, d)."""
    matrices = field.covariance(Pairs.within(points)) + field.noise(points).diag_embed()
    return matrices.expand(-1, count, -1, -1)


def _slopes(process: GaussianProcess, unknowns: Unknowns) -> Iterator[RandomField]:
    """Yield the covariance's derivative in each parameter that has to be estimated."""
    parameters = process.parameters
    of_covariance = {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.role is not Role.COEFFICIENT
    }
    names = dict.fromkeys(axis.parameter for axis in unknowns.axes)
    estimated = [of_covariance[name] for name in names if name in of_covariance]
    if unknowns.any_scale:
        yield process
    elif not estimated:
        variances = process.kernel.identifiable_variances(parameters)
        estimated = [
            parameter
            for name, parameter in of_covariance.items()
            if not (parameter.frozen or parameter.defines_model or parameter.obstacle)
            if parameter.role is not Role.VARIANCE or name in variances
            if parameter.role is not Role.NOISE or parameter.value
        ]
    for parameter in estimated:
        for component in range(parameter.size):
            yield Derivative(process, parameter, component, in_logarithm=True)
