"""The device that a command runs on."""

import torch

from torchdisc._checks import CPU, unknown
from torchdisc.study.launch import local_rank


def choose_device(name: str) -> torch.device:
    """For "auto", "cpu" or "cuda"; in a job of several ranks, the GPU of this local rank."""
    if name not in ("auto", "cpu", "cuda"):
        raise unknown("device", name, ("auto", "cpu", "cuda"))
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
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
