"""A term that calls a GPyTorch kernel whose formula this package does not know."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel, PeriodicKernel
from linear_operator import to_dense
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdisc._checks import broadcast_batches, callers_code
from torchdisc.models.kernels import set_exactly
from torchdisc.models.pairs import Pairs, distances
from torchdisc.models.placement import OnEachDevice, private_copy
from torchdisc.models.terms import Term, Values


def constrained_parameters(kernel: Kernel) -> Iterator[tuple[str, str, Tensor]]:
    """The submodule path, name and value of each hyperparameter that has a constraint."""
    for full_name, raw, constraint in kernel.named_parameters_and_constraints():
        path, _, name = full_name.rpartition(".")
        if constraint is not None and name.startswith("raw_"):
            yield path, name.removeprefix("raw_"), constraint.transform(raw)


class Foreign(Term):
    """`kernel`, with `slots` mapping each value's name to its submodule path and attribute."""

    def __init__(self, kernel: Kernel, slots: dict[str, tuple[str, str]]) -> None:
        if any(getattr(module, "grid_is_dynamic", False) for module in kernel.modules()):
            raise ValueError(
                "a GridInterpolationKernel without grid_bounds changes with its inputs; set them"
            )
        self._source = kernel
        self._slots = slots
        self._given = {(path, name): value for path, name, value in constrained_parameters(kernel)}
        self._working = OnEachDevice(_opened(kernel))
        self._handles_batches = True

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        left, right = pairs.left, pairs.right
        own = {
            name: torch.atleast_1d(
                torch.as_tensor(values[name], dtype=left.dtype, device=left.device)
            )
            for name in self._slots
        }
        if right is None:
            # Each point is a batch of its own: kernels disagree about what diag=True returns.
            points = left.unsqueeze(-2)
            own = {name: value.unsqueeze(-2) for name, value in own.items()}
            return self._broadcast(points, points, own).squeeze(-1)
        return self._broadcast(left, right, own)

    def export(self, values: Values) -> Kernel:
        kernel = private_copy(self._source).requires_grad_(True)
        for name, (path, attribute) in self._slots.items():
            given = self._given[path, attribute].flatten()
            value = torch.as_tensor(values[name], dtype=given.dtype, device=given.device)
            if (value != given).any():
                set_exactly(kernel.get_submodule(path), attribute, value)
        return kernel

    def lengthscales(self, points: Tensor) -> Iterator[tuple[str, Tensor | None]]:
        for name, (path, attribute) in self._slots.items():
            if attribute == "lengthscale":
                owner = self._source.get_submodule(path)
                dims = slice(None) if owner.active_dims is None else owner.active_dims.tolist()
                yield name, None if isinstance(owner, PeriodicKernel) else points[..., dims]

    def _broadcast(self, left: Tensor, right: Tensor, own: dict[str, Tensor]) -> Tensor:
        shapes = {name: value.shape[:-1] for name, value in own.items()}
        batch = broadcast_batches(left=left.shape[:-2], right=right.shape[:-2], **shapes)
        count, shape = math.prod(batch), (*batch, left.shape[-2], right.shape[-2])
        if not math.prod(shape):
            return left.new_empty(shape)
        left, right = (
            x.expand(*batch, -1, -1).reshape(count, *x.shape[-2:]) for x in (left, right)
        )
        own = {name: value.expand(*batch, -1).reshape(count, -1) for name, value in own.items()}
        varied = any(math.prod(shape) > 1 for shape in shapes.values())

        name = type(self._source).__name__

        def one(index: int) -> Tensor:
            with callers_code(name, left):
                return self._call(left[index], right[index], {k: v[index] for k, v in own.items()})

        # One member is computed alone as well, to catch a kernel that mixes up batch axes.
        last = one(-1)
        if torch.is_grad_enabled() and not last.requires_grad:
            _report_lost_gradient(name, last, (left, right), own)
        if count > 1 and self._handles_batches:
            with suppress(ValueError), callers_code(name, left):
                result = self._call(
                    left, right, own if varied else {k: v[0] for k, v in own.items()}
                )
                if not ((result[-1] - last).abs() > 1e-7 * last.abs().max()).any():
                    return result.reshape(shape)
            self._handles_batches = False
            warnings.warn(
                f"{name} does not handle batch dimensions, so it is "
                "called once per matrix, which is slow",
                stacklevel=2,
            )
        return torch.stack([*map(one, range(count - 1)), last]).reshape(shape)

    def _call(self, left: Tensor, right: Tensor, own: dict[str, Tensor]) -> Tensor:
        kernel = self._working.on(left.device)
        batch = next((value.shape[:-1] for value in own.values()), torch.Size())
        for module in kernel.modules():
            if isinstance(module, Kernel):
                module.batch_shape = batch
                module._clear_cache()  # Some keep matrices from the values of the last call.
        for name, (path, attribute) in self._slots.items():
            shape = (*batch, *self._given[path, attribute].shape)
            setattr(kernel.get_submodule(path), f"raw_{attribute}", own[name].reshape(shape))
        with gpytorch.settings.lazily_evaluate_kernels(False), _ExactCdist():
            result = to_dense(kernel(left, right))
        expected = (*left.shape[:-1], right.shape[-2])
        if result.shape != expected:
            raise ValueError(
                f"it gives shape {tuple(result.shape)} where {expected} is needed; "
                "only kernels with one output per site are supported"
            )
        return result.to(left.dtype)


def _report_lost_gradient(
    name: str, result: Tensor, points: tuple[Tensor, Tensor], own: dict[str, Tensor]
) -> None:
    """A kernel that leaves torch would otherwise look flat, and pass for optimised."""
    if any(value.requires_grad for value in own.values()):
        raise ValueError(
            f"{name} is not differentiable in its hyperparameters, so they cannot be optimised; "
            "write it in torch operations"
        )
    if any(x.requires_grad for x in points) and result.amax() > result.amin():
        warnings.warn(f"{name} has no gradient in the sites; it is taken as 0", stacklevel=2)


def _opened(kernel: Kernel) -> Kernel:
    """A copy whose hyperparameters are plain attributes and whose distances are exact."""
    kernel = private_copy(kernel)
    for path, name, _ in list(constrained_parameters(kernel)):
        owner = kernel.get_submodule(path)
        owner.constraint_for_parameter_name(f"raw_{name}")._transform = None
        delattr(owner, f"raw_{name}")
    for module in kernel.modules():
        if isinstance(module, Kernel) and type(module).covar_dist is Kernel.covar_dist:
            module.covar_dist = _exact_covar_dist
    return kernel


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
