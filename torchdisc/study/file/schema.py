"""The keys of a study file."""

import itertools
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from torchdisc._checks import MAX_SITES
from torchdisc._text import unknown
from torchdisc.inference.verdict import VerdictRule
from torchdisc.models.covariance.translate import MAX_DEPTH
from torchdisc.tables import TableOptions
from torchdisc.tables.dates import is_date, read_dates

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1, le=10**15)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Points = Annotated[list[Annotated[list[float], Field(min_length=1)]], Field(min_length=1)]


def _is_importable(target: str) -> str:
    module, _, name = target.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise ValueError(f'{target!r} must name code as "package.module:name", with no .py')
    return target


Target = Annotated[str, AfterValidator(_is_importable)]

_OTHER_NAMES = {
    "rbf": ("gaussian", "gau", "squared_exponential", "expquad", "se"),
    "powered_exponential": ("stable", "exc", "power_exponential"),
    "oscillator": ("sho", "shoterm", "qpo", "damped_harmonic_oscillator"),
    "exponential": ("drw", "damped_random_walk", "ou", "ornstein_uhlenbeck"),
    "nugget": ("white", "white_noise", "noise", "nug"),
    "rq": ("rational_quadratic", "cauchy"),
}
_RADIAL = {"lengthscale", "theta", "angle"}
_KERNEL_KEYS = {
    "matern": {"nu", *_RADIAL},
    "exponential": _RADIAL,
    "rbf": _RADIAL,
    "rq": {"alpha", *_RADIAL},
    "spherical": _RADIAL,
    "wendland": _RADIAL,
    "powered_exponential": {"power", *_RADIAL},
    "periodic": {"lengthscale", "theta", "period"},
    "oscillator": {"period", "quality"},
    "linear": set(),
    "constant": set(),
    "nugget": set(),
    "sum": {"terms"},
    "product": {"terms"},
}


