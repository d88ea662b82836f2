"""Kernels from geostatistics, and rotated anisotropy."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc.models.covariance.kernels import RadialKernel

MAX_POWER = 2.0


class SphericalKernel(RadialKernel):
    """k(r) = 1 − 3r/2 + r³/2 up to r = 1, and 0 beyond; in up to three dimensions.

    r is the distance in lengthscales, so the lengthscale is the range.

    Args:
        **options: Those of any GPyTorch kernel, such as `ard_num_dims`.

    Examples:
        >>> kernel = td.SphericalKernel()
        >>> kernel.lengthscale = 2.0
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)
        0.3125
    """

    most_dimensions = 3

    @staticmethod
    def correlation(r: Tensor, *shape: float | Tensor) -> Tensor:
        return (1 - r).relu().square() * (1 + r / 2)


class WendlandKernel(RadialKernel):
    """k(r) = (1 − r)⁴(1 + 4r) up to r = 1, and 0 beyond; in up to three dimensions.

    r is the distance in lengthscales, so the lengthscale is the range.

    Args:
        **options: Those of any GPyTorch kernel, such as `ard_num_dims`.

    Examples:
        >>> kernel = td.WendlandKernel()
        >>> kernel.lengthscale = 2.0
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)
        0.1875
    """

    most_dimensions = 3

    @staticmethod
    def correlation(r: Tensor, *shape: float | Tensor) -> Tensor:
        return (1 - r).relu().square().square() * (1 + 4 * r)


class PoweredExponentialKernel(RadialKernel):
    """k(r) = exp(−r^power), with r the distance in lengthscales, in any dimension.

    Args:
        power: Above 0 and at most 2.
        **options: Those of any GPyTorch kernel, such as `ard_num_dims`.

    Examples:
        >>> kernel = td.PoweredExponentialKernel(power=1.0)
        >>> kernel.lengthscale = 2.0
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)
        0.6065
    """

    def __init__(self, power: float = 1.5, **options: Any) -> None:
        super().__init__(**options)
        raw = torch.zeros(*self.batch_shape, 1, 1, dtype=torch.float64)
        self.register_parameter("raw_power", torch.nn.Parameter(raw))
        self.register_constraint("raw_power", Interval(0, MAX_POWER).double())
        self.power = power

    @property
    def power(self) -> Any:
        return self.raw_power_constraint.transform(self.raw_power)

    @power.setter
    def power(self, value: float) -> None:
        if as_number(value, "power", above=0) > MAX_POWER:
            raise ValueError(
                f"power must be at most 2, or the kernel is no covariance; not {value}"
            )
        with torch.no_grad():
            share = torch.full_like(self.raw_power, float(value) / MAX_POWER)
            self.raw_power.copy_(share.logit().clamp_max(40))

    @staticmethod
    def correlation(r: Tensor, *shape: float | Tensor) -> Tensor:
        apart = r > 0  # The power has no finite slope at 0.
        return torch.where(apart, (-(torch.where(apart, r, 1.0) ** shape[0])).exp(), 1.0)

    def _shape(self) -> tuple[Tensor, ...]:
        return (self.power,)


class RotatedKernel(Kernel):
    """A kernel in the plane whose axes are turned; with two lengthscales, rotated anisotropy.

    Args:
        base_kernel: A stationary kernel of two axes.
        angle: Degrees anticlockwise from the sites' first axis to the kernel's.
        **options: Those of any GPyTorch kernel.

    Examples:
        >>> kernel = td.RotatedKernel(td.matern(0.5, lengthscale=[4, 1]), angle=90)
        >>> x = torch.tensor([[0.0, 0.0], [0.0, 4.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)  # One long lengthscale apart: 1/e
        0.3679
    """

    def __init__(self, base_kernel: Kernel, angle: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        self.base_kernel = base_kernel
        degrees = torch.full((1,), as_number(angle, "angle"), dtype=torch.float64)
        self.register_parameter("angle", torch.nn.Parameter(degrees))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Any:
        left, right = (rotate(x, self.angle.to(x.dtype)) for x in (x1, x2))
        return self.base_kernel(left, right, diag=diag, **options)


def rotate(points: Tensor, degrees: Tensor) -> Tensor:
    """Return points (..., n, 2) on axes that are turned anticlockwise by `degrees` (..., 1)."""
    if points.shape[-1] != 2:
        raise ValueError(
            f"an angle needs two axes in a plane, and the kernel is given {points.shape[-1]}"
        )
    (x, y), cos, sin = points.unbind(-1), degrees.deg2rad().cos(), degrees.deg2rad().sin()
    return torch.stack([cos * x + sin * y, cos * y - sin * x], dim=-1)


class NuggetKernel(Kernel):
    """Pure noise: no two observations are correlated, even at one site.

    As a rival it asks whether there is any correlation at all.

    Args:
        **options: Those of any GPyTorch kernel.

    Examples:
        >>> x, y = td.grid([(0, 1)], 8), [0.0, 0.2, 0.5, 0.7, 0.8, 0.8, 0.7, 0.5]
        >>> td.compare([td.NuggetKernel(), td.matern(1.5)], x, y).winner
        1
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        # As in GPyTorch's own kernels, equal arguments are taken for the same observations.
        ones = torch.full_like(x1[..., 0], float(torch.equal(x1, x2)))
        if diag:
            return ones
        eye = torch.eye(x1.shape[-2], x2.shape[-2], dtype=x1.dtype, device=x1.device)
        return ones.unsqueeze(-1) * eye
