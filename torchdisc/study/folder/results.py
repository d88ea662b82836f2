"""What programs get from a study's folder."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Results:
    """A finished or partial study."""

    results: "pd.DataFrame"
    """The table of results.csv. Unfinished rows rest on the draws so far, as `stderr` shows."""
    designs: "pd.DataFrame"
    """The table of designs.csv."""
    missing: list[str]
    """The units that are unfinished or damaged."""
    study: dict[str, Any]
    """The study, with its defaults filled in."""
    runs: list[dict[str, Any]]
    """The record of each run on the folder, oldest first."""
    traces: "pd.DataFrame | None" = None
    """The table of traces.csv; None unless the study has `keep`."""
    paths: "pd.DataFrame | None" = None
    """The table of paths.csv; None unless the study has `keep`."""

    @property
    def complete(self) -> bool:
        """Whether no unit is missing."""
        return not self.missing