class Section(BaseModel):
    """A table that takes no keys but its own, and converts no types."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, populate_by_name=True
    )

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in keys and key not in cls.model_fields:
                raise unknown("key", key, keys)
        return data


class KernelSpec(Section):
    kernel: str | None = None
    factory: Target | None = None
    nu: Positive | None = None
    lengthscale: Positive | list[Positive] | None = None
    theta: Positive | list[Positive] | None = None
    variance: Positive | None = None
    period: Positive | None = None
    quality: Positive | None = None
    alpha: Positive | None = None
    power: Annotated[float, Field(gt=0, le=2)] | None = None
    angle: float | None = None
    dims: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] | None = None
    terms: Annotated[list["KernelSpec"], Field(min_length=2)] | None = None

    @model_validator(mode="after")
    def _keys_suit_the_kernel(self) -> Self:
        if self.kernel is None and self.factory is None:
            if not self.is_equation:
                raise ValueError(
                    "the key kernel is required, unless there is a factory, a formula or a response"
                )
            if self.variance or self.dims:
                raise ValueError("variance and dims belong to a kernel, and there is none")
        if self.kernel is not None and self.factory is not None:
            raise ValueError("give a kernel or a factory, not both")
        kind = "factory's" if self.factory else "missing"
        kind = kind if self.kernel is None else self.kernel
        for name, others in _OTHER_NAMES.items():
            if kind.lower().replace("-", "_").replace(" ", "_") in others:
                raise ValueError(f"unknown kernel {kind!r}; here it is called {name!r}")
        if self.kernel is not None and kind not in _KERNEL_KEYS:
            raise unknown("kernel", kind, _KERNEL_KEYS)
        allowed = _KERNEL_KEYS.get(kind, set())
        for key in sorted(set().union(*_KERNEL_KEYS.values())):
            value = getattr(self, key)
            if value is not None and key not in allowed:
                raise ValueError(f"a {kind} kernel has no {key}; remove it")
            if value == [] or (value is None and key in allowed & {"nu", "terms"}):
                raise ValueError(f"a {kind} kernel needs a value for {key}")
        if self.lengthscale is not None and self.theta is not None:
            raise ValueError("give lengthscale or theta = 1/lengthscale, not both")
        lengths = self.lengthscale or self.theta
        if self.angle is not None and not (isinstance(lengths, list) and len(lengths) == 2):
            raise ValueError("an angle needs two lengthscales: along it, and across")
        if self.depth > MAX_DEPTH:
            raise ValueError(f"terms are nested more than {MAX_DEPTH} deep; list them side by side")
        return self

    @property
    def is_equation(self) -> bool:
        return False

    @property
    def depth(self) -> int:
        return max((1 + term.depth for term in self.terms or ()), default=0)

    @property
    def factories(self) -> list[str]:
        inner = [target for term in self.terms or () for target in term.factories]
        return [self.factory] if self.factory else inner


class DistributionSpec(BaseModel):
    """A torch distribution by its name and arguments."""

    model_config = ConfigDict(extra="allow", strict=True, allow_inf_nan=False, frozen=True)
    __pydantic_extra__: dict[str, float]

    distribution: str


class ModelSpec(KernelSpec):
    name: Name | None = None
    noise: Annotated[float, Field(ge=0)] | dict[str, float] | Points = 0.0
    mean: float | str | Annotated[dict[str, str], Field(min_length=1)] = 0.0
    response: str | None = None
    detection_limit: float | None = None
    inputs: list[Name] | None = None
    parameters: dict[str, float] | None = None
    prior: Positive | None = None
    unknown: dict[str, Literal["any"] | list[float] | Points | DistributionSpec] | None = None
    covariates: list[Name] | None = None
    factors: list[Name] | None = None
    coefficients: dict[str, float | dict[str, float]] | None = None

    @property
    def is_equation(self) -> bool:
        return not isinstance(self.mean, float) or self.response is not None

    @model_validator(mode="after")
    def _keys_suit_the_mean(self) -> Self:
        if not self.is_equation and (self.inputs or self.parameters):
            raise ValueError('inputs and parameters belong to a formula, such as mean = "k*t"')
        if not isinstance(self.noise, float) and not isinstance(self.mean, dict):
            raise ValueError("noise is one number, unless mean is a table of outputs")
        return self

    @property
    def all_covariates(self) -> list[str]:
        """The covariates and the factors, each once, though a factor may be listed as both."""
        covariates = self.covariates or []
        return [*covariates, *(name for name in self.factors or () if name not in covariates)]

    @model_validator(mode="after")
    def _coefficients_have_covariates(self) -> Self:
        _require_distinct("covariates", self.all_covariates, "remove one")
        for name in self.coefficients or ():
            if name not in self.all_covariates:
                raise unknown("covariate in coefficients:", name, self.all_covariates)
        return self


def _with_days(rows: Any) -> tuple[Any, list[tuple[int, int]]]:
    """Return rows with days in place of TOML's dates and of ISO text, and where those stood."""
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        return rows, []
    days = {
        (i, j): read_dates([str(cell)], ["a date"], (), None).days[0]
        for i, row in enumerate(rows)
        for j, cell in enumerate(row)
        if isinstance(cell, str | date) and is_date(str(cell))
    }
    converted = [
        [days.get((i, j), cell) for j, cell in enumerate(row)] for i, row in enumerate(rows)
    ]
    return converted, list(days)


class TableSpec(Section, TableOptions):
    """A section that may name a table file, with the options for reading it."""

    file: str | None = None
    columns: Annotated[list[Name], Field(min_length=1)] | None = None
    errors: Name | None = None

    def path(self, folder: Path) -> Path:
        """Return the file's path, given the folder of the study file."""
        assert self.file is not None
        return folder / Path(self.file).expanduser()


