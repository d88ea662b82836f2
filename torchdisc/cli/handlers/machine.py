"""The command that checks a machine: the main calls on a device, against plain torch on the CPU."""

import torch

from torchdisc import __version__
from torchdisc._checks import CPU
from torchdisc._progress import step
from torchdisc.cli.commands import Check
from torchdisc.cli.output.messages import say
from torchdisc.cli.output.terminal import print_table, working
from torchdisc.compiled import backend_on, cpu_backend, gpu_functions
from torchdisc.study.devices import choose_device, hardware
from torchdisc.study.trials import SCALES, trials, tried


def check(flags: Check) -> None:
    device = choose_device(flags.device)
    backend = backend_on(device)
    subject = f"{device} ({backend})"
    say(f"torchdisc {__version__}, torch {torch.__version__}, threads: {torch.get_num_threads()}")
    say(f"device: {device} ({hardware(device)}); CPU backend: {cpu_backend()}")
    rows = []
    with working():
        _rehearse(device)
        for name, trial in trials(SCALES[device.type]).items():
            step(name)
            rows.append([name, *tried(trial, device)])
    print_table(["call", "torch on cpu", subject, "speed-up", "difference", "agree"], rows)
    outcomes = gpu_functions(device)
    for function, outcome in outcomes.items():
        say(f"Triton function {function}: {outcome}")
    if wrong := [row[0] for row in rows if row[-1] != "yes"]:
        raise ValueError(f"{subject} does not give the CPU's results in: {'; '.join(wrong)}")
    if faulty := [function for function, outcome in outcomes.items() if outcome != "ran"]:
        raise ValueError(
            f"the results are right, but slower than they could be: on {device} torch had to take "
            f"over from the Triton functions for {', '.join(faulty)}"
        )
    if device == CPU and backend == "torch":
        say("The calls run. With neither a GPU nor Numba in use, torch was compared with itself.")
    else:
        say(f"All {len(rows)} calls agree.")


def _rehearse(device: torch.device) -> None:
    """Load or compile whatever the calls need, which is no part of their times."""
    for name, trial in trials(0).items():
        step(f"preparing {name}")
        tried(trial, device)
