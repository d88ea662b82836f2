"""The published problems: their scores, a NumPy particle loop, and posteriors by brute force."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import special, stats

import torchdisc as td
from benchmarks.harness import race, verdict, warm_up
from torchdisc.problems import Problem

_BATCH = 250
_PARTICLES, _SCORING, _MOVES = 1024, 64, 4

Stepper = Callable[[Problem, td.Runs], None]


def greedy(problem: Problem, runs: td.Runs) -> None:
    runs.observe(runs.choose())


def at_likely_sources(problem: Problem, runs: td.Runs) -> None:
    """Measure at the best of the places where 32 draws from the posterior put either source."""
    (draws,) = runs.posterior.parameters(32, seed=runs.y.shape[-1])
    sites = torch.cat([torch.stack([draws[f"x{k}"], draws[f"y{k}"]], -1) for k in (1, 2)], -2)
    runs.measure(sites.take_along_dim(runs.choose(sites=sites).unsqueeze(-1), -2))


def _played(
    problem: Problem, step: Stepper, device: torch.device, count: int, seed: int
) -> td.Runs:
    sites, replicates = problem.candidates.to(device), problem.settings["replicates"]
    runs = td.Runs(problem.models, sites, runs=count, seed=seed, replicates=replicates)
    for _ in range(problem.size):
        step(problem, runs)
    return runs


def _decision_alone(problem: Problem, device: torch.device, step: Stepper) -> float:
    """Return the seconds for each step of one experiment by itself."""
    (timing,) = race(device, lambda: _played(problem, step, device, 1, 0), rounds=3)
    return timing.seconds / problem.size


def problem_scores(device: torch.device) -> Iterator[str]:
    """A decision is the choice of a site, with the update of the posterior after it."""
    for name, problem, step, batches, contrasts, target in [
        ("one source", td.problems.sources(1), greedy, 4, 10**6, 8.75),
        ("two sources", td.problems.sources(2), at_likely_sources, 1, 500_000, 12.5),
        ("discounting", td.problems.discounting(), greedy, 12, 100_000, 5.15),
    ]:
        gains, seconds = [], 0.0
        for seed in range(batches):
            started = time.perf_counter()
            runs = _played(problem, step, device, _BATCH, seed)
            seconds += time.perf_counter() - started
            gain = runs.information_gain(contrasts, seed)
            gains.append([gain.lower.item(), gain.upper.item(), gain.stderr.item()])
        lower, upper, error = np.mean(gains, axis=0)
        each = seconds / (batches * _BATCH * problem.size)
        yield (
            f"{name}: {lower:.3f} ± {error / batches**0.5:.3f} to {upper:.3f} nats in "
            f"{batches * _BATCH} runs ({target} {'met' if lower >= target else 'MISSED'}); a "
            f"decision takes {1e3 * each:.2g} ms in a batch, and "
            f"{1e3 * _decision_alone(problem, device, step):.2g} ms alone"
        )


def random_sites(device: torch.device) -> Iterator[str]:
    """The papers give these too, so they check the problems and the bound."""
    for count in (1, 2):
        problem = td.problems.sources(count)
        options = {"criterion": "random", "runs": 500, "contrasts": problem.contrasts}
        rates = td.simulate_sequential(
            problem.models, problem.candidates.to(device), [30], **options
        )
        gain = rates.information_gain
        yield f"{count} source(s): {gain.lower.item():.2f} ± {gain.stderr.item():.2f} nats"


def forgetting(device: torch.device) -> Iterator[str]:
    problem = td.problems.forgetting()
    models, lags = problem.models, problem.candidates.to(device)
    found = td.compare(models, lags[[0, 3, 10, 30, 100]], [9, 6, 5, 4, 2]).log_evidence
    gap = (found - found.new_tensor([-8.769, -10.010])).abs().max()
    yield f"log evidences {found[0]:.3f} and {found[1]:.3f}, within {gap:.3f} of a dense grid's"
    for criterion in ("mutual_information", "random"):
        started = time.perf_counter()
        options = {"criterion": criterion, "replicates": True, "runs": 3000}
        rates = td.simulate_sequential(models, lags, [problem.size], **options)
        each, bins = (time.perf_counter() - started) / (6000 * problem.size), rates.calibration
        count, stated, seen = (
            member[bins.runs > 0] for member in (bins.runs, bins.probability, bins.frequency)
        )
        scores = (seen - stated) / (stated * (1 - stated) / count).sqrt()
        yield (
            f"{criterion}: right {rates.average.item():.3f} ± {rates.stderr.item():.3f}, where the "
            f"leader's mean probability is {stated @ count.double() / count.sum():.3f}; the worst "
            f"of {len(count)} bins is {scores.abs().max():.1f} errors off; {1e3 * each:.2g} ms each"
        )
    yield f"a decision alone takes {1e3 * _decision_alone(problem, device, greedy):.2g} ms"


def _signal(sources: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return that of each source (K, 2) at each site (n, 2), as (K, n)."""
    squares = (sources[:, :1] - sites[:, 0]) ** 2 + (sources[:, 1:] - sites[:, 1]) ** 2
    return 1 / (1e-4 + squares)