class SitesSpec(TableSpec):
    """Sites from a grid, a file or a list."""

    bounds: Points | None = None
    points_per_axis: Count | list[Count] | None = None
    points: (
        Annotated[list[Annotated[list[float | str], Field(min_length=1)]], Field(min_length=1)]
        | None
    ) = None
    lonlat: bool | None = None
    dates: list[int] | None = None
    """The axes of `bounds` or `points` that are days from 1970-01-01."""

    @model_validator(mode="before")
    @classmethod
    def _dates_to_days(cls, data: Any) -> Any:
        for key in ("bounds", "points") if isinstance(data, dict) else ():
            rows, places = _with_days(data.get(key))
            if places:
                axes = {row if key == "bounds" else column for row, column in places}
                data = data | {key: rows, "dates": sorted(axes)}
        return data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.bounds, self.file, self.points)) != 1:
            raise ValueError("give exactly one of bounds, file and points")
        if (self.bounds is None) != (self.points_per_axis is None):
            raise ValueError("bounds and points_per_axis go together")
        return self


class GivenSpec(TableSpec):
    """A table of measurements."""

    file: str
    value: Name | Annotated[list[Name], Field(min_length=1)]
    log: bool = False

    def key(self, name: str) -> str:
        """Return a key as the user wrote it."""
        return f"given.{name}"


class RangeSpec(Section):
    low: float
    high: float


class CriterionSpec(Section):
    name: Name | None = None
    imported: Annotated[Target | None, Field(alias="import")] = None
    label: Name | None = None
    sequential: bool = False
    q: Annotated[int, Field(ge=1, le=MAX_SITES)] | None = None
    interest: list[str] | None = None
    nuisance: list[str] | None = None
    worst_case: dict[str, dict[str, RangeSpec | list[float]]] | None = None
    map_loss: Annotated[float, Field(ge=0)] | None = None

    @property
    def title(self) -> str:
        prefix = "worst_case_" if self.worst_case else "sequential_" if self.sequential else ""
        suffix = "" if self.map_loss is None else f"_map_loss_{self.map_loss:g}"
        return self.label or prefix + (self.name or str(self.imported).partition(":")[2]) + suffix

    @property
    def rates_the_map(self) -> bool:
        return self.map_loss is not None or self.name == "kriging_variance"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.name is None) == (self.imported is None):
            raise ValueError("give exactly one of name and import")
        return self


class FitSpec(Section):
    bounds: list[float] | None = None
    start: float | None = None


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


def _fit_table(value: Any) -> Any:
    """Turn a list of kinds, or a table of kinds with bounds, into one form."""
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(kind, str) for kind in value):
        return {kind: {} for kind in value}
    if isinstance(value, dict):
        return {
            kind: {"bounds": entry} if isinstance(entry, list) else entry
            for kind, entry in value.items()
        }
    raise ValueError('must list what to estimate, such as ["lengthscale"]')


