"""What an equation predicts at sites: by formulas, or by a caller's torch or NumPy function."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import callers_code
from torchdisc._text import first_few
from torchdisc.models.equations.formula import Formula, Program
from torchdisc.models.equations.outputs import of_entries, of_whole_rows
from torchdisc.models.hyperparameters.copies import OnEachDevice
from torchdisc.models.hyperparameters.parameters import Values, as_components
from torchdisc.models.means import FunctionMean, Mean
from torchdisc.models.process import GaussianProcess

_APART = 0.02  # A share of the values' spread. An adaptive solver's errors follow the whole batch.


@dataclass(frozen=True)
class Formulas:
    """An equation that has a formula for each output."""

    formulas: tuple[Formula, ...]
    inputs: tuple[str, ...]

    def __call__(self, sites: Tensor, parameters: Mapping[str, Tensor], owner: str) -> Tensor:
        """Return the outputs (..., n, O) at sites (..., n, d), under parameters (..., 1)."""
        some_input, *outputs = self._sites_first(sites, parameters)
        _, *outputs = torch.broadcast_tensors(some_input, *outputs)
        return torch.stack(outputs, dim=1).movedim((0, 1), (-2, -1))

    def each(self, sites: Tensor, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Return each formula's values, which broadcast to (..., n) and may be smaller."""
        _, *outputs = self._sites_first(sites, parameters)
        return [output.movedim(0, -1) if output.ndim else output for output in outputs]

    def _sites_first(self, sites: Tensor, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Return some input and then the outputs, with the axis of the sites first."""
        named = {**dict(zip(self.inputs, sites.unbind(-1), strict=False)), **parameters}
        rank = max(value.ndim for value in (sites[..., 0], *named.values()))
        # A few sites meet many parameter values, which vectorise far better as the inner axis.
        values = {name: _sites_first(value, rank) for name, value in named.items()}
        some_input = sites[..., 0][(None,) * (rank - sites.ndim + 1)].movedim(-1, 0)
        return [some_input, *self._program(values, sites)]

    @cached_property
    def _program(self) -> Program:
        return Program(self.formulas)

    def is_same(self, other: object) -> bool:
        return self == other


class Function:
    """A function of the inputs and the parameters by name, or of the sites and the parameters.

    It is given one flat batch: each argument has an entry for each site under each parameter value.
    """

    _checked: frozenset[bool] = frozenset()
    """Whether rows were seen to be kept apart under one set of constants, and under many."""

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[str],
        parameters: Sequence[str],
        outputs: Sequence[str],
    ) -> None:
        self._function, self._inputs, self._outputs = OnEachDevice(function), inputs, outputs
        self._identity = None if isinstance(function, torch.nn.Module) else function
        self._is_torch: bool | None = None
        self._by_name = takes_names(function, inputs, parameters, "the mean")

    def __call__(self, sites: Tensor, parameters: Mapping[str, Tensor], owner: str) -> Tensor:
        """Return the outputs (..., n, O) at sites (..., n, d), under parameters (..., 1)."""
        shape = torch.broadcast_shapes(
            sites.shape[:-1], *(value.shape for value in parameters.values())
        )
        width = max(len(self._outputs), 1)
        if not shape.numel():
            return sites.new_zeros(*shape, width)
        rows = sites.expand(*shape, -1).reshape(-1, sites.shape[-1])
        values = {name: value.expand(shape).flatten() for name, value in parameters.items()}
        if self._is_torch is None:
            with callers_code(f"the mean of {owner}", rows):
                self._is_torch = self._takes_tensors(rows, values)
        differentiated = any(tensor.requires_grad for tensor in (rows, *values.values()))
        if not self._is_torch and differentiated and torch.is_grad_enabled():
            raise ValueError(
                f"the mean of {owner} is no torch function, so it has no gradient; write it "
                "in torch"
            )

        def at(index: slice | Tensor, constants: Mapping[str, Tensor] = values) -> Tensor:
            some = {name: value[index].clone() for name, value in constants.items()}
            try:
                with callers_code(f"the mean of {owner}", rows):
                    return self._table(rows[index].clone(), some, bool(self._is_torch))
            except ValueError as error:
                tried = {name: constants[name] for name in constants if parameters[name].ndim > 1}
                if not tried:
                    raise
                ranges = [f"{k} from {v.min():.3g} to {v.max():.3g}" for k, v in tried.items()]
                raise ValueError(
                    f"{error}. It was tried at other constants than the stated ones "
                    f"({first_few(ranges, 9)}). Give bounds in fit or narrower ranges in "
                    "unknown, or return NaN where it has no value"
                ) from error.__cause__

        def at_typical(index: Tensor) -> Tensor:
            return at(index, {name: _drawn_in(value) for name, value in values.items()})

        table = at(slice(None))
        if table.shape != (len(rows), width):
            wanted = f"({len(rows)}, {width})" if self._outputs else f"({len(rows)},)"
            raise ValueError(
                f"the mean of {owner} was given {len(rows)} rows, and must return shape {wanted}, "
                f"not {tuple(table.squeeze(-1).shape)}"
            )
        has_many = any(value.numel() > 1 for value in parameters.values())
        if has_many not in self._checked and keeps_rows_apart(at, table, owner, at_typical):
            self._checked |= {has_many}
        return table.reshape(*shape, width)

    def is_same(self, other: object) -> bool:
        return isinstance(other, Function) and self._identity is other._identity is not None

    def _table(self, rows: Tensor, values: Mapping[str, Tensor], as_tensors: bool) -> Tensor:
        """Return the function at rows (N, d) with values (N,), as (N, O)."""
        function, sites = self._function.on(rows.device), rows if as_tensors else rows.cpu().numpy()
        named = {name: v if as_tensors else v.cpu().numpy() for name, v in values.items()}
        with np.errstate(all="ignore"):  # NaN and infinity mean a likelihood of zero.
            if not self._by_name:
                return self._as_table(function(sites, **named), rows)
            columns = dict(zip(self._inputs, sites.T, strict=False))
            return self._as_table(function(**columns, **named), rows)

    def _as_table(self, found: Any, rows: Tensor) -> Tensor:
        if isinstance(found, Mapping):
            found = [found[name] for name in self._outputs or found]
        if isinstance(found, tuple | list) and len(found) == max(len(self._outputs), 1):
            return torch.cat([self._as_table(column, rows) for column in found], dim=-1)
        table = torch.as_tensor(found if isinstance(found, Tensor) else np.array(found)).to(rows)
        return table.unsqueeze(-1) if table.ndim < 2 else table

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _takes_tensors(self, rows: Tensor, values: Mapping[str, Tensor]) -> bool:
        """Return whether it is torch code: NumPy refuses a gradient, or returns an array."""
        if self._identity is None:
            return True

        def tried(as_tensors: bool) -> Tensor:
            def few(tensor: Tensor) -> Tensor:
                return tensor[:3].detach().clone().requires_grad_(as_tensors)

            with warnings.catch_warnings(action="ignore"):
                return self._table(few(rows), {k: few(v) for k, v in values.items()}, as_tensors)

        try:
            return tried(True).requires_grad
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:
            # It is NumPy code only if it fails with tensors every time, and works with arrays.
            if not _fails(lambda: tried(True)):
                raise
            try:
                tried(False)
            except Exception as other:
                if str(other) == str(error):
                    raise
                raise RuntimeError(f"with tensors, {error}; with arrays, {other}") from error
            return False


@dataclass(frozen=True, eq=False)
class EquationMean(Mean):
    """A mean that is given by formulas, or by a function of named constants."""

    equation: Formulas | Function
    parameters: tuple[str, ...]
    width: int
    """The number of outputs if there are several, and otherwise 0."""
    constant = ""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        return of_entries(lambda sites: self.table(sites, values, owner), points, self.width)

    def table(self, points: Tensor, values: Values, owner: str) -> Tensor:
        """Return all outputs (..., n, O) at sites (..., n, d)."""
        constants = {name: as_components(values[name], points.device) for name in self.parameters}
        return self.equation(points, constants, owner)


@dataclass(eq=False)
class ModuleMean(Mean):
    """A module with parameters of its own, which maps sites (n, d) to (n,) or (n, O)."""

    module: FunctionMean
    width: int
    """The number of outputs if there are several, and otherwise 0."""
    _is_checked: bool = False
    """Whether it has been seen to keep rows apart."""
    constant = ""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        return of_entries(lambda sites: self.table(sites, values, owner), points, self.width)

    def table(self, points: Tensor, values: Values, owner: str) -> Tensor:
        """Return the module's outputs, which may be NaN, as (..., n, O)."""
        width = max(self.width, 1)
        if not points.numel():
            return points.new_zeros(*points.shape[:-1], width)
        weights = self.module.weights(values, points.device)
        found = self.module.batched(points, weights, owner)
        if found.shape[-1] != points.shape[-2] * width:
            raise ValueError(f"the mean of {owner} must give {width} value(s) for each site")
        found = found.unflatten(-1, (-1, width))
        if not self._is_checked:
            sites = points.reshape(-1, *points.shape[-2:])[0]
            first = {name: value.reshape(-1, value.shape[-1])[0] for name, value in weights.items()}

            def at(rows: Tensor) -> Tensor:
                return self.module.batched(sites[rows], first, owner).view(-1, width)

            self._is_checked = keeps_rows_apart(at, found.reshape(-1, *found.shape[-2:])[0], owner)
        return found


@dataclass(frozen=True, eq=False)
class _OfWholeRows(Mean):
    """A mean of several outputs that takes its entries to be whole rows."""

    mean: EquationMean | ModuleMean
    constant = ""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        mean = self.mean
        return of_whole_rows(lambda sites: mean.table(sites, values, owner), points, mean.width)


def for_whole_rows(process: GaussianProcess) -> GaussianProcess:
    """Return the process for a caller who knows that its entries `are_whole_rows`.

    Its mean need not look, and so does not wait for the device.
    """
    mean = process.mean_function
    if isinstance(mean, EquationMean | ModuleMean) and mean.width:
        return replace(process, mean_function=_OfWholeRows(mean))
    return process


def keeps_rows_apart(
    at: Callable[[Tensor], Tensor],
    table: Tensor,
    owner: str,
    at_typical: Callable[[Tensor], Tensor] | None = None,
) -> bool:
    """Refuse a function whose value in one row depends on the others.

    It has given the `table` (N, O), and `at` evaluates it on some of those rows. Returns False if
    the table is too uniform to show that, so that a later one is tried. A solver may give up on a
    whole batch for one extreme row, so the last word goes to `at_typical`, if there is one: the
    same rows with their constants drawn in towards the typical ones.
    """
    with torch.no_grad():
        rows = table.isfinite().all(-1).nonzero()[:, 0]
        if len(rows) < 2 or (table[rows] == table[rows[0]]).all():
            return False
        usual = (table[rows] - table[rows].median(0).values).abs().median(0).values
        rows = rows[[(len(rows) - 1) * step // 7 for step in range(8)]]
        # Each goes twice, as some functions cannot take a single row.
        alone = torch.stack([at(row.expand(2)) for row in rows])
        among_others = table[rows].unsqueeze(1)
        spread = usual.maximum(among_others.amax(0) - among_others.amin(0))
        allowed = _APART * spread + 1e-5 * among_others.abs().amax(0)
        if ((alone - among_others).abs() <= allowed).all():
            return True
        if at_typical is None:
            raise ValueError(
                f"the mean of {owner} gives other values for a row alone than among other rows, "
                "so it mixes rows or is random. Rows come in any order, each with its own "
                "constants, so compute each by itself: for an ODE, solve from the start to that "
                "row's time"
            )
        typical = at_typical(torch.arange(len(table), device=table.device))
        is_shown = keeps_rows_apart(at_typical, typical, owner)
    warnings.warn(
        f"the mean of {owner} gives other values for a row when it is among rows with extreme "
        "constants, as when a solver gives up, so results may be wrong. Give narrower bounds in "
        "fit or ranges in unknown, or tighten the solver's tolerances",
        stacklevel=1,
    )
    return is_shown


def _drawn_in(values: Tensor) -> Tensor:
    """Return values (N,) that keep within half of their median's size of it."""
    middle = values.sort().values[len(values) // 2]
    reach = torch.where(middle == 0, 1.0, middle.abs()) / 2
    return values.clamp(middle - reach, middle + reach)


def _fails(call: Callable[[], object]) -> bool:
    try:
        call()
    except Exception:
        return True
    return False


def _sites_first(values: Tensor, rank: int) -> Tensor:
    return values[(None,) * (rank - values.ndim)].movedim(-1, 0).contiguous()


def takes_names(
    function: Callable[..., Any], inputs: Sequence[str], parameters: Sequence[str], what: str
) -> bool:
    """Say whether a function takes the inputs by name. If not, it must take the sites first."""
    signature = inspect.signature(getattr(function, "forward", function))
    by_name = bool(inputs) and _accepts(signature, [], [*inputs, *parameters])
    if not by_name and not _accepts(signature, [None], parameters):
        named = f"({', '.join([*inputs, *parameters])}) or " if inputs else ""
        raise ValueError(
            f"{what} must take {named}({', '.join(['sites', *parameters])}), with these names, "
            f"but it takes {signature}"
        )
    return by_name


def _accepts(signature: inspect.Signature, first: list[None], names: Sequence[str]) -> bool:
    try:
        signature.bind(*first, **dict.fromkeys(names))
    except TypeError:
        return False
    return True
