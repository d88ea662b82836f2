"""A term that calls a GPyTorch kernel whose formula this package does not know."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from linear_operator.operators import InterpolatedLinearOperator
from linear_operator.utils.interpolation import left_interp
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdisc._checks import broadcast_batches, callers_code
from torchdisc.models.covariance.state_space import Kind, StateSpaceForm
from torchdisc.models.covariance.terms import Input, Term
from torchdisc.models.hyperparameters.copies import OnEachDevice, faithful_copy
from torchdisc.models.hyperparameters.parameters import Values, as_components
from torchdisc.models.hyperparameters.slots import Slot, Writer, opened
from torchdisc.models.pairs import Pairs, distances

_Call = Callable[[Tensor, Tensor, dict[str, Tensor]], Tensor]
_BLOCK = 64  # Sites whose variances come from one call, of a kernel that takes no batches.


class NotDifferentiableError(ValueError):
    """A gradient is needed of a kernel that leaves torch."""


_requires_gradients = ContextVar("requires_gradients", default=False)


@contextmanager
def requiring_gradients() -> Iterator[None]:
    """Make a kernel with no gradient in the sites an error within the block, not a warning."""
    token = _requires_gradients.set(True)
    try:
        yield
    finally:
        _requires_gradients.reset(token)


class Foreign(Term):
    """A GPyTorch kernel, with the name of the value that goes into each of its slots."""

    _is_probed = _is_looped = False
    _trusted: tuple[object, str] | None = None
    """The form of the last call that a check could have caught out, and how it was batched."""

    def __init__(self, kernel: Kernel, slots: list[tuple[str, Slot]]) -> None:
        _require_one_function(kernel)
        self.kernel, self.slots, self._name = kernel, slots, type(kernel).__name__
        self._working = OnEachDevice(_with_exact_distances(opened(kernel)))
        self._batch_shapes = [module._batch_shape for module in _kernels_in(kernel)]
        self._in_training: bool | None = None
        self._refused: set[tuple[str, frozenset[str]]] = set()
        """The ways of batching that have failed, with the values that were varied."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" in state:  # From an earlier release.
            state |= {"kernel": state["_source"], "slots": state["_slots"]}
        vars(self).update(state)

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        left, right = pairs.left, pairs.right
        weights = {name: as_components(values[name], left.device) for name, _ in self.slots}
        if right is None:
            return self._variances(left, weights).unsqueeze(-1)
        if pairs.is_square or not 0 < left.shape[-2] == right.shape[-2]:
            return self._broadcast(left, right, weights)
        # Some kernels, such as `InducingPointKernel`, add to the diagonal if both sides are equal.
        unequal = torch.cat([right, right[..., :1, :]], dim=-2)
        return self._broadcast(left, unequal, weights)[..., :-1]

    def export(self, writer: Writer) -> Kernel:
        kernel = faithful_copy(self.kernel)
        for name, slot in self.slots:
            writer.write(kernel, slot, name)
        # Through training mode, which is when kernels drop what they computed from old values.
        kernel.train()
        return kernel

    def inputs(self, points: Tensor) -> Iterator[Input]:
        for name, slot in self.slots:
            dims = getattr(self.kernel.get_submodule(slot.path), "active_dims", None)
            axes = [] if dims is None else dims.tolist()
            is_usable = axes and max(axes) < points.shape[-1]
            yield Input(name, points[..., axes] if is_usable else points, False)

    def _variances(self, points: Tensor, weights: dict[str, Tensor]) -> Tensor:
        """Return the variances (..., n), without diag=True, since kernels disagree about that."""

        def one_by_one(some: Tensor) -> Tensor:
            values = {name: value.unsqueeze(-2) for name, value in weights.items()}
            return self._broadcast(some.unsqueeze(-2), some.unsqueeze(-2), values)[..., 0, 0]

        if points.shape[-2] > 2 and not self._is_probed:
            one_by_one(points[..., :2, :])
            self._is_probed = True
        if not self._is_looped:
            return one_by_one(points)
        blocks = (self._broadcast(some, some, weights) for some in points.split(_BLOCK, dim=-2))
        return torch.cat([block.diagonal(dim1=-2, dim2=-1) for block in blocks], dim=-1)

    def _broadcast(self, left: Tensor, right: Tensor, weights: dict[str, Tensor]) -> Tensor:
        shapes = {name: value.shape[:-1] for name, value in weights.items()}
        batch = broadcast_batches(left=left.shape[:-2], right=right.shape[:-2], **shapes)
        count, shape = math.prod(batch), (*batch, left.shape[-2], right.shape[-2])
        if not math.prod(shape):
            return left.new_empty(shape)
        left, right = (
            x.expand(*batch, -1, -1).reshape(count, *x.shape[-2:]) for x in (left, right)
        )
        varied = frozenset(name for name, leading in shapes.items() if math.prod(leading) > 1)
        weights = {
            name: value.expand(*batch, -1).reshape(count, -1) if name in varied else value.flatten()
            for name, value in weights.items()
        }

        def one(index: int) -> Tensor:
            values = {k: v[index] if k in varied else v for k, v in weights.items()}
            if self._in_training is None:
                self._in_training = self._settle_mode(left[index, :4], right[index, :4], values)
            with callers_code(self._name, left):
                return self._call(left[index], right[index], values)

        ways: dict[str, _Call] = {"batch axes": self._call}
        if varied:
            axes = {name: 0 if name in varied else None for name in weights}
            ways["vmap"] = torch.vmap(self._call, (0, 0, axes))
        form = varied, left.shape, right.shape
        if self._trusted and self._trusted[0] == form and not torch.is_grad_enabled():
            with callers_code(self._name, left):
                return ways[self._trusted[1]](left, right, weights).reshape(shape)

        # One member is computed alone as well, to catch a kernel that mixes up batch axes. That
        # waits for the device, so it is not repeated at every step of a run.
        last = one(-1)
        if torch.is_grad_enabled() and not last.requires_grad:
            _report_lost_gradient(self._name, last, (left, right), weights)
        if count == 1:
            return last.reshape(shape)

        untried = [way for way in ways if (way, varied) not in self._refused]
        for way in untried:
            with suppress(ValueError), callers_code(self._name, left):
                result = ways[way](left, right, weights)
                if not ((result[-1] - last).abs() > 1e-7 * last.abs().max()).any():
                    if (left[0] != left[-1]).any() & (result[0] != result[-1]).any():
                        self._trusted = form, way
                    return result.reshape(shape)
            self._refused.add((way, varied))
        self._is_looped = True
        if untried:
            warnings.warn(
                f"{self._name} does not handle batch dimensions, so it is "
                "called once per matrix, which is slow",
                stacklevel=2,
            )
        return torch.stack([*map(one, range(count - 1)), last]).reshape(shape)

    def _call(
        self, left: Tensor, right: Tensor, weights: dict[str, Tensor], training: bool | None = None
    ) -> Tensor:
        kernel = self._working.on(left.device)
        batch = max((value.shape[:-1] for value in weights.values()), key=len, default=torch.Size())
        for name, slot in self.slots:
            # GPyTorch expects the batch axes on every value that it knows of.
            value = weights[name].expand(*batch, -1) if slot.is_constrained else weights[name]
            slot.fill(kernel, value.reshape((*value.shape[:-1], *slot.shape)).clone())
        for module, stated_batch in zip(_kernels_in(kernel), self._batch_shapes, strict=True):
            module._batch_shape = batch + stated_batch
            module.training = bool(self._in_training if training is None else training)
            module._clear_cache()  # Some keep matrices from the values of the last call.
        # Tracing turns off hand-written gradients, which assume GPyTorch's own distance.
        lazy, tracing = gpytorch.settings.lazily_evaluate_kernels, gpytorch.settings.trace_mode
        with lazy(False), tracing(), _ExactCdist():
            result = _dense(kernel(left, right))
        expected = (*left.shape[:-1], right.shape[-2])
        if result.shape != expected:
            raise ValueError(
                f"it gives shape {tuple(result.shape)} where {expected} is needed; "
                "only kernels with one output per site are supported"
            )
        return result.to(left.dtype)

    @torch.no_grad()
    def _settle_mode(self, left: Tensor, right: Tensor, weights: dict[str, Tensor]) -> bool:
        """Return whether to call the kernel in training mode, and refuse one that is random.

        Out of training, some kernels keep what they computed from earlier values. So training
        mode is used wherever it is the same function.
        """
        if left.is_meta:  # It has no values to go by.
            return False
        manages_caches = any(
            type(module)._clear_cache is not Kernel._clear_cache
            for module in _kernels_in(self.kernel)
        )
        with torch.random.fork_rng([left.device] if left.is_cuda else []):
            fresh = None
            with suppress(ValueError), callers_code(self._name, left):
                if not manages_caches:
                    fresh = self._call(left, right, weights, training=True)
                    self._working.on(left.device).eval()
            before = _generator_states(left.device)
            with callers_code(self._name, left):
                settled = self._call(left, right, weights, training=False)
            if not all(map(torch.equal, before, _generator_states(left.device))):
                raise ValueError(
                    f"{self._name} draws random numbers when it is called, so it is not one "
                    "kernel; draw them when it is built"
                )
        return fresh is not None and torch.allclose(fresh, settled, rtol=1e-10, atol=0)


