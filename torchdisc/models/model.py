"""The rival hypotheses, as callers write them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.models.adopt import adopt
from torchdisc.models.means import ConstantMean, declare_mean
from torchdisc.models.noise import declare_noise
from torchdisc.models.parameters import Declarations, Value
from torchdisc.models.placement import faithful_copy
from torchdisc.models.process import GaussianProcess
from torchdisc.models.slots import Writer
from torchdisc.models.translate import declare_kernel

ModelLike = Any
"""A `Model`, a GPyTorch kernel, a GPyTorch `ExactGP` or a BoTorch model."""


class Model:
    """A Gaussian process: any GPyTorch kernel, with a mean and independent noise.

    `mean` is a number, a GPyTorch mean, or a function from points (n, d) to values (n,).
    `noise` is a variance, and zero means zero. The model keeps float64 copies, so later
    changes to the kernel do not reach it, and it never changes the kernel.
    """

    def __init__(
        self,
        kernel: Kernel,
        *,
        mean: float | Callable[[Tensor], Tensor] | None = None,
        noise: float = 0.0,
        name: str | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise ValueError(
                f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}; "
                "a whole GPyTorch or BoTorch model can go into `models` as it is"
            )
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string, not {name!r}")
        if isinstance(mean, torch.nn.Module):
            # Copied together, which keeps any ties between them.
            kernel, mean = faithful_copy(torch.nn.ModuleList([kernel, mean]))
        else:
            kernel = faithful_copy(kernel)
        declarations = Declarations()
        term = declare_kernel(kernel, declarations)
        noise_function = declare_noise(noise, declarations)
        self._process = GaussianProcess(
            term, declare_mean(mean, declarations), noise_function, declarations.parameters, name
        )
        self._kernel: Kernel | None = kernel

    @property
    def name(self) -> str | None:
        return self._process.name

    @property
    def kernel(self) -> Kernel:
        """A fresh GPyTorch kernel with this model's values, on the CPU."""
        if self._kernel is not None:
            return faithful_copy(self._kernel)
        with CPU, torch.no_grad():
            return self._process.kernel.export(Writer(self._process.parameters))

    @property
    def mean(self) -> float | Callable[[Tensor], Tensor]:
        """The constant mean, or the mean function."""
        process = self._process
        if isinstance(process.mean_function, ConstantMean):
            return float(process.values[process.mean_function.constant])
        return process.mean

    @property
    def noise(self) -> float:
        return float(self._process.values[self._process.noise_function.level])

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """Numbers, or lists for ARD. In sums and products, keys look like "0.lengthscale"."""
        return {
            place: own.value.tolist() if isinstance(own.value, Tensor) else own.value
            for own in self._process.parameters.values()
            for place in own.places
        }

    def __repr__(self) -> str:
        return f"Model(name={self.name!r}, hyperparameters={self.hyperparameters})"


def as_model(process: GaussianProcess) -> Model:
    """The public face of a process whose values have no batch axes."""
    values = {name: _unbatched(value) for name, value in process.values.items()}
    model = Model.__new__(Model)
    model._process, model._kernel = process.with_values(values), None
    return model


def _unbatched(value: Value) -> Value:
    if not isinstance(value, Tensor):
        return value
    return value.item() if value.numel() == 1 else value.detach().flatten().to(CPU)


def as_process(model: ModelLike, argument: str = "model") -> GaussianProcess:
    """The process behind anything that can stand for a model."""
    if isinstance(model, Kernel):
        model = Model(model)
    if isinstance(model, Model):
        return model._process
    if isinstance(model, torch.nn.Module):
        return adopt(model)
    raise ValueError(
        f"{argument} must be a Model, a GPyTorch kernel, an ExactGP or a BoTorch model, "
        f"not {type(model).__name__}"
    )


def as_rivals(models: Sequence[ModelLike]) -> list[GaussianProcess]:
    """Two or more processes; one without a name is named by its position."""
    if not isinstance(models, Sequence | torch.nn.ModuleList) or len(models) < 2:
        raise ValueError("models must be a sequence of at least two rival models")
    rivals = [as_process(model, f"models[{index}]") for index, model in enumerate(models)]
    return [
        replace(rival, name=str(index)) if rival.name is None else rival
        for index, rival in enumerate(rivals)
    ]
