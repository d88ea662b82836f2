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
_ORDER = (Role.LENGTH, Role.VARIANCE, Role.NOISE, Role.COEFFICIENT)


class Override(NamedTuple):
    bounds: tuple[float, float] | None = None
    start: float | None = None


@dataclass(frozen=True, eq=False)
class FitRequest:
    """What is to be estimated in one process."""

    process: GaussianProcess
    overrides: Mapping[str, Override]
    """For each parameter that is free."""
    reml: bool = False

    @property
    def bounds(self) -> dict[str, tuple[float, float] | None]:
        """For each free parameter, the bounds that the caller has set."""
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
            _choose(_settings(own), [process])[0]
            for own, process in zip(fit, processes, strict=True)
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
    for key in settings:
        if not any(_freed_by(key, process) or process.find(key) for process in processes):
            words = [
                word
                for process in processes
                for own in process.parameters.values()
                for word in (*own.kinds, *own.places)
            ]
            raise unknown("entry of fit (no model has it):", key, dict.fromkeys([*words, "all"]))

    chosen = [{key: _freed_by(key, process) for key in settings} for process in processes]
    if settings and not any(found for own in chosen for found in own.values()):
        # Everything that it covers is frozen, so a word that is also a full name means that.
        chosen = [
            {key: [own for own in process.find(key) if own.has_name(key)] for key in settings}
            for process in processes
        ]
        if not any(found for own in chosen for found in own.values()):
            raise ValueError(
                f"everything that fit covers ({', '.join(settings)}) is frozen by "
                "requires_grad=False; name a parameter in full to fit it all the same"
            )
    return [
        _overrides(found, settings, process)
        for found, process in zip(chosen, processes, strict=True)
    ]


def _freed_by(key: str, process: GaussianProcess) -> list[Parameter]:
    """A kind, a group or "all" passes over what is frozen; a full name does not."""
    parameters = process.parameters.values()
    movable = [own for own in parameters if not own.frozen]
    names = [own.name for own in movable]
    if key == _EVERYTHING:
        variances = process.kernel.identifiable_variances(names)
        return [
            own
            for own in movable
            if not own.defines_model and (own.role is not Role.VARIANCE or own.name in variances)
            # A nugget's variance already does what the noise would.
            if own.role is not Role.NOISE or not process.kernel.has_nugget
        ]
    if any(own.group == key for own in parameters):
        return [own for own in movable if own.group == key]
    is_kind = any(key in own.kinds for own in parameters)
    return process.find(key, names if is_kind else None)


def _overrides(
    found: Mapping[str, list[Parameter]], settings: Mapping[str, Any], process: GaussianProcess
) -> dict[str, Override]:
    overrides = {
        own.name: _override(own, key, settings[key]) for key in found for own in found[key]
    }
    free = [own for own in process.parameters.values() if own.name in overrides]
    process.require_variable(free)
    free.sort(key=lambda own: _ORDER.index(own.role) if own.role in _ORDER else len(_ORDER))
    return {own.name: overrides[own.name] for own in free}


def _parts(key: str, given: Any) -> dict[str, Any]:
    parts = dict(given) if isinstance(given, Mapping) else {"bounds": given}
    for part in parts:
        if part not in Override._fields:
            raise unknown(f"setting of fit[{key!r}]", part, Override._fields)
    return parts


def _override(parameter: Parameter, key: str, given: Any) -> Override:
    def number(value: Any, role: str) -> float:
        label = f"the {role} of {key}"
        above = 0 if parameter.transform is Transform.LOG else None
        return parameter.checked(as_number(value, label, above=above), label)

    parts = _parts(key, given)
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
        raise ValueError(f"{key} needs low < high, and any start between them, not {given!r}")
    return Override((low, high), start)
