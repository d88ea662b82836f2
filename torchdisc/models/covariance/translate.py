"""Translating a GPyTorch kernel to a tree of terms, and the parameters that they read."""

from dataclasses import replace

import gpytorch
import torch
from gpytorch import kernels as stock
from linear_operator import to_dense

from torchdisc._checks import CPU
from torchdisc.models.covariance.correlation import MAX_NU, MIN_NU
from torchdisc.models.covariance.foreign import Constant, Cosine, Foreign
from torchdisc.models.covariance.geostatistical import (
    MAX_POWER,
    NuggetKernel,
    PoweredExponentialKernel,
    RadialKernel,
    RotatedKernel,
    SphericalKernel,
    WendlandKernel,
)
from torchdisc.models.covariance.kernels import (
    MaternKernel,
    OuterScaleKernel,
    TransformedKernel,
    tidy_smoothness,
)
from torchdisc.models.covariance.oscillator import Oscillator, OscillatorKernel
from torchdisc.models.covariance.terms import (
    Columns,
    Combination,
    Isotropic,
    Mapped,
    Nugget,
    Radial,
    Rotated,
    Scale,
    Term,
)
from torchdisc.models.hyperparameters.copies import OnEachDevice, faithful_copy
from torchdisc.models.hyperparameters.parameters import Declarations, Parameter, Role, Transform
from torchdisc.models.hyperparameters.slots import Slot, read, slot_of, slots_of
from torchdisc.models.pairs import Pairs

_MATERNS = (stock.MaternKernel, MaternKernel)
_RADIAL = (SphericalKernel, WendlandKernel, PoweredExponentialKernel)
_WITH_STATES: dict[type | None, type[Foreign]] = {
    stock.CosineKernel: Cosine,
    stock.ConstantKernel: Constant,
}
_RESERVED = ("variance", "noise", "mean")
_ROLES = {
    "lengthscale": Role.LENGTH,
    "period_length": Role.PERIOD,
    "period": Role.PERIOD,
    "mixture_means": Role.FREQUENCY,
    "frequency": Role.FREQUENCY,
}


MAX_DEPTH = 12
"""GPyTorch's cost of finding a kernel's batch shape grows exponentially with its depth."""


def require_shallow(kernel: torch.nn.Module) -> None:
    depth = max(path.count("kernels.") for path, _ in kernel.named_modules())
    if depth > MAX_DEPTH:
        raise ValueError(
            f"the kernel has sums and products nested {depth} deep; the limit is {MAX_DEPTH}. "
            "List the terms of a sum side by side"
        )


def declare_kernel(kernel: stock.Kernel, declarations: Declarations, prefix: str = "") -> Term:
    """Return the term for a `faithful_copy`. Every summand gets a variance, of 1 if it had none."""
    require_shallow(kernel)
    if kernel.batch_shape:
        raise ValueError(
            f"the kernel has batch_shape {tuple(kernel.batch_shape)}; a model is one process, "
            "so give each member of the batch as a model of its own"
        )
    return _Translator(declarations).term(kernel, prefix, needs_variance=True)


def with_variance(term: Term, name: str, declarations: Declarations) -> Scale:
    """Return `term` times a new variance of 1."""
    return Scale(term, declarations.add(Parameter(name, 1.0, Role.VARIANCE, kinds=("variance",))))


