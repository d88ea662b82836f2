"""The distributions that a formula can name."""

import inspect
import math
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchdisc.models.distributions.base import Outcomes

_LARGE = 1e4  # Beyond it, Stirling's series beats a difference of two log-gamma values.
_HALF_LOG_2PI = math.log(2 * math.pi) / 2


class Normal(Outcomes):
    has_light_tails = True

    def __init__(self, shape: torch.Size, mean: Tensor, sd: Tensor) -> None:
        self._centre, self._scale = mean, _positive(sd)
        super().__init__(shape, mean, self._scale)

    @cached_property
    def mean(self) -> Tensor:
        return self._centre + 0 * self._scale

    @cached_property
    def variance(self) -> Tensor:
        return self._scale.square()

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        squares, level = (y - self._centre).square(), -_HALF_LOG_2PI - self._scale.log()
        return torch.addcmul(level, squares, self._scale.pow(-2), value=-0.5)

    def _log_cdf(self, y: Tensor) -> Tensor:
        return log_ndtr((y - self._centre) / self._scale)

    def _quantile(self, normals: Tensor) -> Tensor:
        return self._centre + self._scale * normals


class LogNormal(Normal):
    def __init__(self, shape: torch.Size, mean_of_log: Tensor, sd: Tensor) -> None:
        super().__init__(shape, mean_of_log, sd)
        self.low = sd.new_zeros(())

    @cached_property
    def mean(self) -> Tensor:
        return (self._centre + self._scale.square() / 2).exp()

    @cached_property
    def variance(self) -> Tensor:
        return self.mean.square() * self._scale.square().expm1()

    @property
    def entropy(self) -> Tensor:
        return self._centre + self._scale.log() + (_HALF_LOG_2PI + 0.5)

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        return super()._log_density(y.log(), log_zero) - y.log()

    def _log_cdf(self, y: Tensor) -> Tensor:
        return super()._log_cdf(y.clamp_min(1e-300).log())

    def _quantile(self, normals: Tensor) -> Tensor:
        return super()._quantile(normals).exp()


class Student(Outcomes):
    def __init__(self, shape: torch.Size, freedom: Tensor, location: Tensor, scale: Tensor) -> None:
        self._freedom, self._centre, self._scale = _positive(freedom), location, _positive(scale)
        super().__init__(shape, self._freedom, location, self._scale)

    @cached_property
    def mean(self) -> Tensor:
        return self._centre + 0 * (self._scale + self._freedom)

    @cached_property
    def variance(self) -> Tensor:
        """Below three degrees of freedom it is a stand-in, as in the forecasts of a field."""
        return self._scale.square() * (self._freedom / (self._freedom - 2).clamp_min(1))

    @property
    def entropy(self) -> Tensor:
        half = self._freedom / 2
        return (half + 0.5) * ((half + 0.5).digamma() - half.digamma()) - self._level

    @cached_property
    def _level(self) -> Tensor:
        half = self._freedom / 2
        return _excess_of_rising(half, half.new_full((), 0.5)) - _HALF_LOG_2PI - self._scale.log()

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        squares = (y - self._centre).square() / (self._freedom * self._scale.square())
        return torch.addcmul(self._level, squares.log1p(), self._freedom + 1, value=-0.5)


