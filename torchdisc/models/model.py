"""The rival hypotheses, as callers write them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdisc._checks import CPU, Array, as_points
from torchdisc._text import FACTOR_IN_A_FORMULA
from torchdisc.models.adopt import adopt
from torchdisc.models.covariance.globe import on_the_globe
from torchdisc.models.covariance.translate import declare_kernel
from torchdisc.models.covariates import UNSTATED, Covariate, declare_covariates, regressors_of
from torchdisc.models.equations.declare import declare_equation, is_equation
from torchdisc.models.equations.outputs import OutputNoise, OutputProcess, by_output
from torchdisc.models.hyperparameters.copies import faithful_copy
from torchdisc.models.hyperparameters.parameters import Declarations, unbatched
from torchdisc.models.hyperparameters.slots import Writer
from torchdisc.models.means import ConstantMean, declare_mean
from torchdisc.models.noise import declare_noise
from torchdisc.models.process import GaussianProcess
from torchdisc.models.ranges import default_priors
from torchdisc.models.rivals import in_one_space, placed, with_comparable_trends
from torchdisc.models.site_checks import check_sites
from torchdisc.models.space import as_space
from torchdisc.models.stated_priors import (
    as_unknowns,
    declare_priors,
    wants_registered,
    with_ranges,
)

ModelLike = Any
"""A `Model`, a GPyTorch kernel, a GPyTorch `ExactGP` or a BoTorch model."""


class Model:
    """A rival: a Gaussian process with any GPyTorch kernel, an equation, or the sum of the two.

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
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string, not {name!r}")
        self._kernel: Kernel | None = None
        if is_equation(kernel, mean, inputs, parameters, outputs):
            if covariates:
                raise ValueError(
                    "an equation takes no covariates; name them among its inputs. "
                    + FACTOR_IN_A_FORMULA
                )
            process = declare_equation(
                kernel, mean, noise, errors, inputs, outputs, parameters, unknown
            )
            if process.outputs and coordinates is None:
                coordinates = len(process.input_names)
        elif isinstance(kernel, Kernel):
            self._kernel, process = _from_parts(
                kernel, mean, noise, covariates, errors, wants_registered(unknown)
            )
        elif not isinstance(kernel, torch.nn.Module):
            raise ValueError(
                f"kernel must be a GPyTorch kernel, an ExactGP or a BoTorch model, "
                f"not {type(kernel).__name__}"
            )
        elif mean is not None or noise or covariates or errors is not None:
            raise ValueError(f"a {type(kernel).__name__} has its own mean and noise; give neither")
        else:
            process = adopt(kernel, wants_registered(unknown))
        space = as_space(coordinates, lonlat)
        if lonlat and process.outputs:
            raise ValueError(
                "a model of several outputs cannot lie on the globe; project the sites"
            )
        if lonlat:
            term, declared, named_axes = on_the_globe(process.kernel, process.parameters)
            process = replace(process, kernel=term, parameters=declared)
            if space.dimension is None:
                space = replace(space, dimension=named_axes, is_implied=True)
        if space.dimension is None and (covariates or errors is not None):
            raise ValueError(
                "with covariates or errors, say how many leading columns of the sites are "
                "coordinates, such as coordinates=2, and say the same in every rival"
            )
        if errors is not None and space.dimension and errors < space.dimension:
            raise ValueError(f"errors is column {errors}, which is one of the coordinates")
        if any(own.column == errors for own in regressors_of(process.mean_function)):
            raise ValueError(f"errors is column {errors}, which is one of the covariates")
        self._process: GaussianProcess = placed(
            replace(process, name=name, unknowns=as_unknowns(unknown, process)), space
        )
        if noise is not UNSTATED:  # One that is left out may yet be fitted.
            _require_noise_or_kernel(self._process)

    @property
    def name(self) -> str | None:
        """What results and errors call the model."""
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

        With several outputs, a dictionary of their variances.
        """
        process, noise = self._process, self._process.noise_function
        if isinstance(noise, OutputNoise):
            pairs = zip(process.outputs, noise.levels, strict=True)
            return {name: float(process.values[level]) for name, level in pairs}
        return float(process.values[noise.level])

    @property
    def outputs(self) -> list[str]:
        """Their names, in the order of the columns of y; empty if there is one output."""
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
            place: own.as_written(own.tensor(CPU)).squeeze(-1).tolist()
            for own in self._process.parameters.values()
            for place in own.places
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
            for own in process.parameters.values()
            if own.name in names
            for place in own.places
        ]

    def ranges(self, sites: Array) -> dict[str, Any]:
        """The priors that `unknown="all"` stands for at these sites, to be kept or changed.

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


