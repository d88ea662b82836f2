"""The device that a command runs on."""

import os

import torch

from torchdisc._checks import CPU, unknown


def choose_device(name: str) -> torch.device:
    """For "auto", "cpu" or "cuda"; under torchrun, the GPU of this local rank."""
    if name not in ("auto", "cpu", "cuda"):
        raise unknown("device", name, ("auto", "cpu", "cuda"))
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return CPU
    if not torch.cuda.is_available():
        cause = "no GPU is visible" if torch.version.cuda else "this PyTorch is built without CUDA"
        raise ValueError(f"device cuda is not available: {cause}. Use --device cpu")
    index, count = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
    if index >= count:
        raise ValueError(
            f"local rank {index} has no GPU of its own, as {count} are visible; "
            "lower --nproc-per-node, or use --device cpu"
        )
    # NCCL needs this, and so does batched eigh on any GPU but the first.
    torch.cuda.set_device(index)
    return torch.device("cuda", index)
