"""What an equation predicts at sites: by formulas, or by a caller's torch or NumPy function."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import callers_code
from torchdisc._text import first_few
from torchdisc.models.equations.formula import Formula
from torchdisc.models.hyperparameters.copies import OnEachDevice
from torchdisc.models.means import keeps_rows_apart


@dataclass(frozen=True)
class Formulas:
    """One for each output."""

    formulas: tuple[Formula, ...]
    inputs: tuple[str, ...]

    def __call__(self, sites: Tensor, parameters: Mapping[str, Tensor], owner: str) -> Tensor:
        """At sites (..., n, d), with parameters (..., 1), as (..., n, O)."""
        given = {**dict(zip(self.inputs, sites.unbind(-1), strict=False)), **parameters}
        rank = max(own.ndim for own in (sites[..., 0], *given.values()))
        # A few sites meet many parameter values, which vectorise far better as the inner axis.
        values = {name: _sites_first(own, rank) for name, own in given.items()}
        outputs = [formula(values, sites) for formula in self.formulas]
        _, *outputs = torch.broadcast_tensors(_sites_first(sites[..., 0], rank), *outputs)
        return torch.stack(outputs, dim=1).movedim((0, 1), (-2, -1))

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
        signature = inspect.signature(getattr(function, "forward", function))
        self._by_name = bool(inputs) and _accepts(signature, [], [*inputs, *parameters])
        if not self._by_name and not _accepts(signature, [None], parameters):
            named = f"({', '.join([*inputs, *parameters])}) or " if inputs else ""
            raise ValueError(
                f"the mean must take {named}({', '.join(['sites', *parameters])}), with these "
                f"names, but it takes {signature}"
            )

    def __call__(self, sites: Tensor, parameters: Mapping[str, Tensor], owner: str) -> Tensor:
        """As for `Formulas`."""
        shape = torch.broadcast_shapes(
            sites.shape[:-1], *(own.shape for own in parameters.values())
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

        def at(index: slice | Tensor, given: Mapping[str, Tensor] = values) -> Tensor:
            some = {name: value[index].clone() for name, value in given.items()}
            try:
                with callers_code(f"the mean of {owner}", rows):
                    return self._table(rows[index].clone(), some, bool(self._is_torch))
            except ValueError as error:
                if not (tried := [name for name in given if parameters[name].ndim > 1]):
                    raise
                ranges = (f"{k} from {given[k].min():.3g} to {given[k].max():.3g}" for k in tried)
                raise ValueError(
                    f"{error}. It was tried at other constants than the stated ones "
                    f"({first_few(list(ranges), 9)}). Give bounds in fit or narrower ranges in "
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
        """The function at rows (N, d) with values (N,), as (N, O)."""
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
            return torch.cat([self._as_table(own, rows) for own in found], dim=-1)
        table = torch.as_tensor(found if isinstance(found, Tensor) else np.array(found)).to(rows)
        return table.unsqueeze(-1) if table.ndim < 2 else table

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _takes_tensors(self, rows: Tensor, values: Mapping[str, Tensor]) -> bool:
        """NumPy refuses a tensor that needs a gradient, or returns an array for it."""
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


def _accepts(signature: inspect.Signature, first: list[None], names: Sequence[str]) -> bool:
    try:
        signature.bind(*first, **dict.fromkeys(names))
    except TypeError:
        return False
    return True
