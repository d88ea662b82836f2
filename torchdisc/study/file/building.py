"""Builds the models, criteria and settings of a fit that a study file describes."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch import kernels

from torchdisc._text import first_few, reordering, unknown
from torchdisc.criteria import Ds, Range, WorstCase
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import as_criterion
from torchdisc.inference.verdict import Procedure, VerdictRule, as_procedure
from torchdisc.models.covariance.geostatistical import (
    NuggetKernel,
    PoweredExponentialKernel,
    RotatedKernel,
    SphericalKernel,
    WendlandKernel,
)
from torchdisc.models.covariance.kernels import MaternKernel, ard_dims, scaled, set_exactly
from torchdisc.models.covariance.oscillator import OscillatorKernel
from torchdisc.models.covariates import UNSTATED, Covariate
from torchdisc.models.hyperparameters.copies import faithful_copy
from torchdisc.models.model import Model, as_declared, as_model
from torchdisc.models.process import GaussianProcess
from torchdisc.models.stated_priors import as_unknowns
from torchdisc.simulation.runs.strategy import Policy, RunRule, as_run_rule
from torchdisc.study.file.reading import validated
from torchdisc.study.file.schema import (
    CriterionSpec,
    DistributionSpec,
    KernelSpec,
    ModelSpec,
    RangeSpec,
    Study,
)
from torchdisc.study.file.sites import Layout, SourcedRows
from torchdisc.study.file.user_code import made_by, named

_DISTRIBUTIONS = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Normal": ("loc", "scale"),
    "Uniform": ("low", "high"),
}
RowRule = Static | RunRule


def build_models(study: Study, sites: SourcedRows, layout: Layout) -> list[Model]:
    """Build the models for tables like `sites`, which are the candidates or else the data."""
    return [
        _whole_model(spec, name)
        if spec.factory and not isinstance(made_by(spec.factory), kernels.Kernel)
        else Model(
            _kernel(spec) if spec.kernel or spec.factory else None,
            mean=_mean(spec, sites, layout),
            noise=spec.noise or UNSTATED,
            name=name,
            unknown=stated_priors(spec),
            coordinates=len(layout.coordinates)
            if layout.attributes or study.has_covariates or layout.lonlat
            else None,
            lonlat=layout.lonlat,
            covariates=[
                _covariate(covariate, spec, sites, layout) for covariate in spec.all_covariates
            ],
            errors=sites.values.shape[-1] - 1 if layout.errors else None,
            inputs=_inputs(spec, layout),
            parameters=spec.parameters,
            response=spec.response,
            detection_limit=spec.detection_limit,
        )
        for spec, name in zip(study.models, study.names, strict=True)
    ]


def outputs_of(study: Study) -> list[str]:
    """Return the names of the models' outputs, if they have several."""
    spec = study.models[0]
    if spec.factory and isinstance(made := made_by(spec.factory), Model):
        return made.outputs
    return list(spec.mean) if isinstance(spec.mean, dict) and len(spec.mean) > 1 else []


def build_prior(study: Study) -> list[float] | None:
    return [model.prior for model in study.models if model.prior is not None] or None