class _Translator:
    def __init__(self, declarations: Declarations) -> None:
        self._declarations = declarations

    def term(self, kernel: stock.Kernel, prefix: str, needs_variance: bool = False) -> Term:
        term, dims = self._on_all_axes(kernel, prefix, needs_variance), kernel.active_dims
        if needs_variance and not term.outer_variances(self._declarations.parameters):
            term = with_variance(term, prefix + "variance", self._declarations)
        return term if dims is None else Mapped(term, OnEachDevice(Columns(tuple(dims.tolist()))))

    def _on_all_axes(self, kernel: stock.Kernel, prefix: str, needs_variance: bool) -> Term:
        # Exact types only: a subclass may compute something else.
        kind = None if _is_altered(kernel) else type(kernel)
        if kind in (stock.ScaleKernel, OuterScaleKernel):
            slot = slot_of(kernel, "raw_outputscale")
            record = replace(
                read(kernel, slot, prefix + "variance", Role.VARIANCE), kinds=("variance",)
            )
            variance = self._declarations.add(record, slot.storage(kernel))
            # GPyTorch applies the base's active_dims once, in the ScaleKernel.
            return Scale(self._on_all_axes(kernel.base_kernel, prefix, False), variance)
        if kind in (stock.AdditiveKernel, stock.ProductKernel):
            is_sum = kind is stock.AdditiveKernel
            parts = (
                self.term(part, f"{prefix}{index}.", needs_variance and is_sum)
                for index, part in enumerate(kernel.kernels)
            )
            return Combination(tuple(parts), is_sum)
        if kind is TransformedKernel:
            base = self.term(kernel.base_kernel, prefix, needs_variance)
            return Mapped(base, OnEachDevice(kernel.transform))
        if kind is RotatedKernel:
            base = self.term(kernel.base_kernel, prefix, needs_variance)
            slot = slot_of(kernel, "angle")
            angle = replace(
                read(kernel, slot, prefix + "angle", Role.ANGLE), transform=Transform.RADIANS
            )
            return Rotated(base, self._declarations.add(angle, slot.storage(kernel)))
        if kind is NuggetKernel:
            return Nugget()
        if kind in _RADIAL:
            return self._radial(kernel, prefix)
        if kind in (stock.RBFKernel, *_MATERNS) and _evaluates_as_stock(kernel):
            return self._isotropic(kernel, prefix)
        slots = [(self._declare(kernel, slot, prefix), slot) for slot in slots_of(kernel)]
        if kind is OscillatorKernel:
            return Oscillator(*(name for name, _ in slots))
        return _WITH_STATES.get(kind, Foreign)(_on_every_axis(kernel), slots)

    def _isotropic(self, kernel: stock.Kernel, prefix: str) -> Isotropic:
        lengthscale = self._declare(kernel, slot_of(kernel, "raw_lengthscale"), prefix)
        if type(kernel) is stock.RBFKernel:
            return Isotropic(lengthscale, None)
        if type(kernel) is MaternKernel:
            return Isotropic(lengthscale, self._declare(kernel, slot_of(kernel, "raw_nu"), prefix))
        nu = Parameter(prefix + "nu", float(kernel.nu), Role.SHAPE, kinds=("nu",))
        return Isotropic(lengthscale, self._declarations.add(_as_smoothness(nu)))

    def _radial(self, kernel: RadialKernel, prefix: str) -> Radial:
        names = {slot.word: self._declare(kernel, slot, prefix) for slot in slots_of(kernel)}
        return Radial(type(kernel), names["lengthscale"], names.get("power"))

    def _declare(self, kernel: stock.Kernel, slot: Slot, prefix: str) -> str:
        owner = kernel.get_submodule(slot.path)
        word = f"kernel_{slot.word}" if slot.word in _RESERVED else slot.word
        name = prefix + (f"{slot.path}.{word}" if slot.path else word)
        record = read(kernel, slot, name, _ROLES.get(word, Role.SHAPE))
        record = replace(record, kinds=(word, "period") if record.role is Role.PERIOD else (word,))
        if record.role is not Role.SHAPE:
            is_positive = bool((record.tensor(CPU) > 0).all())
            positive = replace(record, transform=Transform.LOG)
            record = positive if is_positive else replace(record, role=Role.SHAPE)
        if isinstance(owner, stock.PeriodicKernel) and word == "lengthscale":
            record = replace(record, role=Role.SHAPE, bounds=(0.01, 100.0))  # It has no unit.
        if isinstance(owner, PoweredExponentialKernel) and word == "power":
            record = replace(
                record, transform=Transform.LOG, domain=(0.0, MAX_POWER), bounds=(0.1, MAX_POWER)
            )
        if isinstance(owner, OscillatorKernel) and word == "quality":
            record = replace(record, role=Role.QUALITY, bounds=(0.1, 100.0))
        if isinstance(owner, MaternKernel) and word == "nu":
            record = _as_smoothness(record)
        return self._declarations.add(record, slot.storage(kernel))


def _as_smoothness(nu: Parameter) -> Parameter:
    # Not being trained is ν's usual state, and says nothing of what its author wants.
    return replace(
        nu,
        value=tidy_smoothness(float(nu.value)),
        domain=(MIN_NU, MAX_NU),
        bounds=(0.1, 25.0),
        frozen=False,
        defines_model=True,
    )


def _on_every_axis(kernel: stock.Kernel) -> stock.Kernel:
    copy = faithful_copy(kernel)
    copy.active_dims = None
    return copy


def _is_altered(kernel: stock.Kernel) -> bool:
    """Return whether this instance has hooks, or methods of its own in place of its class's."""
    overrides = (callable(getattr(type(kernel), name, None)) for name in vars(kernel))
    return any(overrides) or bool(kernel._forward_hooks or kernel._forward_pre_hooks)


@torch.no_grad()
def _evaluates_as_stock(kernel: stock.Kernel) -> bool:
    """Return whether a Matérn or RBF follows its formula, which a patched class may not."""
    lengthscale = kernel.lengthscale.flatten()
    if type(kernel) is MaternKernel or not (lengthscale.isfinite() & (lengthscale > 0)).all():
        return True
    dimension = len(lengthscale) if len(lengthscale) > 1 else 2
    steps = torch.arange(3 * dimension, dtype=torch.float64, device=CPU).view(3, -1).sin()
    points = lengthscale * steps / dimension**0.5
    is_rbf = type(kernel) is stock.RBFKernel
    values = {"lengthscale": lengthscale, "nu": 0.0 if is_rbf else float(kernel.nu)}
    ours = Isotropic("lengthscale", None if is_rbf else "nu")(Pairs(points[:1], points[1:]), values)
    try:
        with CPU, gpytorch.settings.trace_mode():
            theirs = to_dense(kernel.forward(points[:1], points[1:]))
    except (RuntimeError, ValueError, TypeError, IndexError):
        return False
    return theirs.shape == ours.shape and bool(((theirs - ours).abs() < 1e-6).all())
