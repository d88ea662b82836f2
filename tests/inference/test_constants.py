"""Fits of an equation's constants, against SciPy's least squares and closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import Kernel
from scipy import integrate, optimize, stats

import torchdisc as td
from tests.stand_in import GPU, StandIn
from tests.support import array, close, scipy_matern
from torchdisc.inference.fit_setup.identifiability import determined
from torchdisc.inference.fit_setup.periodogram import _running_mean
from torchdisc.inference.fit_setup.request import as_requests
from torchdisc.inference.maximum import constant_search
from torchdisc.inference.maximum.method import free_at
from torchdisc.models.model import as_process

FAULTS = Path(__file__).parents[1] / "faults"
DOSE = "c + (d-c)/(1 + exp(b*(log(x) - log(e))))"
DOSE_STATED = {"b": 1, "c": 1, "d": 7, "e": 5}
PEAK = "c + a*exp(-(x-m)^2/(2*s^2))"
NUMPY = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sin": np.sin, "where": np.where}


def table(name):
    rows = np.loadtxt(FAULTS / f"{name}.csv", delimiter=",", skiprows=1)
    return rows[:, :1], rows[:, 1]


def law(mean, stated, noise=1.0, kernel=None, **options):
    return td.Model(kernel, mean=mean, inputs=["x"], parameters=stated, noise=noise, **options)


def curve(formula, names, x):
    code = compile(formula.replace("^", "**"), "formula", "eval")

    def at(values):
        with np.errstate(all="ignore"):
            constants = dict(zip(names, values, strict=True))
            return eval(code, NUMPY | {"max": np.maximum, "x": x[:, 0]} | constants)

    return at


def peak_of(squares, n):
    return -n / 2 * (np.log(2 * np.pi * squares / n) + 1)


def by_scipy(formula, start, x, y):
    """Return the estimates, their standard errors and the log-likelihood, with a fitted noise."""
    mean, unit = curve(formula, list(start), x), np.array(list(start.values()))
    found = optimize.least_squares(
        lambda u: mean(u * unit) - y,
        np.ones(len(unit)),
        "3-point",
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
    )
    errors = np.linalg.norm(np.linalg.pinv(found.jac), axis=1) * np.sqrt(2 * found.cost / len(y))
    return found.x * unit, errors * abs(unit), peak_of(2 * found.cost, len(y))


def listed(values, names):
    return np.array([values[name].item() for name in names])


@pytest.mark.parametrize(
    ("name", "formula", "stated", "expected"),
    [
        ("dose", DOSE, DOSE_STATED, -7.3930),
        ("dose", "d - (d-c)/(1 + (e/x)^b)", DOSE_STATED, -7.3930),
        ("dose", f"where(x > 0, {DOSE}, d)", DOSE_STATED, -7.3930),
        ("front", "sqrt(D*x)", {"D": 1}, 6.5117),
        ("front", "sqrt(D*x)", {"D": 0}, 6.5117),
        ("onset", "a*max(x - c, 0)^b", {"a": 1, "b": 1, "c": 2.2}, 43.4778),
        ("line", PEAK, {"a": 3, "m": 656.3, "s": 0.5, "c": 1}, 76.6542),
        ("line", PEAK, {"a": 0, "m": 1, "s": 1, "c": 0}, 76.6542),
        ("binding", "v*x/(h + x)", {"v": 80, "h": 1e-8}, -20.3427),
        ("binding", "v*x/(h + x)", {"v": 1, "h": 1}, -20.3427),
    ],
)
def test_curves_as_people_write_them(name, formula, stated, expected):
    x, y = table(name)
    found = td.estimate(law(formula, stated, y.var()), x, y, "all")
    close(found.log_likelihood, expected, 0, 1e-4)
    start = {key: 1.0001 * found.hyperparameters[key].item() for key in stated}
    estimates, errors, _ = by_scipy(formula, start, x, y)
    close(listed(found.hyperparameters, stated), estimates, 1e-5)
    close(listed(found.stderr, stated), errors, 1e-4)
    close(found.stderr["noise"], found.hyperparameters["noise"] * np.sqrt(2 / len(y)))


def test_a_noise_that_is_fitted_need_not_be_stated():
    (x, y), stated = table("decay"), {"a": 1e-9, "b": 0.5}
    model = td.Model(mean="a*exp(-b*x)", inputs=["x"], parameters=stated)
    expected = by_scipy("a*exp(-b*x)", stated, x, 1e-9 * y)[2]
    close(td.estimate(model, x, 1e-9 * y, "all").log_likelihood, expected)


def dose_response(x, b, c, d, e):
    return c + (d - c) / (1 + (b * (x.log() - e.log())).exp())


def guarded(x, b, c, d, e):
    return torch.where(x > 0, dose_response(x, b, c, d, e), d)


def in_numpy(x, b, c, d, e):
    assert np.isfinite([b, c, d, e]).all()
    return c + (d - c) / (1 + np.exp(b * (np.log(x) - np.log(e))))


class DoseResponse(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.constants = torch.nn.Parameter(torch.tensor([1.0, 1, 7, 5]))

    def forward(self, x):
        return dose_response(x[:, 0], *self.constants)


@pytest.mark.parametrize("mean", [dose_response, guarded, in_numpy, DoseResponse()])
def test_functions_and_modules_need_no_finite_gradient(mean):
    model = law(mean, None if isinstance(mean, DoseResponse) else DOSE_STATED)
    found = td.compare([model, law("c + 0*x", {"c": 1})], *table("dose"), fit="all")
    close(found.log_likelihood[0], -7.3930, 0, 1e-4)
    assert found.free_parameters == [5, 2]


def joint_maximum(cost, start):
    return -optimize.minimize(cost, start, method="BFGS", jac="3-point").fun


@pytest.mark.slow
@pytest.mark.parametrize("is_module", [False, True])
def test_with_a_discrepancy(is_module):
    x = np.linspace(0, 12, 25)[:, None]
    mean, kernel = curve(DOSE, "bcde", x), td.matern(1.5, 1.5, 0.2)
    y = array(td.sample(td.Model(kernel, noise=0.02), x, 1, seed=2)[0]) + mean([3, 0.5, 8, 3])

    def covariance(u):
        return scipy_matern(x, x, 1.5, np.exp(u[0]), np.exp(u[1])) + np.exp(u[2]) * np.eye(25)

    expected = joint_maximum(
        lambda u: -stats.multivariate_normal(mean(u[3:]), covariance(u)).logpdf(y),
        [0.4, -1.6, -3.9, 3, 0.5, 8, 3],
    )
    model = (
        td.Model(kernel, mean=DoseResponse()) if is_module else law(DOSE, DOSE_STATED, 1, kernel)
    )
    found = td.estimate(model, x, y, "all")
    close(found.log_likelihood, expected, 0, 1e-5)
    if not is_module:
        u = np.log(listed(found.hyperparameters, ["lengthscale", "variance", "noise"]))
        slopes = optimize.approx_fprime(listed(found.hyperparameters, "bcde"), mean)
        inverse = np.linalg.inv(slopes.T @ np.linalg.solve(covariance(u), slopes))
        close(listed(found.stderr, "bcde"), np.sqrt(inverse.diagonal()), 1e-4)


@pytest.mark.parametrize("fit", ["mean", "all"])
def test_with_error_bars(fit):
    x, y = table("dose")
    bars, mean = 0.1 + 0.02 * np.arange(len(y)), curve(DOSE, "bcde", x)
    model = law(DOSE, DOSE_STATED, 0, errors=1, coordinates=1)
    expected = joint_maximum(
        lambda u: -stats.norm(mean(u[1:]), np.hypot(bars, u[0] * (fit == "all"))).logpdf(y).sum(),
        [0.2, 3, 0.5, 8, 3],
    )
    close(td.estimate(model, np.c_[x, bars], y, fit).log_likelihood, expected, 0, 1e-6)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_with_several_outputs_of_unlike_units_and_a_gap(unit):
    x, first = table("dose")
    second = np.sqrt(3 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.2, len(x))
    second[4], seen = np.nan, np.arange(len(x)) != 4
    mean = curve(DOSE, "bcde", x)

    def cost(u):
        squares = np.square(first - mean(u)).sum(), np.square(second - np.sqrt(u[3] * x[:, 0]))
        return -peak_of(squares[0], len(x)) - peak_of(squares[1][seen].sum(), len(x) - 1)

    model = law({"u": DOSE, "v": f"{unit}*sqrt(e*x)"}, DOSE_STATED, {"u": 1, "v": 1})
    found = td.estimate(model, x, np.c_[first, unit * second], "all")
    expected = joint_maximum(cost, [3, 0.5, 8, 3]) - (len(x) - 1) * np.log(unit)
    close(found.log_likelihood, expected, 0, 1e-6)


@pytest.mark.slow
def test_the_unit_of_one_output_changes_no_count_or_discrepancy():
    x, random = np.linspace(0, 6, 12), np.random.default_rng(0)
    y = np.c_[2 * np.exp(-x / 2), x / 2 + 0.3 * np.sin(2 * x)] + random.normal(0, 0.04, (12, 2))
    found = []
    for unit in (1, 1e9):
        formulas, kernel = {"u": "a*exp(-b*x)", "v": f"{unit}*b*x"}, td.matern(1.5, 1, unit**2)
        rivals = [
            law(formulas, {"a": 1, "b": 1}, {"u": 1, "v": unit**2}, kernels)
            for kernels in (None, {"v": kernel})
        ]
        compared = td.compare(rivals, x[:, None], y * [1, unit], fit="all")
        assert compared.free_parameters == [4, 6]
        found.append(compared.log_likelihood + 12 * np.log(unit))
    close(*found, 0, 1e-6)


# Each has its true constants, a poor start, the range of x, and the noise's deviation.
HARD = {
    "a*exp(b/(x + c))": ({"a": 0.006, "b": 6000, "c": 340}, [0.02, 4000, 250], (50, 125), 2),
    "a*(b + x)^(-1/c)": ({"a": -2500, "b": 47, "c": 0.93}, [-2e3, 50, 0.8], (7, 12), 2e-4),
    "a*(1 - exp(-b*x))": ({"a": 210, "b": 0.55}, [1, 90], (1, 10), 10),
    "a + b*exp(-d*x) + c*exp(-e*x)": (
        {"a": 0.4, "b": 2, "c": -1.5, "d": 0.013, "e": 0.022},
        [50, 150, -100, 1, 2],
        (0, 320),
        1e-3,
    ),
    "(a + b*x)/(1 + c*x + d*x^2)": ({"a": 1, "b": 2, "c": -0.5, "d": 0.1}, [1] * 4, (0, 9), 0.1),
    "a*sin(w*x + p)": ({"a": 2, "w": 9, "p": 0.3}, [1, 1, 0.1], (0, 6), 0.3),
    PEAK: ({"c": 1, "a": 4, "m": 6.4, "s": 0.5}, [1, 1, 2, 1], (0, 10), 0.1),
    DOSE: ({"b": 3, "c": 0.5, "d": 8, "e": 3}, [1, 1, 7, 5], (0, 12), 0.3),
}


def drawn(formula, random):
    truth, start, ends, deviation = HARD[formula]
    x = np.r_[ends, random.uniform(*ends, 38)][:, None]
    y = curve(formula, list(truth), x)(list(truth.values())) + random.normal(0, deviation, 40)
    return truth, np.array(start, dtype=float), x, y


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("formula", HARD)
def test_no_unit_or_origin_changes_an_answer(formula, seed):
    random = np.random.default_rng(seed)
    truth, start, x, y = drawn(formula, random)
    estimates, errors, expected = by_scipy(formula, truth, x, y)
    # The first seed changes only units. A value v is then measured as (v + origin) * unit.
    names, sizes = [*truth, "x", "y"], np.r_[estimates, x.std(), y.std()]
    unit = 10 ** random.uniform(-9, 9, len(names))
    origin = seed * sizes * 10 ** random.uniform(0, 3, len(names))
    old = {
        name: f"({name}/{u:.17g} - {o:.17g})"
        for name, u, o in zip(names, unit, origin, strict=True)
    }
    moved = re.sub(r"\b[a-z]\b", lambda name: old[name[0]], formula)
    stated = dict(zip(truth, (start + origin[:-2]) * unit[:-2], strict=True))
    model = law(f"({moved} + {origin[-1]:.17g})*{unit[-1]:.17g}", stated)
    x, y = (x + origin[-2]) * unit[-2], (y + origin[-1]) * unit[-1]
    found = td.compare([model, law("c + 0*x", {"c": 1})], x, y, fit="all")
    close(found.log_likelihood[0] + len(y) * np.log(unit[-1]), expected, 0, 1e-6)
    assert found.free_parameters[0] == len(truth) + 1
    stderr = np.array([found.stderr[0][name] for name in truth]) / unit[:-2]
    values = np.array([found.models[0].hyperparameters[name] for name in truth])
    values = values / unit[:-2] - origin[:-2]
    # A sign, a phase or the order of two terms may differ at the same maximum.
    close(np.sort(stderr), np.sort(errors), 1e-3)
    if "sin" not in formula:
        close(np.sort(abs(values) / stderr), np.sort(abs(estimates) / errors), 1e-3)


def test_a_start_far_up_a_curved_valley_with_x_as_a_date():
    truth, _, x, y = drawn(formula := "a*exp(b/(x + c))", np.random.default_rng(0))
    found = td.estimate(law(formula, {"a": 2, "b": 4e5, "c": 2.5e4 - 1.7e9}), x + 1.7e9, y, "all")
    close(found.log_likelihood, by_scipy(formula, truth, x, y)[2], 0, 1e-3)


def best_split(x, y):
    """Return the highest log-likelihood of two levels, and the sites on either side of the jump."""
    x, y = np.sort(x[:, 0]), y[x[:, 0].argsort()]
    squares = [k * y[:k].var() + (len(y) - k) * y[k:].var() for k in range(1, len(y))]
    return peak_of(min(squares), len(y)), x[np.argmin(squares) :][:2]


@pytest.mark.parametrize(("unit", "origin", "start"), [(1, 0, 3), (1e-9, 0, -50), (60, 1.7e9, 3)])
def test_a_change_point_is_searched_and_counted(unit, origin, start):
    x, y = table("step")
    x = x * unit + origin
    step = law("where(x < c, a, b)", {"a": 1, "b": 2, "c": start * unit + origin})
    found = td.compare([step, law("a + 0*x", {"a": 1})], x, y, fit="all")
    expected, sides = best_split(x, y)
    close(found.log_likelihood[0], 17.2937, 0, 1e-4)
    close(found.bic[0], -2 * expected + 4 * np.log(len(y)))
    close(found.models[0].hyperparameters["c"], sides.mean())
    assert found.stderr[0]["c"] is None


def test_a_change_point_in_noise_alone_and_on_another_scale():
    random = np.random.default_rng(0)
    x, y = random.uniform(1, 1000, (30, 1)), random.normal(size=(20, 30))
    found = td.estimate(law("a + b*(log(x) > c)", {"a": 0, "b": 0, "c": 1}), x, y, "all")
    close(found.log_likelihood, [best_split(x, values)[0] for values in y])


def test_a_change_point_that_also_has_a_slope():
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 10, 200))
    y = np.where(x < 4, 1, 1.6 + 0.1 * (x - 4)) + random.normal(0, 0.5, 200)
    model = law("where(x < c, a, b + d*(x - c))", {"a": 1, "b": 1, "c": 1, "d": 0})
    found = td.compare([model, law("a + 0*x", {"a": 1})], x[:, None], y, fit="all")
    lines = (np.polyfit(x[k:], y[k:], 1, full=True)[1][0] for k in range(1, 198))
    squares = min(k * y[:k].var() + rest for k, rest in enumerate(lines, 1))
    close(found.log_likelihood[0], peak_of(squares, 200))
    assert found.free_parameters[0] == 5


def test_a_broken_stick_may_bend_at_a_site():
    x, formula = np.arange(12.0)[:, None], "a + b*x + d*max(x - c, 0)"
    y = 0.5 * np.maximum(x.T - 5, 0) + np.random.default_rng(0).normal(0, 0.3, (12, 12))
    found = td.estimate(law(formula, {"a": 0, "b": 0, "d": 1, "c": 2}), x, y, "all")
    bends = np.linspace(1, 10, 9001)[:, None, None]
    basis = np.linalg.qr(np.concatenate(np.broadcast_arrays(1, x, np.maximum(x - bends, 0)), -1))[0]
    squares = np.square(y).sum(-1) - np.square(basis.mT @ y.T).sum(-2)
    close(found.log_likelihood, peak_of(squares.min(0), 12), 0, 1e-4)
    assert (found.hyperparameters["c"].frac() - 0.5).abs().max() > 0.4999


def test_constants_that_repeat_each_other_count_once_and_have_no_error():
    x, y = table("decay")
    models = [law("k*exp(-a*b*x)", {"k": 1, "a": 1, "b": 2}), law("k*exp(-a*x)", {"k": 1, "a": 1})]
    found = td.compare(models, x, y, fit="all")
    close(found.bic[0], found.bic[1])
    close(found.stderr[0]["k"], found.stderr[1]["k"], 1e-6)
    assert found.stderr[0]["a"] is found.stderr[0]["b"] is None


def test_bounds_hold_for_linear_and_other_constants():
    x, y = table("binding")
    model = law("v*x/(h + x)", {"v": 80, "h": 1e-8})
    for name, bounds, rest in (
        ("v", (0, 90), "90*x/(h + x)"),
        ("h", (3e-8, 1e-6), "v*x/(3e-8 + x)"),
    ):
        found = td.estimate(model, x, y, {"all": None, name: bounds})
        other = {"h": 1e-8} if name == "v" else {"v": 80}
        _, errors, expected = by_scipy(rest, other, x, y)
        close(found.log_likelihood, expected)
        close(listed(found.stderr, other), errors, 1e-5)
        assert found.on_bound and found.stderr[name] == torch.inf


def test_exact_values_are_fitted_to_rounding():
    x = np.linspace(0, 5, 9)[:, None]
    found = td.estimate(law("a*exp(-b*x)", {"a": 1, "b": 1}), x, 3 * np.exp(-0.7 * x[:, 0]), "all")
    close(listed(found.hyperparameters, "ab"), [3, 0.7], 1e-12)
    assert found.on_bound


def test_a_descent_that_is_cut_short_is_flagged(monkeypatch):
    descend = constant_search.descend
    monkeypatch.setattr(constant_search, "descend", lambda *arguments: descend(*arguments[:5], 1))
    _, _, x, y = drawn(formula := "a*exp(b/(x + c))", np.random.default_rng(0))
    with pytest.warns(UserWarning) as caught:
        found = td.estimate(law(formula, {"a": 2, "b": 4e5, "c": 2.5e4}), x, y, "all")
    assert found.failed and "stopped short" in str(caught[0].message)


class RootKernel(Kernel):
    """An exponential kernel whose gradient is NaN at a distance of 0."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, x1, x2, diag=False, **_):
        gaps = (x1 - x2)[..., 0] if diag else x1 - x2.mT
        return (-(self.rate.square() * gaps.square()).sqrt()).exp()


