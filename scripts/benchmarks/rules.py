"""What the bench for sequential rules costs, and what planning ahead gains."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchdisc as td
from benchmarks.harness import CORNERS, GRID, MODELS, PRIORS, UNKNOWN, race, verdict, warm_up


def _predictive_kl(at: td.criteria.Predictions) -> Tensor:
    gap = (at.mean[0] - at.mean[1]).square()
    return (at.variance[0] + gap) / at.variance[1] + (at.variance[1] + gap) / at.variance[0]


def _by_hand(models: list[td.Model], sites: Tensor, count: int, size: int) -> Tensor:
    runs = td.Runs(models, sites, runs=count, seed=0, size=size)
    runs.observe(CORNERS)
    for _ in range(size - len(CORNERS)):
        scores = _predictive_kl(runs.posterior.predict(sites)).view(len(models), count, -1)
        runs.observe(scores.masked_fill(~runs.available, -torch.inf).argmax(-1, keepdim=True))
    return runs.posterior.probabilities


def bench(device: torch.device) -> Iterator[str]:
    sites, size = GRID.to(device), 50
    simulate = partial(td.simulate_sequential, start=sites[CORNERS], seed=0)
    rule = td.criteria.Incremental(_predictive_kl)
    for name, models, runs in (("known", MODELS, 500), ("unknown", UNKNOWN, 48)):
        contenders = warm_up(
            partial(_by_hand, models, sites, runs, size),
            partial(simulate, models, sites, [size], runs=runs, criterion=rule),
        )
        yield verdict(*race(device, *contenders, rounds=3), 1 / 1.5, f"a loop over Runs, {name}")
    plain = partial(simulate, UNKNOWN, sites, [size], runs=48)
    contenders = warm_up(partial(plain, paired=True, keep=True), plain)
    yield verdict(*race(device, *contenders, rounds=3), 1 / 1.5, "paired and kept, unknown")


def lookahead(device: torch.device) -> Iterator[str]:
    """From the centre, beside `mutual_information` and the best fixed design of each size."""
    vague = [td.Model(td.matern(nu), unknown=PRIORS) for nu in (0.5, 1.5)]
    problems = {
        "known": (MODELS, GRID.to(device), [10, 20, 30, 50], 5000),
        "unknown": (vague, GRID.to(device) / 2, [30], 1500),
    }
    for name, (models, sites, sizes, runs) in problems.items():
        options = {"start": sites[312:313], "runs": runs, "seed": 0}
        call = partial(td.simulate_sequential, models, sites, sizes, **options)
        rules = (partial(call, criterion=name) for name in ("lookahead", "mutual_information"))
        ours, steps = race(device, *rules, rounds=1)
        yield verdict(ours, steps, 1 / 20, f"{name}, {runs} runs for each truth")
        for index, n in enumerate(sizes):
            fixed = td.simulate(models, td.optimize(models, sites, n).points, draws=20_000, seed=0)
            found = [
                (rates.average[index], rates.stderr[index]) for rates in (ours.result, steps.result)
            ]
            rates = (
                "{:.4f} ± {:.4f}".format(*estimate)
                for estimate in (*found, (fixed.average, fixed.stderr))
            )
            yield "n = {}: lookahead {}, mutual_information {}, fixed {}".format(n, *rates)


CASES = {"bench": bench, "lookahead": lookahead}