class Binomial(Outcomes):
    is_discrete = True

    def __init__(self, shape: torch.Size, n: Tensor, p: Tensor) -> None:
        self._n = n.where((n >= 0) & (n == n.floor()), torch.nan)
        self._p = p.where((p >= 0) & (p <= 1), torch.nan)
        super().__init__(shape, self._n, self._p)
        self.low, self.high = n.new_zeros(()), self._n.detach()

    @cached_property
    def mean(self) -> Tensor:
        return self._n * self._p

    @cached_property
    def variance(self) -> Tensor:
        return self.mean * (1 - self._p)

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        found = torch.addcmul(self._log_ways(y), y, _log(self._p, log_zero))
        return torch.addcmul(found, self._n - y, _log(1 - self._p, log_zero))

    def _log_ways(self, y: Tensor) -> Tensor:
        n = self._n.detach()
        return (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()


class Bernoulli(Binomial):
    def __init__(self, shape: torch.Size, p: Tensor) -> None:
        super().__init__(shape, p.new_ones(()), p)
        self.arguments = (self._p,)

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        return _log(torch.addcmul(1 - y, 2 * y - 1, self._p), log_zero)


class BetaBinomial(Binomial):
    """Its beta distribution has the shapes p / spread and (1 − p) / spread."""

    def __init__(self, shape: torch.Size, n: Tensor, p: Tensor, spread: Tensor) -> None:
        super().__init__(shape, n, p)
        self._spread = spread.where(spread >= 0, torch.nan)
        self.arguments += (self._spread,)

    @cached_property
    def mean(self) -> Tensor:
        return self._n * self._p + 0 * self._spread

    @cached_property
    def variance(self) -> Tensor:
        return self.mean * (1 - self._p) * (1 + self._n * self._spread) / (1 + self._spread)

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        size = 1 / self._spread.clamp_min(1e-100)
        shapes = (size * share.clamp_min(1e-150) for share in (self._p, 1 - self._p))
        successes, failures = map(_excess_of_rising, shapes, (y, self._n - y))
        excess = successes + failures - _excess_of_rising(size, self._n)
        return super()._log_density(y, log_zero) + excess


class Poisson(Outcomes):
    is_discrete = True

    def __init__(self, shape: torch.Size, rate: Tensor) -> None:
        self._rate = rate.where(rate >= 0, torch.nan)
        super().__init__(shape, self._rate)
        self.low = rate.new_zeros(())

    @property
    def mean(self) -> Tensor:
        return self._rate

    @property
    def variance(self) -> Tensor:
        return self._rate

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        return torch.addcmul(-self._rate, y, _log(self._rate, log_zero)) - (y + 1).lgamma()


class NegativeBinomial(Poisson):
    def __init__(self, shape: torch.Size, mean: Tensor, size: Tensor) -> None:
        super().__init__(shape, mean)
        self._size = _positive(size)
        self.arguments += (self._size,)

    @cached_property
    def mean(self) -> Tensor:
        return self._rate + 0 * self._size

    @cached_property
    def variance(self) -> Tensor:
        return self._rate * (1 + self._rate / self._size)

    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        growth = (self._rate / self._size).log1p()
        found = torch.addcmul(-self._size * growth, y, _log(self._rate, log_zero) - growth)
        return found + (_excess_of_rising(self._size, y) - (y + 1).lgamma())


FAMILIES: dict[str, type[Outcomes]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "student": Student,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "beta_binomial": BetaBinomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
ARGUMENTS = {name: list(inspect.signature(kind).parameters)[1:] for name, kind in FAMILIES.items()}
"""The names of each family's arguments."""


def _positive(value: Tensor) -> Tensor:
    return value.where(value > 0, torch.nan)


def _log(value: Tensor, log_zero: float) -> Tensor:
    """Return the logarithm, with `log_zero` and no NaN in its gradient at 0."""
    return value.clamp_min(1e-308).log().masked_fill(value == 0, log_zero)


def _excess_of_rising(start: Tensor, count: Tensor) -> Tensor:
    """Return log Γ(start + count) − log Γ(start) − count log start, even for a huge start."""
    small, large = start.clamp_max(_LARGE), start.clamp_min(_LARGE)
    direct = torch.addcmul((small + count).lgamma() - small.lgamma(), count, -small.log())
    if start.is_cpu and not (start >= _LARGE).any():  # On a GPU, asking would mean a wait.
        return direct
    end, ratio = large + count, count / large
    series = torch.addcmul(-count, end - 0.5, ratio.log1p()).addcdiv(ratio, end, value=-1 / 12)
    return torch.where(start < _LARGE, direct, series)
