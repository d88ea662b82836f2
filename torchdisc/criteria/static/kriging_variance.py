"""How good a map the design gives: the variance that kriging leaves at some targets."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._checks import Array, as_points
from torchdisc._memory import MAX_COLUMNS, each_chunk, in_chunks
from torchdisc.criteria.base import Static, total
from torchdisc.criteria.static.evidence import even_points
from torchdisc.criteria.static.fisher import Derivative
from torchdisc.gaussian.factor import SAFE, diagonal, factorise, identity, whiten
from torchdisc.gaussian.marginals import Marginals
from torchdisc.inference.conditioning import conditioned_on
from torchdisc.inference.trend import regress, trend_at, trend_columns
from torchdisc.models.hyperparameters.parameters import Role, Transform, as_components
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField

NODES = 8
_TARGET = 1024  # Doubles for one target's variance, given some hundreds of sites.
_VAGUE = 1e-10  # The information on a parameter that the design says nothing of.


class KrigingVariance(Static):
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
        self.augmented, self._targets = augmented, None
        if targets is not None:
            self._targets = as_points(targets, "targets", limit=None).detach().clone()

    def for_candidates(self, candidates: Tensor) -> Static:
        return KrigingVariance(candidates, self.augmented) if self._targets is None else self

    def targets(self, like: Tensor) -> Tensor:
        if self._targets is None:
            raise ValueError(
                "kriging_variance needs targets here: use torchdisc.criteria.KrigingVariance(sites)"
            )
        return as_points(self._targets, "targets", like=like, limit=None)

    def __call__(self, at: Marginals) -> Tensor:
        targets = self.targets(at.points)
        maps = (RivalMap(rival, targets, self.augmented) for rival in at.rivals)
        return -total(
            [share * own.variances(at.points) for share, own in zip(at.prior, maps, strict=True)]
        )


def require_mappable(rivals: Sequence[GaussianProcess]) -> None:
    for rival in rivals:
        if rival.outputs or not rival.has_kernel:
            raise ValueError(f"kriging needs one output and a kernel, unlike {rival.label}")


class RivalMap:
    """One rival at J values of its parameters, and Q targets."""

    def __init__(self, rival: GaussianProcess, targets: Tensor, augmented: bool) -> None:
        require_mappable([rival])
        unknowns, self.targets = rival.unknowns or Unknowns(), targets
        self.count = NODES if unknowns.axes else 1
        u = unknowns.quantile(even_points(self.count, len(unknowns.axes), targets.device))
        self.rival, self.process, self.flat = rival, rival.at(u), unknowns.flat
        self.variance = self.mean_variance()
        """Of the field before any data, (J,)."""
        self.left = torch.ones_like(self.variance)
        """The share of it that is left before a design's sites."""
        self.slopes = list(_slopes(self.process, unknowns, targets.device)) if augmented else []
        # The trend's terms are taken in a basis that is well conditioned at the targets.
        trend = trend_at(rival, self.flat, targets[None])
        self._to_basis, self.terms = trend.to_basis()[0], (~trend.aliased).sum()

    def after(self, sites: Tensor) -> "RivalMap | None":
        """Given sites (E, d), which designs then leave out. None if they cannot stand alone."""
        if self.slopes or not len(sites) or Predictor(self, sites[None]).singular.item():
            return None
        later, nothing = copy(self), torch.zeros_like(sites[:, 0])
        later.flat, later.process = (), conditioned_on(self.process, sites, nothing, self.basis)
        later.left = later.mean_variance() / self.variance
        return later

    def mean_variance(self) -> Tensor:
        """At the targets, (J,)."""

        def work(part: slice) -> Tensor:
            return self.field_variance(self.targets[None, None, part])[0].sum(-1)

        count, device = len(self.targets), self.targets.device
        return total(list(each_chunk(work, count, _TARGET * self.count, device))) / count

    def basis(self, points: Tensor) -> Tensor:
        """(..., n, d) -> (..., n, c)."""
        if not self.flat:
            return points[..., :0]
        return trend_columns(self.rival, self.flat, points)[1] @ self._to_basis

    def field_variance(self, points: Tensor) -> Tensor:
        """(B, 1, n, d) -> (B, J, n)."""
        return self.process.covariance(Pairs(points))[..., 0].expand(-1, self.count, -1)

    def variances(self, designs: Tensor, crosses: Tensor | None = None) -> Tensor:
        """The relative mean variance that designs (B, n, d) leave, (B,); infinite if singular.

        `crosses` (B, J, n, Q) are their covariances with the targets, if those are at hand.
        """

        def work(part: slice) -> Tensor:
            own = None if crosses is None else crosses[part]
            return Predictor(self, designs[part]).relative_variance(own)

        n = designs.shape[-2]
        doubles = self.count * n * (4 + 3 * len(self.slopes)) * (n + min(len(self.targets), 1024))
        return in_chunks(work, len(designs), doubles, designs.device)


