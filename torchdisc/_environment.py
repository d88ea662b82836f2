"""The environment variable that chooses the backend. Reading it loads no torch."""

import os
from importlib.util import find_spec

from torchdisc._text import unknown

BACKEND = "TORCHDISC_BACKEND"
_BACKENDS = ("auto", "numba", "torch")


def backend_setting() -> str:
    """Return the backend's setting. Every call reads it first, so that a slip costs no work."""
    setting = os.environ.get(BACKEND) or "auto"
    if setting not in _BACKENDS:
        raise unknown(BACKEND, setting, _BACKENDS)
    if setting == "numba" and not find_spec("numba"):
        raise ValueError(f"{BACKEND} is numba, which is not installed")
    return setting