def build_fit(study: Study, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Return the study's `fit`, or these names with any bounds and starts that it gives them."""
    table = {name: spec.model_dump() for name, spec in study.study.fit.items()}
    if names is None:
        return table
    return {name: table.get(name) for name in names} | (table if "all" in names else {})


def build_procedure(
    study: Study, rivals: Sequence[GaussianProcess], verdict: VerdictRule, fitted: bool = True
) -> Procedure:
    """Return how the study weighs the rivals, with its `fit` or without."""
    fit, reml = (build_fit(study), study.study.reml) if fitted else (None, False)
    return as_procedure(rivals, fit, reml, verdict, study.study.threshold)


def swept(study: Study, settings: dict[str, float]) -> Study:
    """Return the study with each setting, such as "noise" or "smooth.theta", written into it."""
    data = study.model_dump(exclude_none=True)
    for key, value in settings.items():
        owners = [name for name in study.names if key.startswith(f"{name}.")]
        if "." in key and not owners:
            raise unknown(f"model in sweep.{key}:", key.partition(".")[0], study.names)
        owner = max(owners, key=len, default=None)
        *terms, field = (key if owner is None else key.removeprefix(f"{owner}.")).split(".")
        for name, table in zip(study.names, data["models"], strict=True):
            if owner not in (None, name):
                continue
            if terms[:1] in (["coefficients"], ["parameters"], ["noise"]):
                for term in terms:
                    table = table.setdefault(term, {})
                    if not isinstance(table, dict):
                        raise ValueError(f"sweep.{key}: {term} is not a factor or a table")
                table[field] = value
                continue
            for term in terms:
                if not term.isdecimal() or int(term) >= len(table.get("terms", ())):
                    raise ValueError(f"sweep.{key}: model {name!r} has no term {term}")
                table = table["terms"][int(term)]
            table.pop({"theta": "lengthscale", "lengthscale": "theta"}.get(field), None)
            table[field] = value
    return validated(data, f"[sweep] at {settings}")


def _whole_model(spec: ModelSpec, name: str) -> Model:
    """Return the model of a factory that makes more than a kernel."""
    assert spec.factory
    stated = spec.model_dump(exclude_defaults=True, exclude={"factory", "name", "prior", "unknown"})
    if stated:
        raise ValueError(
            f"factory {spec.factory} returns a whole model, which takes no {', '.join(stated)} "
            "from the study file; set that in the factory, or return only a kernel"
        )
    process = as_declared(made_by(spec.factory), f"what factory {spec.factory} returns")
    unknowns = as_unknowns(stated_priors(spec), process) if spec.unknown else process.unknowns
    return as_model(replace(process, name=name, unknowns=unknowns))


def _covariate(name: str, spec: ModelSpec, sites: SourcedRows, layout: Layout) -> Covariate:
    column = layout.column_of(name)
    stated = (spec.coefficients or {}).get(name)
    labels, reference = sites.forms[column], sites.values[:, column]
    if not isinstance(labels, list):
        if isinstance(stated, dict):
            raise ValueError(f"{name} is not a factor, so its coefficient is one number")
        coefficient = UNSTATED if stated is None else stated
        return Covariate(column, name, coefficient=coefficient, reference=reference)
    if isinstance(stated, float):
        raise ValueError(
            f"the coefficients of the factor {name} are a table of its levels, which are "
            f"{first_few(list(map(repr, labels)), 20)}; not {stated}"
        )
    if absent := sorted((stated or {}).keys() - labels):
        shown = first_few(list(map(repr, absent)), 20)
        warnings.warn(f"no site has the level {shown} of {name}", stacklevel=1)
    baseline, *others = ((stated or {}).get(label, 0.0) for label in labels)
    return Covariate(
        column,
        name,
        levels={label: code for code, label in enumerate(labels)},
        coefficient=UNSTATED if stated is None else [effect - baseline for effect in others],
        reference=reference,
    )


def _inputs(spec: ModelSpec, layout: Layout) -> list[str] | None:
    """Return what an equation calls the coordinates: their own names, unless it states others."""
    names = list(layout.coordinates)
    if spec.inputs and len(spec.inputs) != len(names):
        raise ValueError(
            f"a model has the inputs {', '.join(spec.inputs)}, but the sites have the "
            f"coordinates {', '.join(names)}"
        )
    if spec.inputs and (order := reordering(spec.inputs, names)):
        return [spec.inputs[index] for index in order]
    return (spec.inputs or names) if spec.is_equation else None


def _mean(spec: ModelSpec, sites: SourcedRows, layout: Layout) -> Any:
    """Return the mean plus the effect of each factor's first level, which is its baseline."""
    if not isinstance(mean := spec.mean, float):
        return mean
    if spec.response is not None:
        return mean or None
    for name, stated in (spec.coefficients or {}).items():
        labels = sites.forms[layout.column_of(name)]
        if isinstance(stated, dict) and isinstance(labels, list):
            mean += stated.get(labels[0], 0.0)
    return mean


def stated_priors(spec: ModelSpec) -> dict[str, Any]:
    priors: dict[str, Any] = {}
    for key, stated in (spec.unknown or {}).items():
        priors[key] = _distribution(stated, key) if isinstance(stated, DistributionSpec) else stated
        if key.rpartition(".")[2] == "theta" and not (spec.is_equation or spec.factory):
            raise ValueError(f"unknown.{key}: state the prior on lengthscale, which is 1/theta")
    return priors


def _distribution(spec: DistributionSpec, key: str) -> torch.distributions.Distribution:
    names = {name.lower(): name for name in _DISTRIBUTIONS}
    name = names.get(spec.distribution.lower().replace("_", ""))
    if name is None:
        raise unknown(f"distribution in unknown.{key}:", spec.distribution, _DISTRIBUTIONS)
    stated, expected = spec.model_extra or {}, _DISTRIBUTIONS[name]
    if stated.keys() != set(expected):
        raise ValueError(f"unknown.{key}: a {name} takes {' and '.join(expected)}")
    arguments = {k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in stated.items()}
    try:
        if name == "LogUniform":
            logarithms = {
                key: value.log().nan_to_num(torch.nan, neginf=torch.nan)
                for key, value in arguments.items()
            }
            base = torch.distributions.Uniform(**logarithms, validate_args=True)
            return torch.distributions.TransformedDistribution(
                base, torch.distributions.ExpTransform()
            )
        return getattr(torch.distributions, name)(**arguments, validate_args=True)
    except ValueError:
        raise ValueError(f"unknown.{key}: {stated} is no valid {name}") from None


def _kernel(spec: KernelSpec) -> kernels.Kernel:
    lengthscale = torch.tensor(
        spec.lengthscale or spec.theta or 1.0, dtype=torch.float64, device="cpu"
    )
    lengthscale = 1 / lengthscale if spec.theta else lengthscale
    axes: dict[str, Any] = {"ard_num_dims": dims} if (dims := ard_dims(lengthscale)) else {}
    match spec.kernel:
        case None:
            if not isinstance(made := made_by(spec.factory), kernels.Kernel):
                raise ValueError(f"factory {spec.factory} is a term, so it must return a kernel")
            kernel = faithful_copy(made)
        case "sum" | "product":
            combine = kernels.AdditiveKernel if spec.kernel == "sum" else kernels.ProductKernel
            kernel = combine(*(_kernel(term) for term in spec.terms or ()))
        case "matern" | "exponential":
            kernel = MaternKernel(spec.nu or 0.5, **axes)
        case "spherical":
            kernel = SphericalKernel(**axes)
        case "wendland":
            kernel = WendlandKernel(**axes)
        case "powered_exponential":
            kernel = PoweredExponentialKernel(spec.power or 1.5, **axes)
        case "rbf":
            kernel = kernels.RBFKernel(**axes).double()
        case "rq":
            kernel = set_exactly(kernels.RQKernel(**axes).double(), "alpha", spec.alpha or 1.0)
        case "periodic":
            kernel = kernels.PeriodicKernel(**axes).double()
            set_exactly(kernel, "period_length", spec.period or 1.0)
        case "oscillator":
            kernel = OscillatorKernel(spec.period or 1.0, spec.quality or 1.0)
        case "nugget":
            kernel = NuggetKernel()
        case "linear":
            kernel = set_exactly(kernels.LinearKernel().double(), "variance", 1.0)
        case _:
            kernel = set_exactly(kernels.ConstantKernel().double(), "constant", 1.0)
    if kernel.has_lengthscale and spec.kernel:
        set_exactly(kernel, "lengthscale", lengthscale)
    if spec.angle is not None:
        kernel = RotatedKernel(kernel, spec.angle)
    if spec.dims:
        kernel.active_dims = torch.tensor(spec.dims, device="cpu")
    return kernel if spec.variance is None else scaled(kernel, spec.variance)


def build_criterion(spec: CriterionSpec) -> RowRule:
    stated: Any = named(spec.imported) if spec.imported else spec.name
    if spec.imported and not isinstance(stated, Static | Incremental):
        stated = _as_function(stated, spec)
    if stated == "lookahead":
        stated = as_run_rule(stated)
    criterion = stated if isinstance(stated, RunRule) else as_criterion(stated)
    roles = spec.model_dump(include={"interest", "nuisance"}, exclude_none=True)
    if roles:
        if not isinstance(criterion, Ds):
            raise ValueError(
                f"interest and nuisance belong to criterion 'ds', not {criterion.name!r}"
            )
        criterion = Ds(**roles)
    if spec.worst_case:
        if not isinstance(criterion, Static | Incremental):
            raise ValueError(f"worst_case is for static criteria, not {criterion.name!r}")
        parameters: dict[int | str, Any] = {
            model: dict(_varied(key, values) for key, values in varied.items())
            for model, varied in spec.worst_case.items()
        }
        criterion = WorstCase(criterion, parameters)
    if spec.sequential and isinstance(criterion, Static | Incremental):
        return as_run_rule(criterion)
    return criterion


def is_sequential(criterion: RowRule) -> bool:
    return (
        criterion.needs_y if isinstance(criterion, Incremental) else isinstance(criterion, RunRule)
    )


def _as_function(function: Any, spec: CriterionSpec) -> Any:
    """Wrap a user's function by its signature.

    With two arguments it is a policy. With one it scores designs or, if sequential, sites.
    """
    if not callable(function) or isinstance(function, type):
        raise ValueError(
            f"{spec.imported} must be a policy, a criterion or a function; it is {function!r}"
        )
    signature = inspect.signature(
        function.forward if isinstance(function, torch.nn.Module) else function
    )
    try:
        signature.bind(None)
    except TypeError:
        return Policy(function, spec.title)
    return Incremental(function, name=spec.title) if spec.sequential else function


def _varied(key: str, values: RangeSpec | list[float]) -> tuple[str, Range | list[float]]:
    numbers = [values.low, values.high] if isinstance(values, RangeSpec) else values
    if key == "theta":
        if min(numbers, default=0) <= 0:
            raise ValueError(f"theta must be positive, not {numbers}")
        key, numbers = "lengthscale", [1 / theta for theta in reversed(numbers)]
    return key, Range(*numbers) if isinstance(values, RangeSpec) else numbers
