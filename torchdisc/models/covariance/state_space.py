"""Kernels on a line that are the covariance of a linear stochastic differential equation.

Such a kernel is k(τ) = hᵀA(τ)h at a lag τ ≥ 0, where A(τ) carries a few states forward in time
(Hartikainen and Särkkä, 2010). The states are scaled to be independent with a variance of 1, so A
is a contraction. A sum of kernels puts their states side by side, and a product multiplies them.
"""

import itertools
import math
from enum import Enum
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

MAX_STATES = 16
"""The most states of a form. A row costs about their square, or in a product their cube."""
NEAR_CRITICAL = 0.04
"""Below this squared phase, an oscillator's cosine and sine come from their series."""
COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(6)))
SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6)))
"""The coefficients of cos √z and of sin √z / √z, highest power first."""

_SLOPE, _BEND = math.sqrt(1 / 3), math.sqrt(8 / 3)
GENERATORS = {
    1: (((0,),), ((0,),)),
    2: (((1, 0), (0, -1)), ((0, 1), (-1, 0))),
    3: (((1, _SLOPE, 0), (-_SLOPE, 1, _BEND), (0, -_BEND, -2)), ((0, 0, 0),) * 3),
}
"""The matrices that the damping and the frequency multiply in N, by the number of states."""


class Kind(Enum):
    """The correlations that all others are made of."""

    MATERN_12 = 0.5
    MATERN_32 = 1.5
    MATERN_52 = 2.5
    OSCILLATOR = 2
    """With no damping, a cosine."""

    @property
    def size(self) -> int:
        """The number of its states."""
        return math.ceil(self.value)


Layout = tuple[tuple[Kind, ...], ...]
"""The kinds of the factors in each term of a sum."""


class Factor(NamedTuple):
    """A correlation with A(τ) = exp(−damping τ) exp(Nτ)."""

    kind: Kind
    damping: Tensor
    """The rate of decay, (..., 1)."""
    frequency: Tensor
    """An oscillator's angular frequency without damping, (..., 1); else the damping again."""

    @property
    def size(self) -> int:
        return self.kind.size

    @property
    def generator(self) -> Tensor:
        """N, (..., size, size)."""
        damped, turning = self.damping.new_tensor(GENERATORS[self.size])
        return self.damping.unsqueeze(-1) * damped + self.frequency.unsqueeze(-1) * turning

    def transitions(self, lags: Tensor) -> Tensor:
        """Return A at lags (..., n), as (..., size, size, n)."""
        if self.size == 1:
            return (lags * -self.damping).exp()[..., None, None, :]
        generator = self.generator
        powers = [torch.eye(self.size, dtype=lags.dtype, device=lags.device), generator]
        if self.kind is Kind.OSCILLATOR:
            weights = damped_waves(lags, self.damping, self.frequency)
        else:
            decay = (lags * -self.damping).exp()
            weights = (decay, decay * lags)
        if self.size == 3:
            weights, powers = (*weights, weights[1] * lags / 2), [*powers, generator @ generator]
        pairs = zip(powers, weights, strict=True)
        return reduce(torch.add, (p.unsqueeze(-1) * w[..., None, None, :] for p, w in pairs))


def damped_waves(lags: Tensor, damping: Tensor, frequency: Tensor) -> tuple[Tensor, ...]:
    """Return exp(−aτ) times cos ητ and times sin(ητ) / η, where η² = frequency² − a².

    Both are smooth in η², which is negative when the damping a is the greater.
    """
    squared = (frequency - damping) * (frequency + damping)
    decay, phase_squared = (lags * -damping).exp(), squared * lags * lags
    is_near = phase_squared.abs() < NEAR_CRITICAL
    near = phase_squared.masked_fill(~is_near, 0.0)
    cosine, sine = (
        reduce(lambda total, term: total * near + term, series[1:], near.new_tensor(series[0]))
        for series in (COSINE_SERIES, SINE_SERIES)
    )
    rate = squared.abs().masked_fill(squared == 0, 1.0).sqrt()
    # The slower of two real rates, written so that a heavy damping does not cancel.
    slow = (lags * -(frequency.square() / (damping + rate))).exp()
    fast = (lags * -(damping + rate)).exp()
    phase, swings = rate * lags, squared > 0
    far_cosine = torch.where(swings, decay * phase.cos(), (slow + fast) / 2)
    far_sine = torch.where(swings, decay * phase.sin(), (slow - fast) / 2) / rate
    return far_cosine.where(~is_near, decay * cosine), far_sine.where(~is_near, decay * lags * sine)