class Cosine(Foreign):
    """GPyTorch's `CosineKernel`, cos(πτ / period_length), which is an undamped oscillator."""

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm:
        frequency = math.pi / as_components(values[self.slots[0][0]], device)
        return StateSpaceForm.of(Kind.OSCILLATOR, frequency.new_zeros(1), frequency)


class Constant(Foreign):
    """GPyTorch's `ConstantKernel`, which is one state that never changes."""

    def state_space(self, values: Values, device: torch.device) -> StateSpaceForm:
        constant = as_components(values[self.slots[0][0]], device)
        rate = constant.new_zeros(1)
        return StateSpaceForm.of(Kind.MATERN_12, rate, rate).scaled(constant)


def _dense(matrix: Any) -> Tensor:
    """Return a dense matrix. An `IndexKernel`'s is looked up, since its own way warns."""
    if not isinstance(matrix, InterpolatedLinearOperator):
        return to_dense(matrix)
    base = to_dense(matrix.base_linear_op).expand(*matrix.batch_shape, -1, -1)
    rows = left_interp(matrix.left_interp_indices, matrix.left_interp_values, base)
    return left_interp(matrix.right_interp_indices, matrix.right_interp_values, rows.mT).mT


def _kernels_in(kernel: Kernel) -> list[Kernel]:
    return [module for module in kernel.modules() if isinstance(module, Kernel)]


