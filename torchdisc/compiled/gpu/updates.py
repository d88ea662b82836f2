"""The two loops of a posterior's step that run over all of its parameter values."""

import triton.language as tl

from torchdisc.compiled.gpu.jit import column_of, entry_of, fused, row_of


@fused
def complete_row(
    lower: tl.tensor,
    lower_stride: tl.int64,
    whitened: tl.tensor,
    whitened_stride: tl.int64,
    triangle: tl.tensor,
    entries: tl.tensor,
    entries_b: tl.int64,
    entries_i: tl.int64,
    entries_g: tl.int64,
    kernel: tl.tensor,
    factor: tl.tensor,
    least: tl.float64,
    n: tl.int32,
    columns: tl.int32,
    values: tl.int32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """Add row n to the packed factors of one data set, under a block of the values.

    The new row stays in registers, so each entry of the factors is read once.
    """
    tiles = tl.cdiv(values, VALUES)
    data_set = (tl.program_id(0) // tiles).to(tl.int64)
    k = (tl.program_id(0) % tiles) * VALUES + tl.arange(0, VALUES)
    j, c, is_value = tl.arange(0, ROWS), tl.arange(0, COLUMNS), k < values
    lower += data_set * lower_stride + k
    whitened += data_set * whitened_stride + k
    entries += data_set * entries_b + tl.load(kernel + k, is_value, 0) * entries_g
    multiple = tl.load(factor + k, is_value, 0.0)

    row = tl.zeros([ROWS, VALUES], tl.float64)
    for i in range(n):
        is_before = (j < i)[:, None] & is_value[None, :]
        earlier = tl.load(lower[None, :] + j[:, None] * values, is_before, 0.0)
        left = multiple * tl.load(entries + i * entries_i, is_value, 0.0) - tl.sum(earlier * row, 0)
        entry = left / tl.load(lower + i * values, is_value, 1.0)
        row = tl.where(j[:, None] == i, entry[None, :], row)
        lower += (i + 1) * values
    is_entry = (j < n)[:, None] & is_value[None, :]
    tl.store(lower[None, :] + j[:, None] * values, row, is_entry)
    variance = tl.load(lower + n * values, is_value, 1.0)
    pivot = variance - tl.sum(row * row, 0)
    root = tl.sqrt(tl.where(pivot > least * variance, pivot, float("inf")))

    new = tl.zeros([COLUMNS, VALUES], tl.float64)
    for column in range(columns):
        places = whitened[None, :] + (j[:, None] * columns + column) * values
        raw = tl.load(whitened + (n * columns + column) * values, is_value, 0.0)
        entry = (raw - tl.sum(row * tl.load(places, is_entry, 0.0), 0)) / root
        new = tl.where(c[:, None] == column, entry[None, :], new)
    # Several threads may hold a copy of one entry, and all must read it before one overwrites it.
    tl.debug_barrier()
    tl.store(lower + n * values, root, is_value)
    is_column = (c < columns)[:, None] & is_value[None, :]
    tl.store(whitened[None, :] + (n * columns + c[:, None]) * values, new, is_column)

    triangle += data_set * columns * columns * values + k
    for column in range(columns):
        places = triangle[None, :] + (column * columns + c[:, None]) * values
        is_upper = is_column & (c >= column)[:, None]
        old = tl.load(places, is_upper, 0.0)
        corner, entry = row_of(old, c, column), row_of(new, c, column)
        length = tl.sqrt(corner * corner + entry * entry)
        divisor = tl.where(length == 0, 1.0, length)
        cosine = tl.where(length == 0, 1.0, corner / divisor)[None, :]
        sine = (entry / divisor)[None, :]
        tl.debug_barrier()
        tl.store(places, cosine * old + sine * new, is_upper)
        new = cosine * new - sine * old


@fused
def pivots(
    points: tl.tensor,
    weight: tl.tensor,
    index: tl.tensor,
    upper: tl.tensor,
    embedding: tl.tensor,
    nugget: tl.float64,
    tie_break: tl.float64,
    axes: tl.int32,
    size: tl.int32,
    count: tl.int32,
    VALUES: tl.constexpr,
    AXES: tl.constexpr,
    PIVOTS: tl.constexpr,
) -> None:
    """Run a pivoted Cholesky factorisation among one set of points (p, K), to S pivots.

    The points and the factor stay in registers.
    """
    data_set = tl.program_id(0).to(tl.int64)
    k, axis, earlier = tl.arange(0, VALUES), tl.arange(0, AXES), tl.arange(0, PIVOTS)
    is_value = k < size
    points += (data_set * axes + axis[:, None]) * size + k[None, :]
    places = tl.load(points, (axis < axes)[:, None] & is_value[None, :], 0.0)
    shares = tl.load(weight + data_set * size + k, is_value, 0.0)
    priority = shares * (1 - k.to(tl.float64) * tie_break / size)
    left, rows = tl.full([VALUES], 2, tl.float64), tl.zeros([PIVOTS, VALUES], tl.float64)
    for step in range(count):
        scores = priority * left
        pivot = tl.argmax(tl.where(is_value & (scores == scores), scores, -1.0), 0)
        root = tl.sqrt(entry_of(left, k, pivot) + nugget)
        gaps, loadings = places - column_of(places, k, pivot)[:, None], column_of(rows, k, pivot)
        row = 1 + tl.exp(tl.sum(gaps * gaps, 0) * -0.5)
        row = (row - tl.sum(loadings[:, None] * rows, 0)) / root
        left -= row * row
        rows = tl.where(earlier[:, None] == step, row[None, :], rows)
        column = tl.where(earlier == step, root, loadings)
        tl.store(upper + (data_set * count + earlier) * count + step, column, earlier < count)
        tl.store(index + data_set * count + step, pivot.to(tl.int64))
        tl.store(embedding + data_set * count + step, tl.sum(row * shares, 0))