class Component(NamedTuple):
    """A variance (..., 1) times a product of factors."""

    variance: Tensor
    factors: tuple[Factor, ...]

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)


class StateSpaceForm(NamedTuple):
    """A sum of components, and a variance (..., 1) that no two observations share."""

    components: tuple[Component, ...]
    nugget: Tensor | float = 0.0

    @classmethod
    def of(cls, kind: Kind, damping: Tensor, frequency: Tensor) -> "StateSpaceForm":
        """Return the form of one `Factor`."""
        return cls((Component(damping.new_ones(1), (Factor(kind, damping, frequency),)),))

    @property
    def size(self) -> int:
        """The number of states, J."""
        return sum(component.size for component in self.components)

    @property
    def factors(self) -> list[Factor]:
        return [factor for component in self.components for factor in component.factors]

    @property
    def layout(self) -> Layout:
        return tuple(tuple(factor.kind for factor in part.factors) for part in self.components)

    @property
    def shared_variance(self) -> Tensor | float:
        """hᵀh, which is the variance without the nugget, (..., 1)."""
        return sum(component.variance for component in self.components)

    @property
    def loadings(self) -> Tensor:
        """h, (..., J). Each component is seen through its first state."""
        roots = torch.broadcast_tensors(*(part.variance.sqrt() for part in self.components))
        pairs = zip(roots, self.components, strict=True)
        return torch.cat([torch.nn.functional.pad(h, (0, part.size - 1)) for h, part in pairs], -1)

    def scaled(self, variance: Tensor) -> "StateSpaceForm":
        scaled = (part._replace(variance=variance * part.variance) for part in self.components)
        return StateSpaceForm(tuple(scaled), variance * self.nugget)

    def plus(self, other: "StateSpaceForm") -> "StateSpaceForm":
        return StateSpaceForm(self.components + other.components, self.nugget + other.nugget)

    def times(self, other: "StateSpaceForm") -> "StateSpaceForm":
        products = (
            Component(one.variance * two.variance, one.factors + two.factors)
            for one, two in itertools.product(self.components, other.components)
        )
        nugget = self.nugget * (other.shared_variance + other.nugget)
        return StateSpaceForm(tuple(products), nugget + other.nugget * self.shared_variance)

    def transitions(self, lags: Tensor) -> Tensor:
        """Return A at lags (..., n), as (..., J, J, n)."""
        blocks = [
            reduce(_kronecker, (factor.transitions(lags) for factor in component.factors))
            for component in self.components
        ]
        if len(blocks) == 1:
            return blocks[0]
        batch = torch.broadcast_tensors(*(block[..., 0, 0, :] for block in blocks))[0].shape[:-1]
        whole, first = lags.new_zeros(*batch, self.size, self.size, lags.shape[-1]), 0
        for block in blocks:
            states = slice(first, first := first + block.shape[-2])
            whole[..., states, states, :] = block
        return whole


def _kronecker(left: Tensor, right: Tensor) -> Tensor:
    """Return the Kronecker products of matrices (..., J, J, n) and (..., K, K, n)."""
    product = left[..., :, None, :, None, :] * right[..., None, :, None, :, :]
    return product.flatten(-5, -4).flatten(-3, -2)
