"""Compile the Triton functions for GPUs that are not there, and print what comes out.

python -m tests.compiled.assembly 80 90

The launches are those of the first-use cases at every block size, and Triton binds their arguments
as it would on a GPU. This needs a process without the interpreter. The status is 1 if a function
computes in less than float64.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

from torchdisc import compiled
from torchdisc.compiled.gpu import calls, jit, trials
from torchdisc.criteria import first_use

# NVIDIA's exp and log look at the halves of a double as float32, but compute nothing with them.
_NARROW_IN_PTX = r"\b(?:add|sub|mul|fma|mad|div|rcp|r?sqrt|ex2|lg2|cvt)[.\w]*\.b?f(?:16|32)\b.*"
_NARROW_IN_SOURCE = r".*(?:\b|x)b?f(?:16|32)\b.*"


def launches():
    """Return the function, the arguments and the blocks of one launch of each kind."""
    found = {}

    def launch(function, _, *arguments, **blocks):
        found[function.__name__, *blocks.items()] = function, arguments, blocks

    for operation, sizes in compiled.BLOCKS.items():
        for size in sizes:
            with compiled.backend("torch"):
                case = getattr(first_use, operation)(torch.device("cpu"), size - trials._SPARE)
            function = getattr(calls, operation)
            with (
                mock.patch.object(jit, "launch", launch),
                mock.patch.object(compiled, "function_for", mock.Mock(return_value=function)),
            ):
                case()
    return list(found.values())


def assembled(function, arguments, blocks, capability):
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    code = function.run(*arguments, grid=(1,), warmup=True, **blocks, **jit.OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "code.cubin")).write_bytes(code.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    source = re.sub(r"loc\(.*", "", code.asm["ttir"])
    return {
        "function": function.__name__,
        "blocks": blocks,
        "capability": capability,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "spilled": int(re.search(r"STACK:(\d+)", usage)[1]),
        "shared": code.metadata.shared,
        "narrow": re.findall(_NARROW_IN_SOURCE, source)
        + re.findall(_NARROW_IN_PTX, code.asm["ptx"]),
    }


def narrowing(values, factor):
    """The fault that is looked for: without an annotation, a Python float is passed as float32."""
    tl.store(values, tl.load(values) * factor)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("capabilities", type=int, nargs="+")
    given = parser.parse_args()
    faulty = jit.fused(narrowing), (torch.ones(1, dtype=torch.float64), 0.1), {}
    assert assembled(*faulty, given.capabilities[0])["narrow"], "float32 would not be noticed"
    found = [assembled(*launch, each) for launch in launches() for each in given.capabilities]
    for code in found:
        blocks = " ".join(f"{name}={size}" for name, size in code["blocks"].items())
        print(
            f"Triton {triton.__version__} sm_{code['capability']} {code['function']:18}{blocks:42}"
            f"{code['registers']:4} registers, {code['spilled']:4} bytes spilled, "
            f"{code['shared']:6} shared",
            *code["narrow"],
        )
    return any(code["narrow"] for code in found)


if __name__ == "__main__":
    sys.exit(main())
