"""The former home of `criteria.ranking`."""

from torchdisc.criteria.ranking import best, best_or_central, leading, ranked

__all__ = ["best", "best_or_central", "leading", "ranked"]
