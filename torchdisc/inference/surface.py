"""The likelihood of y ~ N(Xβ, v (R(ψ) + τI)) over ψ and τ, shared by a design's realisations.

ψ is one parameter, usually a lengthscale, and runs over a lattice whose nodes are factorised
when they are first needed. log det K and log S are analytic in ψ, so a polynomial through
neighbouring nodes gives them in between, with an estimate of its own error.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal
from torchdisc.inference.box import site_bounds
from torchdisc.inference.free import FreeParameters
from torchdisc.inference.slices import Slices, cholesky_slices, eigen_slices
from torchdisc.inference.trend import Trend
from torchdisc.models.pairs import Pairs
from torchdisc.models.parameters import Parameter, Role, Transform
from torchdisc.models.process import GaussianProcess

SPACING = 0.05  # Of the lattice, in the logarithm of ψ.
_MULTIPLE = 4  # The number of intervals is a multiple of this, and of any coarser stride.
USUAL_STRIDE = 2
"""How many nodes apart those of a stencil are, unless that proves too rough."""
MARGIN = 7 * USUAL_STRIDE
"""The nodes beyond each bound, so that interpolation is never one-sided."""


class Form(NamedTuple):
    """The parameters that stand for ψ, v and vτ; None where they are not free."""

    shape: Parameter | None
    variance: str | None
    noise: str | None
    scales_apart: bool
    """Whether v is free beside a fixed noise."""

    @property
    def has_one_ratio(self) -> bool:
        return self.noise is None and not self.scales_apart

    @property
    def width(self) -> int:
        """The nodes of a stencil: fewer where each one costs a pass over the eigenvalues."""
        if self.shape is None:
            return 1
        return 15 if self.has_one_ratio else 11


def surface_form(free: FreeParameters) -> Form | None:
    """How the fit lies on a surface; None if it does not."""
    process = free.process
    factors = process.scale_factors(free.overrides)
    variance = factors[0] if len(factors) == 1 else None
    taken = (variance, free.noise, *free.linear)
    others = [own for own in free.coordinates.parameters if own.name not in taken]
    if len(others) > 1 or not all(map(_suits_a_lattice, others)):
        return None
    if variance and process.parameters[variance].transform is not Transform.LOG:
        return None
    if not process.noise_function.is_uniform and (variance or free.noise):
        return None
    scales_apart = variance is not None and not free.scale
    return Form(others[0] if others else None, variance, free.noise, scales_apart)


def _suits_a_lattice(parameter: Parameter) -> bool:
    """One positive number with a range that the data do not set, and no ripples along it."""
    is_smooth = parameter.role is Role.LENGTH or parameter.bounds is not None
    return is_smooth and parameter.size == 1 and parameter.transform is Transform.LOG


class Lattice(NamedTuple):
    """Nodes 0 to `intervals` span the bounds of ψ, in its coordinate, at each of D designs."""

    low: Tensor
    """(D,)."""
    step: Tensor
    """(D,)."""
    intervals: int


def lattice_for(free: FreeParameters, form: Form, points: Tensor, stride: int = 1) -> Lattice:
    """The number of intervals is a multiple of `stride`."""
    if form.shape is None:
        return Lattice(points.new_zeros(len(points)), points.new_ones(len(points)), 0)
    low, high = (end.squeeze(-1) for end in site_bounds(free, form.shape, points))
    multiple = max(stride, _MULTIPLE)
    needed = max((high - low).max().item() / SPACING, 1)
    intervals = multiple * math.ceil(needed / multiple)
    return Lattice(low, ((high - low) / intervals).clamp_min(1e-14), intervals)


def unit_process(free: FreeParameters, form: Form) -> GaussianProcess:
    """The process with v = 1."""
    return free.process.with_values({form.variance: 1.0} if form.variance else {})


class Stencil(NamedTuple):
    """W nodes around each of K places."""

    slots: Tensor
    """(W, K)."""
    weights: Tensor
    """On the nodes, for the value, two derivatives in ψ, and the likely error: (4, W, K)."""
    unit: Tensor
    """The step in the coordinate of ψ that those derivatives are per, (K,)."""


class Surface:
    """Of observations (D, R, n) at designs (D, n, d)."""

    def __init__(
        self,
        free: FreeParameters,
        form: Form,
        lattice: Lattice,
        points: Tensor,
        trend: Trend,
        residuals: Tensor,
    ) -> None:
        self.free, self.form, self.lattice = free, form, lattice
        self._points, self._basis, self._residuals = points, trend.basis, residuals
        self.shape = residuals.shape
        self.freedom = residuals.shape[-1] - free.removed
        """The number of values whose likelihood it is."""
        self._process = unit_process(free, form)
        self._shared = Pairs(points, points) if len(points) == 1 else None
        shape = (len(points), lattice.intervals + 1 + 2 * MARGIN)
        self._slots = torch.full(shape, -1, dtype=torch.long, device=points.device)
        self._slices: Slices | None = None
        self._filled = 0
        self._adopted_stride: int | None = None

    @property
    def slices(self) -> Slices:
        assert self._slices is not None
        return self._slices

    def adopt(self, slices: Slices, stride: int) -> None:
        """Start from slices that are known at every `stride`-th node of each design in turn."""
        self._slices, self._filled, self._adopted_stride = slices, len(slices[0]), stride
        known = torch.arange(self._filled, device=self._slots.device)
        self._slots[:, ::stride] = known.view(len(self._slots), -1)

    def slots(self, designs: Tensor, nodes: Tensor, stride: int) -> Tensor:
        """Where in `slices` these nodes, all multiples of `stride`, stand once computed."""
        index, known = designs * self._slots.shape[-1] + MARGIN + nodes, self._slots.view(-1)
        if self._adopted_stride and stride % self._adopted_stride == 0:
            return known.take(index)
        needed = torch.zeros_like(known, dtype=torch.bool).index_fill_(0, index.flatten(), True)
        missing = (needed & (known < 0)).nonzero().squeeze(-1)
        if len(missing):
            first = self._filled
            self._compute(
                missing // self._slots.shape[-1], missing % self._slots.shape[-1] - MARGIN
            )
            known[missing] = torch.arange(first, self._filled, device=known.device)
        return known.take(index)

    def stencil(self, designs: Tensor, place: Tensor, width: int, stride: int) -> Stencil:
        """The nodes that interpolate at `place` (K,), the coordinate of ψ. Width 1 needs a node."""
        half, step = max(width // 2, 1), self.lattice.step[designs] * stride
        position = (place - self.lattice.low[designs]) / step
        centre = position.round()
        offsets, matrix = _interpolation(width, place.device)
        slots = self.slots(designs, (centre.long() + offsets) * stride, stride)
        powers = position.new_ones(len(place), width)
        powers[:, 1:] = ((position - centre) / half).unsqueeze(-1)
        return Stencil(slots, (matrix @ powers.cumprod_(-1).T).view(4, width, -1), step * half)

    def _compute(self, designs: Tensor, nodes: Tensor) -> None:
        (count, n), dimension = self._residuals.shape[1:], self._points.shape[-1]
        own = 0 if self._shared else designs

        def work(part: slice) -> Slices:
            some = designs[part]
            process, points = self._process, self._points if self._shared else self._points[some]
            if self.form.shape:
                place = self.lattice.low[some] + self.lattice.step[some] * nodes[part]
                process = process.with_values({self.form.shape.name: place.exp().unsqueeze(-1)})
            covariance = process.covariance(self._shared or Pairs(points, points))
            covariance = covariance.expand(len(some), -1, -1)
            index = own if isinstance(own, int) else some
            data = (self._basis[index], self._residuals[index], self.free.removed)
            if not self.form.has_one_ratio:
                return eigen_slices(covariance, *data)
            covariance = covariance.contiguous()
            diagonal(covariance).add_(process.noise(points))
            return cholesky_slices(covariance, *data)

        doubles = (7 + dimension) * n * n + (0 if self.form.has_one_ratio else 2 * n * count)
        for slices in in_chunks(work, len(nodes), doubles, nodes.device):
            self._store(slices, len(nodes))

    def _store(self, slices: Slices, expected: int) -> None:
        start, stop = self._filled, self._filled + len(slices[0])
        if self._slices is None or stop > len(self._slices[0]):
            room = min(self._slots.numel(), 2 * (start + expected))
            larger = type(slices)(*(own.new_empty(room, *own.shape[1:]) for own in slices))
            for new, old in zip(larger, self._slices or (), strict=False):
                new[:start] = old[:start]
            self._slices = larger
        for stored, own in zip(self._slices, slices, strict=True):
            stored[start:stop] = own
        self._filled = stop


@cache
@torch.inference_mode(False)
def _interpolation(width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The nodes' offsets (W, 1), and from a place's powers to a `Stencil`'s weights, (4 W, W).

    The error is estimated by leaving out the last node, which overstates it.
    """
    nodes = np.linspace(-1, 1, width)
    value = np.linalg.inv(np.vander(nodes, increasing=True)).T
    fewer = value
    if width > 1:
        fewer = np.pad(np.linalg.inv(np.vander(nodes[:-1], increasing=True)).T, ((0, 1), (0, 1)))
    derivative = np.diag(np.arange(1.0, width), -1)
    rows = [value, value @ derivative, value @ derivative @ derivative, value - fewer]
    offsets = torch.arange(width, device=device).unsqueeze(-1) - width // 2
    return offsets, torch.from_numpy(np.concatenate(rows)).to(device)
