"""The rival hypotheses, as callers write them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.distributions import Distribution

from torchdisc._checks import CPU, Array, as_points
from torchdisc._pickling import Rebuilt
from torchdisc._text import FACTOR_IN_A_FORMULA
from torchdisc.models.adopt import Parts, adopt, declare_parts
from torchdisc.models.covariance.globe import on_the_globe
from torchdisc.models.covariance.translate import declare_kernel
from torchdisc.models.covariates import (
    UNSTATED,
    Covariate,
    declare_covariates,
    regressors_of,
    without_unstated,
)
from torchdisc.models.equations.declare import as_names, declare_equation, is_equation
from torchdisc.models.equations.outputs import OutputNoise, OutputProcess, by_output
from torchdisc.models.equations.responses import declare_response, with_detection_limit
from torchdisc.models.hyperparameters.copies import faithful_copy
from torchdisc.models.hyperparameters.parameters import Declarations, unbatched
from torchdisc.models.hyperparameters.slots import Writer
from torchdisc.models.means import ConstantMean, declare_mean
from torchdisc.models.noise import declare_noise
from torchdisc.models.process import GaussianProcess
from torchdisc.models.ranges import default_priors
from torchdisc.models.records import (
    can_be_recorded,
    current_state,
    in_state,
    snapshot,
    without_registered_priors,
)
from torchdisc.models.rivals import in_one_space, placed, with_comparable_trends
from torchdisc.models.site_checks import check_sites
from torchdisc.models.space import Space, as_space
from torchdisc.models.stated_priors import (
    as_unknowns,
    declare_priors,
    wants_registered,
    with_ranges,
)

ModelLike = Any
"""A `Model`, a GPyTorch kernel, a GPyTorch `ExactGP` or a BoTorch model."""


class Model(Rebuilt):
    """A rival: a Gaussian process with any GPyTorch kernel, an equation, their sum, or a response.

    The model keeps float64 copies, so later changes to the kernel do not reach it, and it never
    changes the kernel.

    Args:
        kernel: A GPyTorch kernel; or a whole GPyTorch or BoTorch model, with its mean and noise.
            An equation needs none. With several outputs, it may be a dictionary by output.
        mean: A number, a GPyTorch mean, or a function or module from points (n, d) to values (n,)
            that acts row by row. Or an equation: a formula in `inputs` and `parameters`, a
            dictionary of formulas by output, or a torch or NumPy function that takes those names.
        noise: A variance, where zero means zero; or a function from sites (n, d) to known
            variances (n,), on top of which a fitted or unknown `"noise"` comes. With several
            outputs: a dictionary of variances, or a covariance matrix. An equation without a
            kernel needs one, unless it is unknown or is fitted to data.
        name: What results and errors call the model.
        unknown: Priors on what is not known, by name: `(low, high)`, a torch distribution, or
            `"any"` for `"variance"` and `"mean"`. `"noise_ratio"` is noise over variance.
            `"priors"`, for one name or for the whole, takes the priors that `kernel` carries.
            `"all"` takes `ranges` from the candidates or, in a call without any, from the data.
        coordinates: How many leading columns of the sites are coordinates: by default all, and
            with `lonlat` as many as the kernel names. Only those reach the kernel and count in
            distances. Rivals must agree in it.
        lonlat: Whether the first two coordinates are longitude and latitude in degrees. They
            then share one lengthscale, and distances are chords of a sphere of 6,371 km. Further
            coordinates, such as time, need a lengthscale or a kernel of their own.
        covariates: Columns that enter the mean linearly, as numbers from 0 or `Covariate`s.
        errors: The column of known standard deviations, whose squares add to the noise.
        inputs: An equation's names for the columns of the sites.
        parameters: Its constants by name. Those in `unknown` may be left out.
        outputs: Their names, if a function returns several and `noise` does not name them.
        response: In the place of `kernel`, `mean` and `noise`, the distribution of an observation
            given the constants: a formula such as `"poisson(a*t)"`, or a function of the inputs and
            the constants that returns a torch distribution.
        detection_limit: For a response, or an equation without a kernel: a value at or below it
            means "at most the limit".

    Examples:
        >>> unknown = {"lengthscale": (0.3, 3), "variance": "any"}
        >>> model = td.Model(td.matern(1.5), noise=0.1, name="rough", unknown=unknown)
        >>> model.noise, model.unknown
        (0.1, ['variance', 'lengthscale', 'noise'])
        >>> law = td.Model(mean="exp(-k*t)", inputs=["t"], unknown={"k": (0, 2)}, noise=0.01)
        >>> law.unknown
        ['k']
    """

    def __init__(
        self,
        kernel: Kernel | torch.nn.Module | Mapping[str, Kernel] | None = None,
        *,
        mean: float | str | Mapping[str, str] | Callable[..., Any] | None = None,
        noise: float | Callable[[Tensor], Tensor] | Mapping[str, float] | Array = UNSTATED,
        name: str | None = None,
        unknown: Mapping[str, Any] | str | None = None,
        coordinates: int | None = None,
        lonlat: bool = False,
        covariates: Sequence[int | Covariate] = (),
        errors: int | None = None,
        inputs: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        response: str | Callable[..., Distribution] | None = None,
        detection_limit: float | None = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string, not {name!r}")
        self._kernel: Kernel | None = None
        with_priors = wants_registered(unknown)
        if kernel is not None and (response is not None or detection_limit is not None):
            raise ValueError(
                "a model with a kernel takes no response or detection_limit: its observations must "
                "be normal, since latent fields are not supported. Leave out the kernel, and write "
                "the dependence on the sites as an equation"
            )
        if response is not None:
            has_noise = noise is not UNSTATED or errors is not None
            if mean is not None or has_noise or covariates or outputs is not None:
                raise ValueError(
                    "a response takes the place of mean, noise, errors, covariates and outputs. "
                    'Write what you need into it, as in "normal(a + b*t, sd)" with sd among inputs'
                )
            inputs, response = as_names(inputs, "inputs"), faithful_copy(response)
            process = declare_response(response, inputs, parameters, unknown)
        elif is_equation(kernel, mean, inputs, parameters, outputs):
            if covariates:
                raise ValueError(
                    "an equation takes no covariates; name them among its inputs. "
                    + FACTOR_IN_A_FORMULA
                )
            inputs, outputs = as_names(inputs, "inputs"), as_names(outputs, "outputs")
            kernel, mean = _each_copied(kernel), faithful_copy(mean)
            process = declare_equation(
                kernel, mean, noise, errors, inputs, outputs, parameters, unknown
            )
            if process.outputs and coordinates is None:
                coordinates = len(process.input_names)
        elif isinstance(kernel, Kernel):
            kernel, mean = _copied_together(kernel, mean)
            process = _declare_field(kernel, mean, noise, covariates, errors, with_priors)
            self._kernel = kernel
        elif isinstance(kernel, Parts):  # From a pickle.
            process = declare_parts(kernel)
        elif not isinstance(kernel, torch.nn.Module):
            raise ValueError(
                f"kernel must be a GPyTorch kernel, an ExactGP or a BoTorch model, "
                f"not {type(kernel).__name__}"
            )
        elif mean is not None or noise or covariates or errors is not None:
            raise ValueError(f"a {type(kernel).__name__} has its own mean and noise; give neither")
        else:
            kernel, process = adopt(kernel, with_priors)
        if detection_limit is not None:
            process = with_detection_limit(process, detection_limit)
        process = _laid_out(process, as_space(coordinates, lonlat), bool(covariates), errors)
        arguments = {
            "mean": mean,
            "noise": faithful_copy(noise),
            "unknown": unknown,
            "coordinates": coordinates,
            "lonlat": lonlat,
            "covariates": covariates,
            "errors": errors,
            "inputs": inputs,
            "parameters": parameters,
            "outputs": outputs,
        }
        if process.response:
            arguments |= {"response": response, "detection_limit": detection_limit}
        process = replace(
            process,
            name=name,
            unknowns=as_unknowns(unknown, process),
            arguments={"kernel": kernel, **snapshot(without_unstated(arguments))},
        )
        self._process: GaussianProcess = placed(process, process.space)
        if noise is not UNSTATED:  # One that is left out may yet be fitted.
            _require_noise_or_kernel(self._process)

    @property
    def name(self) -> str | None:
        """The name by which results and errors call the model."""
        return self._process.name

    @property
    def kernel(self) -> Any:
        """A fresh GPyTorch kernel with this model's values, on the CPU; None if it has none.

        With several outputs, a dictionary of those that have one.
        """
        if self._kernel is not None:
            return faithful_copy(self._kernel)
        process, writer = self._process, Writer(self._process.parameters)
        with CPU, torch.no_grad():
            if isinstance(process, OutputProcess) and process.has_kernel:
                pairs = zip(process.outputs, process.kernels, strict=True)
                return {name: term.export(writer) for name, term in pairs if term}
            return process.kernel.export(writer) if process.has_kernel else None

    @property
    def mean(self) -> float | Callable[[Tensor], Tensor]:
        """The constant mean, or the mean function."""
        process = self._process
        if isinstance(process.mean_function, ConstantMean):
            return float(process.values[process.mean_function.constant])
        return partial(_mean_by_output, process) if process.is_equation else process.mean

    @property
    def noise(self) -> Any:
        """The variance that every site has, on top of any known one of its own.

        With several outputs, a dictionary of their variances. A response has None.
        """
        process, noise = self._process, self._process.noise_function
        if isinstance(noise, OutputNoise):
            pairs = zip(process.outputs, noise.levels, strict=True)
            return {name: float(process.values[level]) for name, level in pairs}
        return float(process.values[noise.level]) if noise.level else None

    @property
    def outputs(self) -> list[str]:
        """The outputs' names, in the order of the columns of y; empty if there is one output."""
        return list(self._process.outputs)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The values by name: numbers, or lists where there is one for each axis.

        Names are such as `"lengthscale"`, `"variance"`, `"nu"`, `"noise"` and `"mean"`. In sums and
        products they carry the term's position, as in `"1.lengthscale"`. A kernel's own parameters
        keep their names, such as `"period_length"`. With a mean function, `"mean"` is a constant
        added to it, and a module's parameters are `"mean.weights"` and so on. A tied parameter
        stands under each of its names.
        """
        return {
            place: parameter.as_written(parameter.tensor(CPU)).squeeze(-1).tolist()
            for parameter in self._process.parameters.values()
            for place in parameter.places
        }

    @property
    def unknown(self) -> list[str]:
        """The names of the parameters that are unknown."""
        process, unknowns = self._process, self._process.unknowns
        if unknowns is None:
            return []
        names = {*unknowns.flat, *(axis.parameter for axis in unknowns.axes)}
        if unknowns.any_scale:
            names.update(process.scale_factors(process.parameters))
            names.update([process.noise_function.level] if process.is_noisy else [])
        return [
            place
            for parameter in process.parameters.values()
            if parameter.name in names
            for place in parameter.places
        ]

    def ranges(self, sites: Array) -> dict[str, Any]:
        """Return the priors that `unknown="all"` stands for at these sites, to keep or change.

        Args:
            sites: The candidates, or the sites of the data, (N, d).

        Returns:
            A dictionary for `unknown`.

        Examples:
            >>> td.Model(td.matern(1.5)).ranges(td.grid([(0, 10)], 21))["lengthscale"]
            [0.5, 10.0]
        """
        return default_priors(self._process, as_points(sites, "sites", limit=None))

    def __repr__(self) -> str:
        unknown = f", unknown={self.unknown}" if self.unknown else ""
        return f"Model(name={self.name!r}, hyperparameters={self.hyperparameters}{unknown})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Model":
        # Nothing changes the arguments, and a prior among them may hold a graph.
        memo[id(self._process.arguments)] = self._process.arguments
        duplicate = memo[id(self)] = copy(self)
        vars(duplicate).update(deepcopy(vars(self), memo))
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() if can_be_recorded(self._process) else vars(self)

    def _contents(self) -> dict[str, Any]:
        arguments, parts = dict(self._process.arguments or {}), None
        if self._kernel is None:
            arguments = without_registered_priors(arguments)
            if not self._process.is_equation:  # An equation's priors also declare its constants.
                del arguments["unknown"]
        if isinstance(arguments["kernel"], Parts):
            parts = arguments.pop("kernel")._asdict()
        return {
            "arguments": arguments,
            "parts": parts,
            "state": current_state(self._process),
            "shows_kernel": self._kernel is not None,
        }

    def _rebuild(self, **contents: Any) -> None:
        parts = contents["parts"]
        super()._rebuild(**contents["arguments"], **({"kernel": Parts(**parts)} if parts else {}))
        self._process = in_state(self._process, contents["state"])
        if not contents["shows_kernel"]:
            self._kernel = None


def _mean_by_output(process: GaussianProcess, points: Array) -> Tensor:
    check_sites([process], points=points)
    sites = as_points(points, "points", batched=True, limit=None)
    return by_output(process, process.mean(process.entries(sites)))


def lacking_noise(process: GaussianProcess) -> list[str]:
    """Return the noise levels of the outputs that have neither noise nor a kernel to vary by."""
    if not process.is_equation:
        return []
    unknown = {axis.parameter for axis in process.unknowns.axes} if process.unknowns else set()
    levels, kernels = [process.noise_function.level], [process.has_kernel]
    if isinstance(process, OutputProcess) and isinstance(process.noise_function, OutputNoise):
        levels, kernels = list(process.noise_function.levels), list(map(bool, process.kernels))
    elif not process.noise_function.is_uniform:
        return []
    return [
        level
        for level, has_kernel in zip(levels, kernels, strict=True)
        if not (has_kernel or level in unknown or process.values[level])
    ]


def _require_noise_or_kernel(process: GaussianProcess) -> None:
    if levels := lacking_noise(process):
        raise ValueError(
            f"{process.label} has no kernel, so {levels[0]} must be a positive variance, or "
            'unknown. It may be left out where it is fitted to measurements, as with fit "all", '
            "but a simulation needs its true value"
        )


def _each_copied(kernel: Any) -> Any:
    """Copy an equation's kernel, or each output's."""
    if isinstance(kernel, Mapping):
        return {output: faithful_copy(part) for output, part in kernel.items()}
    return faithful_copy(kernel)


def _copied_together(kernel: Kernel, mean: Any) -> tuple[Kernel, Any]:
    """Copy the kernel, and the mean if it is a module, and keep any ties between them."""
    if not isinstance(mean, torch.nn.Module):
        return faithful_copy(torch.nn.ModuleList([kernel]))[0], mean
    kernel, mean = faithful_copy(torch.nn.ModuleList([kernel, mean]))
    return kernel, mean


def _declare_field(
    kernel: Kernel, mean: Any, noise: Any, covariates: Any, errors: Any, with_priors: bool
) -> GaussianProcess:
    """Return the process of a model that is no equation; its modules must be private copies."""
    declarations = Declarations()
    term = declare_kernel(kernel, declarations)
    noise_function = declare_noise(noise, errors, declarations)
    mean_function = declare_covariates(declare_mean(mean, declarations), covariates, declarations)
    if with_priors:
        modules = [part for part in (kernel, mean) if isinstance(part, torch.nn.Module)]
        declare_priors(torch.nn.ModuleList(modules), declarations)
    return GaussianProcess(term, mean_function, noise_function, declarations.parameters)


def _laid_out(
    process: GaussianProcess, space: Space, has_covariates: bool, errors: int | None
) -> GaussianProcess:
    """Return the process in its space, and check what the columns of the sites are used for."""
    if space.lonlat:
        if process.outputs:
            raise ValueError(
                "a model of several outputs cannot lie on the globe; project the sites"
            )
        term, parameters, named_axes = on_the_globe(process.kernel, process.parameters)
        process = replace(process, kernel=term, parameters=parameters)
        if space.dimension is None:
            space = replace(space, dimension=named_axes, is_implied=True)
    if space.dimension is None and (has_covariates or errors is not None):
        raise ValueError(
            "with covariates or errors, say how many leading columns of the sites are "
            "coordinates, such as coordinates=2, and say the same in every rival"
        )
    if errors is not None and space.dimension and errors < space.dimension:
        raise ValueError(f"errors is column {errors}, which is one of the coordinates")
    if any(regressor.column == errors for regressor in regressors_of(process.mean_function)):
        raise ValueError(f"errors is column {errors}, which is one of the covariates")
    return replace(process, space=space)


def as_model(process: GaussianProcess) -> Model:
    """Return the public face of a process whose values have no batch axes."""
    values = {name: unbatched(value) for name, value in process.values.items()}
    model = Model.__new__(Model)
    model._process, model._kernel = process.with_values(values), None
    return model


def as_process(model: ModelLike, argument: str = "model") -> GaussianProcess:
    """Return the process behind anything that can stand for a model."""
    process = as_declared(model, argument)
    _require_noise_or_kernel(process)
    return process


def as_declared(model: ModelLike, argument: str = "model") -> GaussianProcess:
    """Return `as_process`, though an equation may still lack its noise."""
    if isinstance(model, torch.nn.Module):
        model = Model(model)
    if isinstance(model, Model):
        return model._process
    raise ValueError(
        f"{argument} must be a Model, a GPyTorch kernel, an ExactGP or a BoTorch model, "
        f"not {type(model).__name__}"
    )


def as_rivals(
    models: Sequence[ModelLike], sites: Tensor | None = None, fewest: int = 2
) -> list[GaussianProcess]:
    """Return `as_stated_rivals`, with priors under which their evidences can be compared.

    `sites` (N, d) are the candidates or the data, if the call has such.
    """
    rivals = [with_ranges(rival, sites) for rival in as_stated_rivals(models, fewest)]
    return with_comparable_trends(rivals, sites)


def at_designs(models: Sequence[ModelLike], designs: Tensor) -> list[GaussianProcess]:
    """Return `as_rivals` for a call that has only designs (..., n, d)."""
    rivals = as_stated_rivals(models)
    if any(rival.unknowns and rival.unknowns.awaits_sites for rival in rivals):
        warnings.warn(
            'unknown="all" takes its ranges from these designs, so other designs would be judged '
            "under other priors; to keep them the same, give unknown=model.ranges(candidates)",
            stacklevel=2,
        )
    sites = designs.detach().flatten(0, -2)
    return with_comparable_trends([with_ranges(rival, sites) for rival in rivals], None)


def as_stated_rivals(models: Sequence[ModelLike], fewest: int = 2) -> list[GaussianProcess]:
    """Return the processes of at least `fewest` models, which is 1 or 2, in one space.

    One without a name is named by its position.
    """
    if not isinstance(models, Sequence | torch.nn.ModuleList) or len(models) < fewest:
        wanted = "one model, such as [model]" if fewest == 1 else "two rival models"
        raise ValueError(f"models must be a sequence of at least {wanted}")
    rivals = [as_process(model, f"models[{index}]") for index, model in enumerate(models)]
    return in_one_space(
        [
            replace(rival, name=str(index)) if rival.name is None else rival
            for index, rival in enumerate(rivals)
        ]
    )


def warn_of_placeholders(process: GaussianProcess, advice: str) -> None:
    """Warn that a call will use stated values where the model says that they are unknown."""
    if process.unknowns:
        warnings.warn(
            f"{process.label} has unknown parameters, but their stated values are used; {advice}",
            stacklevel=4,
        )
