"""`Runs` as a user would keep them. Under a release, `store` writes that release's file."""

import gzip
import pickle

import torchdisc as td

TIMES = td.grid([(0.1, 4)], 8)
LAWS = ("exp(-k*t)", "1/(1 + k*t)")
NEXT = [3, 5]


def models(kind):
    if kind == "known":
        return [td.Model(td.matern(nu), noise=0.1) for nu in (0.5, 2.5)]
    if kind == "unknown":
        unknown = {"lengthscale": (0.3, 3), "mean": "any"}
        return [td.Model(td.matern(nu), noise=0.1, unknown=unknown) for nu in (0.5, 2.5)]
    if kind == "equations":
        return [
            td.Model(mean=law, inputs=["t"], noise=0.01, unknown={"k": (0.2, 2.0)}) for law in LAWS
        ]
    noise = [[0.1, 0.02], [0.02, 0.1]]
    return [
        td.Model(mean={"u": law, "v": "k*t"}, inputs=["t"], noise=noise, parameters={"k": 1.0})
        for law in LAWS
    ]


KINDS = ("known", "unknown", "equations", "outputs")


def begun(kind):
    """Return runs that have measured three sites, and whose posterior has been read."""
    runs = td.Runs(models(kind), TIMES, runs=2, seed=4, prior=[0.3, 0.7], replicates=True, size=3)
    runs.observe([0, 3, 7])
    runs.posterior.predict(TIMES)
    return runs


def store(path):
    """Write each kind of runs as a pickle, beside what it goes on to see and to conclude."""
    kept = {}
    for kind in KINDS:
        runs = begun(kind)
        kept[kind] = pickle.dumps(runs), runs.observe(NEXT), runs.posterior.probabilities
    with gzip.open(path, "wb") as file:
        pickle.dump(kept, file)
