"""The rate laws of Buzzi-Ferraris and others (1984), and their evidences on a dense grid."""

import numpy as np
from scipy import special
from torch.distributions import Uniform

import torchdisc as td

BOTH, FIRST, SECOND = "(1 + a*p + b*q)", "(1 + a*p)", "(1 + b*q)"
DENOMINATORS = [
    (BOTH, BOTH),
    (f"{BOTH}^2", f"{FIRST}^2"),
    (f"{FIRST}^2", f"{SECOND}^2"),
    (BOTH, FIRST),
]
STATED = {"k1": 0.1, "k2": 0.01, "a": 0.1, "b": 0.01}
NOISE = {"u": 0.35, "v": 2.3e-3}
SITES = td.grid([(5, 55), (5, 55)], 11)


def law(index, unknown=True, **options):
    first, second = DENOMINATORS[index]
    return td.Model(
        mean={"u": f"k1*p*q/{first}", "v": f"k2*p*q/{second}"},
        **{"inputs": ["p", "q"], "parameters": STATED, "noise": NOISE} | options,
        unknown=dict.fromkeys(STATED, Uniform(0.0, 1.0)) if unknown else None,
    )


LAWS, KNOWN = [law(index) for index in range(4)], law(0, False)


def shapes(index, x, a, b):
    """Each output over its constant, (..., n)."""
    p, q = np.asarray(x).T
    both, first, second = 1 + a * p + b * q, 1 + a * p, 1 + b * q
    denominators = [(both, both), (both**2, first**2), (first**2, second**2), (both, first)][index]
    return [p * q / each for each in denominators]


def log_evidence(index, x, y, nodes=400):
    """k1 and k2 in closed form, and a and b by Gauss–Legendre rules in their cube roots."""
    t, weights = np.polynomial.legendre.leggauss(nodes)
    t, log_weights = (t + 1) / 2, np.log(weights / 2 * 3 * ((t + 1) / 2) ** 2)
    total = log_weights[:, None] + log_weights
    each = shapes(index, x, t[:, None, None] ** 3, t[:, None] ** 3)
    for shape, values, noise in zip(each, np.asarray(y).T, NOISE.values(), strict=True):
        shape, values = shape[..., ~np.isnan(values)], values[~np.isnan(values)]
        power = (shape**2).sum(-1)
        best, deviation = shape @ values / power, np.sqrt(noise / power)
        far = np.maximum(best, 1 - best)  # By symmetry, so that both ends lie in the lower tail.
        high, low = special.log_ndtr((1 - far) / deviation), special.log_ndtr(-far / deviation)
        inside = high + np.log1p(-np.exp(low - high))
        squares = (values @ values - best**2 * power) / noise
        total = total + inside + np.log(2 * np.pi * deviation**2) / 2 - squares / 2
        total = total - len(values) / 2 * np.log(2 * np.pi * noise)
    return special.logsumexp(total)
