"""Setting a compiled function beside torch, the first time that a device needs it."""

import importlib
import warnings

import torch

from torchdisc import compiled
from torchdisc._environment import BACKEND

_CASES = "torchdisc.criteria.first_use"  # By name, since the cases call the layers above this one.
_AGREEMENT = 1e-9  # Far above rounding in float64, and far below that in float32.

verdicts: dict[tuple[str, torch.device, int], bool] = {}
"""Whether a function may serve, by its operation, the device, and its block size."""


def has_passed(operation: str, device: torch.device, block: int) -> bool:
    """Return whether the function agrees with torch, and warn the first time that it does not."""
    key = operation, device, block
    if key not in verdicts:
        if any(other[:2] == key[:2] and not passed for other, passed in verdicts.items()):
            return False
        verdicts[key] = True  # So that the trial itself reaches the function.
        try:
            fault = _fault(operation, device, block)
        except BaseException:
            del verdicts[key]
            raise
        verdicts[key] = not fault
        if fault:
            warnings.warn(
                f"the Triton function {operation!r} {fault} on {device}, so torch does its work. "
                f"Results are right, but slower. {BACKEND}=torch leaves Triton out altogether",
                stacklevel=1,
            )
    return verdicts[key]


@torch.no_grad()
def _fault(operation: str, device: torch.device, block: int) -> str | None:
    """Say what goes wrong on a case that nearly fills the block, if anything does."""
    with compiled.backend("torch"):
        case = getattr(importlib.import_module(_CASES), operation)(device, block - 3)
        expected = [part.double().cpu() for part in case()]
    try:
        with compiled.backend(compiled.ANY_SIZE):
            found = [part.double().cpu() for part in case()]
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # A compiler, its assembler and the driver each have their own.
        return f"fails ({type(error).__name__}: {str(error).strip()[-200:]})"
    for mine, right in zip(found, expected, strict=True):
        if not torch.allclose(mine, right, rtol=_AGREEMENT, atol=_AGREEMENT):
            return f"differs from torch by {(mine - right).abs().max():.1e}"
    return None
