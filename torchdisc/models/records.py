"""What a pickle holds of a model: its arguments, and what has been learnt or changed since."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchdisc._checks import CPU
from torchdisc.models.adopt import Parts
from torchdisc.models.covariates import Covariate, regressors_of
from torchdisc.models.equations.outputs import OutputProcess
from torchdisc.models.hyperparameters.parameters import unbatched
from torchdisc.models.hyperparameters.priors import FixedUniformPrior, TabulatedPrior, UniformPrior
from torchdisc.models.hyperparameters.unknowns import Axis, Unknowns
from torchdisc.models.process import GaussianProcess
from torchdisc.models.rivals import with_effects
from torchdisc.models.space import Space

# These words, and the fields of these classes, of `Unknowns` and of `Space`, are in pickles.
_PRIORS = {"range": UniformPrior, "uniform": FixedUniformPrior, "table": TabulatedPrior}
_WORDS = {kind: word for word, kind in _PRIORS.items()}


def snapshot(argument: Any) -> Any:
    """Copy the containers and arrays in an argument, so that later changes do not reach it."""
    if isinstance(argument, Mapping):
        return {key: snapshot(value) for key, value in argument.items()}
    if isinstance(argument, list | tuple):
        return [snapshot(value) for value in argument]
    if isinstance(argument, Tensor):
        return argument.detach().to(CPU, copy=True)
    if isinstance(argument, Covariate):
        return replace(argument, **snapshot(vars(argument)))
    if hasattr(argument, "__array__") and not np.isscalar(argument):
        return np.array(argument)
    return argument


def without_registered_priors(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments with copies of their modules that carry no priors.

    A prior's closure often cannot be pickled, and `current_state` holds those that are in use.
    """
    modules = {"kernel": arguments["kernel"]}
    if isinstance(arguments["mean"], nn.Module):
        modules["mean"] = arguments["mean"]
    modules = deepcopy(modules)  # Together, which keeps any ties.
    kernel = modules["kernel"]
    parts = kernel.values() if isinstance(kernel, Mapping) else [kernel]
    for part in (*(kernel if isinstance(kernel, Parts) else parts), modules.get("mean")):
        for module in part.modules() if isinstance(part, nn.Module) else ():
            getattr(module, "_priors", {}).clear()
    return {**arguments, **modules}


def can_be_recorded(process: GaussianProcess) -> bool:
    """Return whether its arguments and its `current_state` say all that there is to a process.

    One from an earlier release's pickle has no arguments, and one that is conditioned has data.
    """
    has_plain_priors = process.unknowns is None or type(process.unknowns) is Unknowns
    is_plain = type(process) in (GaussianProcess, OutputProcess) and has_plain_priors
    return is_plain and process.arguments is not None


def current_state(process: GaussianProcess) -> dict[str, Any]:
    """Return as plain data whatever may differ from what the process's arguments declare."""
    return {
        "name": process.name,
        "values": dict(process.values),
        "space": asdict(process.space),
        "priors": process.unknowns and _as_plain(process.unknowns),
        "effects": {effect.parameter: effect.standard for effect in process.effects},
        "is_checked": process.is_checked,
    }


def in_state(process: GaussianProcess, state: Mapping[str, Any]) -> GaussianProcess:
    """Return a newly declared process in the `current_state` of another."""
    process = replace(
        process,
        name=state["name"],
        space=Space(**state["space"]),
        unknowns=state["priors"] and _from_plain(state["priors"]),
        is_checked=state["is_checked"],
    )
    regressors = {term.parameter: term for term in regressors_of(process.mean_function)}
    effects = [
        regressors[name]._replace(standard=standard) for name, standard in state["effects"].items()
    ]
    values = {name: unbatched(value) for name, value in state["values"].items()}
    return with_effects(process, effects).with_values(values)


def _as_plain(unknowns: Unknowns) -> dict[str, Any]:
    plain = {field.name: getattr(unknowns, field.name) for field in fields(Unknowns)}
    plain["axes"] = [
        (parameter, component, _WORDS[type(prior)], dict(vars(prior)))
        for parameter, component, prior in unknowns.axes
    ]
    return plain


def _from_plain(plain: Mapping[str, Any]) -> Unknowns:
    axes = [
        Axis(parameter, component, _PRIORS[word](**numbers))
        for parameter, component, word, numbers in plain["axes"]
    ]
    return Unknowns(**{**plain, "axes": axes})
