"""The command that prints the example studies."""

from argparse import Namespace
from pathlib import Path

from torchdisc._text import unknown
from torchdisc.cli.output.messages import say


def example(given: Namespace) -> None:
    package = Path(__file__).parents[2]
    # A wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    examples = {path.stem: path.read_text("utf-8") for path in sorted(folder.glob("*.toml"))}
    if (name := given.name) is None:
        for stem, text in examples.items():
            say(f"{stem:12}{text.splitlines()[0].lstrip('# ')}")
    elif name in examples:
        say(examples[name].rstrip())
    else:
        raise unknown("example", name, examples)