def test_a_kernel_whose_gradient_is_not_finite_is_flagged():
    with pytest.warns(UserWarning, match="stopped short"):
        assert td.estimate(td.Model(RootKernel(), noise=0.1), *table("decay"), "rate").failed


def test_a_gpu_decomposes_only_small_square_matrices_to_count_parameters():
    model = law("a*exp(-b*x)", {"a": 1, "b": 1}, 1, td.matern(1.5))
    (request,), designs = (
        as_requests("all", [as_process(model)]),
        td.grid([(0, 5)], 60).view(3, 20, 1),
    )
    with StandIn() as gpu:
        placed = designs.to(GPU)
        assert determined(free_at(request, placed), placed).tolist() == [5, 5, 5]
    # Each of the designs at two values of its two constants, and at four of the other three.
    assert gpu.decompositions == {2: 6, 3: 12}


def test_a_gpu_smooths_a_periodogram_as_a_cpu_does():
    power = td.grid([(0, 9)], 40).T.sin().square()
    for width in (5, 161):
        with StandIn():
            found = _running_mean(power.to(GPU), width).cpu()
        close(found, _running_mean(power, width))


@pytest.mark.slow
def test_a_batch_gives_what_a_loop_gives():
    random = np.random.default_rng(0)
    x = np.concatenate([np.zeros((2, 1, 1, 1)), random.uniform(0, 12, (2, 1, 14, 1))], -2)
    y = random.normal(0, 0.3, (2, 2, 15)) + 8 / (1 + (x[..., 0] / 3) ** 3)
    for model in (
        law(DOSE, DOSE_STATED),
        law("a/(1 + (x/e)^3)", {"a": 1, "e": 1}, 1, td.matern(0.5)),
    ):
        together = td.estimate(model, x, y, "all")
        for index in ((0, 1), (1, 0)):
            alone = td.estimate(model, x[index[0], 0], y[index], "all")
            close(together.log_likelihood[index], alone.log_likelihood, 0, 1e-6)
            close(together.stderr["e"][index], alone.stderr["e"], 1e-3)


