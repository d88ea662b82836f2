"""From what a caller says of an equation to a process."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import Distribution, Uniform

from torchdisc._checks import CPU, as_number, as_tensor
from torchdisc._text import first_few, unknown
from torchdisc.models.covariance.terms import Combination, Term
from torchdisc.models.covariance.translate import declare_kernel
from torchdisc.models.equations.formula import parse
from torchdisc.models.equations.functions import EquationMean, Formulas, Function, ModuleMean
from torchdisc.models.equations.outputs import OutputNoise, OutputProcess
from torchdisc.models.hyperparameters.parameters import (
    Declarations,
    Parameter,
    Role,
    Transform,
    Values,
)
from torchdisc.models.hyperparameters.priors import Range, seeded_sample
from torchdisc.models.hyperparameters.slots import Writer
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.means import FunctionMean, Mean, declare_mean
from torchdisc.models.noise import as_noise_level, declare_noise
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

MAX_OUTPUTS = 32
_RESERVED = ("mean", "noise", "variance", NOISE_RATIO, "all")


class NoKernel(Term):
    """Of a model whose mean is all there is, beside the noise."""

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        left = pairs.left[..., :1]
        return torch.zeros_like(
            left if pairs.right is None else left + pairs.right[..., None, :, 0]
        )

    def export(self, writer: Writer) -> Kernel:
        raise ValueError("the model has no kernel")


def is_equation(kernel: Any, mean: Any, *further: Any) -> bool:
    """`further` are the arguments that only an equation has."""
    has_formula = isinstance(mean, str | Mapping)
    is_said = any(own is not None for own in further)
    return kernel is None or isinstance(kernel, Mapping) or has_formula or is_said


def declare_equation(
    kernel: Any,
    mean: Any,
    noise: Any,
    errors: int | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    parameters: Any,
    priors: Any,
) -> GaussianProcess:
    """Return the process for the arguments of `Model`, whose modules must be private copies.

    `priors` is its `unknown`.
    """
    if mean is None:
        raise ValueError("a model needs a kernel, or a mean that is an equation")
    declarations = Declarations()
    names = outputs or next(
        (as_names(list(own), "outputs") for own in (mean, noise) if isinstance(own, Mapping)), ()
    )
    if len(names) > MAX_OUTPUTS:
        raise ValueError(f"the model has {len(names)} outputs; the limit is {MAX_OUTPUTS}")
    several = names if len(names) > 1 else ()
    if several and (not inputs or errors is not None):
        raise ValueError("a model of several outputs must name its inputs, and takes no errors")
    terms = _kernels(kernel, names, declarations)
    given = [term for term in {id(own): own for own in terms}.values() if term]
    term = Combination(tuple(given), True) if len(given) > 1 else given[0] if given else NoKernel()
    if several:
        noise_function, correlation = _output_noise(noise, names, declarations)
    else:
        (noise,) = _for_each(noise, names, "noise")
        noise_function = declare_noise(noise, errors, declarations)
    function = _mean(mean, inputs, names, parameters, priors, declarations)
    members = term, function, noise_function, declarations.parameters
    marks: dict[str, Any] = {"input_names": inputs, "is_equation": True, "has_kernel": bool(given)}
    if not several:
        return GaussianProcess(*members, **marks)
    return OutputProcess(*members, outputs=names, kernels=terms, correlation=correlation, **marks)


def has_same_equation(first: GaussianProcess, second: GaussianProcess) -> bool:
    one, other = first.mean_function, second.mean_function
    if not (isinstance(one, EquationMean) and isinstance(other, EquationMean)):
        return False
    return one.equation.is_same(other.equation) and first.has_kernel == second.has_kernel


def _mean(
    mean: Any,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    parameters: Any,
    priors: Any,
    declarations: Declarations,
) -> Mean:
    width = len(outputs) if len(outputs) > 1 else 0
    if isinstance(mean, nn.Module) and parameters is None:
        module = declare_mean(mean, declarations)
        if isinstance(module, FunctionMean):
            del declarations.parameters[module.constant]
            return ModuleMean(module, width)
        raise ValueError("a constant mean is no equation; give it as a number, with a kernel")
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f"parameters must map names to values, not {parameters!r}")
    priors = priors if isinstance(priors, Mapping) else {}
    taken = {word for own in declarations.parameters.values() for word in (own.name, *own.kinds)}
    # One with a prior needs no value.
    stated = dict(parameters or {})
    stated |= {
        name: _typical(prior).quantile(0.5).item()
        for name, prior in priors.items()
        if name.isidentifier() and name not in {*stated, *taken, *_RESERVED}
    }
    for name in as_names(list(stated), "parameters"):
        if name in {*inputs, *taken, *_RESERVED} or not name.isidentifier():
            raise ValueError(f"{name!r} cannot be the name of a parameter; call it something else")
        declarations.add(_constant(name, as_number(stated[name], name), priors.get(name)))
    if callable(mean):
        function = Function(mean, inputs, list(stated), outputs if width else ())
        return EquationMean(function, tuple(stated), width)
    formulas = []
    for output, text in zip(outputs or [""], _for_each(mean, outputs, "mean"), strict=True):
        label = f"the formula for {output}" if output else "the formula"
        text = text if isinstance(text, str) else repr(as_number(text, label))
        formulas.append(parse(text, [*inputs, *stated], label))
    used = set().union(*(own.names for own in formulas))
    if idle := [name for name in stated if name not in used]:
        if wrong := [name for name in idle if name not in (parameters or {})]:
            raise unknown("entry of unknown:", wrong[0], [*sorted(used - {*inputs}), *taken])
        warnings.warn(f"no formula uses the parameter {first_few(idle, 9)}", stacklevel=4)
    return EquationMean(Formulas(tuple(formulas), inputs), tuple(stated), width)


def _constant(name: str, value: float, prior: Any) -> Parameter:
    own = Parameter(
        name, value, Role.COEFFICIENT, Transform.IDENTITY, group="mean", is_constant=True
    )
    if isinstance(prior, Distribution) and type(prior) is not Uniform:
        # On a log scale, a prior is resolved near zero too.
        lowest = torch.as_tensor(getattr(prior.support, "lower_bound", -1.0), device=CPU)
        return replace(own, transform=Transform.LOG) if (lowest >= 0).all() else own
    # A range that is widened keeps its sign, since a pole often lies beyond zero.
    is_positive = prior is not None and not isinstance(prior, str) and _typical(prior).min() >= 0
    return replace(own, constraint=(0.0, math.inf)) if is_positive else own


def _typical(prior: Any) -> Tensor:
    """Draws of a prior, or the ends of a range."""
    if isinstance(prior, Distribution):
        return seeded_sample(prior, 255).to(CPU, torch.float64).flatten()
    ends = (prior.low, prior.high) if isinstance(prior, Range) else prior
    return as_tensor([0.0] if isinstance(ends, str | Mapping) else ends, "a range", CPU).flatten()


def _kernels(
    kernel: Any, outputs: tuple[str, ...], declarations: Declarations
) -> tuple[Term | None, ...]:
    """For each output. One kernel for all gives them the same parameters."""

    def declared(own: Any, prefix: str) -> Term | None:
        if not isinstance(own, Kernel | None):
            raise ValueError(f"an equation's kernel must be a GPyTorch kernel, not {own!r}")
        return None if own is None else declare_kernel(own, declarations, prefix)

    if not isinstance(kernel, Mapping):
        return (declared(kernel, ""),) * max(len(outputs), 1)
    each = _for_each(dict.fromkeys(outputs) | dict(kernel), outputs, "kernel")
    return tuple(declared(own, f"{name}.") for own, name in zip(each, outputs, strict=True))


def _output_noise(
    noise: Any, outputs: tuple[str, ...], declarations: Declarations
) -> tuple[Any, Tensor | None]:
    """The noise, and any correlations between the outputs' noises."""
    correlation, width = None, len(outputs)
    if callable(noise):
        raise ValueError("with several outputs, the noise cannot be a function of the sites")
    if not isinstance(noise, Mapping):
        given = as_tensor(noise, "noise", CPU)
        if given.shape not in ((), (width,), (width, width)):
            raise ValueError(
                f"noise must give a variance for each of {', '.join(outputs)}, or their "
                f"covariance matrix; not shape {tuple(given.shape)}"
            )
        if given.ndim == 2:
            is_symmetric = torch.allclose(given, given.T, rtol=1e-6, atol=0)
            if not is_symmetric or torch.linalg.cholesky_ex(given).info:
                raise ValueError("a noise covariance must be symmetric and positive definite")
            matrix, given = (given + given.T) / 2, given.diagonal()
            correlation = matrix / given.outer(given).sqrt() if matrix.tril(-1).any() else None
        noise = dict(zip(outputs, given.expand(width).tolist(), strict=True))
    levels = []
    for name, value in zip(outputs, _for_each(noise, outputs, "noise"), strict=True):
        level = Parameter(f"noise.{name}", as_number(value, f"noise.{name}", least=0), Role.NOISE)
        levels.append(declarations.add(as_noise_level(level)))
    return OutputNoise(levels[0], tuple(levels)), correlation


def _for_each(given: Any, outputs: Sequence[str], what: str) -> list[Any]:
    if not isinstance(given, Mapping) and len(outputs) < 2:
        return [given]
    if not isinstance(given, Mapping) or not outputs or set(given) != set(outputs):
        found = first_few(list(given), 9) if isinstance(given, Mapping) else repr(given)
        raise ValueError(
            f"{what} must have an entry for each of the outputs ({', '.join(outputs)}), not {found}"
        )
    return [given[name] for name in outputs]


def as_names(given: Any, what: str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else () if given is None else tuple(given)
    if not all(isinstance(own, str) and own for own in names) or len(set(names)) < len(names):
        raise ValueError(f"{what} must be different names, not {given!r}")
    return names