def _mean_by_output(process: GaussianProcess, points: Array) -> Tensor:
    check_sites([process], points=points)
    sites = as_points(points, "points", batched=True, limit=None)
    return by_output(process, process.mean(process.entries(sites)))


def lacking_noise(process: GaussianProcess) -> list[str]:
    """The noise levels of the outputs that have neither noise nor a kernel, and so cannot vary."""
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


def _from_parts(
    kernel: Kernel, mean: Any, noise: Any, covariates: Any, errors: Any, with_priors: bool
) -> tuple[Kernel, GaussianProcess]:
    """A private copy of the kernel, and the process."""
    has_module = isinstance(mean, torch.nn.Module)
    # Copied together, which keeps any ties between them.
    parts = faithful_copy(torch.nn.ModuleList([kernel, mean] if has_module else [kernel]))
    declarations = Declarations()
    term = declare_kernel(parts[0], declarations)
    noise_function = declare_noise(noise, errors, declarations)
    mean_function = declare_mean(parts[1] if has_module else mean, declarations)
    mean_function = declare_covariates(mean_function, covariates, declarations)
    if with_priors:
        declare_priors(parts, declarations)
    return parts[0], GaussianProcess(term, mean_function, noise_function, declarations.parameters)


def as_model(process: GaussianProcess) -> Model:
    """The public face of a process whose values have no batch axes."""
    values = {name: unbatched(value) for name, value in process.values.items()}
    model = Model.__new__(Model)
    model._process, model._kernel = process.with_values(values), None
    return model


def as_process(model: ModelLike, argument: str = "model") -> GaussianProcess:
    """The process behind anything that can stand for a model."""
    process = as_declared(model, argument)
    _require_noise_or_kernel(process)
    return process


def as_declared(model: ModelLike, argument: str = "model") -> GaussianProcess:
    """`as_process`, though an equation may still lack its noise."""
    if isinstance(model, Kernel):
        model = Model(model)
    if isinstance(model, Model):
        return model._process
    if isinstance(model, torch.nn.Module):
        return adopt(model)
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
    """`as_rivals`, for a call that has only designs (..., n, d)."""
    rivals = as_stated_rivals(models)
    if any(own.unknowns and own.unknowns.awaits_sites for own in rivals):
        warnings.warn(
            'unknown="all" takes its ranges from these designs, so other designs would be judged '
            "under other priors; to keep them the same, give unknown=model.ranges(candidates)",
            stacklevel=2,
        )
    sites = designs.detach().flatten(0, -2)
    return with_comparable_trends([with_ranges(own, sites) for own in rivals], None)


def as_stated_rivals(models: Sequence[ModelLike], fewest: int = 2) -> list[GaussianProcess]:
    """Return the processes of at least `fewest` models, which is 1 or 2, in one space.

    One without a name is named by its position.
    """
    if not isinstance(models, Sequence | torch.nn.ModuleList) or len(models) < fewest:
        wanted = "one model" if fewest == 1 else "two rival models"
        raise ValueError(f"models must be a sequence of at least {wanted}")
    rivals = [as_process(model, f"models[{index}]") for index, model in enumerate(models)]
    return in_one_space(
        [
            replace(rival, name=str(index)) if rival.name is None else rival
            for index, rival in enumerate(rivals)
        ]
    )


def warn_of_placeholders(process: GaussianProcess, advice: str) -> None:
    """For a call that is about to use stated values where the model says that they are unknown."""
    if process.unknowns:
        warnings.warn(
            f"{process.label} has unknown parameters, but their stated values are used; {advice}",
            stacklevel=4,
        )
