"""Design experiments that tell rival Gaussian-process models apart.

The names in `__all__` are public, as are those of `criteria`, `measures`, `plots`, `problems`,
`botorch` and `study.tables`. Everything else is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdisc import _former_names

if TYPE_CHECKING:
    from torchdisc._public import *  # noqa: F403

__version__ = "0.1.0"

_former_names.install()


def __getattr__(name: str) -> Any:
    """Load the public names on first use, so that `torchdisc --help` need not wait for torch."""
    if name in ("criteria", "measures", "problems", "compiled"):
        # The import system asks for these too, on behalf of modules that are still being loaded.
        return import_module(f"torchdisc.{name}")
    if name == "__all__" or not name.startswith("_"):
        public = import_module("torchdisc._public")
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'torchdisc' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
