"""How public objects are pickled: under their public names, as arguments and plain data.

A pickle then names nothing private, and the inside of the package is free to move.
"""

import warnings
from collections.abc import Iterable
from typing import Any, ClassVar, Self

_FORMAT = "torchdisc_format"


def publish(module: str, exported: Iterable[Any]) -> None:
    """Make pickles name the classes among these by the public `module` that exports them."""
    for kind in exported:
        if isinstance(kind, type):
            kind.__module__ = module


class Rebuilt:
    """A base for a public class whose insides are built anew when its pickle is opened.

    Attributes whose names are public, such as those that a caller has added, are kept as well.
    """

    _derived: ClassVar[tuple[str, ...]] = ()
    """The attributes with public names that are left out, since `_rebuild` sets them."""

    def _contents(self) -> dict[str, Any]:
        """Return the keywords for `_rebuild`: plain data, tensors and public objects."""
        raise NotImplementedError

    def _rebuild(self, **contents: Any) -> None:
        """Fill an empty object from its `_contents`, which by default are its arguments."""
        # A caller's subclass may take other arguments.
        described = next(kind for kind in type(self).__mro__ if "_contents" in vars(kind))
        vars(described)["__init__"](self, **contents)

    def _open_released(self, state: dict[str, Any]) -> None:
        """Fill an empty object from the attributes that an earlier release has pickled."""
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_") and name not in self._derived
        }
        return {_FORMAT: 1, "contents": self._contents(), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Any warning was given when the object was first made.
        with warnings.catch_warnings(action="ignore"):
            if _FORMAT not in state:
                self._open_released(state)
                return
            self._rebuild(**state["contents"])
        vars(self).update(state["attributes"])

    def __copy__(self) -> Self:
        """Share the insides, as a shallow copy does, rather than build them again."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy
