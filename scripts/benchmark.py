"""Measure torchdisc beside the best alternatives, as ratios in one run.

python scripts/benchmark.py [--device cuda] [name ...]
"""

import argparse
import platform

import torch
from benchmarks import scale, speed, studies

from torchdisc.study.devices import choose_device

CASES = {**speed.CASES, **scale.CASES, **studies.CASES}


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
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__}, {hardware}, {torch.get_num_threads()} threads")
    for name in arguments.names or CASES:
        for line in CASES[name](device):
            print(f"{name:18}{line}", flush=True)


if __name__ == "__main__":
    main()
