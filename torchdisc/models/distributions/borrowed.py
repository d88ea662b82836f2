"""Any torch distribution as `Outcomes`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.special import ndtr

from torchdisc.models.distributions import families
from torchdisc.models.distributions.base import Outcomes

_MOST_ENUMERATED = 4096
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Ours keep probabilities below 1e-16, which torch rounds up, and do each step only where it varies.
_OURS: dict[type, tuple[type[Outcomes], tuple[str, ...]]] = {
    distributions.Normal: (families.Normal, ("loc", "scale")),
    distributions.LogNormal: (families.LogNormal, ("loc", "scale")),
    distributions.StudentT: (families.Student, ("df", "loc", "scale")),
    distributions.Bernoulli: (families.Bernoulli, ("probs",)),
    distributions.Binomial: (families.Binomial, ("total_count", "probs")),
    distributions.Poisson: (families.Poisson, ("rate",)),
}


@contextmanager
def without_validation() -> Iterator[None]:
    """Let distributions be made with arguments that are out of range, as trial values may be."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def borrowed(distribution: Any, shape: torch.Size, like: Tensor) -> Outcomes:
    """Return a distribution whose batch is `shape` flattened, or has one entry for all of that."""
    if not isinstance(distribution, Distribution):
        raise ValueError(f"it must return a torch distribution, not {type(distribution).__name__}")
    batch, event = tuple(distribution.batch_shape), tuple(distribution.event_shape)
    if event or batch not in ((), (1,), (shape.numel(),)):
        raise ValueError(
            f"it was given {shape.numel()} rows, and must return a distribution of one number for "
            f"each; not one with the batch shape {batch} and the event shape {event}"
        )
    kind, names = _OURS.get(type(distribution), (None, ()))
    if kind is None or "logits" in vars(distribution):
        return Borrowed(shape, distribution, like)
    return kind(shape, *(_unflattened(getattr(distribution, name), shape, like) for name in names))


