"""Sets of parameter values, and how each kind can tell that it no longer resolves a posterior.

Values are points u in the unit cube of `Unknowns`. Weights (B, K) are normalised.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.inference.integral.clenshaw_curtis import place, share_at
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.posterior.sites import rows_of
from torchdisc.inference.sobol import sobol
from torchdisc.models.hyperparameters.parameters import Role, Transform
from torchdisc.models.hyperparameters.unknowns import Unknowns

MOST_VALUES = 1280
"""The most values in a set that is placed before there are data."""

_MOST_AXES = 3  # Of a product rule.
# Nodes for each unit of a logarithm, which resolve the posterior after some sixty observations.
_FOR_THE_NOISE, _FOR_A_SMOOTH_KERNEL, _FOR_ANY_KERNEL = 1.15, 4.4, 8.0
_FEWEST_NODES, _NODES_ALONE, _NODES_OF_ANY_SCALE = 4, 64, 48
_OUTSIDE = 1e-5  # The share of a posterior that a new box may leave out on each side.
_FREQUENCY = 0.8 * math.pi


def _aliasing(cosines: Tensor, sines: Tensor) -> Tensor:
    """Return a rule's likely error (B,), from its weights' Fourier transform on each axis (B, p).

    At a normal peak the error is twice the amplitude at 2π per node, which is that at `_FREQUENCY`
    to the power 6.25. The power 5 allows for other shapes.
    """
    return 2 * torch.hypot(cosines, sines).pow(5).sum(-1)


@dataclass(frozen=True, eq=False)
class ProductRule:
    """Gauss–Legendre nodes along each axis, over a box of the priors' probabilities."""

    unknowns: Unknowns
    counts: tuple[int, ...]
    low: Tensor
    """The box's lower corner, (B or 1, p). At first all data sets share the unit box."""
    high: Tensor
    nodes: Tensor
    """The nodes in the unit box, (K, p)."""
    node_weights: Tensor
    """Each node's weight along each axis, (K, p). Their product is its whole weight."""
    probes: Tensor
    """A cosine, a sine, and marks at the first and the last two nodes of each axis, (K, 4p)."""
    is_smooth = True

    @property
    def first_error(self) -> Tensor:
        """The error that the values had when they were placed, which is none."""
        return torch.zeros_like(self.low[:, 0])

    @classmethod
    def over_the_prior(
        cls, unknowns: Unknowns, counts: tuple[int, ...], device: torch.device
    ) -> "ProductRule":
        """Return the rule with these many nodes along each axis of the whole prior."""
        numbers = np.indices(counts).reshape(len(counts), -1).T
        rules = [np.polynomial.legendre.leggauss(count) for count in counts]
        nodes, weights = (
            np.stack([rule[k][index] for rule, index in zip(rules, numbers.T, strict=True)], -1)
            for k in range(2)
        )
        ends = numbers < 2, numbers >= np.array(counts) - 2
        probes = np.hstack([np.cos(_FREQUENCY * numbers), np.sin(_FREQUENCY * numbers), *ends])
        box = np.zeros((1, len(counts))), np.ones((1, len(counts)))
        members = *box, (nodes + 1) / 2, weights / 2, probes
        return cls(unknowns, counts, *(torch.from_numpy(member).to(device) for member in members))

    @cached_property
    def u(self) -> Tensor:
        """The values, (B or 1, K, p)."""
        return self._at(self.nodes)

    @property
    def log_weight(self) -> Tensor:
        """The log of each value's share of the prior, (B or 1, K)."""
        return self.node_weights.log().sum(-1) + (self.high - self.low).log().sum(-1, keepdim=True)

    def error(self, weight: Tensor) -> Tensor:
        """Return the likely error (B,) of a log evidence that gives the values these weights."""
        waves, at_the_ends = (weight @ self.probes).chunk(2, dim=-1)
        cut_off = (at_the_ends * self._is_cut_off).sum(-1)
        return torch.add(_aliasing(*waves.chunk(2, dim=-1)), cut_off, alpha=10)

    @cached_property
    def _is_cut_off(self) -> Tensor:
        """Where the prior goes on below the box, and then above it, (B or 1, 2p)."""
        return torch.cat([self.low > 0, self.high < 1], dim=-1)

    def spread(self, index: Tensor, uniform: Tensor) -> Tensor:
        """Spread `uniform` (S, p) over the cells of the nodes at `index` (B, S), as (B, S, p)."""
        return self._at(self.nodes[index] + (uniform - 0.5) * self.node_weights[index])

    def zoomed(self, weight: Tensor) -> "ProductRule":
        """Draw each box in around its posterior, or widen it where that has reached a side."""
        by_axis, ends = weight.unflatten(-1, self.counts), []
        for axis, count in enumerate(self.counts):
            marginal = by_axis.movedim(axis + 1, -1).reshape(len(weight), -1, count).sum(1)
            nodes = self.nodes[:, axis].unique()
            beside = torch.cat([nodes.new_tensor([-0.5]), nodes, nodes.new_tensor([1.5])])
            before, after = (
                (shares.cumsum(-1) < _OUTSIDE).sum(-1) for shares in (marginal, marginal.flip(-1))
            )
            ends.append(torch.stack([beside[before], beside[count + 1 - after]]))
        low, high = torch.lerp(self.low, self.high, torch.stack(ends, -1)).clamp(0, 1)
        return replace(self, low=low, high=high)

    def rows(self, rows: slice | Tensor) -> "ProductRule":
        """Return the values of some of the data sets."""
        if len(self.low) == 1:
            return self
        return replace(self, low=self.low[rows], high=self.high[rows])

    def with_rows(self, rows: Tensor, other: "ValueSet", count: int) -> "ProductRule":
        """Return the values of `count` data sets, with those at `rows` taken from `other`."""
        assert isinstance(other, ProductRule)
        low, high = (
            with_rows(getattr(self, end), rows, getattr(other, end), count)
            for end in ("low", "high")
        )
        return replace(self, low=low, high=high)

    def _at(self, nodes: Tensor) -> Tensor:
        probability = torch.lerp(self.low[:, None], self.high[:, None], nodes.clamp(0, 1))
        return self.unknowns.quantile(probability)