def test_simulations_and_runs_fit_a_curve_with_a_site_at_zero():
    # The true front is the first rival's, far from its stated constant and near the second's line.
    rivals = [law("sqrt(D*x)", {"D": 0.1}, 0.01), law("a*x", {"a": 0.7}, 0.01)]
    truth, x = law("sqrt(D*x)", {"D": 4}, 0.01), td.grid([(0, 10)], 11)
    options = {"truth": truth, "fit": "mean", "seed": 0}
    assert td.simulate(rivals, x, draws=20, **options).confusion[0, 0] == 1
    runs = td.simulate_sequential(rivals, x, [6], start=x[[0, 1, 4, 9]], runs=4, **options)
    assert runs.confusion.flatten()[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "kernel", "most_waits"),
    [("sqrt(a*x)", None, 40), ("(x > a)*2", None, 40), ("sqrt(a*x)", td.matern(1.5), 300)],
)
def test_a_gpu_gives_the_same_and_seldom_waits(formula, kernel, most_waits):
    (x, y), model = map(torch.tensor, table("front")), law(formula, {"a": 1}, 1, kernel)
    expected = td.estimate(model, x, y, "all")
    with StandIn() as gpu:
        found = td.estimate(model, x.to(GPU), y.to(GPU).expand(3, -1), "all")
        assert gpu.waits < most_waits
        close(found.log_likelihood.cpu()[0], expected.log_likelihood, 0, 1e-6)
        close(found.stderr["a"].cpu()[0], expected.stderr["a"], 1e-3)


