"""Reading `fit`: which parameters are to be estimated, within what bounds, and from where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchdisc._checks import as_number, as_tensor
from torchdisc._text import unknown
from torchdisc.models.hyperparameters.parameters import Parameter, Role, Transform
from torchdisc.models.process import GaussianProcess

FitLike = Any
"""Names to estimate; or a mapping from names to None, (low, high) or {"bounds", "start"}."""

_EVERYTHING = "all"
_ORDER = {Role.LENGTH: 0, Role.VARIANCE: 1, Role.NOISE: 2, Role.COEFFICIENT: 3}


class Override(NamedTuple):
    """The bounds and the start that a caller has set for one parameter."""

    bounds: tuple[float, float] | None = None
    start: float | None = None


@dataclass(frozen=True, eq=False)
class FitRequest:
    """What is to be estimated in one process."""

    process: GaussianProcess
    overrides: Mapping[str, Override]
    """The caller's settings for each parameter that is free."""
    reml: bool = False

    @property
    def bounds(self) -> dict[str, tuple[float, float] | None]:
        """The bounds that the caller has set for each free parameter."""
        return {name: override.bounds for name, override in self.overrides.items()}

    @property
    def frees_noise(self) -> bool:
        return self.process.noise_function.level in self.overrides


def as_requests(
    fit: FitLike, processes: Sequence[GaussianProcess], reml: bool = False
) -> list[FitRequest] | None:
    """Read `fit`, which applies to every process or is a list with one entry for each."""
    if not isinstance(reml, bool):
        raise ValueError(f"reml must be True or False, not {reml!r}")
    if isinstance(fit, list | tuple) and fit and not all(isinstance(item, str) for item in fit):
        if len(fit) != len(processes):
            raise ValueError(f"fit has {len(fit)} entries for {len(processes)} models")
        chosen = [
            _choose(_settings(entry), [process])[0]
            for entry, process in zip(fit, processes, strict=True)
        ]
    elif settings := _settings(fit):
        chosen = _choose(settings, processes)
    elif reml:
        raise ValueError("reml is a way of fitting, so it needs fit, with the mean among it")
    else:
        return None
    for process in processes:
        if process.unknowns:
            raise ValueError(
                f"{process.label} has unknown parameters, which are integrated over, while fit "
                "maximises; the two cannot be weighed against each other. Use unknown or fit"
            )
    return [FitRequest(*pair, reml) for pair in zip(processes, chosen, strict=True)]


def _settings(fit: FitLike) -> dict[str, Any]:
    """Return one model's `fit` as a mapping from each key to its setting."""
    if fit is None or isinstance(fit, str):
        fit = [] if fit is None else [fit]
    is_collection = isinstance(fit, Mapping | list | tuple | set | frozenset)
    if not is_collection or not all(isinstance(key, str) for key in fit):
        raise ValueError(f"fit must name what to estimate, such as ['lengthscale']; not {fit!r}")
    if isinstance(fit, Mapping) and any(_parts(_EVERYTHING, fit.get(_EVERYTHING)).values()):
        raise ValueError("'all' takes no bounds or start; give them under a parameter's name")
    # From the general to the particular, so that a full name overrides its kind.
    keys = sorted(fit, key=lambda key: (key != _EVERYTHING, key.count("."), key))
    return {key: fit[key] if isinstance(fit, Mapping) else None for key in keys}


def _choose(
    settings: Mapping[str, Any], processes: Sequence[GaussianProcess]
) -> list[dict[str, Override]]:
    """Return each process's free parameters, with their settings."""
    for key in settings:
        if not any(_freed_by(key, process) or process.find(key) for process in processes):
            words = [
                word
                for process in processes
                for parameter in process.parameters.values()
                for word in (*parameter.kinds, *parameter.places)
            ]
            raise unknown("entry of fit (no model has it):", key, dict.fromkeys([*words, "all"]))

    chosen = [{key: _freed_by(key, process) for key in settings} for process in processes]
    if settings and not any(any(freed.values()) for freed in chosen):
        # Everything that it covers is frozen, so a word that is also a full name means that.
        chosen = [
            {key: [found for found in process.find(key) if found.has_name(key)] for key in settings}
            for process in processes
        ]
        if not any(any(freed.values()) for freed in chosen):
            raise ValueError(
                f"everything that fit covers ({', '.join(settings)}) is frozen by "
                "requires_grad=False; name a parameter in full to fit it all the same"
            )
    return [
        _overrides(found, settings, process)
        for found, process in zip(chosen, processes, strict=True)
    ]


def _freed_by(key: str, process: GaussianProcess) -> list[Parameter]:
    """Return what a key frees. A kind, a group or "all" skips what is frozen, unlike a name."""
    parameters = process.parameters.values()
    movable = [parameter for parameter in parameters if not parameter.frozen]
    names = [parameter.name for parameter in movable]
    if key == _EVERYTHING:
        variances = process.kernel.identifiable_variances(names)
        return [
            parameter
            for parameter in movable
            if not parameter.defines_model
            and (parameter.role is not Role.VARIANCE or parameter.name in variances)
            # A nugget's variance already does what the noise would.
            if parameter.role is not Role.NOISE or not process.kernel.has_nugget
        ]
    if any(parameter.group == key for parameter in parameters):
        return [parameter for parameter in movable if parameter.group == key]
    is_kind = any(key in parameter.kinds for parameter in parameters)
    return process.find(key, names if is_kind else None)


def _overrides(
    found: Mapping[str, list[Parameter]], settings: Mapping[str, Any], process: GaussianProcess
) -> dict[str, Override]:
    overrides = {
        parameter.name: _override(parameter, key, settings[key])
        for key in found
        for parameter in found[key]
    }
    free = [parameter for name, parameter in process.parameters.items() if name in overrides]
    process.require_variable(free)
    free.sort(key=lambda parameter: _ORDER.get(parameter.role, len(_ORDER)))
    return {parameter.name: overrides[parameter.name] for parameter in free}


def _parts(key: str, setting: Any) -> dict[str, Any]:
    parts = dict(setting) if isinstance(setting, Mapping) else {"bounds": setting}
    for part in parts:
        if part not in Override._fields:
            raise unknown(f"setting of fit[{key!r}]", part, Override._fields)
    return parts


def _override(parameter: Parameter, key: str, setting: Any) -> Override:
    """Check the setting of one key, for one of the parameters that it frees."""

    def number(value: Any, role: str) -> float:
        label = f"the {role} of {key}"
        above = 0 if parameter.transform is Transform.LOG else None
        return parameter.checked(as_number(value, label, above=above), label)

    parts = _parts(key, setting)
    bounds, start = parts.get("bounds"), parts.get("start")
    start = None if start is None else number(start, "start")
    if bounds is None:
        return Override(None, start)
    if hasattr(bounds, "shape"):
        bounds = as_tensor(bounds, f"the bounds of {key}").tolist()
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"the bounds of {key} must be (low, high), not {bounds!r}")
    low, high = number(bounds[0], "lower bound"), number(bounds[1], "upper bound")
    if low >= high or not (start is None or low <= start <= high):
        raise ValueError(f"{key} needs low < high, and any start between them, not {setting!r}")
    return Override((low, high), start)
