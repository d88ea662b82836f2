"""Designs that keep the map good, and a large map."""

import io
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchdisc as td
from benchmarks.harness import PRIORS, race
from torchdisc.cli import main

_SITES, _LOSS = 40, 0.1
_PRIORS = PRIORS | {"lengthscale": (100, 2000), "noise_ratio": (1e-3, 0.3)}
_RIVALS = {
    "known": [td.Model(td.matern(nu, 500, 0.6), noise=0.03) for nu in (0.5, 1.5)],
    "unknown": [td.Model(td.matern(nu), unknown=_PRIORS) for nu in (0.5, 2.5)],
}


def map_loss(device: torch.device) -> Iterator[str]:
    """SURVEY_GRID may name a table of candidates x, y in metres; else they are a square."""
    sites = td.grid([(0, 2200), (0, 2200)], 56)
    if path := os.environ.get("SURVEY_GRID"):
        sites = torch.tensor(pd.read_csv(path)[["x", "y"]].to_numpy())
    sites = sites.to(device)
    for name, models in _RIVALS.items():
        search = partial(td.optimize, models, sites, _SITES)
        timings = race(
            device,
            partial(search, "kriging_variance"),
            partial(search, map_loss=_LOSS),
            search,
            rounds=1,
        )
        designs = torch.stack([timing.result.points for timing in timings])
        rates = td.simulate(models, designs, draws=10_000, seed=0).average.tolist()
        variance = td.score(models, designs, td.criteria.KrigingVariance(sites))
        kept = (rates[1] - rates[0]) / (rates[2] - rates[0])
        yield (
            f"{name}: {timings[1].seconds:.1f} s, against {timings[2].seconds:.1f} s without a "
            f"limit; hit rates {np.round(rates, 3)}, so {kept:.0%} of the gain; "
            f"variances {(variance / variance[0]).cpu().numpy().round(3)}"
        )


def _predict(unknown: bool, device: torch.device) -> str:
    x = 100 * np.random.default_rng(0).random((1000, 2))
    y = td.sample(td.Model(td.matern(1.0, 10), noise=0.05), x, 1, seed=0)[0]
    study = "".join(
        f'[[models]]\nkernel = "matern"\nnu = {nu}\nlengthscale = 10\nnoise = 0.05\n'
        for nu in (0.5, 1.5)
    )
    study += "[candidates]\nbounds = [[0, 100], [0, 100]]\npoints_per_axis = [400, 250]\n"
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        files = [Path(folder) / name for name in ("study.toml", "data.csv", "map.csv")]
        files[0].write_text(study)
        pd.DataFrame(np.column_stack([x, y]), columns=list("xyv")).to_csv(files[1], index=False)
        flags = ["--coords=x,y", "--value=v", f"--out={files[2]}", f"--device={device.type}"]
        started = time.perf_counter()
        with suppress(SystemExit):
            main(["predict", *map(str, files[:2]), *flags, *["--unknown=all"] * unknown])
        seconds, rows = time.perf_counter() - started, len(pd.read_csv(files[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return f"{'un' * unknown}known: {rows:,} sites in {seconds:.0f} s, {peak:.0f} MiB"


def large_map(device: torch.device) -> Iterator[str]:
    """`torchdisc predict` from 1,000 rows, each time in a fresh process."""
    for unknown in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            yield process.submit(_predict, unknown, device).result()


CASES = {"map_loss": map_loss, "large_map": large_map}
