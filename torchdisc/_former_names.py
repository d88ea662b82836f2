"""Lets pickles from earlier releases find classes that have since moved to another module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NOW_IN = {
    "criteria.static": "baselines divergence entrywise evidence fisher frechet hit_rate "
    "information integrated",
    "inference.estimands": "request",
    "inference.integral": "integrand",
    "inference.maximum": "estimate fits profile uncertainty",
    "models.covariance": "foreign geostatistical kernels terms",
    "models.hyperparameters": "parameters priors slots unknowns",
    "search.discrete": "design_space",
}
_MOVED = {
    f"{package.split('.')[0]}.{name}": f"{package}.{name}"
    for package, names in _NOW_IN.items()
    for name in names.split()
} | {
    "inference.box": "inference.estimands.bounds",
    "inference.free": "inference.estimands.free_parameters",
    "models.placement": "models.hyperparameters.copies",
    "study.stored": "study.folder.results",
}


class Retired:
    """Stands for a class whose contents are not kept: whatever held it computes them anew."""

    def __new__(cls, *_: Any) -> "Retired":
        return super().__new__(cls)


class _FitsWithoutAliases:
    def __new__(cls, x: Any, *members: Any) -> Any:
        fits = import_module(f"{__package__}.inference.maximum.fits")
        return fits.Fits(x, *members, fits.no_aliases(x))


class _Finder:
    """Asked last, about modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        is_moved = package == __package__ and rest in _MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        now = import_module(f"{__package__}.{_MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({name: own for name, own in vars(now).items() if name[:2] != "__"})
        vars(module).update(Evidence=Retired, Fits=_FitsWithoutAliases)


def install() -> None:
    sys.meta_path.append(_Finder())
