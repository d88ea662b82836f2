"""What programs get from a study's folder."""

from dataclasses import dataclass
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
    traces: "pd.DataFrame | None" = None
    """As traces.csv; None unless the study has `keep`."""
    paths: "pd.DataFrame | None" = None
    """As paths.csv; likewise."""

    @property
    def complete(self) -> bool:
        """Whether no unit is missing."""
        return not self.missing
