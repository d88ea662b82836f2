"""Checks made once, at the door, on what callers pass in."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdisc._days import with_days
from torchdisc._disguises import compact_date_form, discreteness, no_data_code
from torchdisc._environment import backend_setting
from torchdisc._text import first_few

MAX_SITES = 10_000
CPU = torch.device("cpu")

Array = Any
"""A tensor, a NumPy array, a data frame or nested lists. Dates count as days."""

_WRAPPERS = ("torchdisc", "torch", "contextlib")
_P = ParamSpec("_P")
_T = TypeVar("_T")


def without_gradients(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Record no graph, yet leave autograd usable inside, whatever mode the caller is in."""
    return torch.inference_mode(False)(torch.no_grad()(function))


def device_of(**arguments: Array) -> torch.device:
    """Return the device that the tensors among the arguments share; the CPU if there are none."""
    backend_setting()
    devices = {name: value.device for name, value in arguments.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"the tensors are on different devices ({places}); move them to one")
    device = next(iter(devices.values()), CPU)
    if device.type == "mps":
        raise ValueError("the MPS device has no float64; move the tensors to the CPU")
    return device


def as_numbers(value: Array, name: str, device: torch.device | None = None) -> Tensor:
    """Return `value` as a float64 tensor, whatever numbers it holds."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(_as_array(value, name))
    if value.is_complex():
        raise ValueError(f"{name} must be real, not complex")
    tensor = value.to(device=device or value.device, dtype=torch.float64)
    return tensor.clone() if tensor.is_inference() else tensor


def as_tensor(
    value: Array, name: str, device: torch.device | None = None, *, missing: bool = False
) -> Tensor:
    """Return `value` as a finite float64 tensor; with NaN too, if values may be `missing`."""
    tensor = as_numbers(value, name, device)
    # A finite sum settles it in one pass.
    is_in_doubt = missing or not math.isfinite(tensor.detach().sum())
    if is_in_doubt and (is_wrong := tensor.isinf() if missing else ~tensor.isfinite()).any():
        index = is_wrong.nonzero()[0].tolist()
        raise ValueError(
            f"{name} holds NaN or an infinite value at index {index}; correct or remove that entry"
        )
    return tensor


def _as_array(value: Array, name: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; remove those rows")
    try:
        array = np.asarray(with_days(value))
        # Data frames with nullable columns arrive as objects.
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and array.ndim):
            return np.array(array, dtype=np.float64, order="C")
        cause = f"not {type(value).__name__ if array.dtype.kind == 'O' else array.dtype.name}"
        if array.dtype.kind == "U":
            cause = "not text"
            if any(cell.startswith("<") for cell in array.flat):
                cause += ". For a value such as <0.5, pass the detection_limit itself"
    except (TypeError, ValueError, RuntimeError) as error:
        cause = str(error)
        if "convert string" in cause:
            cause += ". Code a factor's levels as numbers, such as 0 and 1"
    raise ValueError(f"{name} must be a rectangular array of real numbers: {cause}")


def as_points(
    value: Array,
    name: str,
    device: torch.device | None = None,
    *,
    batched: bool = False,
    like: Tensor | None = None,
    limit: int | None = MAX_SITES,
) -> Tensor:
    """Return points as (n, d), or (..., n, d) if `batched`.

    Beside `like`, they take its device, must have its dimension, and may be None or empty.
    """
    if like is not None:
        points = as_tensor([] if value is None else value, name, like.device)
        if points.shape == (0,):
            return like.new_empty(0, like.shape[-1])
    else:
        points = as_tensor(value, name, device)
    if points.ndim < 2 or (points.ndim > 2 and not batched) or not points.shape[-1]:
        raise ValueError(
            f"{name} must have shape {'(..., n, d)' if batched else '(n, d)'}, one row per site, "
            f"not {tuple(points.shape)}; sites on a line have shape (n, 1)"
        )
    if like is None and not points.shape[-2]:
        raise ValueError(f"{name} is empty; give at least one site")
    if like is not None and points.shape[-1] != like.shape[-1]:
        raise ValueError(
            f"{name} has dimension {points.shape[-1]} but the other sites have dimension "
            f"{like.shape[-1]}; give the same coordinates for both"
        )
    if limit is not None and points.shape[-2] > limit:
        raise ValueError(f"{name} has {points.shape[-2]:,} sites; the limit is {limit:,}")
    _warn_if_coarse(value, points, name)
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        _warn_of_compact_dates(points, name)
    return points


def _warn_of_compact_dates(points: Tensor, name: str) -> None:
    for index, column in enumerate(points.flatten(0, -2).T.cpu().numpy()):
        if form := compact_date_form(column):
            warnings.warn(
                f"column {index} of {name} looks like dates, such as {column[0]:.0f}, but is taken "
                "as plain numbers, so a month's end would count as a long gap. If they are dates, "
                f"convert them: pandas.to_datetime(column, format={form!r})",
                stacklevel=5,
            )


def warn_the_caller(message: str) -> None:
    """Warn at the line that called into torchdisc, however deep this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_odd_values(y: Tensor, expects_ties: bool = False) -> None:
    """Warn of codes for no data, and of discrete values, in measurements (n,) or (n, O)."""
    for values in np.atleast_2d(y.cpu().numpy().T):
        if not expects_ties and (cause := discreteness(values)):
            warn_the_caller(
                f"{cause}. The models take them for continuous and Gaussian, so a verdict is wrong "
                "more often than its probability says, and intervals may not hold. Confirm the "
                "result with a model that is made for such data, such as Model(response=...)"
            )
        if (code := no_data_code(values[~np.isnan(values)])) is not None:
            rows = first_few(np.flatnonzero(values == code).tolist(), 10)
            warnings.warn(
                f"y has {code:g} at index {rows}, far from the other values; if that is a code for "
                "no data, leave those rows out",
                stacklevel=1,
            )