@dataclass(frozen=True, eq=False)
class PlacedValues:
    """The nodes of an adaptive grid, or a sample, or the one value of known parameters."""

    u: Tensor
    """The values, (B or 1, K, p). The other members have the same leading axis."""
    intervals: Tensor
    """The number of the grid's intervals along each axis, (B, p); 0 in a sample."""
    is_random: Tensor
    """Which values were chosen by chance: all of a sample, and a grid's lightest, (B, K)."""
    first_error: Tensor
    """The error of the log evidence when the values were placed, (B,)."""
    first_squares: Tensor
    """The sum of the random values' squared weights when they were placed, (B,)."""
    is_smooth: bool
    """Whether they are a grid, over which predictions vary smoothly."""
    is_sample: bool = False
    """Whether all are known to be a sample, which leaves no grid to judge."""

    @classmethod
    def of(cls, found: Evidence, is_smooth: bool, is_sample: bool = False) -> "PlacedValues":
        """Return the values that an evidence was found from."""
        least = found.share.masked_fill(found.share == 0, 1).amin(-1, keepdim=True)
        has_no_grid = (found.intervals == 0).all(-1, keepdim=True)
        is_random = has_no_grid | (found.share <= least * (1 + 1e-9))
        squares = (found.share.square() * is_random).sum(-1)
        return cls(
            found.nodes, found.intervals, is_random, found.error, squares, is_smooth, is_sample
        )

    @classmethod
    def from_the_prior(cls, unknowns: Unknowns, device: torch.device) -> "PlacedValues":
        """Return a sample of the prior that all data sets share; one value if there is no axis."""
        digits = int(math.log2(MOST_VALUES)) if unknowns.axes else 0
        count = 2**digits
        # Thinning takes every k-th value, and every k-th Sobol point lies in one k-th of an axis.
        # With the binary digits of their numbers reversed, it takes a balanced run of them instead.
        order = (
            torch.arange(count, device=device).view([2] * digits).permute([*range(digits)][::-1])
        )
        u = unknowns.quantile(sobol(count, len(unknowns.axes), device)[order.flatten()])[None]
        zeros, share = u.new_zeros(1), u.new_full((1, count), 1 / count)
        return cls.of(Evidence(zeros, zeros, u, share, torch.zeros_like(u[:, 0])), False)

    @property
    def log_weight(self) -> Tensor:
        """The log of each value's share of the prior, (1, K), if they are a sample of it."""
        return self.u.new_full(self.u.shape[:2], -math.log(self.u.shape[1]))

    def error(self, weight: Tensor) -> Tensor:
        """Return the likely error (B,) of a log evidence that gives the values these weights."""
        by_chance = ((weight.square() * self.is_random).sum(-1) - self.first_squares).clamp_min(0)
        variance = by_chance.addcmul(self.first_error, self.first_error)
        if self.is_sample:
            return variance.sqrt()
        phase = _FREQUENCY * share_at(self.u) * self.intervals.unsqueeze(1)
        cosines, sines = (
            (weight.unsqueeze(-1) * wave).sum(1) * (self.intervals > 0)
            for wave in (phase.cos(), phase.sin())
        )
        return (variance + _aliasing(cosines, sines).square()).sqrt()

    def spread(self, index: Tensor, uniform: Tensor) -> Tensor:
        """Spread `uniform` (S, p) over the cells of the nodes at `index` (B, S), as (B, S, p)."""
        u, intervals = at_index(self.u, index), self.intervals.unsqueeze(1)
        return torch.where(intervals > 0, place(share_at(u) + (uniform - 0.5) / intervals), u)

    def padded(self, size: int) -> "PlacedValues":
        """Return the values with the first repeated, up to this many."""
        if size == self.u.shape[1]:
            return self
        index = torch.arange(size, device=self.u.device)
        index = index * (index < self.u.shape[1])
        return replace(self, u=self.u[:, index], is_random=self.is_random[:, index])

    def rows(self, rows: slice | Tensor) -> "PlacedValues":
        """Return the values of some of the data sets."""
        return self._mapped(lambda name, member: rows_of(member, rows))

    def with_rows(self, rows: Tensor, other: "ValueSet", count: int) -> "PlacedValues":
        """Return the values of `count` data sets, with those at `rows` taken from `other`."""
        assert isinstance(other, PlacedValues)
        return replace(self, is_sample=self.is_sample and other.is_sample)._mapped(
            lambda name, member: with_rows(member, rows, getattr(other, name), count)
        )

    def _mapped(self, function: Callable[[str, Tensor], Any]) -> "PlacedValues":
        tensors = (item for item in vars(self).items() if isinstance(item[1], Tensor))
        return replace(self, **{name: function(name, member) for name, member in tensors})


