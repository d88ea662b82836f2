"""Lets pickles from earlier releases find what has since been moved, renamed or removed.

The tables' keys and values are "module" or "module:name", within the package. A value may itself
be a key. None stands for a class that is gone, whose pickles open as `Retired`.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from torchdisc._former_names import analysis, criteria, engine, fits, models, runs, study

_NOW: dict[str, str | None] = {
    former: now
    for area in (analysis, criteria, engine, fits, models, runs, study)
    for former, now in area.NOW.items()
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