def _log_likelihood(signal: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -2 * ((y - np.log(0.1 + signal)) ** 2).sum(-1) - len(y) * np.log(np.pi / 2) / 2


def particle_run(pool: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Take one run with resampled and moved particles. Returns the source, the sites and y.

    It takes the site where the particles' predictions vary most, the usual short cut.
    """
    source, particles = random.random((1, 2)), random.random((_PARTICLES, 2))
    log_weight, path, y = np.zeros(_PARTICLES), [], np.empty(0)

    def resampled(count: int) -> np.ndarray:
        shares = (np.arange(count) + random.random()) / count
        return particles[np.searchsorted(special.softmax(log_weight).cumsum()[:-1], shares)]

    for _ in range(30):
        spread = np.log(0.1 + _signal(resampled(_SCORING), pool)).var(0)
        spread[path] = -1
        path.append(spread.argmax())
        x = pool[path]
        y = np.append(y, random.normal(np.log(0.1 + _signal(source, x[-1:]))[0], 0.5))
        log_weight += _log_likelihood(_signal(particles, x[-1:]), y[-1:])
        if (special.softmax(log_weight) ** 2).sum() > 2 / _PARTICLES:
            particles, log_weight = resampled(_PARTICLES), np.zeros(_PARTICLES)
            height = _log_likelihood(_signal(particles, x), y)
            for _ in range(_MOVES):
                trial = random.normal(particles, particles.std(0))
                there = _log_likelihood(_signal(trial, x), y)
                is_taken = there - height > -random.exponential(size=_PARTICLES)
                is_taken &= (abs(trial - 0.5) < 0.5).all(-1)
                particles[is_taken], height[is_taken] = trial[is_taken], there[is_taken]
    return source[0], x, y


def _polar(centre: np.ndarray, radii: int, angles: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points all over the plane that crowd about a centre, and the logs of their areas."""
    log_radius, step = np.linspace(np.log(2e-4), np.log(8), radii, retstep=True)
    turns = (np.arange(angles) + 0.382 * np.arange(radii)[:, None]) / angles
    places = (np.exp(log_radius[:, None] + 2j * np.pi * turns)).ravel()
    log_area = np.repeat(2 * log_radius, angles) + np.log(step * 2 * np.pi / angles)
    return centre + np.stack([places.real, places.imag], -1), log_area


def _on_a_grid(sources: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the log evidence, and the probability that no source lies left of all true ones."""
    if len(sources) == 1:
        points, log_area = _polar(sources[0], 300, 128)
        log_mass = _log_likelihood(_signal(points, x), y) + log_area
        log_mass[(abs(points - 0.5) > 0.5).any(-1)] = -np.inf
        leftmost = points[:, 0]
    else:
        grids = [_polar(source, 64, 40) for source in sources]
        (one, _), (other, _) = grids
        first, second = (area + stats.norm.logpdf(points).sum(-1) for points, area in grids)
        signal = _signal(other, x)
        log_mass = np.stack([_log_likelihood(row + signal, y) for row in _signal(one, x)])
        # The half of all pairs that is nearer to the truth than to its twin counts twice.
        axis = sources[0] - sources[1]
        is_nearer = (one @ axis)[:, None] > other @ axis
        log_mass = np.where(is_nearer, log_mass + first[:, None] + second + np.log(2), -np.inf)
        leftmost = np.minimum(one[:, :1], other[:, 0])
    total = special.logsumexp(log_mass)
    return total, np.exp(log_mass - total)[leftmost > sources[:, 0].min()].sum()


def _gain(sources: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    return _log_likelihood(_signal(sources, x).sum(0), y) - _on_a_grid(sources, x, y)[0]


def particle_loop(device: torch.device) -> Iterator[str]:
    for count in (100, 1000):
        yield f"{count} runs: {_beside_particles(device, count)}"


def _beside_particles(device: torch.device, count: int) -> str:
    problem = td.problems.sources()
    pool, random = problem.candidates.numpy(), np.random.default_rng(0)

    def ours() -> td.SequentialRates:
        sites = problem.candidates.to(device)
        return td.simulate_sequential(problem.models, sites, [30], runs=count, keep=True)

    def loop() -> list[tuple[np.ndarray, ...]]:
        return [particle_run(pool, random) for _ in range(count)]

    fast, slow = race(device, *warm_up(ours, loop))
    kept = fast.result
    places = torch.stack([kept.true_parameters[name][0] for name in ("x1", "y1")], -1)
    data = (member.cpu().numpy() for member in (places, kept.paths[0], kept.observations[0]))
    gains = [
        [_gain(source[None], x, y) for source, x, y in runs]
        for runs in (zip(*data, strict=True), slow.result)
    ]
    check = "gains {:.2f} and {:.2f}".format(*np.mean(gains, -1))
    return verdict(fast.times(1 / count), slow.times(1 / count), 2, check)


def brute_force(device: torch.device) -> Iterator[str]:
    """The runs' own evidences and intervals at their ends, beside sums over a grid."""
    for number, step, count in [(1, greedy, 400), (2, at_likely_sources, 100)]:
        runs = _played(td.problems.sources(number), step, device, count, 0)
        names = [[f"x{k}", f"y{k}"] for k in range(1, number + 1)]
        true = np.array([[runs.true_parameters[n][0].tolist() for n in pair] for pair in names])
        true, x, y = true.transpose(2, 0, 1), runs.x[0].cpu().numpy(), runs.y[0].cpu().numpy()
        exact, shares = np.array(list(map(_on_a_grid, true, x, y))).T
        gaps = runs.posterior.log_evidence[0, :, 0].cpu().numpy() - exact
        (draws,) = runs.posterior.parameters(2000, seed=0)
        leftmost = np.min([draws[name][0].tolist() for name, _ in names], axis=0)
        ours = (leftmost > true[..., 0].min(-1, keepdims=True)).mean(-1)
        covered = [
            np.mean(abs(each - 0.5) < half) for half in (0.475, 0.25) for each in (ours, shares)
        ]
        yield (
            f"{number} source(s), {count} runs: log evidences off by {gaps.mean():.3f} ± "
            f"{gaps.std():.3f}, at most {abs(gaps).max():.2f}; 95% intervals cover "
            "{:.3f} (the grid's {:.3f}), and 50% ones {:.3f} ({:.3f})".format(*covered)
        )


CASES = {
    "problem_scores": problem_scores,
    "random_sites": random_sites,
    "forgetting": forgetting,
    "particle_loop": particle_loop,
    "brute_force": brute_force,
}