@pytest.mark.parametrize(
    ("mean", "names", "origin", "span"),
    [
        ("p + q*x", "pq", 1.7e9, 60),
        ("q*x + p", "qp", 1.7e9, 3600),
        ("p + q*x", "pq", 2460000.5, 3),
        ("p + q*x + r*x^2", "pqr", 2460000.5, 300),
        ("p + q*x + r*exp(-k*(x - 1.7e9))", "pqrk", 1.7e9, 600),
    ],
)
def test_errors_and_counts_at_sites_far_from_their_origin(mean, names, origin, span):
    x = origin + np.linspace(0, span, 16)
    u = x - origin
    y = 1 + 2 * u / span + 3 * np.exp(-8 * u / span) + 0.05 * np.cos(7 * np.arange(16))
    model = law(mean, dict.fromkeys(names, 0.01))
    found = td.compare([model, model], x[:, None], y, fit="all")
    fitted, columns, checked = found.models[0].hyperparameters, [u**0, u], "q"
    if "k" in names:
        decay = np.exp(-fitted["k"] * u)
        columns, checked = [*columns, decay, -fitted["r"] * u * decay], "qrk"
    elif "r" in names:
        columns, checked = [*columns, u**2], "r"
    errors = np.linalg.norm(np.linalg.pinv(np.c_[*columns]), axis=1) * np.sqrt(fitted["noise"])
    for name in checked:
        close(found.stderr[0][name], errors["pqrk".index(name)], 1e-4)
    assert found.free_parameters[0] == len(names) + 1


