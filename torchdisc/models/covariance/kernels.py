"""The GPyTorch kernels that this package supplies."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from torchdisc._checks import CPU, Array, as_number, as_tensor
from torchdisc.models.covariance.correlation import MAX_NU, MIN_NU, matern_correlation
from torchdisc.models.pairs import distances


class RadialKernel(Kernel):
    """A correlation that depends on r alone, the distance in lengthscales."""

    has_lengthscale = True
    most_dimensions: int | None = None
    """The dimension beyond which the function is no covariance."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.double()

    @staticmethod
    def correlation(r: Tensor, *shape: float | Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def require_valid(cls, dimension: int) -> None:
        if cls.most_dimensions is not None and dimension > cls.most_dimensions:
            raise ValueError(
                f"the {cls.__name__.removesuffix('Kernel').lower()} kernel is a covariance in at "
                f"most {cls.most_dimensions} dimensions, and the sites have {dimension}; choose "
                "some axes, or a Matérn"
            )

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is deprecated in GPyTorch and not supported here")
        self.require_valid(x1.shape[-1])
        origin = x1[..., :1, :].detach().double()
        left, right = ((x.double() - origin) / self.lengthscale.double() for x in (x1, x2))
        r = (left - right).norm(dim=-1, keepdim=True) if diag else distances(left, right)
        value = self.correlation(r, *self._shape()).to(x1.dtype)
        return value.squeeze(-1) if diag else value

    def _shape(self) -> tuple[float | Tensor, ...]:
        return ()


class MaternKernel(RadialKernel):
    """The Matérn correlation for any smoothness ν, differentiable in ν too.

    k(r) = 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν K_ν(√(2ν) r), with r the distance in lengthscales and K_ν
    the modified Bessel function. It works in your own `ExactGP`, once that is in float64.

    Args:
        nu: From 0.01 to 1,000.
        learn_nu: Whether GPyTorch's training moves ν.
        **options: Those of any GPyTorch kernel, such as `ard_num_dims`.

    Examples:
        >>> kernel = td.MaternKernel(nu=0.8)
        >>> kernel.lengthscale = 2.0
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)
        0.6958
    """

    def __init__(self, nu: float = 2.5, *, learn_nu: bool = False, **options: Any) -> None:
        super().__init__(**options)
        raw_nu = torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1), requires_grad=learn_nu)
        self.register_parameter("raw_nu", raw_nu)
        self.double()
        set_exactly(self, "nu", as_smoothness(nu))

    @property
    def nu(self) -> Tensor:
        return self.raw_nu_constraint.transform(self.raw_nu)

    @nu.setter
    def nu(self, value: float) -> None:
        set_exactly(self, "nu", as_smoothness(value))

    @staticmethod
    def correlation(r: Tensor, *shape: float | Tensor) -> Tensor:
        return matern_correlation(r, 1.0, shape[0])

    def _shape(self) -> tuple[float | Tensor, ...]:
        is_fixed = self.nu.numel() == 1 and not self.nu.requires_grad
        return (tidy_smoothness(self.nu.item()) if is_fixed else self.nu.double(),)


class TransformedKernel(Kernel):
    """A kernel that evaluates `base_kernel` on points that have passed through `transform`."""

    def __init__(self, base_kernel: Kernel, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.transform = transform

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Any:
        return self.base_kernel(self.transform(x1), self.transform(x2), diag=diag, **options)


class OuterScaleKernel(ScaleKernel):
    """A `ScaleKernel` that does not take batch axes inside its base kernel for its own."""

    batch_shape = torch.Size()


def matern(
    nu: float, lengthscale: Array = 1.0, variance: float = 1.0, *, learn_nu: bool = False
) -> ScaleKernel:
    """Return a Matérn covariance that holds these values to float64 precision.

    Args:
        nu: The smoothness ν, from 0.01 to 1,000.
        lengthscale: One number, or one for each axis, (d,). The paper's θ is its reciprocal.
        variance: The covariance at distance 0.
        learn_nu: Whether GPyTorch's training moves ν.

    Returns:
        A GPyTorch `ScaleKernel` over a `MaternKernel`.

    Examples:
        >>> td.Model(td.matern(1.5, lengthscale=[2, 4])).hyperparameters["lengthscale"]
        [2.0, 4.0]
    """
    lengths = as_tensor(lengthscale, "lengthscale", CPU).flatten()
    if not len(lengths) or (lengths <= 0).any():
        raise ValueError(f"lengthscale must be positive, not {lengths.tolist()}")
    with CPU:
        base = MaternKernel(nu, learn_nu=learn_nu, ard_num_dims=ard_dims(lengths))
    return scaled(
        set_exactly(base, "lengthscale", lengths), as_number(variance, "variance", above=0)
    )


def scaled(kernel: Kernel, variance: Array) -> ScaleKernel:
    """Return `kernel` times `variance`."""
    with CPU:
        return set_exactly(ScaleKernel(kernel).double(), "outputscale", variance)


def set_exactly(kernel: Kernel, name: str, value: Array) -> Kernel:
    """Give a positive hyperparameter this value, without rounding it to float32.

    It is stored as a logarithm: the default softplus is off by 1e-9 just above 20.
    """
    raw = getattr(kernel, f"raw_{name}")
    with raw.device:
        kernel.register_constraint(f"raw_{name}", Positive(torch.exp, torch.log))
    logarithm = as_tensor(value, name, raw.device).log().flatten()
    with torch.no_grad():
        raw.copy_(logarithm.view(raw.shape) if len(logarithm) == raw.numel() else logarithm)
    return kernel


def ard_dims(lengthscale: Array) -> int | None:
    """Return GPyTorch's `ard_num_dims` for one lengthscale or several."""
    count = as_tensor(lengthscale, "lengthscale").numel()
    return count if count > 1 else None


def as_smoothness(value: float) -> float:
    """Return ν, if it lies within the range where the correlation has been checked."""
    nu = as_number(value, "nu", above=0)
    if not MIN_NU <= nu <= MAX_NU:
        raise ValueError(
            f"nu must lie in [{MIN_NU}, {MAX_NU:g}], not {nu:g}; the RBF kernel is the limit ν → ∞"
        )
    return nu


def tidy_smoothness(nu: float) -> float:
    """Undo the rounding of exp(log ν) at multiples of ½, some of which have closed forms."""
    nearest = round(2 * nu) / 2
    return nearest if math.isclose(nu, nearest, rel_tol=1e-15) else nu
