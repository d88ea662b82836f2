"""The device that a command runs on."""

import math
import platform
from importlib import import_module

import torch

from torchdisc._checks import CPU
from torchdisc._text import unknown
from torchdisc.study.launch import local_rank

WORTH_A_GPU = 5.0
"""The seconds of one core's work from which a GPU pays.

Less than that is mostly small operations, each of which a GPU takes longer to launch than a CPU
takes to do.
"""

_CANDIDATES_PER_SECOND = 4000  # In a search.


def search_seconds(candidates: int) -> float:
    return candidates / _CANDIDATES_PER_SECOND


def choose_device(name: str, seconds: float = math.inf) -> torch.device:
    """Return the device for "auto", "cpu" or "cuda". Each local rank of a job has its own GPU.

    Under "auto", work of few `seconds` on one core stays on the CPU.
    """
    if name not in ("auto", "cpu", "cuda"):
        raise unknown("device", name, ("auto", "cpu", "cuda"))
    if name == "cpu" or (
        name == "auto" and (seconds < WORTH_A_GPU or not torch.cuda.is_available())
    ):
        return CPU
    if not torch.cuda.is_available():
        cause = "no GPU is visible" if torch.version.cuda else "this PyTorch is built without CUDA"
        raise ValueError(f"device cuda is not available: {cause}. Use --device cpu")
    count = torch.cuda.device_count()
    index = local_rank() if count > 1 else 0  # A launcher may show each task only its own.
    if index >= count:
        raise ValueError(
            f"local rank {index} has no GPU of its own, as {count} are visible; "
            "start fewer ranks on each node, or use --device cpu"
        )
    # Batched eigh needs this on any GPU but the first.
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def hardware(device: torch.device) -> str:
    """Return the model of a GPU, or the architecture of a CPU."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()


def versions(*packages: str) -> dict[str, str]:
    """Return the versions of Python and of these packages, which pip need not have installed."""
    found = {name: str(import_module(name).__version__) for name in packages}
    return {"python": platform.python_version(), **found}