def _warn_if_coarse(value: Array, points: Tensor, name: str) -> None:
    """Warn of short floats far from zero, such as Julian dates in float32, which lack digits."""
    kind = str(getattr(value, "dtype", "")).removeprefix("torch.")
    if kind not in ("float32", "float16", "bfloat16") or not points.numel():
        return
    rows = points.detach().flatten(0, -2)
    low, high = rows.aminmax(dim=0)
    step = torch.finfo(getattr(torch, kind)).eps * torch.maximum(-low, high).log2().floor().exp2()
    coarseness = (step / (high - low)).nan_to_num(0.0, 0.0)
    worst = coarseness.max().item()
    may_have_merged = worst > 1e-5 and points.ndim == 2 and len(rows.unique(dim=0)) < len(rows)
    if worst > 1e-3 or may_have_merged:
        warnings.warn(
            f"{name} is {kind}, which holds values of this size only to "
            f"{step[coarseness.argmax()]:.2g}, so sites may have moved or merged. Build it as "
            "float64, or subtract an origin first",
            stacklevel=5,
        )


def as_observations(value: Array, points: Tensor, *, batched: bool = False) -> Tensor:
    """Return the observations at `points` (..., n, d), as (n,) or, if `batched`, (..., n)."""
    y, n = as_tensor(value, "y", points.device), points.shape[-2]
    if y.shape[-2:] == (n, 1) and (n > 1 or not batched):
        y = y.squeeze(-1)
    if y.ndim == 0 or y.shape[-1] != n or (y.ndim > 1 and not batched):
        raise ValueError(
            f"y must have shape {f'(..., {n})' if batched else (n,)}, one value per site, "
            f"not {tuple(y.shape)}"
        )
    return y


def broadcast_batches(**shapes: torch.Size) -> torch.Size:
    """Return the common batch shape of the named arguments."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the leading shapes do not broadcast: {found}") from None


def as_prior(value: Array | None, count: int, device: torch.device) -> Tensor:
    """Return the prior probabilities of `count` rivals, (count,); equal ones for None."""
    if value is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    prior = as_tensor(value, "prior", device).detach()
    if prior.shape != (count,):
        raise ValueError(
            f"prior must hold one probability for each of the {count} models, "
            f"not shape {tuple(prior.shape)}"
        )
    if (prior <= 0).any() or abs(prior.sum() - 1) > 1e-6:
        raise ValueError(f"prior must be positive and sum to 1, not {prior.tolist()}")
    return prior / prior.sum()


def as_bounds(value: Array, device: torch.device | None = None) -> Tensor:
    """Return a box as (d, 2)."""
    bounds = as_tensor(value, "bounds", device)
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise ValueError(
            f"bounds must hold one (low, high) pair per axis, not shape {tuple(bounds.shape)}"
        )
    if (bounds[:, 0] >= bounds[:, 1]).any():
        raise ValueError(f"bounds must have low < high on every axis, not {bounds.tolist()}")
    return bounds


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def as_number(
    value: Any, name: str, *, above: float | None = None, least: float = -math.inf
) -> float:
    """Return one finite number, greater than `above` and no less than `least`."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be one finite number, not {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {number:g}")
    if number < least:
        raise ValueError(f"{name} must be at least {least:g}, not {number:g}")
    return number


@contextmanager
def callers_code(what: str, points: Tensor) -> Iterator[None]:
    """Report a failure inside a caller's kernel, mean or transform as bad input."""
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{what} fails on float64 sites of dimension {points.shape[-1]}: {error}"
        ) from error
