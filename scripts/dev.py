"""Set up .venv with the tested versions, if need be, and run a task in it.

python scripts/dev.py study [options]   the paper's example, into results/example
python scripts/dev.py test [options]    every test
python scripts/dev.py quick [options]   the tests that are not marked slow
python scripts/dev.py lint              ruff, mypy and the import layers
python scripts/dev.py triton            compile the GPU's functions, and list registers and spills
python scripts/dev.py docs              the manual, into build/site
python scripts/dev.py setup             nothing more
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTEST = ["pytest", "-n", "2", "--dist", "worksteal"]
ASSEMBLY = ["python", "-m", "tests.compiled.assembly", "80", "90"]
OLDEST_TRITON = "3.6.0"  # GPU containers still ship it. Its interpreter fails with today's NumPy.
TASKS = {
    "study": [["torchdisc", "run", "configs/example.toml"]],
    "test": [PYTEST],
    "quick": [[*PYTEST, "-m", "not slow"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "triton": [ASSEMBLY],
    "docs": [["mkdocs", "build"]],
    "setup": [],
}


def set_up() -> None:
    recipe = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe + bytes(ROOT)).hexdigest()[:16]}"
    if stamp.exists():
        return
    print("Installing into .venv; the first time takes a few minutes.", flush=True)
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    # Most of the libraries' modules are never imported, so compiling them all is wasted.
    options = ["-q", "--no-compile", "-c", "constraints.txt"]
    run(["python", "-m", "pip", "install", *options, "-e", ".[dev]"])
    stamp.touch()


def compile_with_the_oldest_triton() -> None:
    folder = ENVIRONMENT / f"triton-{OLDEST_TRITON}"
    if not (folder / "triton").exists():
        options = ["-q", "--no-compile", "--no-deps", "--target", str(folder)]
        run(["python", "-m", "pip", "install", *options, f"triton=={OLDEST_TRITON}"])
    run(ASSEMBLY, PYTHONPATH=str(folder))


def run(command: list[str], **variables: str) -> None:
    # What is imported is compiled once, and not again in each of the tests' many processes.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    status = subprocess.call([str(PROGRAMS / command[0]), *command[1:]], cwd=ROOT, env=environment)
    if status:
        sys.exit(status)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before anything checks the version.
        sys.exit("torchdisc needs Python 3.11 or later")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    set_up()
    try:
        for command in TASKS[sys.argv[1]]:
            run(command + sys.argv[2:])
        if sys.argv[1] == "triton":
            compile_with_the_oldest_triton()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