ValueSet = ProductRule | PlacedValues


def prior_values(integrand: Integrand, sites: Tensor) -> ValueSet:
    """Return a set for data that are still to come, at sites like these (N, d)."""
    unknowns = integrand.unknowns
    if not 0 < len(unknowns.axes) <= _MOST_AXES or integrand.is_rugged:
        return PlacedValues.from_the_prior(unknowns, sites.device)
    is_smooth = integrand.process.typical().decay(sites) is not None
    wanted = []
    for name, _, prior in unknowns.axes:
        parameter = integrand.process.parameters[name]
        ends = torch.tensor([0.001, 0.999], dtype=torch.float64, device=CPU)
        width = prior.coordinate(prior.quantile(ends)).diff().item()
        density = _FOR_A_SMOOTH_KERNEL if is_smooth else _FOR_ANY_KERNEL
        density = _FOR_THE_NOISE if parameter.role is Role.NOISE else density
        is_log = parameter.transform is Transform.LOG
        wanted.append(_FEWEST_NODES + density * width if is_log else _NODES_OF_ANY_SCALE)
    if len(wanted) == 1:
        wanted = [max(2 * wanted[0], _NODES_ALONE)]
    shrinkage = min(1, MOST_VALUES / math.prod(wanted)) ** (1 / len(wanted))
    counts = tuple(max(_FEWEST_NODES, round(shrinkage * count)) for count in wanted)
    return ProductRule.over_the_prior(unknowns, counts, sites.device)


def at_index(values: Tensor, index: Tensor) -> Tensor:
    """Return those of the values (B or 1, K, p) that are at `index` (B, S), as (B, S, p)."""
    spread = index.unsqueeze(-1).expand(-1, -1, values.shape[-1])
    return values.expand(len(index), -1, -1).gather(1, spread)


def with_rows(whole: Tensor, rows: Tensor, part: Tensor, count: int) -> Tensor:
    """Return a copy of `whole` (count or 1, ...) with these rows replaced."""
    replaced = whole.expand(count, *whole.shape[1:]).clone()
    replaced[rows] = part
    return replaced
