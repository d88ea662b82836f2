"""The GPU's compiled functions beside torch and NumPy: in the interpreter, or on a real GPU."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, special, stats

import torchdisc as td
from tests import interpreter, series
from tests.compiled.support import SITES, uniform, with_triton
from tests.stand_in import GPU, StandIn
from tests.support import UNKNOWN, close, numpy_kriging, scipy_matern
from torchdisc import compiled
from torchdisc.compiled.gpu import trials
from torchdisc.criteria import first_use
from torchdisc.criteria.grid_information import information, rough_information
from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.gaussian.growing_rows import Column, Observation, PackedRows, SquareRows
from torchdisc.gaussian.solvers import CompiledFilter
from torchdisc.gaussian.surface.decompositions import misfits
from torchdisc.inference.posterior import thinning
from torchdisc.inference.posterior.mixtures import StudentMixture
from torchdisc.models.covariance.kernels import scaled
from torchdisc.models.model import as_process
from torchdisc.models.padding import padded
from torchdisc.models.pairs import Pairs

calls = pytest.importorskip("torchdisc.compiled.gpu.calls")
BLOCKS = [(name, block) for name, blocks in compiled.BLOCKS.items() for block in blocks]
SMALL = {"complete_row": 5, "information": 19, "kriged": 5, "pivots": 20}


def on_the_device(*arrays):
    return [torch.as_tensor(array).to(GPU) for array in arrays]


def both(call, operation):
    """Return what a call gives by the Triton function, and in torch on the same device."""
    with with_triton():
        with compiled.backend("torch"):
            expected = [part.cpu() for part in call()]
        with compiled.backend(compiled.ANY_SIZE):
            found = [part.cpu() for part in call()]
        assert compiled.gpu_functions(GPU)[operation] == "ran"
    return found, expected


@pytest.fixture
def no_trials(monkeypatch):
    """Spare the interpreter the trials, which have their own test."""
    monkeypatch.setattr(trials, "_fault", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize(("operation", "block"), BLOCKS)
def test_each_size_passes_its_first_use(operation, block):
    with with_triton():
        assert trials.has_passed(operation, GPU, block)


@pytest.mark.parametrize(
    ("terms", "scale", "offset"), [(0, 1, 0), (1, 1e-9, 0), (1, 1e9, 0), (1, 1, 1e9), (7, 1, 0)]
)
def test_rows_from_none_give_the_misfits_of_numpy(terms, scale, offset, no_trials):
    n, lengths = 9, (0.5, 2.0, 30.0)
    x, y = 3 * uniform(n, 2), scale * uniform(n, seed=1)
    matrices = np.stack([scipy_matern(x, x, 1.5, length) + 1e-6 * np.eye(n) for length in lengths])
    basis = uniform(n, terms, seed=2).index_fill(1, torch.arange(min(terms, 1)), 1.0)

    def grown():
        covariance, rows, values = on_the_device(scale**2 * matrices[None], basis, y + offset)
        factors = GrowingCholesky.empty(values, 1, len(lengths), terms, n)
        for i in range(n):
            column, variance = Column.of(covariance[..., i, :i].mT), covariance[..., i, i]
            factors = factors.extended(Observation(column, variance, rows[None, i], values[i]))
        return [factors.log_det, factors.misfits()[1]]

    lowers = [linalg.cholesky(scale**2 * matrix, lower=True) for matrix in matrices]
    squares = []
    for lower in lowers:
        columns, target = linalg.solve(lower, basis.numpy()), linalg.solve(lower, y.numpy())
        squares.append(((target - columns @ np.linalg.lstsq(columns, target)[0]) ** 2).sum())
    for log_det, log_squares in both(grown, "complete_row"):
        close(log_det[0], [2 * np.log(lower.diagonal()).sum() for lower in lowers], 1e-9)
        close(log_squares[0], np.log(squares), 0, 1e-8 + 1e-14 * offset)


def test_a_repeated_row_is_singular_and_spoils_no_other_value(no_trials):
    x = uniform(4, 2)[[0, 1, 1, 2, 3]]
    matrices = np.stack([scipy_matern(x, x, 0.5) + noise * np.eye(5) for noise in (0, 0.1)])

    def grown():
        covariance, y = on_the_device(matrices[None], uniform(5))
        factors = GrowingCholesky.empty(y, 1, 2, 1, 5)
        for i in range(5):
            column, variance = Column.of(covariance[..., i, :i].mT), covariance[..., i, i]
            factors = factors.extended(Observation(column, variance, y.new_ones(1, 1), y[i]))
        return [factors.log_det, factors.triangle]

    found, expected = both(grown, "complete_row")
    close(found[0][0], [np.inf, np.linalg.slogdet(matrices[1])[1]])
    close(found[1], expected[1])


@pytest.mark.parametrize(
    ("n", "terms", "count", "scale", "offset"),
    [(0, 0, 3, 1, 0), (1, 0, 1, 1, 0), (6, 1, 17, 1e-9, 0), (6, 1, 2, 1e9, 0), (9, 7, 5, 1, 1e6)],
)
def test_kriging_from_a_table_matches_the_bordered_system(n, terms, count, scale, offset):
    total, noise = n + count, 0.01
    x, y = 3 * uniform(total, 2), scale * uniform(n, seed=1)
    kernels = np.stack([scipy_matern(x, x, nu) for nu in (0.5, 2.5)])
    basis = uniform(total, terms, seed=2).index_fill(1, torch.arange(min(terms, 1)), 1.0)
    numbers, variance = (
        torch.arange(total)[None],
        torch.tensor([[[scale**2 * (1 + noise)]]], dtype=y.dtype),
    )
    with with_triton():
        table = kernels.reshape(2, -1), [[1, 0]], np.full((1, 2), float(scale) ** 2)
        source = on_the_device(*table, total * numbers[:, :n], numbers[:, :n], numbers[:, n:])
        centred, rows, variance = on_the_device((y + offset)[None, None], basis[None], variance)
        design, sites = (rows[:, :n], variance), (rows[:, n:], variance, 0 * variance)
        found = calls.kriged(tuple(source), 2, centred, design, sites, 0, 1e-12, None)
        location, spread, _, is_new, singular = (part.cpu()[0] for part in found)
    assert is_new.all() and not singular.any()
    for k, kernel in enumerate(kernels[::-1]):
        within, rows = kernel[:n, :n] + noise * np.eye(n), basis.numpy()
        weights, removed = numpy_kriging(
            within, kernel[:n, n:], rows[:n], rows[n:].reshape(count, -1)
        )
        close(location[k] - offset, y.numpy() @ weights, 1e-9, 1e-12 * offset)
        close(spread[k], scale * np.sqrt(1 + noise - removed), 1e-9)


@pytest.mark.parametrize("kind", ["one value has all the weight", "values coincide", "a grid"])
def test_pivots_where_values_tie_or_have_no_weight(kind, no_trials):
    points = td.grid([(-1, 1), (-1, 1)], 5).T[None]
    weight = torch.full((1, 25), 1 / 25, dtype=torch.float64)
    if kind == "one value has all the weight":
        weight = (1e-30 * uniform(1, 25)).index_fill(1, torch.tensor(7), 1.0)
    if kind == "values coincide":
        points = points[..., :5].repeat(1, 1, 5)
    found, expected = both(lambda: thinning.pivots(*on_the_device(points, weight), 5), "pivots")
    assert torch.equal(found[0], expected[0])
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        close(ours, theirs, 1e-9, 1e-10)


@pytest.mark.parametrize(("freedom", "scale"), [(1, 1), (7, 1e-9), (48, 1e9), (math.inf, 1)])
def test_information_of_mixtures_near_and_far_apart(freedom, scale, no_trials):
    location = scale * ((uniform(3, 4, 2, 7) - 0.5) * torch.logspace(-2, 3, 7) + 1e4)
    log_weight = uniform(3, 4, 2, 1, seed=2).index_fill(1, torch.tensor(0), -1e300).log_softmax(1)
    parts = location, scale * (4 * uniform(3, 4, 2, 7, seed=1) - 2).exp(), log_weight
    probability = (9 * uniform(3, 2, 1)).softmax(0)
    probability[:, 0, 0] = torch.tensor([0.0, 0.5, 0.5])

    def call():
        return [information(StudentMixture(*on_the_device(*parts), freedom), probability.to(GPU))]

    found, expected = both(call, "information")
    close(found[0], expected[0], 1e-9, 1e-13)


@pytest.mark.parametrize("likeliest", [0, 1, 2])
def test_information_keeps_its_digits_when_a_rival_is_all_but_certain(likeliest, no_trials):
    parts = (
        uniform(3, 2, 1, 5),
        0.5 + uniform(3, 2, 1, 5, seed=1),
        uniform(3, 2, 1, 1).log_softmax(1),
    )
    probability = torch.tensor([1, 1e-15, 1e-18], dtype=torch.float64).roll(likeliest).view(3, 1, 1)

    def call():
        return [information(StudentMixture(*on_the_device(*parts), 9), probability.to(GPU))]

    close(*(side[0] for side in both(call, "information")), 1e-9)


@pytest.mark.parametrize(
    ("shares", "scale"), [([0.2, 0.5, 0.3], 1e-9), ([0, 1e-12, 1 - 1e-12], 1e9)]
)
def test_rough_information_matches_the_sum_over_pairs(shares, scale, no_trials):
    mean, variance = (
        scale * (uniform(3, 1, 300) + 1e3),
        scale**2 * (0.1 + uniform(3, 1, 300, seed=1)),
    )
    probability = torch.tensor(shares, dtype=torch.float64).view(3, 1, 1)
    of_centres, of_levels = (
        (probability * probability[:, None] * (part - part[:, None]) ** 2).sum((0, 1)) / 2
        for part in (mean, variance.log())
    )
    expected = of_centres / (probability * variance).sum(0) / 2 + of_levels / 4

    def call():
        return [rough_information(*on_the_device(mean, variance, probability), freedom=math.inf)]

    for (found,) in both(call, "rough_information"):
        close(found, expected, 1e-9)


def test_information_of_two_normals_matches_scipy(no_trials):
    laws = stats.norm(0, 1), stats.norm(1, 1.5)
    mixed = integrate.quad(lambda y: special.entr(sum(law.pdf(y) for law in laws) / 2), -12, 14)[0]
    parts = [np.reshape(pair, (2, 1, 1, 1)) for pair in ([0.0, 1.0], [1.0, 1.5], [0.0, 0.0])]

    def call():
        probability = on_the_device(np.full((2, 1, 1), 0.5))[0]
        return [information(StudentMixture(*on_the_device(*parts), math.inf), probability)]

    close(both(call, "information")[0][0], mixed - sum(law.entropy() for law in laws) / 2, 1e-6)


@pytest.mark.parametrize(
    ("name", "scale"), [("critical", 1e-9), ("overdamped", 1e9), ("sum", 1), ("product", 1)]
)
def test_the_filter_gives_numpys_products_and_passes_over_fillers(name, scale, no_trials):
    (kernel, formula), x = series.KERNELS[name], series.record(9) * [1, scale]
    model = series.with_error_bars(scaled(copy.deepcopy(kernel), scale**2))
    sites, values = torch.tensor(x), scale * torch.tensor(x[:, 0]).sin()
    (process,), points, y = padded(
        [[as_process(model)]] * 2, [sites, sites[:6]], [values, values[:6]]
    )

    def call():
        solver, columns = (
            CompiledFilter(process, Pairs.within(points.to(GPU))),
            y.to(GPU)[..., None],
        )
        found = misfits(solver, process.ones(solver.points)[..., None], columns.mT, True)
        return found.log_det, found.log_squares

    for log_det, log_squares in both(call, "filtered"):
        for row, n in enumerate((9, 6)):
            matrix = series.covariance(lambda lag: scale**2 * formula(lag), x[:n])
            columns = np.column_stack([np.ones(n), values[:n]])
            products = columns.T @ np.linalg.solve(matrix, columns)
            close(log_det[row], np.linalg.slogdet(matrix)[1] + np.log(products[0, 0]), 1e-11)
            close(log_squares[row, 0].exp(), np.linalg.det(products) / products[0, 0], 1e-9)


def test_the_filter_marks_a_singular_series_and_spoils_no_other(no_trials):
    times = torch.tensor([[0.0, 1, 1, 2], [0, 1, 1.5, 2]], dtype=torch.float64).unsqueeze(-1)

    def call():
        return [CompiledFilter(as_process(td.matern(1.5)), Pairs.within(times.to(GPU))).log_det]

    (found,), (expected,) = both(call, "filtered")
    assert found[0] == math.inf
    close(found, expected)


@pytest.mark.skipif(not interpreter.IS_WANTED, reason="a real GPU leaves no interpreter")
@pytest.mark.parametrize("operation", SMALL)
def test_the_bytes_that_are_worked_out_are_those_that_the_interpreter_sees(operation, no_trials):
    counts = []
    for mode in (True, "counted"):
        with StandIn(triton=mode) as gpu, compiled.backend(compiled.ANY_SIZE):
            getattr(first_use, operation)(GPU, SMALL[operation])()
        counts.append((gpu.bytes, gpu.launches))
    assert counts[0] == counts[1]


def test_torch_serves_past_a_limit_when_told_to_and_without_triton(no_trials, monkeypatch):
    def serves(operation, **sizes):
        return bool(compiled.function_for(operation, 1e9, like, **sizes))

    with with_triton():
        like = torch.zeros(1, dtype=torch.float64, device=GPU)
        monkeypatch.setenv("TORCHDISC_BACKEND", "auto")
        for operation, blocks in compiled.BLOCKS.items():
            assert serves(operation, n=blocks[-1]) and not serves(operation, n=blocks[-1] + 1)
        for operation, width in compiled.WIDTHS.items():
            assert serves(operation, width=width) and not serves(operation, width=width + 1)
        storage = [type(GrowingCholesky.empty(like, 1, 1, 1, n).rows) for n in (129, 130)]
        assert storage == [PackedRows, SquareRows]
        assert not compiled.function_for("pivots", 1e9, like.clone().requires_grad_())
        assert compiled.backend_on(GPU) == "triton"
        monkeypatch.setenv("TORCHDISC_BACKEND", "torch")
        assert not serves("pivots") and compiled.backend_on(GPU) == "torch"
        monkeypatch.setenv("TORCHDISC_BACKEND", "auto")
        monkeypatch.setitem(compiled._COMPILERS, "cuda", "no_such_compiler")
        assert not serves("pivots") and compiled.backend_on(GPU) == "torch"


def broken(*_):
    raise RuntimeError("no C compiler")


def in_float32(*arguments, real=calls.pivots):
    index, upper, embedding = real(*arguments)
    return index, upper.float().double(), embedding


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operation", "function", "fault"),
    [
        ("complete_row", broken, "fails .RuntimeError: no C compiler."),
        ("pivots", in_float32, "differs from torch by"),
    ],
)
def test_torch_takes_over_with_one_warning_from_a_faulty_function(
    operation, function, fault, monkeypatch
):
    def paths():
        sites, options = SITES.to(GPU), {"runs": 2, "seed": 0, "keep": True}
        return td.simulate_sequential(UNKNOWN, sites, [6], start=sites[[0, 6, 24]], **options).paths

    monkeypatch.setattr(calls, operation, function)
    for other in compiled.BLOCKS.keys() - {operation}:
        monkeypatch.setitem(compiled.OPERATIONS, other, {})
    with with_triton():
        with compiled.backend("torch"):
            expected = paths().cpu()
        with compiled.backend(compiled.ANY_SIZE):
            with pytest.warns(UserWarning, match=f"'{operation}' {fault}.*torch does") as caught:
                found = paths().cpu()
            assert torch.equal(paths().cpu(), found)
        assert list(compiled.gpu_functions(GPU)) == [operation]
        assert compiled.gpu_functions(GPU)[operation] != "ran"
    assert len(caught) == 1
    assert torch.equal(found, expected)
