"""What models need of the values that they are given."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import broadcast_batches
from torchdisc.models.distributions.base import Outcomes
from torchdisc.models.process import GaussianProcess


def is_discrete(processes: Sequence[GaussianProcess]) -> bool:
    """Say whether the rivals give whole numbers. They all do, or none does."""
    return bool(processes[0].response and processes[0].response.is_discrete)


def expect_ties(processes: Sequence[GaussianProcess]) -> bool:
    """Say whether the rivals are made for values that are discrete, or heaped at a limit."""
    return bool(processes[0].response and processes[0].response.has_atoms)


def at_any_limit(processes: Sequence[GaussianProcess], y: Tensor) -> Tensor:
    """Return y with a detection limit in the place of its float32 value, which may lie above it."""
    if not (response := processes[0].response) or response.limit is None or response.is_discrete:
        return y
    return y.masked_fill(y == float(np.float32(response.limit)), response.limit)


def require_supported(processes: Sequence[GaussianProcess], x: Tensor, y: Tensor) -> None:
    """Refuse any of y (..., n) at x (..., n, d) that some model could never have given."""
    for process in processes:
        if not process.response or not y.numel():
            continue
        broadcast_batches(x=x.shape[:-2], y=y.shape[:-1])
        # The support itself may depend on an unknown constant.
        tried = [process]
        if unknowns := process.unknowns:
            ends = (x.new_full((len(unknowns.axes),), share) for share in (1e-9, 1 - 1e-9))
            tried += [process.at(unknowns.quantile(shares)) for shares in ends]
        each = [trial.outcomes(x.detach()) for trial in tried]
        is_outside = ~reduce(torch.logical_or, (outcomes.supports(y.detach()) for outcomes in each))
        if is_outside.any():
            index = is_outside.nonzero()[0].tolist()
            raise OutsideTheSupport(process.label, index, y.expand_as(is_outside), each[0])


class OutsideTheSupport(ValueError):
    """A value is none of a response's outcomes."""

    def __init__(self, owner: str, index: list[int], y: Tensor, outcomes: Outcomes) -> None:
        def end(bound: Tensor | None, word: str) -> str:
            return "" if bound is None else f" {word} {bound.expand_as(y)[tuple(index)]:g}"

        words = ("from", "to") if outcomes.is_discrete else ("above", "and below")
        kind = "whole numbers" if outcomes.is_discrete else "values"
        self.row = index[-1]
        self.cause = (
            f"the value {y[tuple(index)]:g} is outside the support of {owner}, which there gives "
            f"{kind}{end(outcomes.low, words[0])}{end(outcomes.high, words[1])}"
        )
        where = f" of data set {index[:-1]}" if index[:-1] else ""
        super().__init__(f"in row {self.row}{where} (counting from 0), {self.cause}")

    def __reduce__(self) -> Any:
        return ValueError, self.args
