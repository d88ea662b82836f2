"""Setting a Triton function beside torch, the first time that a device needs it."""

import importlib
import warnings
from contextvars import ContextVar

import torch

from torchdisc import compiled
from torchdisc._environment import BACKEND

_CASES = "torchdisc.criteria.first_use"  # By name, since the cases call the layers above this one.
_AGREEMENT = 1e-9  # Far above rounding in float64, and far below that in float32.
_SPARE = 3  # The entries of its block that a case leaves unused, so that masks matter.
_is_on_trial = ContextVar("is_on_trial", default=False)

passed: dict[tuple[str, torch.device], set[int]] = {}
"""The block sizes at which a function has agreed with torch, by its operation and the device."""
faults: dict[tuple[str, torch.device], str] = {}
"""What went wrong with a function, which then serves at no size."""


def has_passed(operation: str, device: torch.device, block: int) -> bool:
    """Return whether the function agrees with torch, and warn the first time that it does not."""
    key = operation, device
    if key in faults:
        return False
    if block in passed.get(key, ()) or _is_on_trial.get():
        return True
    if fault := _fault(operation, device, block):
        faults[key] = fault
        warnings.warn(
            f"on {device} the Triton function {operation!r} {fault}, so torch does its work. "
            f"Results are right, but slower. {BACKEND}=torch leaves Triton out altogether",
            stacklevel=1,
        )
        return False
    passed.setdefault(key, set()).add(block)
    return True


@torch.no_grad()
def _fault(operation: str, device: torch.device, block: int) -> str | None:
    """Say what goes wrong on a case that nearly fills the block, if anything does."""
    with compiled.backend("torch"):
        case = getattr(importlib.import_module(_CASES), operation)(device, block - _SPARE)
        expected = [part.cpu().double() for part in case()]
    token = _is_on_trial.set(True)
    try:
        with compiled.backend(compiled.ANY_SIZE):
            found = [part.cpu().double() for part in case()]
    except torch.OutOfMemoryError:  # That is no fault of the function's.
        raise
    except Exception as error:  # The compiler, its assembler and the driver raise many kinds.
        cause = error.__cause__ or error
        return f"fails ({type(cause).__name__}: {' '.join(str(cause).split())[-200:]})"
    finally:
        _is_on_trial.reset(token)
    for result, right in zip(found, expected, strict=True):
        if not torch.allclose(result, right, rtol=_AGREEMENT, atol=_AGREEMENT):
            return f"differs from torch by {(result - right).abs().max():.1e}"
    return None


def outcomes(device: torch.device) -> dict[str, str]:
    """Return "ran", or the fault, for each function that this process has needed on the device."""
    found = dict.fromkeys(passed, "ran") | faults
    return dict(sorted((name, text) for (name, place), text in found.items() if place == device))