class Predictor:
    """Universal kriging from designs (B, n, d), at each of a rival's J values."""

    def __init__(self, rival: RivalMap, designs: Tensor) -> None:
        self._rival, self._points, process = rival, designs.unsqueeze(1), rival.process
        self.covariance = _within(process, self._points, rival.count)
        lower, singular = factorise(self.covariance)
        inverse, basis = whiten(lower, identity(lower)), rival.basis(self._points)
        fit = regress(inverse @ basis, inverse)
        # P, the precision of the contrasts; and what takes observations to the trend's estimate.
        self.precision, self._to_trend = fit.residuals.mT @ fit.residuals, fit.weights
        self._inverse, self._whitened_basis = inverse, inverse @ basis
        self._inverse_root = whiten(fit.root, identity(fit.root))
        self.singular = singular.any(-1)
        if rival.flat:
            aliased = trend_at(rival.rival, rival.flat, designs.detach()).aliased
            self.singular |= (~aliased).sum(-1) < rival.terms

    def loadings(self, cross: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """For sites with these covariances (B, J, n, P) and terms (P, c): the vectors whose
        products the design takes from their covariances, and the unknown trend adds to them."""
        whitened = self._inverse @ cross
        return whitened, self._inverse_root @ (basis.mT - self._whitened_basis.mT @ whitened)

    def weights(self, cross: Tensor, basis: Tensor) -> Tensor:
        """The kriging weights of such sites, (B, J, n, P)."""
        return self.precision @ cross + self._to_trend.mT @ basis.mT

    def relative_variance(self, crosses: Tensor | None) -> Tensor:
        """(B,)."""
        rival, count = self._rival, len(self._rival.targets)

        def work(part: slice) -> Tensor:
            targets = rival.targets[part]
            cross = self.cross(targets) if crosses is None else crosses[..., part]
            taken, added = self.loadings(cross, rival.basis(targets))
            change = added.square().sum((-2, -1)) - taken.square().sum((-2, -1))
            if rival.slopes:
                change = change + (self.sensitivity(targets, cross) * self.uncertainty).sum(
                    (-2, -1)
                )
            return change

        doubles = (4 + 3 * len(rival.slopes)) * self.covariance[..., :1].numel()
        change = total(list(each_chunk(work, count, doubles, rival.targets.device, MAX_COLUMNS)))
        return (
            (rival.left + change / count / rival.variance)
            .mean(-1)
            .masked_fill(self.singular, torch.inf)
        )

    def cross(self, sites: Tensor, field: RandomField | None = None) -> Tensor:
        """(P, d) -> (B, J, n, P)."""
        pairs = Pairs(self._points, sites[None, None])
        return (
            (field or self._rival.process).covariance(pairs).expand(-1, self._rival.count, -1, -1)
        )

    def sensitivity(self, sites: Tensor, cross: Tensor) -> Tensor:
        """The covariance of the predictions' slopes in the parameters, summed, (B, J, p, p)."""
        remainders = self._remainders(sites, self.weights(cross, self._rival.basis(sites)))[1]
        return remainders.flatten(-2) @ (self.precision.unsqueeze(2) @ remainders).flatten(-2).mT

    @cached_property
    def information(self) -> Tensor:
        """Fisher's, ½ tr(P ∂K P ∂K), (B, J, p, p)."""
        products = self.precision.unsqueeze(2) @ self._slopes
        information = products.flatten(-2) @ products.mT.flatten(-2).mT / 2
        return information + _VAGUE * identity(information)

    @cached_property
    def uncertainty(self) -> Tensor:
        return torch.linalg.inv_ex(self.information).inverse

    def swap_variances(self, sites: Tensor, to_targets: Tensor, own_to_targets: Tensor) -> Tensor:
        """For one design, the relative variance with each of sites (P, d) in the place of each of
        its own, (n, P), given both one's covariances with the targets, (J, P, Q) and (J, n, Q).

        Leaving out site i adds λᵢ(x) λᵢ(t) / Pᵢᵢ to the covariance of the errors at x and t, with λ
        the kriging weights. Adding x then takes that covariance squared, over x's variance.
        """
        rival, count, cross = self._rival, len(self._rival.targets), self.cross(sites)
        bases = rival.basis(sites), rival.basis(rival.targets)
        crosses = cross, own_to_targets[None]
        (taken, added), (map_taken, map_added) = map(self.loadings, crosses, bases)
        weights, map_weights = (own[0] for own in map(self.weights, crosses, bases))
        errors = torch.baddbmm(
            to_targets,
            torch.cat([-taken, added], -2)[0].mT,
            torch.cat([map_taken, map_added], -2)[0],
        )
        before = (rival.field_variance(sites[None, None]) + rival.process.noise(sites[None, None]))[
            0
        ]
        left = (before - taken.square().sum(-2) + added.square().sum(-2))[0].unsqueeze(-2)
        pivots = diagonal(self.precision[0]).unsqueeze(-1)
        # A site that alone determines a term of the trend has no pivot; the limit is what is meant.
        pivots = pivots.maximum(1e-9 / diagonal(self.covariance[0]).unsqueeze(-1))
        loading, squares = weights / pivots, map_weights.square().sum(-1, keepdim=True)
        gain = errors.square().sum(-1).unsqueeze(-2) + loading * (
            2 * map_weights @ errors.mT + loading * squares
        )
        without = left + weights * loading
        change = squares / pivots - gain / without
        change = (
            change
            + (map_added.square().sum((-2, -1)) - map_taken.square().sum((-2, -1)))[
                0, :, None, None
            ]
        )
        if rival.slopes:
            change = change + self._swap_augmentation(
                sites, weights[None], left[None, :, 0], crosses[1]
            )
        found = rival.left.mean() + (change / count / rival.variance[:, None, None]).mean(0)
        return found.masked_fill((without <= SAFE * before.unsqueeze(-2)).any(0), torch.inf)

    def _swap_augmentation(
        self, sites: Tensor, weights: Tensor, left: Tensor, to_targets: Tensor
    ) -> Tensor:
        """Roughly, (J, n, P): a swap changes the information by what each site gives alone."""
        rival, precision = self._rival, self.precision.unsqueeze(2)
        slopes, remainders = self._remainders(sites, weights)
        at_sites = sites[None, None]
        own = torch.stack(
            [
                (f.covariance(Pairs(at_sites))[..., 0] + f.noise(at_sites)).expand_as(left)
                for f in rival.slopes
            ],
            2,
        )
        of_variance = own - (weights.unsqueeze(2) * (slopes + remainders)).sum(-2)
        gained = _observed_information(remainders, precision @ remainders, of_variance, left)
        pivots = diagonal(self.precision).clamp_min(1e-300)
        columns = self._slopes @ precision / pivots[:, :, None, None]
        turned = precision @ columns
        of_variance = diagonal(turned) / pivots.unsqueeze(2)
        turned = turned - precision * of_variance.unsqueeze(-2)
        lost = _observed_information(columns, turned, of_variance, 1 / pivots)
        kept = self.information.unsqueeze(2) - 0.999 * lost  # What is left stays definite.
        uncertainty = torch.linalg.inv_ex(kept.unsqueeze(3) + gained.unsqueeze(2)).inverse
        sensitivity = self.sensitivity(rival.targets, to_targets)
        return (uncertainty * sensitivity[:, :, None, None]).sum((-2, -1))[0].abs()

    @cached_property
    def _slopes(self) -> Tensor:
        """Of the covariance, (B, J, p, n, n)."""
        return torch.stack(
            [_within(own, self._points, self._rival.count) for own in self._rival.slopes], 2
        )

    def _remainders(self, sites: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """∂k and ∂k − ∂K λ, (B, J, p, n, P) each. The weights' slope is P times the second."""
        slopes = torch.stack([self.cross(sites, own) for own in self._rival.slopes], dim=2)
        return slopes, slopes - self._slopes @ weights.unsqueeze(2)


def _observed_information(
    remainders: Tensor, turned: Tensor, of_variance: Tensor, variance: Tensor
) -> Tensor:
    """What each of P observations tells given the others, through its mean and its variance."""
    of_mean = torch.einsum("...anx,...bnx->...xab", remainders, turned)
    slopes, variance = of_variance.mT, variance[..., None, None]
    return of_mean / variance + slopes.unsqueeze(-1) * slopes.unsqueeze(-2) / (
        2 * variance.square()
    )


def _within(field: RandomField, points: Tensor, count: int) -> Tensor:
    matrices = field.covariance(Pairs.within(points)) + field.noise(points).diag_embed()
    return matrices.expand(-1, count, -1, -1)


@dataclass(frozen=True)
class _Scaled:
    """A field times a factor (J, 1): a derivative in a logarithm."""

    field: RandomField
    factor: Tensor

    def covariance(self, pairs: Pairs) -> Tensor:
        return self.factor.unsqueeze(-1) * self.field.covariance(pairs)

    def mean(self, points: Tensor) -> Tensor:
        return torch.zeros_like(points[..., 0])

    def noise(self, points: Tensor) -> Tensor:
        return self.factor * self.field.noise(points)


def _slopes(
    process: GaussianProcess, unknowns: Unknowns, device: torch.device
) -> Iterator[RandomField]:
    """The covariance's derivative in each parameter that has to be estimated."""
    parameters = process.parameters
    names: Sequence[str] = list(dict.fromkeys(axis.parameter for axis in unknowns.axes))
    if unknowns.any_scale:
        yield process
    elif not (names := [name for name in names if parameters[name].role is not Role.COEFFICIENT]):
        variances = process.kernel.identifiable_variances(parameters)
        names = [
            name
            for name, own in parameters.items()
            if not (own.frozen or own.defines_model or own.obstacle)
            if own.role is not Role.VARIANCE or name in variances
            if own.role is not Role.NOISE or own.value
        ]
    for own in (
        parameters[name] for name in names if parameters[name].role is not Role.COEFFICIENT
    ):
        for component in range(own.size):
            value = as_components(own.value, device)[..., component, None]
            yield _Scaled(
                Derivative(process, own, component),
                value if own.transform is Transform.LOG else torch.ones_like(value),
            )