DECAY_X = np.linspace(0.5, 5, 8)[:, None]
DECAY_Y = 2 * np.exp(-0.6 * DECAY_X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 8)


@pytest.mark.parametrize("bounds", [{}, {"a": (0.01, 3), "k": (0.01, 2)}])
def test_a_solver_is_tried_within_its_bounds_or_at_moderate_values(bounds):
    tried = []

    def solved(x, a, k):
        x, a, k = map(np.asarray, (x, a, k))
        tried.append(np.c_[a, k])
        return integrate.odeint(lambda u, _: -k * x * u, a, [0, 1], ml=0, mu=0)[-1]

    model = law(solved, {"a": 1, "k": 1})
    found = td.compare([model, model], DECAY_X, DECAY_Y, fit={"all": None} | bounds)
    stated = law("a*exp(-k*x)", {"a": 1, "k": 1})
    expected = td.estimate(stated, DECAY_X, DECAY_Y, "all")
    close(found.log_likelihood[0], expected.log_likelihood, 0, 1e-4)
    close(found.stderr[0]["k"], expected.stderr["k"], 1e-3)
    assert found.free_parameters[0] == 3
    low, high = np.array(list(bounds.values()) or [(1 / 60, 30)] * 2).T
    assert ((low <= np.concatenate(tried)) & (np.concatenate(tried) <= high)).all()


@pytest.mark.parametrize("rate", [1e-4, 1e3, -1])
def test_the_range_of_a_function_follows_its_best_constants(rate):
    model = law(lambda x, a, k: a * np.exp(-k * x), {"a": 1, "k": rate})
    fit = td.estimate(model, DECAY_X / 100, 1e6 * DECAY_Y, "all")
    best = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), DECAY_X[:, 0], DECAY_Y)[0]
    close(fit.hyperparameters["k"], 100 * best[1], 1e-5)
    assert not fit.failed
