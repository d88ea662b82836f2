"""Reading `unknown`: ranges, distributions, "any", and the priors that GPyTorch modules carry."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Uniform

from torchdisc._checks import CPU, as_number, as_tensor
from torchdisc._text import unknown
from torchdisc.models.hyperparameters.parameters import Declarations, Parameter, Role, Transform
from torchdisc.models.hyperparameters.priors import (
    FixedUniformPrior,
    Prior,
    Range,
    TabulatedPrior,
    UniformPrior,
    tabulate,
)
from torchdisc.models.hyperparameters.slots import Slot, slots_of
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO, Axis, Unknowns, allowed
from torchdisc.models.process import GaussianProcess
from torchdisc.models.ranges import default_priors

ANY, REGISTERED, ALL = "any", "priors", "all"
MAX_AXES = 40


def wants_registered(stated: Any) -> bool:
    entries = stated.values() if isinstance(stated, Mapping) else [stated]
    return any(_is(entry, REGISTERED) for entry in entries)


def declare_priors(module: nn.Module, declarations: Declarations) -> None:
    """Put the priors registered in a `faithful_copy` on the records of their parameters."""
    for owner in module.modules():
        for title, (distribution, closure, _) in getattr(owner, "_priors", {}).items():
            slot = next((place for place in slots_of(owner) if _is_on(closure, owner, place)), None)
            name = None if slot is None else declarations.name_of(slot.storage(owner))
            if name is None or declarations.parameters[name].prior:
                raise ValueError(
                    f"the prior {title!r} of {type(owner).__name__} is not the one prior of one "
                    "parameter, so it cannot be carried over; state the priors in unknown={...}"
                )
            parameter = declarations.parameters[name]
            declarations.parameters[name] = replace(
                parameter, prior=_tables(distribution, parameter)
            )


def as_unknowns(stated: Any, process: GaussianProcess) -> Unknowns | None:
    """Return what a model's argument `unknown` states; None if nothing is unknown."""
    if process.is_equation and wants_registered(stated):
        raise ValueError('an equation cannot take "priors" from its parts; state them in unknown')
    if _is(stated, ALL):
        provisional = as_unknowns(default_priors(process, None), process)
        return provisional and replace(provisional, awaits_sites=True)
    if _is(stated, REGISTERED):
        carriers = {
            name: (parameter, REGISTERED)
            for name, parameter in process.parameters.items()
            if parameter.prior and not parameter.frozen
        }
        if not carriers:
            raise ValueError(
                'unknown="priors" needs priors, and the model carries none; register them on the '
                "kernel, or give ranges such as unknown={'lengthscale': (0.3, 3)}"
            )
        return _assembled(process, carriers, False)
    is_by_name = isinstance(stated, Mapping) and all(isinstance(key, str) for key in stated)
    if stated is not None and not is_by_name:
        raise ValueError(
            "unknown must map names to priors, such as {'lengthscale': (0.3, 3), 'mean': 'any'}, "
            f'or be "all" or "priors"; not {stated!r}'
        )
    if not stated:
        return None

    chosen: dict[str, tuple[Parameter, Any]] = {}
    any_scale = False
    # From the general to the particular, so that a full name overrides its kind.
    for key in sorted(stated, key=lambda key: key.count(".")):
        entry, found = stated[key], _named(key, stated[key], process)
        variances = (record.role is Role.VARIANCE and key in record.kinds for record in found)
        if _is(entry, ANY) and all(variances):
            any_scale = True
            continue
        if any(parameter.role is Role.NOISE and parameter.name in chosen for parameter in found):
            raise ValueError(f"give a prior for noise or for {NOISE_RATIO}, not both")
        chosen |= {parameter.name: (parameter, entry) for parameter in found}
    return _assembled(process, chosen, any_scale, NOISE_RATIO in stated)


def with_ranges(
    process: GaussianProcess, sites: Tensor | None, spread: float | None = None
) -> GaussianProcess:
    """Return the process with ranges from the sites (N, d), if it has said `unknown="all"`."""
    if not (process.unknowns and process.unknowns.awaits_sites):
        return process
    if sites is None:
        raise ValueError(
            f'{process.label} has unknown="all", which takes its ranges from the candidates or the '
            "data, and this call has neither; give it unknown=model.ranges(sites) instead"
        )
    return replace(process, unknowns=as_unknowns(default_priors(process, sites, spread), process))


def _named(key: str, entry: Any, process: GaussianProcess) -> list[Parameter]:
    if process.response and (key == NOISE_RATIO or _is(entry, ANY)):
        raise ValueError(
            f'with a response or a detection_limit, nothing can be "any" and there is no '
            f"{NOISE_RATIO}; give {key} a range or a distribution, or fit it"
        )
    if key == NOISE_RATIO:
        level = process.parameters[process.noise_function.level]
        return [replace(level, constraint=(0.0, math.inf), prior=())]
    if _is(entry, ANY) and (group := [p for p in process.parameters.values() if p.group == key]):
        return [parameter for parameter in group if not parameter.frozen] or group
    if not process.find(key):
        records = process.parameters.values()
        words = [word for record in records for word in (*record.kinds, *record.places)]
        raise unknown("entry of unknown:", key, dict.fromkeys([*words, NOISE_RATIO]))
    found = process.require([key])
    return [parameter for parameter in found if not parameter.frozen] or found


