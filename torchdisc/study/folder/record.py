"""The record that each run leaves in the study's folder."""

import json
import os
import platform
import secrets
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import torch

from torchdisc.compiled import backend_on, cpu_backend, gpu_functions
from torchdisc.study.devices import hardware, versions
from torchdisc.study.folder.files import write_json
from torchdisc.study.folder.folder import FORMAT, StudyFolder


class Record:
    def __init__(
        self, store: StudyFolder, shard: tuple[int, int] | None, ranks: list[dict[str, Any]]
    ) -> None:
        now = datetime.now(UTC)
        self._path = store.folder / f"run-{now:%Y%m%dT%H%M%S}-{secrets.token_hex(3)}.json"
        self._started = time.perf_counter()
        self._data = {
            "format": FORMAT,
            "started": now.isoformat(),
            "seed": store.plan.study["seed"],
            "shard": shard,
            "versions": versions("torchdisc", "torch", "gpytorch", "numpy"),
            "inputs": store.plan.inputs,
            "study": store.plan.study,
        }
        # If the job is killed outright, this is the status that stays.
        self.write("running", ranks=ranks)

    def write(self, status: str, **fields: Any) -> None:
        self._data |= {"status": status, "seconds": time.perf_counter() - self._started, **fields}
        write_json(self._path, self._data, indent=1)


def describe_rank(device: torch.device) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "device": str(device),
        "hardware": hardware(device),
        "backend": cpu_backend(),
        "threads": torch.get_num_threads(),
    } | ({"gpu_backend": backend_on(device)} if device.type == "cuda" else {})


def describe_functions(device: torch.device) -> dict[str, Any]:
    """Say which Triton functions a rank has used on a GPU, and why torch took over from any."""
    return {"triton_functions": gpu_functions(device)} if device.type == "cuda" else {}


def describe_devices(ranks: list[dict[str, Any]]) -> str:
    """Say in one line what the job runs on."""
    kinds = Counter(f"{rank['device'].partition(':')[0]} ({rank['hardware']})" for rank in ranks)
    text = ", ".join(f"{n} rank{'s' * (n > 1)} on {kind}" for kind, n in kinds.items())
    text += f"; CPU backend {', '.join(sorted({rank['backend'] for rank in ranks}))}"
    if on_gpus := {rank["gpu_backend"] for rank in ranks if "gpu_backend" in rank}:
        text += f"; GPU backend {', '.join(sorted(on_gpus))}"
    has_gpus = any(os.environ.get(name) for name in ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS"))
    if has_gpus and not torch.cuda.is_available():
        text += "; warning: this job has GPUs, and PyTorch cannot use them"
    return f"running {text}"


def read_records(folder: Path) -> list[dict[str, Any]]:
    """Return the readable records, oldest first. No result depends on them."""
    records = []
    for path in folder.glob("run-*.json"):
        with suppress(ValueError, KeyError, TypeError):
            record = json.loads(path.read_bytes())
            records.append((str(record["started"]), record))
    return [record for _, record in sorted(records, key=lambda entry: entry[0])]
