"""The verdict on one group of rows."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torchdisc.analysis.comparison import Weighing

MAX_GROUPS = 100_000


class GroupVerdict(NamedTuple):
    """What one group says about M rivals."""

    probabilities: list[float]
    log_evidence: list[float]
    """As `Posterior.log_evidence`."""
    evidence_error: list[float]
    winner: int | None
    remarks: list[str]
    """What `compare` would warn of."""
    report: Callable[[], Weighing]
    """Computes all that `compare` gives, with these same probabilities."""


def require_few_groups(count: int, name: str) -> None:
    if count > MAX_GROUPS:
        raise ValueError(
            f"{name} has {count:,} different names; the limit is {MAX_GROUPS:,} groups. Check that "
            "it names the groups, or analyse the catalogue in parts"
        )


@contextmanager
def collecting_warnings(remarks: list[str]) -> Iterator[None]:
    """Keep the block's warnings for one group, instead of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    remarks += [
        text for text in dict.fromkeys(str(w.message) for w in caught) if text not in remarks
    ]
