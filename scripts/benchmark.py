"""Measure torchdisc beside the best alternatives, as ratios in one run.

python scripts/benchmark.py [--device cuda] [name ...]
"""

import argparse
import sys
from pathlib import Path

import torch

sys.path.append(str(Path(__file__).resolve().parents[1]))  # For the tests, and a bare clone.

from benchmarks import (
    equations,
    error_coverage,
    evidences,
    fastest,
    gpu_work,
    own_models,
    responses,
    rules,
    scale,
    series,
    speed,
    studies,
    surveys,
    workloads,
)

import torchdisc as td
from torchdisc.study.devices import choose_device, hardware

CASES = {
    **fastest.CASES,
    **own_models.CASES,
    **rules.CASES,
    **speed.CASES,
    **evidences.CASES,
    **error_coverage.CASES,
    **equations.CASES,
    **responses.CASES,
    **series.CASES,
    **scale.CASES,
    **studies.CASES,
    **surveys.CASES,
    **workloads.CASES,
    **gpu_work.CASES,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    if wrong := set(arguments.names) - set(CASES):
        parser.error(f"no such benchmark: {', '.join(sorted(wrong))}")
    try:
        device = choose_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    threads = f"{torch.get_num_threads()} threads, CPU backend {td.cpu_backend()}"
    print(f"torch {torch.__version__}, {hardware(device)}, {threads}")
    for name in arguments.names or CASES:
        for line in CASES[name](device):
            print(f"{name:20}{line}", flush=True)


if __name__ == "__main__":
    main()
