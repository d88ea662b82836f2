"""What a study's folder records: its cells, and the units that their work is stored in."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from torchdisc.criteria.static.baselines import RANDOM_DESIGNS
from torchdisc.inference.verdict import VerdictRule
from torchdisc.tables.forms import Form

Kind = Literal["search", "known", "fitted"]

_SHORTEST_TURN = 128


def random_block(draw: int) -> tuple[int, int]:
    """Return the random design that a draw belongs to, and the draw at which the next begins.

    The designs take turns, and the turns double in length as the draws do.
    """
    length = max(_SHORTEST_TURN, (1 << draw.bit_length()) // (2 * RANDOM_DESIGNS))
    return draw // length % RANDOM_DESIGNS, (draw // length + 1) * length


def most_draws(prior: Sequence[float], target: float | None) -> int:
    """Return the draws that a hit rate of one half needs for this standard error, if any."""
    return math.ceil(sum(p * p for p in prior) / (2 * target) ** 2) if target else 0


class Unit(NamedTuple):
    """One row's search, or its draws or runs start..stop of every true model."""

    row: str
    kind: Kind
    start: int = 0
    stop: int = 0

    @property
    def name(self) -> str:
        if self.kind == "search":
            return f"{self.row}-search"
        return f"{self.row}-{self.kind}-{self.start}-{self.stop}"


class Task(NamedTuple):
    """What a rank computes at one go: a unit or, of a sequential row, one for each size."""

    cell: int
    kind: Kind
    start: int
    stop: int
    sizes: tuple[int, ...]


class Cell(BaseModel):
    """One design and its hit rates, or one sequential row at all sizes."""

    name: str = ""
    key: str = ""
    settings: dict[str, float]
    replicate: int
    criterion: str
    sizes: list[int]
    sequential: bool
    search_seed: int
    draw_seed: int
    simulations: dict[Kind, tuple[int, int]]
    """The draws or runs in all (under a target, the first block), and the most in a unit."""
    averaged: bool = False
    """Whether its draws are shared out among random designs."""
    on_gpu: list[Kind] = []
    """The kinds of its work that were last given to a GPU."""
    probabilities: dict[Kind, list[float]] = {}
    """The rivals' probabilities under the data in hand, if there are any."""

    def row(self, size: int) -> str:
        return f"{self.name}_n{size}"

    @property
    def has_one_design(self) -> bool:
        return not self.sequential and not self.averaged


class Origin(BaseModel):
    """The format 1 study that a folder began as. Its cells keep their streams and files."""

    sha256: str
    cells: list[Cell]


class Plan(BaseModel):
    """The study as it was last run, with all that is needed to read its units."""

    study: dict[str, Any]
    inputs: dict[str, str]
    """The SHA-256 of each section's file."""
    sites: dict[str, str] = {}
    """A digest of each section's values; format 1 had none."""
    columns: list[str]
    prior: list[float]
    cells: list[Cell]
    backdrop: list[list[float]]
    """Some of the candidates, for figures."""
    existing: list[list[float]]
    names: list[str] = []
    """The models, if the results have a column for each."""
    forms: list[Form] = []
    """How each of `columns` is written, if any is not a number."""
    attributes: int = 0
    """How many of the last columns are not coordinates."""
    origin: Origin | None = None
    outputs: list[str] = []
    """The names of the models' outputs, if there are several."""
    code: dict[str, str] = {}
    """A digest of each thing that the study imports."""
    integrates: bool = False
    """Whether a model has unknown parameters. Before format 3, only the study could say so."""

    @property
    def verdict(self) -> VerdictRule:
        """The verdict rule. Plans that name none are from when fits were not charged for."""
        return self.study["study"].get("verdict", "likelihood")

    @property
    def has_unknowns(self) -> bool:
        return self.integrates or any(model.get("unknown") for model in self.study["models"])

    @property
    def model_names(self) -> list[str]:
        return [model.get("name") or str(index) for index, model in enumerate(self.study["models"])]

    @property
    def truths(self) -> list[int]:
        """The rivals that are simulated."""
        name = self.study["study"].get("true_model")
        return list(range(len(self.prior))) if name is None else [self.model_names.index(name)]

    @property
    def rated_names(self) -> list[str]:
        """The models whose own hit rates are columns of the results."""
        return self.names if len(self.truths) > 1 else []

    def shares(self, cell: Cell, kind: Kind) -> list[float]:
        """Return what each of `truths` counts for."""
        return cell.probabilities.get(kind, self.prior) if len(self.truths) > 1 else [1.0]

    @property
    def baseline(self) -> str | None:
        """The criterion that sequential rows are compared with."""
        return self.study["study"].get("baseline")

    @property
    def target(self) -> float | None:
        """The standard error that each row draws for."""
        return self.study["study"].get("stderr")