class Borrowed(Outcomes):
    """It uses the `cdf`, the `icdf` and the moments that the distribution has."""

    def __init__(self, shape: torch.Size, distribution: Distribution, like: Tensor) -> None:
        super().__init__(shape, like.new_zeros(()))
        self._distribution, self._like = distribution, like
        if (support := self._tried("support")) is None:
            raise ValueError(f"{type(distribution).__name__} must say what its support is")
        self._support, self.is_discrete = support, support.is_discrete
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        is_boolean = support is distributions.constraints.boolean
        self.low, self.high = (
            self._end(getattr(support, name, end if is_boolean else None))
            for name, end in (("lower_bound", 0), ("upper_bound", 1))
        )

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @property
    def features(self) -> tuple[Tensor, ...]:
        return self.mean, self.variance.sqrt()

    @property
    def entropy(self) -> Tensor:
        with suppress(NotImplementedError):
            if not self.is_discrete:
                return self._shaped(self._distribution.entropy())
        return super().entropy if self._has_moments else torch.full_like(self.mean, torch.inf)

    @cached_property
    def _validity(self) -> Tensor:
        """0 where the arguments are within their ranges, and NaN elsewhere."""
        flags = map(self._shaped, _checks(self._distribution)) if self.shape.numel() else ()
        return sum((0 / flag for flag in flags), self._like.new_zeros(()))

    @cached_property
    def _own_moments(self) -> list[Tensor]:
        found = (self._tried(name) for name in ("mean", "variance"))
        return [self._shaped(math.nan if moment is None else moment) for moment in found]

    @cached_property
    def _has_moments(self) -> bool:
        mean, variance = self._own_moments
        return bool(((mean + variance).isfinite() | self._validity.isnan()).all())

    @cached_property
    def _moments(self) -> list[Tensor]:
        moments = self._own_moments
        if not self._has_moments:
            pairs = zip(moments, self._stand_ins(), strict=True)
            moments = [own.where(own.isfinite(), other) for own, other in pairs]
        return [moment + self._validity for moment in moments]

    @torch.no_grad()
    def _stand_ins(self) -> tuple[Tensor, Tensor]:
        """Return moments from a sum over all outcomes, or else over a few quantiles."""
        leading = -1, *[1] * len(self.shape)
        if self.is_discrete:
            low, high = self.low, self.high
            if low is None or high is None or (high - low).amax() >= _MOST_ENUMERATED:
                raise ValueError(self._lacks(f"at most {_MOST_ENUMERATED:,} outcomes"))
            y = low + torch.arange(int((high - low).amax()) + 1, device=low.device).view(leading)
            weight = self.uncensored_log_density(y).exp()
        else:
            if self._own("cdf", self._inner) is None:
                raise ValueError(self._lacks("a cdf"))
            y = self._quantile(self._like.new_tensor(_NODES).view(leading))
            weight = self._like.new_tensor(_WEIGHTS / _WEIGHTS.sum()).view(leading)
        mean = (weight * y).sum(0)
        return mean, (weight * (y - mean).square()).sum(0)

    @cached_property
    def _place(self) -> tuple[Tensor, Tensor]:
        if self._has_moments:
            return self.line.moments(self.mean.detach(), self.variance.detach())
        return self._validity, self._like.new_ones(())  # A cdf can be inverted from anywhere.

    def _supports(self, y: Tensor) -> Tensor:
        return self._applied(self._support.check, y) > 0

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        found = self._applied(self._distribution.log_prob, y)
        return found.nan_to_num(torch.nan, torch.inf, log_zero) + self._validity

    def _log_cdf(self, y: Tensor) -> Tensor:
        # The cdf of torch's gamma distribution has no slope in its shape.
        is_gamma = isinstance(self._distribution, distributions.Gamma)
        if not (is_gamma and self.mean.requires_grad):
            inside = self._supports(y)
            if (found := self._own("cdf", torch.where(inside, y, self._inner))) is not None:
                found = torch.where(inside, found, (y > self._inner).to(found))
                return found.clamp_min(1e-308).log() + self._validity
        return super()._log_cdf(y)

    def _quantile(self, normals: Tensor) -> Tensor:
        found = None if self.is_discrete else self._own("icdf", ndtr(normals))
        return super()._quantile(normals) if found is None else found + self._validity

    def _own(self, method: str, y: Tensor) -> Tensor | None:
        with suppress(NotImplementedError):
            return self._applied(getattr(self._distribution, method), y)
        return None

    def _tried(self, name: str) -> Any:
        with suppress(NotImplementedError):
            return getattr(self._distribution, name)
        return None

    def _applied(self, function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        """Apply a method of the flat distribution to outcomes that broadcast against `shape`."""
        whole = torch.broadcast_shapes(y.shape, self.shape)
        sizes = (1,) * (len(whole) - len(self.shape)) + tuple(self.shape)
        # Axes along which only the outcomes vary go first.
        order = sorted(range(len(whole)), key=lambda axis: sizes[axis] != 1)
        arranged = y.expand(whole).permute(order)
        flat = arranged.reshape(-1 if whole.numel() else 0, self.shape.numel())
        with without_validation():
            found = function(flat).to(y).expand_as(flat).reshape(arranged.shape)
        return found.permute(sorted(range(len(whole)), key=order.__getitem__))

    def _shaped(self, values: Tensor | float) -> Tensor:
        return _unflattened(values, self.shape, self._like)

    def _end(self, bound: Any) -> Tensor | None:
        """Return an end of the support, unless there is none or it is one for each component."""
        if bound is None or (isinstance(bound, float) and math.isinf(bound)):
            return None
        is_plain = not isinstance(bound, Tensor) or bound.shape in ((), (1,), (self.shape.numel(),))
        return self._shaped(bound) if is_plain else None

    def _lacks(self, alternative: str) -> str:
        name = type(self._distribution).__name__
        return f"a response's {name} needs a finite mean and variance, or else {alternative}"


def _checks(distribution: Distribution) -> Iterator[Tensor]:
    """Yield where each argument of the distribution, and of those within it, is in its range."""
    try:
        constraints = distribution.arg_constraints
    except NotImplementedError:
        constraints = {}
    for name, constraint in constraints.items():
        is_lazy = isinstance(
            getattr(type(distribution), name, None), distributions.utils.lazy_property
        )
        is_given = name in vars(distribution) or not is_lazy
        value = getattr(distribution, name) if is_given else None
        if isinstance(value, Tensor) and not distributions.constraints.is_dependent(constraint):
            yield constraint.check(value)
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            for flag in _checks(part):
                extra = range(len(distribution.batch_shape), flag.ndim)
                yield reduce(lambda flags, _: flags.all(-1), extra, flag)


def _unflattened(values: Tensor | float, shape: torch.Size, like: Tensor) -> Tensor:
    """Return values for the flat batch in its own shape; as one number if that is all they are."""
    if not isinstance(values, Tensor):
        return like.new_full((), values)
    if values.numel() and (values.numel() == 1 or not any(values.stride())):
        return values.flatten()[0].to(like)
    return values.to(like).reshape(shape)