def _require_one_function(kernel: Kernel) -> None:
    """Refuse the stock kernels that take their final form only when they are called."""
    for module in _kernels_in(kernel):
        if getattr(module, "grid_is_dynamic", False):
            raise ValueError(
                "a GridInterpolationKernel without grid_bounds changes with its inputs; set them"
            )
        if isinstance(module, gpytorch.kernels.RFFKernel) and not hasattr(module, "randn_weights"):
            raise ValueError(
                "an RFFKernel without num_dims draws its weights when it is first called, so it "
                "is not yet one kernel; give it num_dims"
            )


def _generator_states(device: torch.device) -> list[Tensor]:
    on_device = [torch.cuda.get_rng_state(device)] if device.type == "cuda" else []
    return [torch.get_rng_state(), *on_device]


def _report_lost_gradient(
    name: str, result: Tensor, points: tuple[Tensor, Tensor], weights: dict[str, Tensor]
) -> None:
    """Report a kernel that leaves torch, which would look flat and pass for optimised."""
    if any(value.requires_grad for value in weights.values()):
        raise NotDifferentiableError(
            f"{name} is not differentiable in its hyperparameters, so they cannot be optimised; "
            "write it in torch operations"
        )
    if any(x.requires_grad for x in points) and result.amax() > result.amin():
        if _requires_gradients.get():
            raise NotDifferentiableError(
                f"{name} has no gradient in the sites; write it in torch operations, or detach x"
            )
        warnings.warn(f"{name} has no gradient in the sites; it is taken as 0", stacklevel=2)


def _with_exact_distances(kernel: Kernel) -> Kernel:
    for module in _kernels_in(kernel):
        if getattr(module.covar_dist, "__func__", None) is _STOCK_DISTANCE:
            module.covar_dist = _exact_covar_dist
    return kernel


_STOCK_DISTANCE = Kernel.covar_dist


def _exact_covar_dist(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **_: Any,
) -> Tensor:
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    distance = torch.linalg.vector_norm(x1 - x2, dim=-1) if diag else distances(x1, x2)
    # Some kernels go on to change the result in place, which autograd needs unchanged.
    return distance.square() if square_dist else distance.clone()


class _ExactCdist(TorchFunctionMode):
    """Keeps a kernel's own calls of `torch.cdist` off the squared-norm trick."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.cdist:
            kwargs = {**kwargs, "compute_mode": "donot_use_mm_for_euclid_dist"}
        return func(*args, **kwargs)
