"""Reading a study's folder from a program."""

from os import PathLike
from pathlib import Path

from torchdisc.study.folder.results import Results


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
    from torchdisc.study.folder.folder import StudyFolder
    from torchdisc.study.folder.tabulation import tabulate

    return tabulate(StudyFolder.open(Path(folder)))
