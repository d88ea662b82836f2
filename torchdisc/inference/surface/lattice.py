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

from torchdisc.gaussian.surface.cache import DecompositionCache, Decompositions, Residuals
from torchdisc.gaussian.surface.decompositions import EigenDecompositions, Misfits
from torchdisc.inference.fit_setup.bounds import site_bounds
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.trend import Trend
from torchdisc.models.hyperparameters.parameters import Parameter, Role, Transform
from torchdisc.models.padding import PaddedProcess
from torchdisc.models.process import GaussianProcess

SPACING = 0.05  # The distance between nodes, in the logarithm of ψ.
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
    """Return how the fit lies on a surface, or None if it does not."""
    process = free.process
    factors = process.scale_factors(free.overrides)
    variance = factors[0] if len(factors) == 1 else None
    taken = (variance, free.noise, *free.linear)
    others = [parameter for parameter in free.coordinates.parameters if parameter.name not in taken]
    if (
        isinstance(process, PaddedProcess)
        or len(others) > 1
        or not all(map(_suits_a_lattice, others))
    ):
        return None
    if variance and process.parameters[variance].transform is not Transform.LOG:
        return None
    if not process.noise_function.is_uniform and (variance or free.noise):
        return None
    scales_apart = variance is not None and not free.scale
    return Form(others[0] if others else None, variance, free.noise, scales_apart)


def _suits_a_lattice(parameter: Parameter) -> bool:
    """Say whether it is one positive number, with no ripples and a range that y does not set."""
    is_smooth = parameter.role is Role.LENGTH or parameter.bounds is not None
    return is_smooth and parameter.size == 1 and parameter.transform is Transform.LOG


class Lattice(NamedTuple):
    """Nodes 0 to `intervals` span the bounds of ψ, in its coordinate, at each of D designs."""

    low: Tensor
    """The coordinate of node 0, (D,)."""
    step: Tensor
    """The distance between nodes, (D,)."""
    intervals: int


def lattice_for(free: FreeParameters, form: Form, points: Tensor, stride: int = 1) -> Lattice:
    """Return the lattice at designs (D, n, d), whose intervals are a multiple of `stride`."""
    if form.shape is None:
        return Lattice(points.new_zeros(len(points)), points.new_ones(len(points)), 0)
    low, high = (end.squeeze(-1) for end in site_bounds(free, form.shape, points))
    multiple = max(stride, _MULTIPLE)
    needed = max((high - low).max().item() / SPACING, 1)
    intervals = multiple * math.ceil(needed / multiple)
    return Lattice(low, ((high - low) / intervals).clamp_min(1e-14), intervals)


def unit_process(free: FreeParameters, form: Form) -> GaussianProcess:
    """Return the process with v = 1."""
    return free.process.with_values({form.variance: 1.0} if form.variance else {})


class Stencil(NamedTuple):
    """The W nodes around each of K places."""

    slots: Tensor
    """Where the nodes stand among the decompositions, (W, K)."""
    weights: Tensor
    """The nodes' weights for the value, two derivatives in ψ and the likely error, (4, W, K)."""
    unit: Tensor
    """The step in the coordinate of ψ that those derivatives are per, (K,)."""


class Surface:
    """The likelihood surface of observations (D, R, n) at designs (D, n, d)."""

    def __init__(
        self,
        free: FreeParameters,
        form: Form,
        lattice: Lattice,
        points: Tensor,
        trend: Trend,
        residuals: Tensor,
        scan_only: bool = False,
    ) -> None:
        self.free, self.form, self.lattice = free, form, lattice
        self.shape = residuals.shape
        self.freedom = residuals.shape[-1] - free.removed
        """The number of values whose likelihood it is."""
        self._process = unit_process(free, form)
        data = Residuals(points, trend.basis, residuals, free.removed)
        nodes = lattice.intervals + 1 + 2 * MARGIN
        self._store = DecompositionCache(
            self._process_at, nodes, data, form.has_one_ratio, scan_only
        )
        self._is_adopted = False

    @property
    def decompositions(self) -> Decompositions:
        return self._store.decompositions

    @property
    def smooth_decompositions(self) -> Misfits | EigenDecompositions:
        """The decompositions of a surface that is not only for a scan."""
        assert isinstance(self.decompositions, Misfits | EigenDecompositions)
        return self.decompositions

    def adopt(self, decompositions: Decompositions) -> None:
        """Start from decompositions that are known at the usual stride, for each design in turn."""
        self._store.adopt(decompositions, USUAL_STRIDE)
        self._is_adopted = True

    def slots(self, designs: Tensor, nodes: Tensor, stride: int) -> Tensor:
        """Decompose these nodes, all multiples of `stride`, and return where they stand."""
        known = self._is_adopted and stride % USUAL_STRIDE == 0
        return self._store.slots(designs, MARGIN + nodes, known=known)

    def stencil(self, designs: Tensor, place: Tensor, width: int, stride: int) -> Stencil:
        """Return the nodes that interpolate at ψ's coordinates (K,). Width 1 must be at a node."""
        half, step = max(width // 2, 1), self.lattice.step[designs] * stride
        position = (place - self.lattice.low[designs]) / step
        centre = position.round()
        offsets, matrix = _interpolation(width, place.device)
        slots = self.slots(designs, (centre.long() + offsets) * stride, stride)
        powers = position.new_ones(len(place), width)
        powers[:, 1:] = ((position - centre) / half).unsqueeze(-1)
        return Stencil(slots, (matrix @ powers.cumprod_(-1).T).view(4, width, -1), step * half)

    def _process_at(self, designs: Tensor, nodes: Tensor) -> GaussianProcess:
        if self.form.shape is None:
            return self._process
        place = self.lattice.low[designs] + self.lattice.step[designs] * (nodes - MARGIN)
        return self._process.with_values({self.form.shape.name: place.exp().unsqueeze(-1)})


@cache
@torch.inference_mode(False)
def _interpolation(width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the nodes' offsets (W, 1), and the matrix (4 W, W) from powers to their weights.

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