class Settings(Section):
    criteria: Annotated[
        list[Annotated[CriterionSpec, BeforeValidator(_named)]], Field(min_length=1)
    ] = [CriterionSpec(name="kl")]
    sizes: list[Annotated[int, Field(ge=1, le=MAX_SITES)]] = []
    draws: Count = 100_000
    stderr: Annotated[float, Field(ge=1e-7, lt=1)] | None = None
    replicates: Count = 1
    start: Literal["corners"] | Annotated[int, Field(ge=1, le=MAX_SITES)] | Points | None = None
    runs: Count = 1000
    fit: Annotated[dict[str, FitSpec], BeforeValidator(_fit_table)] = {}
    reml: bool = False
    verdict: VerdictRule | None = None
    """The verdict rule. None stands for that of the folder, or "bic" in a new one."""
    threshold: Annotated[float, Field(gt=0.5, lt=1)] | None = None
    truth: Literal["priors", "stated"] = "priors"
    true_model: Name | None = None
    fit_draws: Count = 2000
    fit_runs: Count = 200
    min_distance: Annotated[float, Field(ge=0)] = 0.0
    repeat_sites: bool = False
    starts: Annotated[int, Field(ge=1, le=10_000)] | None = None
    unit_scale: Positive = 1.0
    q: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1
    paired: bool = False
    baseline: Name | None = None
    keep: bool = False
    contrasts: Count | None = None

    @field_validator("draws", "runs", "fit_draws", "fit_runs", "contrasts", mode="before")
    @classmethod
    def _allow_exponents(cls, value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    @property
    def random_start(self) -> int:
        """The number of sites that each sequential run first takes at random."""
        return self.start if isinstance(self.start, int) else 0

    @field_validator("start", mode="before")
    @classmethod
    def _allow_dates(cls, value: Any) -> Any:
        return _with_days(value)[0]

    @model_validator(mode="after")
    def _rows_are_distinct(self) -> Self:
        _require_distinct("sizes", self.sizes, "remove one")
        titles = [item.title for item in self.criteria]
        _require_distinct("criteria", titles, "give one a label")
        if self.baseline is not None and self.baseline not in titles:
            raise unknown("criterion for baseline:", self.baseline, titles)
        if self.baseline is not None and not self.paired:
            raise ValueError("differences from a baseline are taken run by run; set paired = true")
        return self


class Study(Section):
    seed: Annotated[int, Field(ge=0, lt=2**64)] = 0
    models: Annotated[list[ModelSpec], Field(min_length=1)]
    candidates: SitesSpec | None = None
    existing: SitesSpec | None = None
    given: GivenSpec | None = None
    study: Settings = Field(default_factory=Settings)
    sweep: dict[str, Annotated[list[float], Field(min_length=1)]] = {}

    @property
    def names(self) -> list[str]:
        return [model.name or str(index) for index, model in enumerate(self.models)]

    @property
    def has_unknowns(self) -> bool:
        return any(model.unknown for model in self.models)

    @property
    def factories(self) -> list[str]:
        return list(dict.fromkeys(target for model in self.models for target in model.factories))

    @property
    def imports(self) -> list[str]:
        """All the code that the study names."""
        rules = (spec.imported for spec in self.study.criteria if spec.imported)
        return list(dict.fromkeys([*self.factories, *rules]))

    @property
    def has_covariates(self) -> bool:
        return any(model.all_covariates for model in self.models)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_for_the_models(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(data.get("study", {}), dict):
            return data
        models = data["models"] if isinstance(data.get("models"), list) else []
        keys = ("unknown", "response", "detection_limit")
        if any(isinstance(m, dict) and m.get(k) not in (None, {}) for m in models for k in keys):
            return data | {"study": mixture_defaults(len(models)) | data.get("study", {})}
        return data

    @field_validator("sweep", mode="before")
    @classmethod
    def _flatten_dotted_keys(cls, table: Any) -> Any:
        while isinstance(table, dict) and any(isinstance(item, dict) for item in table.values()):
            table = dict(itertools.chain.from_iterable(map(_one_level_flatter, table.items())))
        return table

    @model_validator(mode="after")
    def _models_agree(self) -> Self:
        _require_distinct("the names of models", self.names, "rename one")
        if len({model.prior is None for model in self.models}) > 1:
            raise ValueError("give every model a prior, or none")
        named = not any(model.factory and not model.name for model in self.models)
        if named and self.study.true_model not in (None, *self.names):
            raise unknown("model for true_model:", self.study.true_model, self.names)
        for key, values in self.sweep.items():
            _require_distinct(f"the values of sweep.{key}", values, "remove one")
        return self


def mixture_defaults(models: int) -> dict[str, Any]:
    """Return the settings that differ where observations are not normal under a model."""
    if models > 1:
        return {"criteria": [CriterionSpec(name="evidence")]}
    return {"criteria": [CriterionSpec(name="parameter_information")], "contrasts": 100_000}


def _one_level_flatter(entry: tuple[str, Any]) -> list[tuple[str, Any]]:
    key, item = entry
    return [(f"{key}.{k}", v) for k, v in item.items()] if isinstance(item, dict) else [entry]


def _require_distinct(what: str, items: list[Any], remedy: str) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise ValueError(f"{item!r} stands twice among {what}; {remedy}")
        seen.add(item)
