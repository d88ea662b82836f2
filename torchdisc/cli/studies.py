"""The commands that run studies."""

from contextlib import closing
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchdisc._checks import unknown
from torchdisc.cli import options
from torchdisc.cli.terminal import ProgressReporter, note, say
from torchdisc.study import shards
from torchdisc.study.devices import choose_device
from torchdisc.study.dry_run import describe_work
from torchdisc.study.launch import own_rank
from torchdisc.study.loading import load_study
from torchdisc.study.runner import planned, run_study
from torchdisc.study.store import Store


def run(
    study: options.StudyFile,
    out: Annotated[
        Path | None, Option(help="The study's folder; by default results/<name>.")
    ] = None,
    device: options.Device = "auto",
    shard: Annotated[str | None, Option(metavar="i/k", help="Do only part i of k.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the work, its time and its memory.")
    ] = False,
) -> None:
    """Find the designs of a study and their hit rates, or carry on where it stopped."""
    folder = out or Path("results") / study.stem
    part = None if shard is None else shards.parse_shard(shard)
    if dry_run:
        if own_rank() == 0:
            loaded = load_study(study, choose_device(device))
            for heading, text in describe_work(loaded, planned(loaded, folder)[0], part).items():
                say(f"{heading + ':':27}{text}")
            for message in loaded.notes:
                note(message)
        return
    with closing(ProgressReporter()) as reporter:
        store = run_study(study, folder, device, part, reporter)
    if store and part:
        note(f"shard {shard} is finished; once all are, run: torchdisc merge {folder}")
    elif store:
        _report(store)


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards' folders.")],
    out: Annotated[Path | None, Option(help="Where to merge; by default the first folder.")] = None,
) -> None:
    """Put the shards of a study together, and name any that are missing."""
    _report(shards.merge(folders, out or folders[0]))


def example(name: Annotated[str | None, Argument(help="Leave out to list them.")] = None) -> None:
    """Print an example study, to run or to edit."""
    package = Path(str(files("torchdisc")))
    # A wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    examples = {path.stem: path.read_text("utf-8") for path in sorted(folder.glob("*.toml"))}
    if name is None:
        for stem, text in examples.items():
            say(f"{stem:12}{text.splitlines()[0].lstrip('# ')}")
    elif name in examples:
        say(examples[name].rstrip())
    else:
        raise unknown("example", name, examples)


def _report(store: Store) -> None:
    # Imported late: pandas and matplotlib cost a second, and only the leading rank needs them.
    from torchdisc.cli.report import report

    report(store)
