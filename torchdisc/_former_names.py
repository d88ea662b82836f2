"""Lets pickles from earlier releases find what has since been moved, renamed or removed.

The table's keys and values are "module" or "module:name", within the package. A value may itself
be a key. None stands for a class or module that is gone, whose objects open as `Retired`.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_NOW: dict[str, str | None] = {
    "analysis.integration:Integration": None,
    "criteria.baselines": "criteria.static.baselines",
    "criteria.divergence": "criteria.static.divergence",
    "criteria.entrywise": "criteria.static.entrywise",
    "criteria.evidence": "criteria.static.evidence",
    "criteria.fisher": "criteria.static.fisher",
    "criteria.frechet": "criteria.static.frechet",
    "criteria.hit_rate": "criteria.static.hit_rate",
    "criteria.information": "criteria.static.information",
    "criteria.integrated": "criteria.static.integrated",
    "criteria.mutual_information:NextSiteInformation": None,
    "inference.box": "inference.fit_setup.bounds",
    "inference.estimands.bounds": "inference.fit_setup.bounds",
    "inference.estimands.free_parameters": "inference.fit_setup.free_parameters",
    "inference.estimands.request": "inference.fit_setup.request",
    "inference.estimate": "inference.maximum.estimate",
    "inference.fits": "inference.maximum.fits",
    "inference.fits:Fits": "inference.maximum.fits:FitsWithoutAliases",
    "inference.free": "inference.fit_setup.free_parameters",
    "inference.integrand": "inference.integral.integrand",
    "inference.integrand:Evidence": None,
    "inference.posterior.factors": None,
    "inference.profile": "inference.maximum.profile",
    "inference.request": "inference.fit_setup.request",
    "inference.uncertainty": "inference.maximum.uncertainty",
    "models.equations.declare:EquationMean": "models.equations.functions",
    "models.equations.declare:ModuleMean": "models.equations.functions",
    "models.foreign": "models.covariance.foreign",
    "models.geostatistical": "models.covariance.geostatistical",
    "models.kernels": "models.covariance.kernels",
    "models.parameters": "models.hyperparameters.parameters",
    "models.placement": "models.hyperparameters.copies",
    "models.priors": "models.hyperparameters.priors",
    "models.slots": "models.hyperparameters.slots",
    "models.terms": "models.covariance.terms",
    "models.unknowns": "models.hyperparameters.unknowns",
    "search.design_space": "search.discrete.design_space",
    "search.measures.rounding": "search.measures.potential",
    "simulation.runs.analysts": None,
    "simulation.runs.integrating": None,
    "simulation.runs.resampling": None,
    "simulation.runs.run_posterior": None,
    "simulation.runs.stepping": None,
    "study.stored": "study.folder.results",
    # A kernel that a model exports may hold these, which new pickles know by these names.
    "_pickling:Columns": "models.covariance.terms",
    "_pickling:OscillatorKernel": "models.covariance.oscillator",
    "_pickling:OuterScaleKernel": "models.covariance.kernels",
    "_pickling:TransformedKernel": "models.covariance.kernels",
}
_MODULES = {former.partition(":")[0] for former in _NOW}


class Retired:
    """Holds the contents of an object whose class is gone, so that its owner can be rebuilt.

    The object's attributes are this one's. If it was a named tuple, its fields are `members`.
    """

    members: tuple[Any, ...]

    def __new__(cls, *members: Any) -> "Retired":
        retired = super().__new__(cls)
        retired.members = members
        return retired

    def __getattr__(self, name: str) -> Any:
        """Tell the type checker that any attribute may be there."""
        raise AttributeError(name)


def _find(module: str, name: str) -> Any:
    """Return what a pickle means by a name that the module does not have."""
    key = f"{module}:{name}" if f"{module}:{name}" in _NOW else module
    if name.startswith("__") or key not in _NOW:
        raise AttributeError(f"module 'torchdisc.{module}' has no attribute {name!r}")
    if (place := _NOW[key]) is None:
        return Retired
    new_module, _, new_name = place.partition(":")
    return getattr(import_module(f"torchdisc.{new_module}"), new_name or name)


class _Loader:
    """Loads a module as usual, or makes an empty one, and then adds its former names."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._usual:
            self._usual.exec_module(module)
        vars(module)["__getattr__"] = partial(_find, module.__name__.partition(".")[2])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "torchdisc":
            return None
        is_parent = any(former.startswith(f"{module}.") for former in _MODULES)
        if module not in _MODULES and not is_parent:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and module not in _MODULES:
            return None
        spec = spec or ModuleSpec(name, None, is_package=is_parent)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


def install() -> None:
    """Make the former modules importable."""
    sys.meta_path.insert(0, _Finder())
