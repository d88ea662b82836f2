"""From a GPyTorch kernel to a tree of terms and its named values."""

from gpytorch import kernels as stock
from torch import Tensor

from torchdisc.models.foreign import Foreign, constrained_parameters
from torchdisc.models.kernels import MaternKernel, TransformedKernel, tidy_smoothness
from torchdisc.models.placement import OnEachDevice, private_copy
from torchdisc.models.terms import Columns, Combination, Isotropic, Mapped, Scale, Term, Value

_MATERNS = (stock.MaternKernel, MaternKernel)


def translate(kernel: stock.Kernel) -> tuple[Term, dict[str, Value]]:
    """The kernel's term and values. Every summand gets a variance, of 1 if it had none."""
    if kernel.batch_shape:
        raise ValueError(
            f"the kernel has batch_shape {tuple(kernel.batch_shape)}; a model is one process, "
            "so give each member of the batch as a model of its own"
        )
    builder = _Builder()
    return builder.term(private_copy(kernel), "", needs_variance=True), builder.values


class _Builder:
    def __init__(self) -> None:
        self.values: dict[str, Value] = {}

    def term(self, kernel: stock.Kernel, prefix: str, needs_variance: bool = False) -> Term:
        dims, kernel.active_dims = kernel.active_dims, None
        term = self._on_all_axes(kernel, prefix, needs_variance)
        if needs_variance and not term.outer_variances():
            term = Scale(term, self._name(prefix + "variance", 1.0))
        return term if dims is None else Mapped(term, OnEachDevice(Columns(tuple(dims.tolist()))))

    def _on_all_axes(self, kernel: stock.Kernel, prefix: str, needs_variance: bool) -> Term:
        # Exact types only: a subclass may compute something else.
        kind = type(kernel)
        if kind is stock.ScaleKernel:
            variance = self._name(prefix + "variance", kernel.outputscale)
            # GPyTorch applies the base's active_dims once, in the ScaleKernel.
            base = private_copy(kernel.base_kernel)
            base.active_dims = None
            return Scale(self.term(base, prefix), variance)
        if kind in (stock.AdditiveKernel, stock.ProductKernel):
            is_sum = kind is stock.AdditiveKernel
            parts = (
                self.term(private_copy(part), f"{prefix}{index}.", needs_variance and is_sum)
                for index, part in enumerate(kernel.kernels)
            )
            return Combination(tuple(parts), is_sum)
        if kind is TransformedKernel:
            base = self.term(kernel.base_kernel, prefix, needs_variance)
            return Mapped(base, OnEachDevice(kernel.transform))
        if kind is stock.RBFKernel or kind in _MATERNS:
            lengthscale = self._name(prefix + "lengthscale", kernel.lengthscale)
            if kind is stock.RBFKernel:
                return Isotropic(lengthscale, None)
            return Isotropic(
                lengthscale, self._name(prefix + "nu", tidy_smoothness(float(kernel.nu)))
            )
        slots = {}
        for path, name, value in constrained_parameters(kernel):
            label = f"kernel_{name}" if name in ("variance", "noise", "mean") else name
            slots[self._name(f"{prefix}{path}{'.' * bool(path)}{label}", value)] = (path, name)
        return Foreign(kernel, slots)

    def _name(self, name: str, value: Value) -> str:
        while name in self.values:
            name = f"base.{name}"
        if isinstance(value, Tensor):
            if not value.isfinite().all():
                raise ValueError(f"the kernel's {name} is NaN or infinite; give it a finite value")
            value = value.item() if value.numel() == 1 else value.flatten()
        self.values[name] = value
        return name
