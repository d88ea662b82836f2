"""Turning what a caller says of an equation into a process."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import Distribution, Uniform

from torchdisc._checks import CPU, as_number, as_tensor, warn_the_caller
from torchdisc._text import first_few, unknown
from torchdisc.models.covariance.terms import Combination, Term
from torchdisc.models.covariance.translate import declare_kernel
from torchdisc.models.equations.formula import Formula, parse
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
    """The zero covariance of a model whose mean is all there is, beside the noise."""

    def __call__(self, pairs: Pairs, values: Values) -> Tensor:
        left = pairs.left[..., :1]
        return torch.zeros_like(
            left if pairs.right is None else left + pairs.right[..., None, :, 0]
        )

    def export(self, writer: Writer) -> Kernel:
        raise ValueError("the model has no kernel")


def is_equation(kernel: Any, mean: Any, *further: Any) -> bool:
    """Return whether these arguments declare an equation; only one has the `further` ones."""
    has_formula = isinstance(mean, str | Mapping)
    is_said = any(argument is not None for argument in further)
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
    by_output = next((entry for entry in (mean, noise) if isinstance(entry, Mapping)), {})
    names = outputs or as_names(list(by_output), "outputs")
    if len(names) > MAX_OUTPUTS:
        raise ValueError(f"the model has {len(names)} outputs; the limit is {MAX_OUTPUTS}")
    several = names if len(names) > 1 else ()
    if several and (not inputs or errors is not None):
        raise ValueError("a model of several outputs must name its inputs, and takes no errors")
    terms = _kernels(kernel, names, declarations)
    distinct = tuple({id(term): term for term in terms if term}.values()) or (NoKernel(),)
    term = Combination(distinct, True) if len(distinct) > 1 else distinct[0]
    if several:
        noise_function, correlation = _output_noise(noise, names, declarations)
    else:
        (noise,) = _for_each(noise, names, "noise")
        noise_function = declare_noise(noise, errors, declarations)
    function = _mean(mean, inputs, names, parameters, priors, declarations)
    members = term, function, noise_function, declarations.parameters
    marks: dict[str, Any] = {"input_names": inputs, "is_equation": True, "has_kernel": any(terms)}
    if not several:
        return GaussianProcess(*members, **marks)
    return OutputProcess(*members, outputs=names, kernels=terms, correlation=correlation, **marks)


def has_same_equation(first: GaussianProcess, second: GaussianProcess) -> bool:
    one, other = first.mean_function, second.mean_function
    if not (isinstance(one, EquationMean) and isinstance(other, EquationMean)):
        return first.response is not None and first.response == second.response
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
    taken = _taken(declarations)
    names = declare_constants(parameters, priors, inputs, declarations)
    if callable(mean):
        function = Function(mean, inputs, names, outputs if width else ())
        return EquationMean(function, names, width)
    formulas = []
    for output, text in zip(outputs or [""], _for_each(mean, outputs, "mean"), strict=True):
        label = f"the formula for {output}" if output else "the formula"
        text = text if isinstance(text, str) else repr(as_number(text, label))
        formulas.append(parse(text, [*inputs, *names], label))
    require_used(formulas, names, parameters, inputs, taken)
    return EquationMean(Formulas(tuple(formulas), inputs), names, width)


def declare_constants(
    parameters: Any, priors: Any, inputs: Sequence[str], declarations: Declarations
) -> tuple[str, ...]:
    """Declare the constants that have a value or a prior, and return their names."""
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f"parameters must map names to values, not {parameters!r}")
    priors, taken = priors if isinstance(priors, Mapping) else {}, _taken(declarations)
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
    return tuple(stated)


def require_used(
    formulas: Sequence[Formula],
    names: Sequence[str],
    parameters: Any,
    inputs: Sequence[str],
    others: Collection[str],
) -> None:
    """Refuse a prior that no formula has a use for, and warn of such a value in `parameters`."""
    used = set().union(*(formula.names for formula in formulas))
    if unused := [name for name in names if name not in used]:
        if wrong := [name for name in unused if name not in (parameters or {})]:
            raise unknown("entry of unknown:", wrong[0], [*sorted(used - {*inputs}), *others])
        warn_the_caller(f"no formula uses the parameter {first_few(unused, 9)}")


def _taken(declarations: Declarations) -> set[str]:
    declared = declarations.parameters.values()
    return {word for parameter in declared for word in (parameter.name, *parameter.kinds)}


def _constant(name: str, value: float, prior: Any) -> Parameter:
    constant = Parameter(
        name, value, Role.COEFFICIENT, Transform.IDENTITY, group="mean", is_constant=True
    )
    if isinstance(prior, Distribution) and type(prior) is not Uniform:
        # On a log scale, a prior is resolved near zero too.
        lowest = torch.as_tensor(getattr(prior.support, "lower_bound", -1.0), device=CPU)
        return replace(constant, transform=Transform.LOG) if (lowest >= 0).all() else constant
    # A range that is widened keeps its sign, since a pole often lies beyond zero.
    is_positive = prior is not None and not isinstance(prior, str) and _typical(prior).min() >= 0
    return replace(constant, constraint=(0.0, math.inf)) if is_positive else constant


def _typical(prior: Any) -> Tensor:
    """Return draws of a prior, or the ends of a range."""
    if isinstance(prior, Distribution):
        return seeded_sample(prior, 255).to(CPU, torch.float64).flatten()
    ends = (prior.low, prior.high) if isinstance(prior, Range) else prior
    return as_tensor([0.0] if isinstance(ends, str | Mapping) else ends, "a range", CPU).flatten()


def _kernels(
    kernel: Any, outputs: tuple[str, ...], declarations: Declarations
) -> tuple[Term | None, ...]:
    """Return a term for each output. One kernel for all gives them the same parameters."""

    def declared(part: Any, prefix: str) -> Term | None:
        if not isinstance(part, Kernel | None):
            raise ValueError(f"an equation's kernel must be a GPyTorch kernel, not {part!r}")
        return None if part is None else declare_kernel(part, declarations, prefix)

    if not isinstance(kernel, Mapping):
        return (declared(kernel, ""),) * max(len(outputs), 1)
    by_output = _for_each(dict.fromkeys(outputs) | dict(kernel), outputs, "kernel")
    return tuple(declared(part, f"{name}.") for part, name in zip(by_output, outputs, strict=True))


def _output_noise(
    noise: Any, outputs: tuple[str, ...], declarations: Declarations
) -> tuple[Any, Tensor | None]:
    """Return the noise, and any correlations between the outputs' noises."""
    correlation, width = None, len(outputs)
    if callable(noise):
        raise ValueError("with several outputs, the noise cannot be a function of the sites")
    if not isinstance(noise, Mapping):
        stated = as_tensor(noise, "noise", CPU)
        if stated.shape not in ((), (width,), (width, width)):
            raise ValueError(
                f"noise must give a variance for each of {', '.join(outputs)}, or their "
                f"covariance matrix; not shape {tuple(stated.shape)}"
            )
        if stated.ndim == 2:
            is_symmetric = torch.allclose(stated, stated.T, rtol=1e-6, atol=0)
            if not is_symmetric or torch.linalg.cholesky_ex(stated).info:
                raise ValueError("a noise covariance must be symmetric and positive definite")
            matrix, stated = (stated + stated.T) / 2, stated.diagonal()
            correlation = matrix / stated.outer(stated).sqrt() if matrix.tril(-1).any() else None
        noise = dict(zip(outputs, stated.expand(width).tolist(), strict=True))
    levels = []
    for name, value in zip(outputs, _for_each(noise, outputs, "noise"), strict=True):
        level = Parameter(f"noise.{name}", as_number(value, f"noise.{name}", least=0), Role.NOISE)
        levels.append(declarations.add(as_noise_level(level)))
    return OutputNoise(levels[0], tuple(levels)), correlation


def _for_each(argument: Any, outputs: Sequence[str], what: str) -> list[Any]:
    if not isinstance(argument, Mapping) and len(outputs) < 2:
        return [argument]
    if not isinstance(argument, Mapping) or not outputs or set(argument) != set(outputs):
        found = first_few(list(argument), 9) if isinstance(argument, Mapping) else repr(argument)
        raise ValueError(
            f"{what} must have an entry for each of the outputs ({', '.join(outputs)}), not {found}"
        )
    return [argument[name] for name in outputs]


def as_names(argument: Any, what: str) -> tuple[str, ...]:
    """Return one name, several or None as a tuple of different names."""
    if argument is None:
        return ()
    names = (argument,) if isinstance(argument, str) else tuple(argument)
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{what} must be different names, not {argument!r}")
    return names
