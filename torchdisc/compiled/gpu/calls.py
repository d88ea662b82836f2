"""The Triton functions as they are called. `compiled.calls` has the same, and describes them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc.compiled import BLOCKS, WIDTHS, block_for
from torchdisc.compiled.gpu import information as mutual_information
from torchdisc.compiled.gpu import jit, kriging, updates
from torchdisc.compiled.gpu import series as filtering
from torchdisc.compiled.gpu.jit import strided
from torchdisc.compiled.series import Output, Series, state_table

_AXES = 4  # A grid of parameter values has three at most.
_FEW_SITES, _MANY_SITES = 16, 64


def complete_row(
    lower: Tensor, whitened: Tensor, triangle: Tensor, column: Sequence[Tensor], least: float
) -> None:
    entries, kernel, factor = column
    (count, _, columns, values), n = whitened.shape, entries.shape[1]
    rows = block_for("complete_row", n)
    block = min(32, 2048 // rows)
    jit.launch(
        updates.complete_row,
        count * math.ceil(values / block),
        *(lower, lower.stride(0), whitened, whitened.stride(0), triangle),
        *strided(entries, count, n, -1),
        *(kernel.contiguous(), factor.contiguous(), least, n, columns, values),
        ROWS=rows,
        COLUMNS=WIDTHS["complete_row"] + 1,
        VALUES=block,
    )


def filtered(series: Series, least: float, output: Output) -> tuple[Tensor, Tensor, Tensor]:
    results, (size, factors) = series.results(output), state_table(series.layout).shape
    lanes, (_, terms, n), states = (
        len(series.values),
        series.terms.shape,
        block_for("filtered", size),
    )
    block = 2048 // states**3
    jit.launch(
        filtering.kalman,
        math.ceil(lanes / block),
        *(series.values.contiguous(), series.sources),
        *(
            filtering.patterns(series.layout, states, series.values.device),
            series.lags.contiguous(),
        ),
        *strided(series.known, -1, n),
        *(series.terms.contiguous(), series.columns.contiguous(), *results),
        *(least, int(output), lanes, n, factors, size, terms),
        LANES=block,
        STATES=states,
        COLUMNS=WIDTHS["filtered"] + 1,
    )
    return results


def pivots(
    points: Tensor, weight: Tensor, count: int, nugget: float, tie_break: float
) -> tuple[Tensor, Tensor, Tensor]:
    data_sets, axes, size = points.shape
    index = weight.new_empty(data_sets, count, dtype=torch.long)
    upper, embedding = weight.new_empty(*index.shape, count), weight.new_empty(index.shape)
    assert axes <= _AXES
    block = block_for("pivots", size)
    jit.launch(
        updates.pivots,
        data_sets,
        *(points.contiguous(), weight.contiguous(), index, upper, embedding),
        *(nugget, tie_break, axes, size, count),
        VALUES=block,
        AXES=_AXES,
        PIVOTS=WIDTHS["pivots"],
        num_warps=min(16, block // 64),
    )
    return index, upper, embedding


def kriged(
    source: tuple[Tensor, ...],
    values: int,
    centred: Tensor,
    design: tuple[Tensor, Tensor],
    sites: tuple[Tensor, Tensor, Tensor],
    freedom: int,
    least: float,
    mixing: tuple[Tensor, float] | None,
) -> tuple[Tensor, ...]:
    entries, kernel, factor, left, right, site_right = source
    count, n, (_, total, terms) = len(centred), centred.shape[-1], sites[0].shape
    table = entries.contiguous(), entries.shape[1], kernel.contiguous(), factor.contiguous()
    left, right = (codes.expand(count, n).contiguous() for codes in (left, right))
    rows, warps = block_for("kriged", n), 8 if n > 16 else 4
    blocks = {"ROWS": rows, "COLUMNS": WIDTHS["kriged"] + 1, "num_warps": warps}
    unit = centred.new_empty(count, values)
    singular = torch.empty_like(unit, dtype=torch.bool)
    shapes = (n, n), (n, terms + 1), (terms, terms + 1)
    factors = *(centred.new_empty(count, values, *shape) for shape in shapes), unit, singular
    jit.launch(
        kriging.condition,
        count * values,
        *(*table, left, right),
        *strided(design[0], count, n, terms),
        *strided(centred, count, values, n),
        *strided(design[1], count, values, n),
        *(*factors, least, freedom, values, n, terms),
        **blocks,
    )
    weight, inflation = mixing or (unit, 1.0)
    location, spread = centred.new_empty(2, count, 1 if mixing else values, total)
    is_new = singular.new_empty(count, total)
    block = _FEW_SITES if total <= _FEW_SITES else _MANY_SITES
    jit.launch(
        kriging.predict,
        count * math.ceil(total / block),
        *(*table, left),
        *strided(site_right, count, total),
        *strided(sites[0], count, total, terms),
        *strided(sites[1], count, values, total),
        *strided(sites[2], count, values, total),
        *(weight.expand(count, values).contiguous(), *factors, location, spread, is_new),
        *(least, float(inflation), int(bool(mixing)), values, n, terms, total),
        SITES=block,
        **blocks,
    )
    return location, spread, unit, is_new, singular


def information(
    location: Tensor,
    scale: Tensor,
    log_weight: Tensor,
    freedom: float,
    tail: float,
    probability: Tensor,
    outcomes: int,
) -> Tensor:
    rivals, components, count, sites = location.shape
    found = location.new_empty(count, sites)
    jit.launch(
        mutual_information.information,
        count * math.ceil(sites / _FEW_SITES),
        *strided(location, *location.shape),
        *strided(scale, *location.shape),
        *strided(log_weight[..., 0], rivals, components, count),
        *strided(probability[..., 0], rivals, count),
        *(found, 0.0 if freedom == math.inf else float(freedom), tail),
        *(rivals, components, sites, outcomes),
        OUTCOMES=1 << (outcomes - 1).bit_length(),
        SITES=_FEW_SITES,
        num_warps=8,
    )
    return found


def rough_information(
    mean: Tensor, variance: Tensor, probability: Tensor, factors: tuple[float, float]
) -> Tensor:
    """Return the function of this name in `criteria.grid_information`. Numba has none."""
    (rivals, count, sites), (block,) = mean.shape, BLOCKS["rough_information"]
    found = mean.new_empty(count, sites)
    jit.launch(
        mutual_information.rough_information,
        count * math.ceil(sites / block),
        *strided(mean, *mean.shape),
        *strided(variance, *mean.shape),
        *strided(probability[..., 0], rivals, count),
        *(found, *factors, rivals, sites),
        SITES=block,
    )
    return found
