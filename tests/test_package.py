import subprocess
import sys
from importlib.metadata import version

import pytest

import torchdisc as td

PROGRAM = """
import sys, gpytorch, torch
def state():
    limit = gpytorch.settings.max_cholesky_size.value()
    return torch.get_rng_state().tolist(), torch.get_num_threads(), limit
before, loaded = state(), set(sys.modules)
from torchdisc import *
assert state() == before
print(*{name.partition(".")[0] for name in set(sys.modules) - loaded})
"""


@pytest.mark.slow
def test_import_changes_no_settings_and_loads_no_plotting_table_or_terminal_library():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.split())
    assert "torchdisc" in loaded
    assert not loaded & {
        "matplotlib",
        "pandas",
        "typer",
        "rich",
        "pydantic",
        "botorch",
        "openpyxl",
        "numba",
    }


@pytest.mark.parametrize(
    "arguments", ["--help", "--version", "example", "example unknown", "next --help"]
)
def test_help_and_examples_load_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchdisc", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "numpy", "pandas", "torchdisc.study.file.schema"}
    # Typer loads pydantic itself as soon as it has a value to convert.
    assert arguments != "--help" or "pydantic" not in loaded


def test_the_lazy_package_behaves_like_any_other():
    assert set(td.__all__) < set(dir(td))
    assert td.__version__ == version("torchdisc")
    assert not hasattr(td, "optimise")
