"""Redraw the figures of "Active Discrimination Learning for Gaussian Process Models".

python scripts/paper_figures.py [folder] [--runs N]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchdisc as td
from torchdisc import measures, plots

RULES = {"mse_gap": "φ_A", "relative_mse_gap": "φ_B", "kl_gain": "φ_KL"}
LINE = td.grid([(0, 1)], 11)
SQUARE = td.grid([(0, 10), (0, 10)], 25)


def matern(nu: float, theta: float = 1.0, variance: float = 1.0) -> td.Model:
    return td.Model(td.matern(nu, 1 / theta, variance), name=f"ν = {nu:g}, θ = {theta:g}")


EXAMPLE = [matern(1.5), matern(2.5, 1.07)]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.5 * count, 4.4), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def exponential_example(microergodic: bool) -> Figure:
    figure, axes = panels(2)
    sites = td.grid([(1e-5, 0.1 - 1e-5)], 400)
    for ax, rates in zip(axes, [(1, 10), (20, 200)], strict=True):
        models = [matern(0.5, rate, 1 if microergodic else 1 / rate) for rate in rates]
        for name, symbol in RULES.items():
            plots.criterion(sites, td.score_next(models, LINE, sites, name), label=symbol, ax=ax)
        ax.set(xlabel="x", ylabel="criterion", title=f"α₀ = {rates[0]}, α₁ = {rates[1]}")
        ax.legend(frameon=False)
    return figure


def matern_example() -> Figure:
    figure, (left, right) = panels(2)
    models, sites = [matern(1.5), matern(2.5, 1.1275)], td.grid([(0.0005, 0.9995)], 1000)
    plots.kernels([*models, matern(2.5)], 1, ax=left)
    for name in ("relative_mse_gap", "kl_gain"):
        plots.criterion(
            sites, td.score_next(models, LINE, sites, name), label=RULES[name], ax=right
        )
    right.set(xlabel="x", ylabel="criterion")
    right.legend(frameon=False)
    return figure


def criteria_against_theta() -> Figure:
    figure, (ax,) = panels(1)
    thetas = td.grid([(0.75, 3)], 120)
    for name in ("l1", "l2", "frechet", "kl"):
        values = torch.stack(
            [td.score([matern(1.5), matern(2.5, t.item())], LINE, name) for t in thetas]
        )
        plots.criterion(thetas, values / values.max(), label=name, ax=ax)
    ax.set(xlabel="θ₁", ylabel="criterion / its maximum")
    ax.legend(frameon=False)
    return figure


def squared_gap() -> Figure:
    figure, (ax,) = panels(1)
    t = td.grid([(0, 5)], 500)
    for theta in (1, 1.1275):
        plots.criterion(
            t,
            measures.psi([matern(1.5), matern(2.5, theta)], t[:, 0]) ** 2,
            label=f"θ₁ = {theta}",
            ax=ax,
        )
    ax.set(xlabel="t", ylabel="ψ²(t)")
    ax.legend(frameon=False)
    return figure


def simplex_conditions(*cases: tuple[list[td.Model], float]) -> Figure:
    """δ(x) of Theorem 1 for the triangle of side Δ, with ψ scaled to a maximum of 1."""
    figure, axes = panels(len(cases))
    for ax, (models, p) in zip(axes, cases, strict=True):
        triangle, side = measures.simplex(models, 2, p), measures.delta(models)
        sites = td.grid([(-1.5 * side, 2.5 * side), (-1.7 * side, 2.3 * side)], 161)
        slope = measures.directional_derivative(models, triangle.points, triangle.weights, p, sites)
        plots.criterion(sites, slope / 2 / measures.psi(models, side) ** p, label="δ(x)", ax=ax)
        ax.plot(*triangle.points[[0, 1, 2, 0]].T, "o-", color="white", linewidth=1, markersize=4)
        ax.plot(*triangle.points[1:].sum(0), "x", color="red")
        ax.set_title(
            f"{models[0].name} against {models[1].name}\np = {p:g}, Δ = {side:.2f}",
            fontsize="medium",
        )
    return figure


def example_kernels() -> Figure:
    figure, (left, right) = panels(2)
    plots.kernels(EXAMPLE, 6, ax=left)
    plots.kernel_difference(EXAMPLE, 6, ax=right).set_title(f"Δ = {measures.delta(EXAMPLE):.3f}")
    return figure


def sequential_estimates(runs: int) -> Figure:
    figure, axes = panels(2)
    sizes = [5, 6, 7, 8, 9, 10, 20, 30, 40, 50]
    rates = td.simulate_sequential(
        EXAMPLE,
        SQUARE,
        sizes,
        start=td.grid([(0, 10), (0, 10)], 2),
        runs=runs,
        seed=0,
        fit={"lengthscale": (0.1, 10)},
        truth=EXAMPLE[0],
        keep=True,
    )
    for ax, model, estimates in zip(axes, EXAMPLE, rates.estimates, strict=True):
        ax.boxplot(1 / estimates["lengthscale"][0].numpy(), flierprops={"markersize": 2})
        ax.axhline(1 / model.hyperparameters["lengthscale"], color="red", linestyle="--")
        ax.set(xticklabels=sizes, xlabel="design size", ylabel="estimate of θ", yscale="log")
        ax.set_title(f"fitting ν = {model.hyperparameters['nu']:g} to data from ν = 1.5")
    return figure


def optimal_measures() -> Figure:
    figure, axes = panels(2)
    peak = measures.psi(EXAMPLE, measures.delta(EXAMPLE)).item()
    for ax, p in zip(axes, (2, 10), strict=True):
        measure = td.optimize_measure(EXAMPLE, SQUARE, p)
        plots.design(measure.points - measure.points.mean(0), weights=measure.weights, ax=ax)
        ax.set(
            xlim=(-2.5, 2.5), ylim=(-2.5, 2.5), title=f"p = {p}: φ = {measure.value / peak**p:.6f}"
        )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("results/figures"))
    parser.add_argument("--runs", type=int, default=100, help="sequential runs for the box plots")
    arguments = parser.parse_args()
    figures = {
        "example_1": lambda: exponential_example(microergodic=False),
        "example_2": lambda: exponential_example(microergodic=True),
        "example_3": matern_example,
        "criteria_against_theta": criteria_against_theta,
        "squared_gap": squared_gap,
        "simplex_conditions": lambda: simplex_conditions(
            ([matern(0.5), matern(2.5)], 1.5), ([matern(1.5), matern(2.5)], 10)
        ),
        "simplex_condition_example": lambda: simplex_conditions((EXAMPLE, 2)),
        "example_kernels": example_kernels,
        "sequential_estimates": lambda: sequential_estimates(arguments.runs),
        "optimal_measures": optimal_measures,
    }
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for number, (name, draw) in enumerate(figures.items(), 1):
        path = arguments.folder / f"{number:02}_{name}.png"
        draw().savefig(path, dpi=110)
        print(path)


if __name__ == "__main__":
    main()
