"""Universal kriging from a table of covariances, under a few parameter values of each data set.

One function factorises the design under each value. The other substitutes the covariances with a
block of sites into those factors, and writes only the moments. Arguments that end in `_b`, `_k`,
`_i` and `_c` are strides along the data sets, the values, the sites and the trend's terms.
"""

import triton.language as tl

from torchdisc.compiled.gpu.jit import at_least, column_of, entry_of, fused, row_of


@fused
def condition(
    entries: tl.tensor,
    entries_g: tl.int64,
    kernel: tl.tensor,
    factor: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    basis: tl.tensor,
    basis_b: tl.int64,
    basis_i: tl.int64,
    basis_c: tl.int64,
    centred: tl.tensor,
    centred_b: tl.int64,
    centred_k: tl.int64,
    centred_i: tl.int64,
    variance: tl.tensor,
    variance_b: tl.int64,
    variance_k: tl.int64,
    variance_i: tl.int64,
    upper: tl.tensor,
    directions: tl.tensor,
    triangle: tl.tensor,
    unit: tl.tensor,
    singular: tl.tensor,
    least: tl.float64,
    freedom: tl.int32,
    values: tl.int32,
    n: tl.int32,
    terms: tl.int32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Factorise one design under one value, and regress its y on the trend.

    Writes Lᵀ to `upper` (n, n), and the QR decomposition of the whitened terms and y to
    `directions` (n, c + 1) and `triangle` (c, c + 1). Both triangles hold the reciprocals of their
    diagonals. The last direction is the residual, at its own length.
    """
    program = tl.program_id(0).to(tl.int64)
    data_set, value = program // values, program % values
    i, c = tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    is_row = i < n
    pairs = tl.load(left + data_set * n + i, is_row, 0)[:, None]
    pairs += tl.load(right + data_set * n + i, is_row, 0)[None, :]
    entries += tl.load(kernel + program) * entries_g
    is_above = (i[:, None] < i[None, :]) & is_row[None, :]
    matrix = tl.load(factor + program) * tl.load(entries + pairs, is_above, 0.0)
    variance += data_set * variance_b + value * variance_k
    prior = tl.load(variance + i * variance_i, is_row, 1.0)
    matrix = tl.where(i[:, None] == i[None, :], prior[None, :], matrix)
    basis_at = basis + data_set * basis_b + i[:, None] * basis_i + c[None, :] * basis_c
    columns = tl.load(basis_at, is_row[:, None] & (c < terms)[None, :], 0.0)
    y = tl.load(centred + data_set * centred_b + value * centred_k + i * centred_i, is_row, 0.0)
    columns = tl.where(c[None, :] == terms, y[:, None], columns)

    failures = 0
    for step in range(n):
        row = row_of(matrix, i, step)
        pivot = entry_of(row, i, step)
        is_regular = pivot > least * entry_of(prior, i, step)
        failures += tl.where(is_regular, 0, 1)
        scale = tl.where(is_regular, 1 / tl.sqrt(tl.where(is_regular, pivot, 1.0)), 0.0)
        row = tl.where(i > step, row * scale, 0.0)
        matrix -= row[:, None] * row[None, :]
        whitened = (row_of(columns, i, step) * scale)[None, :]
        columns = tl.where(i[:, None] == step, whitened, columns - row[:, None] * whitened)
        places = upper + (program * n + step) * n + i
        tl.store(places, tl.where(i == step, scale, row), is_row & (i >= step))

    for term in range(terms):
        direction = column_of(columns, c, term)
        squares = tl.sum(direction * direction, 0)
        scale = 1 / tl.sqrt(tl.where(squares > 0, squares, 1.0))
        direction = (direction * scale)[:, None]
        overlaps = tl.where(c > term, tl.sum(direction * columns, 0), 0.0)
        columns = tl.where(c[None, :] == term, direction, columns - direction * overlaps[None, :])
        places = triangle + (program * terms + term) * (terms + 1) + c
        tl.store(places, tl.where(c == term, scale, overlaps), c <= terms)

    places = directions + (program * n + i[:, None]) * (terms + 1) + c[None, :]
    tl.store(places, columns, is_row[:, None] & (c <= terms)[None, :])
    residual = column_of(columns, c, terms)
    squares = at_least(tl.sum(residual * residual, 0), tl.full([], 1e-200, tl.float64))
    tl.store(unit + program, tl.where(freedom > 0, squares / tl.maximum(freedom, 1), 1.0))
    tl.store(singular + program, failures > 0)


@fused
def predict(
    entries: tl.tensor,
    entries_g: tl.int64,
    kernel: tl.tensor,
    factor: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    right_b: tl.int64,
    right_i: tl.int64,
    basis: tl.tensor,
    basis_b: tl.int64,
    basis_i: tl.int64,
    basis_c: tl.int64,
    variance: tl.tensor,
    variance_b: tl.int64,
    variance_k: tl.int64,
    variance_i: tl.int64,
    mean: tl.tensor,
    mean_b: tl.int64,
    mean_k: tl.int64,
    mean_i: tl.int64,
    weight: tl.tensor,
    upper: tl.tensor,
    directions: tl.tensor,
    triangle: tl.tensor,
    unit: tl.tensor,
    singular: tl.tensor,
    location: tl.tensor,
    spread: tl.tensor,
    is_new: tl.tensor,
    least: tl.float64,
    inflation: tl.float64,
    mixes: tl.int32,
    values: tl.int32,
    n: tl.int32,
    terms: tl.int32,
    sites: tl.int32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SITES: tl.constexpr,
) -> None:
    """Predict at a block of one data set's sites, from what `condition` wrote.

    If it `mixes`, it writes the mean and the variance of the values' mixture by `weight`, and
    otherwise each value's centre and scale.
    """
    tiles = tl.cdiv(sites, SITES)
    data_set = (tl.program_id(0) // tiles).to(tl.int64)
    site = (tl.program_id(0) % tiles) * SITES + tl.arange(0, SITES)
    i, c = tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    is_row, is_site = i < n, site < sites
    earlier = tl.load(left + data_set * n + i, is_row, 0)
    later = tl.load(right + data_set * right_b + site * right_i, is_site, 0)
    basis_at = basis + data_set * basis_b + site[None, :] * basis_i + c[:, None] * basis_c
    site_terms = tl.load(basis_at, (c < terms)[:, None] & is_site[None, :], 0.0)

    total = tl.zeros([SITES], tl.float64)
    centre, mixed = tl.zeros([SITES], tl.float64), tl.zeros([SITES], tl.float64)
    has_more = site < 0
    for value in range(values):
        member = data_set * values + value
        places = entries + tl.load(kernel + member) * entries_g + earlier[:, None] + later[None, :]
        cross = tl.load(factor + member) * tl.load(places, is_row[:, None] & is_site[None, :], 0.0)
        explained = tl.zeros([SITES], tl.float64)
        overlaps = tl.zeros([COLUMNS, SITES], tl.float64)
        for step in range(n):
            row = upper + (member * n + step) * n
            loading = row_of(cross, i, step) * tl.load(row + step)
            cross -= tl.load(row + i, is_row & (i > step), 0.0)[:, None] * loading[None, :]
            direction = tl.load(directions + (member * n + step) * (terms + 1) + c, c <= terms, 0.0)
            overlaps += direction[:, None] * loading[None, :]
            explained += loading * loading

        # Substituting the terms into the triangle leaves minus the trend in the place of y.
        rest, from_trend = site_terms, tl.zeros([SITES], tl.float64)
        for term in range(terms):
            row = triangle + (member * terms + term) * (terms + 1)
            loading = row_of(rest, c, term) * tl.load(row + term)
            rest -= tl.load(row + c, (c > term) & (c <= terms), 0.0)[:, None] * loading[None, :]
            gap = loading - row_of(overlaps, c, term)
            from_trend += gap * gap
        predicted = row_of(overlaps - rest, c, terms)
        predicted += tl.load(
            mean + data_set * mean_b + value * mean_k + site * mean_i, is_site, 0.0
        )
        prior_at = variance + data_set * variance_b + value * variance_k + site * variance_i
        prior = tl.load(prior_at, is_site, 1.0)
        floor = least * prior + 1e-200
        squared_scale = tl.load(unit + member) * (at_least(prior - explained, floor) + from_trend)
        is_regular = tl.load(singular + member) == 0
        has_more = has_more | (is_regular & (prior - explained > floor))

        if mixes:  # Welford's update. Until a value has weight, the latest stands for all.
            mass = tl.where(is_regular, tl.load(weight + member), 0.0)
            total += mass
            share = tl.where(total > 0, mass / tl.where(total > 0, total, 1.0), 1.0)
            gap = predicted - centre
            later_mixed = (1 - share) * (mixed + share * gap * gap)
            later_mixed = tl.where(share < 1, later_mixed, 0.0) + share * inflation * squared_scale
            later_centre = tl.where(share < 1, centre + share * gap, predicted)
            centre = tl.where(share > 0, later_centre, centre)
            mixed = tl.where(share > 0, later_mixed, mixed)
        else:
            tl.store(location + member * sites + site, predicted, is_site)
            tl.store(spread + member * sites + site, tl.sqrt(squared_scale), is_site)
    if mixes:
        tl.store(location + data_set * sites + site, centre, is_site)
        tl.store(spread + data_set * sites + site, mixed, is_site)
    tl.store(is_new + data_set * sites + site, has_more, is_site)
