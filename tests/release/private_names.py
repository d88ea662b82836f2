"""Reading from a pickle which classes and functions it needs."""

import io
import pickle
import pickletools

from tests.release import surface

STABLE = "torchdisc._pickling"


def names_in(data):
    """Return the dotted name of each class and function that a pickle of protocol 2 or 3 loads."""
    operations = pickletools.genops(io.BytesIO(data))
    return {name.replace(" ", ".") for code, name, _ in operations if code.name == "GLOBAL"}


def private_names(value):
    """Return the names within the package, neither public nor stable, that a new pickle holds."""
    public = dict(surface.exported())
    return sorted(
        name
        for name in names_in(pickle.dumps(value, protocol=3))
        if name.startswith("torchdisc.") and name not in public and not name.startswith(STABLE)
    )
