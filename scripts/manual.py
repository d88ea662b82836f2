"""Draw the manual's pictures anew, by running the code in its guides.

python scripts/manual.py
"""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure

import torchdisc as td
from torchdisc import cli, plots

DOCS = Path(__file__).resolve().parents[1] / "docs"


def follow(page: Path) -> None:
    """Do what a page says, in the working directory: save its files, and run its code."""
    text, names = page.read_text("utf-8"), {}
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        language, code = block.groups()
        if language == "python":
            with torch.random.fork_rng():
                exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^torchdisc (.*)", code, re.MULTILINE):
                _command(line)
        else:  # A file, named in the text above it.
            name = re.findall(rf"`(\w+\.{language})`", text[: block.start()])[-1]
            Path(name).write_text(code, "utf-8")


def pictures(page: Path) -> dict[Path, Path]:
    """Where each picture of a guide is kept, and the file that following it has made."""
    shown = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
    return {
        page.parent / picture: next(Path().rglob(Path(picture).name.removeprefix(f"{page.stem}-")))
        for picture in shown
    }


def overview() -> Figure:
    """The README's example."""
    unknown = {
        "lengthscale": (0.3, 3),
        "noise_ratio": (1e-4, 0.1),
        "variance": "any",
        "mean": "any",
    }
    models = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 1.5)]
    sites, sizes = td.grid([(0, 5), (0, 5)], 25), [5, 10, 15, 20, 30]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.4])
    plots.design(td.optimize(models, sites, 15).points, candidates=sites, ax=left)
    left.set_title("15 sites that tell rough from smooth", fontsize="medium")

    runs = td.simulate_sequential(models, sites, sizes, start=sites[312:313], runs=2000, seed=0)
    plots.hit_rates(sizes, runs.average, label="chosen as the data come in", ax=right, color="C1")
    for criterion, label, colour, count in [
        ("evidence", "chosen in advance", "C3", 1),
        ("random", "at random", "0.3", 32),
        ("space_filling", "spread evenly", "C0", 1),
    ]:
        rates = []
        for n in sizes:
            designs = [
                td.optimize(models, sites, n, criterion, seed=k).points for k in range(count)
            ]
            found = td.simulate(models, torch.stack(designs), draws=64_000 // count, seed=0)
            rates.append(found.average.mean().item())
        plots.hit_rates(sizes, rates, label=label, ax=right, color=colour)
    right.set_ylim(0.5, 1)
    right.legend(loc="upper left", frameon=False, fontsize="small")
    return figure


def _command(line: str) -> None:
    try:
        cli.main(shlex.split(line))
    except SystemExit as ending:
        if ending.code:
            raise RuntimeError(f"torchdisc {line} ended with status {ending.code}") from None


def main() -> None:
    matplotlib.use("agg")
    for page in sorted((DOCS / "guides").glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(page)
            for kept, made in pictures(page).items():
                shutil.copyfile(made, kept)
    overview().savefig(DOCS / "images" / "overview.png", dpi=110)


if __name__ == "__main__":
    main()
