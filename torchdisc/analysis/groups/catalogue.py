"""The verdicts on a whole catalogue, as callers ask for them."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import Array, as_numbers, as_prior, device_of, warn_the_caller
from torchdisc._pickling import Rebuilt
from torchdisc._progress import step
from torchdisc.analysis.comparison import Comparison, checked_data
from torchdisc.analysis.groups.batches import sorted_into_batches, weigh_each
from torchdisc.analysis.groups.group import GroupVerdict, require_few_groups
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.posterior.posterior import as_copies
from torchdisc.inference.verdict import VerdictRule, as_procedure, as_threshold
from torchdisc.models.model import ModelLike, as_stated_rivals
from torchdisc.models.site_checks import column_names, require_one_order


def compare_each(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    *,
    by: Any,
    fit: FitLike = None,
    prior: Array | None = None,
    threshold: float = 0.95,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    tolerance: float | None = None,
    seed: int = 0,
) -> "Comparisons":
    """Weigh the models on each group of rows by itself, as `compare` would.

    Groups of similar length share the work. One that cannot be analysed gets its reason and a
    warning, and the others go on. Ranges that follow from the data follow from each group's own.

    Args:
        models: The rivals.
        x: The sites of all the groups, (N, d).
        y: The observations, (N,); or (N, O) for several outputs.
        by: The name of each row's group, (N,): text or numbers, in any order.
        fit: What every rival estimates from each group before its verdict.
        prior: The rivals' probabilities, (M,); equal by default.
        threshold: The posterior probability that makes a winner.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        tolerance: As for `compare`.
        seed: As for `compare`.

    Returns:
        `Comparisons`, with the groups in the order in which they first appear.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> x = [[0.0], [0.2], [0.4], [0.6], [0.0], [0.2], [0.4]]
        >>> y = [0.1, 0.3, 0.45, 0.55, 0.4, -0.3, 0.5]
        >>> found = td.compare_each(models, x, y, by=["a"] * 4 + ["b"] * 3)
        >>> found.labels, found.probabilities.round(decimals=2).tolist()
        (['a', 'b'], [[0.02, 0.98], [1.0, 0.0]])
        >>> found["a"].winner
        1
    """
    options = {"fit": fit, "prior": prior, "threshold": threshold, "reml": reml}
    options |= {"verdict": verdict, "tolerance": tolerance, "seed": seed}
    found = Comparisons.__new__(Comparisons)
    found._analyse(models, x, y, by, options)
    for notes, what in ((found.errors, "could not be analysed"), (found.remarks, "have warnings")):
        if notes:
            (label, note), name = next(iter(notes.items())), "errors"
            note, name = (note, name) if notes is found.errors else (note[0], "remarks")
            warn_the_caller(
                f"{len(notes):,} of {len(found):,} groups {what}; the result's {name} list them "
                f"all. The first is {label!r}, in whose own rows: {note}"
            )
    return found


class Comparisons(Rebuilt, Mapping[Hashable, Comparison]):
    """What each of G groups says about M rivals.

    `found[label]` is that group's `Comparison`, with the checks of fit and the parameters. It is
    computed when it is first read, and raises the group's error if there is one.

    Attributes:
        labels: The groups' names.
        names: The rivals' names.
        sizes: The number of rows in each group.
        probabilities: The rivals' probabilities, (G, M); NaN for a group in `errors`.
        log_evidence: Their log evidences, (G, M). With `fit`, what the verdict rests on: −BIC / 2,
            or the maximised log-likelihood.
        evidence_error: The likely size of the numerical error in those, (G, M).
        winners: The rival that reaches the threshold in each group, or None.
        errors: The reason for each group that could not be analysed, by its name.
        remarks: The warnings for each group that has any, by its name.
    """

    labels: list[Hashable]
    names: list[str]
    sizes: list[int]
    probabilities: Tensor
    log_evidence: Tensor
    evidence_error: Tensor
    winners: list[int | None]
    errors: dict[Hashable, str]
    remarks: dict[Hashable, list[str]]

    def __getitem__(self, label: Hashable) -> Comparison:
        label = label.item() if isinstance(label, Tensor | np.generic) else label
        if label in self.errors:
            raise ValueError(f"group {label!r} could not be analysed: {self.errors[label]}")
        if label not in self._reports:
            if label not in self._verdicts:  # Only after a pickle has been opened.
                self._weigh(next(batch for batch in self._batches if self._rows[label][0] in batch))
            self._reports[label] = self._verdicts[label].report().comparison
        return self._reports[label]

    def __contains__(self, label: object) -> bool:
        return label in self._rows

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Comparisons(models={self.names}, groups={len(self)}, errors={len(self.errors)})"

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _contents(self) -> dict[str, Any]:
        return self._arguments

    def _rebuild(self, **contents: Any) -> None:
        """Keep the arguments, and split the rows into groups. The results are attributes."""
        self._arguments = contents
        rows: dict[Hashable, list[int]] = {}
        for row, label in enumerate(contents["by"]):
            rows.setdefault(label, []).append(row)
        require_few_groups(len(rows), "by")
        self._labels = list(rows)
        self._rows = {label: (number, rows[label]) for number, label in enumerate(rows)}
        self._batches = sorted_into_batches(list(map(len, rows.values())))
        self._verdicts: dict[Hashable, GroupVerdict] = {}
        self._reports: dict[Hashable, Comparison] = {}

    def _analyse(
        self, models: Sequence[ModelLike], x: Array, y: Array, by: Any, options: dict[str, Any]
    ) -> None:
        # A mistake in what all groups share is raised, and not repeated for each of them.
        device = device_of(x=x, y=y)
        columns, x, y = column_names(x), as_numbers(x, "x", device), as_numbers(y, "y", device)
        stated = as_stated_rivals(with_starting_noise(models, options["fit"]))
        require_one_order(x=columns, inputs=max(rival.input_names for rival in stated))
        as_prior(options["prior"], len(stated), device)
        settings: dict[str, Any] = {key: value for key, value in options.items() if key != "prior"}
        as_threshold(options["threshold"])
        as_procedure(stated, **settings)
        labels = _as_labels(by)
        if x.ndim != 2 or not y.ndim or not 0 < len(x) == len(y) == len(labels):
            raise ValueError(
                "x (N, d), y (N,) and by (N,) must have one row for each observation, not the "
                f"shapes {tuple(x.shape)}, {tuple(y.shape)} and ({len(labels)},)"
            )
        data = {"x": x.detach().clone(), "y": y.detach().clone(), "by": labels}
        self._rebuild(models=as_copies(models), **data, options=deepcopy(options))

        errors: dict[Hashable, str] = {}
        for batch in self._batches:
            done = len(self._verdicts) + len(errors)
            step(f"weighing groups {done + 1:,} to {done + len(batch):,} of {len(self._labels):,}")
            errors |= self._weigh(batch)
        self.labels, self.names = list(self._labels), [str(rival.name) for rival in stated]
        self.sizes = [len(rows) for _, rows in self._rows.values()]
        verdicts, nothing = list(map(self._verdicts.get, self.labels)), [math.nan] * len(stated)
        self.probabilities, self.log_evidence, self.evidence_error = (
            x.new_tensor([each[k] if each else nothing for each in verdicts]) for k in range(3)
        )
        self.winners = [each.winner if each else None for each in verdicts]
        self.errors = {label: errors[label] for label in self.labels if label in errors}
        pairs = zip(self.labels, verdicts, strict=True)
        self.remarks = {label: each.remarks for label, each in pairs if each and each.remarks}

    def _weigh(self, batch: list[int]) -> dict[Hashable, str]:
        """Keep the verdicts on the groups with these numbers, and return the others' errors."""
        labels, given = [self._labels[number] for number in batch], self._arguments
        rows = (torch.tensor(self._rows[label][1], device=given["x"].device) for label in labels)
        groups = [
            partial(
                checked_data, given["models"], given["x"][own], given["y"][own], **given["options"]
            )
            for own in rows
        ]
        errors = {}
        for label, found in zip(labels, weigh_each(groups), strict=True):
            if isinstance(found, GroupVerdict):
                self._verdicts[label] = found
            else:
                errors[label] = str(found)
        return errors


def _as_labels(by: Any) -> list[Hashable]:
    """Return the name of each row's group, as a plain Python value."""
    if isinstance(by, str) or not hasattr(by, "__len__") or getattr(by, "ndim", 1) != 1:
        raise ValueError(
            'by must hold the name of each row\'s group, (N,), such as table["object"]'
        )
    labels = by.tolist() if hasattr(by, "tolist") else list(by)
    labels = [label.item() if isinstance(label, Tensor | np.generic) else label for label in labels]
    for row, label in enumerate(labels):
        # A missing value of NumPy or pandas is not plainly equal to itself.
        if label is None or not isinstance(label, Hashable) or (label == label) is not True:
            raise ValueError(
                f"by has no name at index {row}, but {label!r}; name every row's group"
            )
    return labels
