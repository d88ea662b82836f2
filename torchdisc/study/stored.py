"""A study's folder as programs read it."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Results:
    """A finished or partial study."""

    results: "pd.DataFrame"
    """As results.csv. Rates of unfinished rows rest on the draws so far, as `stderr` reflects."""
    designs: "pd.DataFrame"
    """As designs.csv."""
    missing: list[str]
    """The units that are unfinished or damaged."""
    study: dict[str, Any]
    """The study, with its defaults filled in."""
    runs: list[dict[str, Any]]
    """The record of each run on the folder, oldest first."""

    @property
    def complete(self) -> bool:
        """Whether no unit is missing."""
        return not self.missing


def load_results(folder: str | PathLike[str]) -> Results:
    """Read a finished or partial study, also while it is running.

    Args:
        folder: The `--out` of `torchdisc run`.

    Returns:
        `Results`, with the tables as data frames.

    Examples:
        >>> results = td.load_results("results/study")
        >>> results.complete, results.results[["criterion", "n"]].values.tolist()
        (True, [['kl', 4], ['kl', 6], ['l2', 4], ['l2', 6]])
    """
    # Imported here, so that the rest of the library loads no table library.
    from torchdisc.study.results import tabulate
    from torchdisc.study.store import Store

    return tabulate(Store.open(Path(folder)))
