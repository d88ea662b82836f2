import subprocess
import sys

PROGRAM = """
import sys, gpytorch, torch
def state():
    limit = gpytorch.settings.max_cholesky_size.value()
    return torch.get_rng_state().tolist(), torch.get_num_threads(), limit
before, loaded = state(), set(sys.modules)
import torchdisc
assert state() == before
print(*{name.partition(".")[0] for name in set(sys.modules) - loaded})
"""


def test_import_changes_no_settings_and_loads_no_plotting_table_or_terminal_library():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.split())
    assert "torchdisc" in loaded
    assert not loaded & {"matplotlib", "pandas", "typer", "rich", "pydantic", "botorch", "openpyxl"}
