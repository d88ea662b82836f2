"""The code that a study file names as "package.module:name": finding, digesting and importing it.

As for a script, the study file's folder comes first on Python's path.
"""

import ast
import hashlib
import importlib
import pkgutil
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

import torch

from torchdisc.models.model import Model

_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
_loaded: dict[str, tuple[Path, bytes]] = {}
"""The file and the source of each module of the user's, when it was imported."""


def source_files(target: str, folder: Path) -> dict[str, Path]:
    """Find the files of the target's module and of the user's modules that it imports.

    Nothing is run. Installed packages, other than the target's, are left out.
    """
    module = target.partition(":")[0]
    if not _file_of(module, folder):
        raise ValueError(
            f"cannot import {target}: there is no module {module} beside the study file "
            f"({folder.resolve()}) or on Python's path"
        )
    found: dict[str, Path] = {}
    waiting, seen = [module], set()
    while waiting:
        if not (name := waiting.pop()) or name in seen:
            continue
        seen.add(name)
        package, path = name.partition(".")[0], _file_of(name, folder)
        is_targets = package == module.partition(".")[0]
        if package != "torchdisc" and path and (is_targets or not _is_installed(path)):
            found[name] = path
            waiting += _imported_by(name, path)
        waiting.append(name.rpartition(".")[0])
    return dict(sorted(found.items()))


def import_target(target: str, folder: Path) -> str:
    """Import a target as it is now on disk, and return a digest of its source and weights."""
    sources = {
        name: (path, path.read_bytes().replace(b"\r\n", b"\n"))
        for name, path in source_files(target, folder).items()
    }
    if any(_loaded.get(name, source) != source for name, source in sources.items()):
        for name in _loaded:
            sys.modules.pop(name, None)
        _loaded.clear()
        made_by.cache_clear()
    _loaded.update(sources)
    sys.path[:] = dict.fromkeys([str(folder.resolve()), *sys.path])
    importlib.invalidate_caches()
    # Cached bytecode goes by a file's size and second, and so could hide a quick edit.
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        named(target)
    finally:
        sys.dont_write_bytecode = writes
    module = target.partition(":")[0]
    if module in sources and getattr(sys.modules[module], "__file__", "") != str(
        sources[module][0]
    ):
        raise ValueError(f"cannot import {target}: a library is called {module} too; rename yours")
    digest = hashlib.sha256(repr([(name, text) for name, (_, text) in sources.items()]).encode())
    for name in filter(sys.modules.__contains__, sources):
        for item in list(vars(sys.modules[name]).values()):
            digest.update(values_of(item))
    return digest.hexdigest()


def named(target: str) -> Any:
    """Return the object that a target names, once `import_target` has been called."""
    try:
        return pkgutil.resolve_name(target)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot import {target}: {type(error).__name__}: {error}") from error


@cache
def made_by(factory: str) -> Any:
    """Return what a factory makes. It is called once, so that all rows have the same model."""
    function = named(factory)
    try:
        return function()
    except Exception as error:
        raise ValueError(f"factory {factory} fails: {type(error).__name__}: {error}") from error


def values_of(item: Any) -> bytes:
    """Return the values of a model or a network, in float32, which hides rounding.

    They may come from a file, so the digest of the source does not cover them.
    """
    if isinstance(item, Model):
        values = list(item.hyperparameters.values())
    else:
        values = list(item.state_dict().values()) if isinstance(item, torch.nn.Module) else []
    tensors = (
        torch.as_tensor(value) for value in values if isinstance(value, torch.Tensor | float | list)
    )
    return b"".join(tensor.detach().cpu().float().numpy().tobytes() for tensor in tensors)


def _file_of(module: str, folder: Path) -> Path | None:
    package, *inner = module.split(".")
    spec = PathFinder.find_spec(package, [str(folder.resolve())])
    if not spec or not spec.origin:
        with suppress(ValueError, ImportError):
            spec = find_spec(package) or spec
    for name in inner:
        places = spec and spec.submodule_search_locations
        spec = PathFinder.find_spec(name, list(places)) if places else None
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None


def _is_installed(path: Path) -> bool:
    in_python = path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_python or bool(_PACKAGE_FOLDERS.intersection(path.parts))


def _imported_by(module: str, path: Path) -> Iterator[str]:
    """Yield every name in an import statement that may be a module's, inside functions too."""
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    # What cannot be parsed is compiled, or fails with its own message when it is imported.
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)