def _assembled(
    process: GaussianProcess,
    chosen: Mapping[str, tuple[Parameter, Any]],
    any_scale: bool,
    relative_noise: bool = False,
) -> Unknowns:
    axes, flat = [], []
    for name in filter(chosen.__contains__, process.parameters):
        parameter, entry = chosen[name]
        label = NOISE_RATIO if relative_noise and parameter.role is Role.NOISE else name
        if not _is(entry, ANY):
            priors = _priors(entry, parameter, label)
            axes += [Axis(name, component, prior) for component, prior in enumerate(priors)]
        elif parameter.role is Role.COEFFICIENT:
            flat.append(name)
        else:
            raise ValueError(
                f'only "variance" and "mean" can be "any": with that prior on {label} the '
                "evidence does not exist. Give a range"
            )
    if process.outputs and (any_scale or relative_noise):
        raise ValueError(
            f'several outputs have no common unit, so they take no "any" variance or '
            f"{NOISE_RATIO}; give ranges for the variances and the noises"
        )
    if any_scale and not relative_noise and process.noise_function.level in chosen:
        raise ValueError(
            f'a variance of "any" leaves the unit of the data open, so the noise cannot have a '
            f"prior in that unit; give {NOISE_RATIO} instead"
        )
    if any_scale and not process.noise_function.is_uniform:
        raise ValueError(
            'known error bars fix the unit of the data, so the variance cannot be "any"; '
            "give it a range"
        )
    if (any_scale or relative_noise) and not process.scale_factors(process.parameters):
        raise ValueError(f'"any" and {NOISE_RATIO} need a kernel with an overall variance')
    if len(axes) > MAX_AXES:
        raise ValueError(f"{len(axes)} numbers are unknown; the limit is {MAX_AXES}")
    return Unknowns(axes, relative_noise, any_scale, flat)


def _priors(entry: Any, parameter: Parameter, label: str) -> tuple[Prior, ...]:
    """Return a prior for each component of the parameter."""
    if _is(entry, REGISTERED):
        if not parameter.prior:
            raise ValueError(f"{label} carries no prior; give it a range or a distribution")
        return parameter.prior
    if type(entry) is Uniform and parameter.is_constant and entry.low.numel() == 1:
        return (FixedUniformPrior(entry.low.item(), entry.high.item()),)
    if isinstance(entry, Distribution):
        return _tables(entry, parameter)
    if isinstance(entry, Range):
        entry = (entry.low, entry.high)
    ends = (
        None if isinstance(entry, str | Mapping) else as_tensor(entry, f"the range of {label}", CPU)
    )
    if ends is not None and parameter.shown and ends.shape == (len(parameter.shown), 2):
        written = ends
        ends = written[[parameter.shown.index(index) for index in range(parameter.size)]]
        if not torch.equal(parameter.as_written(ends.T).T, written):
            raise ValueError(f"longitude and latitude share one {label}, so give them one range")
    if ends is None or ends.shape not in ((2,), (parameter.size, 2)):
        raise ValueError(
            f'the prior of {label} must be (low, high), a torch distribution, "any" or "priors", '
            f"not {entry!r}"
        )
    return tuple(
        _range(low, high, parameter, label) for low, high in ends.expand(parameter.size, 2).tolist()
    )


def _range(low: float, high: float, parameter: Parameter, label: str) -> Prior:
    is_log = parameter.transform is Transform.LOG
    for end in (low, high):
        what = f"each end of the range of {label}"
        parameter.checked(as_number(end, what, above=0 if is_log else None), what)
    if low >= high:
        raise ValueError(f"the range of {label} needs low < high, not {low:g} and {high:g}")
    if is_log:
        return UniformPrior(math.log(low), math.log(high))
    return UniformPrior(low * parameter.transform.unit, high * parameter.transform.unit)


def _tables(distribution: Distribution, parameter: Parameter) -> tuple[TabulatedPrior, ...]:
    count = distribution.batch_shape.numel()
    if count not in (1, parameter.size):
        raise ValueError(
            f"the prior of {parameter.name} has {count} components, and it has {parameter.size}"
        )
    is_log = parameter.transform is Transform.LOG
    return tuple(
        tabulate(distribution, index, is_log, allowed(parameter, index), parameter.name).moved(
            0.0, parameter.transform.unit
        )
        for index in range(parameter.size)
    )


def _is(entry: Any, word: str) -> bool:
    return isinstance(entry, str) and entry == word


@torch.no_grad()
def _is_on(closure: Any, owner: nn.Module, slot: Slot) -> bool:
    """Return whether a prior's closure reads just this slot's value, by moving that value."""
    raw, constraint = slot.storage(owner), slot.constraint(owner)
    slot.fill(owner, raw + 0.37)
    try:
        value = slot.storage(owner)
        value = value if constraint is None else constraint.transform(value)
        read: Tensor = closure(owner)
    finally:
        slot.fill(owner, raw)
    return read.numel() == value.numel() and torch.equal(read.flatten(), value.flatten())
