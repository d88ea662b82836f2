import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchdisc as td
from tests.support import EXAMPLE, THREE, block, close, model, scipy_law
from torchdisc.gaussian.quadratic_forms import hit_rate, mutual_information
from torchdisc.gaussian.spectrum import Spectrum


def one_site_rate(ratio, shift, prior):
    """N(shift, ratio) against N(0, 1): the first wins where a quadratic in y is positive."""
    a, b = 1 - 1 / ratio, 2 * shift / ratio
    c = 2 * math.log(prior / (1 - prior)) - math.log(ratio) - shift**2 / ratio
    if b * b <= 4 * a * c:
        return max(prior, 1 - prior)
    q = -(b + math.copysign(math.sqrt(b * b - 4 * a * c), b)) / 2
    cuts = [-np.inf, *sorted([c / q, *([q / a] if a else [])]), np.inf]
    first, second = np.diff(stats.norm.cdf(cuts, shift, ratio**0.5)), np.diff(stats.norm.cdf(cuts))
    return np.maximum(prior * first, (1 - prior) * second).sum()


@pytest.mark.parametrize("prior", [0.5, 0.3, 0.5001, 1e-6, 0.999])
def test_one_site_against_the_closed_form(prior, tensor):
    ratios = [1e-14, 1e-3, 0.5, 1 - 1e-4, 1 - 1e-10, 1, 1 + 1e-12, 1 + 1e-6, 1.01, 3, 1e6, 1e20]
    cases = list(itertools.product(ratios, [0, 1e-7, 1e-4, 0.01, 0.3, 2, 9, 1e3]))
    form = Spectrum(*tensor(cases).unsqueeze(-1).unbind(1))
    close(
        hit_rate(form, tensor([prior, 1 - prior])),
        [one_site_rate(*c, prior) for c in cases],
        0,
        1e-10,
    )


@pytest.mark.parametrize("n", [1, 2, 3, 10, 200, 2000])
@pytest.mark.parametrize("ratio", [1e-3, 0.9, 1.001, 4])
def test_proportional_covariances_against_the_chi_squared(n, ratio, tensor):
    cut = (n * math.log(ratio) - 2 * math.log(0.3 / 0.7)) / (1 - 1 / ratio)
    first, second = stats.chi2.cdf(cut / ratio, n), stats.chi2.cdf(cut, n)
    expected = max(0.3 * first, 0.7 * second) + max(0.3 * (1 - first), 0.7 * (1 - second))
    close(hit_rate(Spectrum(tensor([[ratio] * n]), None), tensor([0.3, 0.7])), [expected], 0, 1e-10)


def test_two_sites_with_mixed_signs_against_quadrature(tensor):
    random = np.random.default_rng(0)
    for _ in range(4):
        ratio, shift = np.exp(random.normal(size=2) * 2), random.normal(size=2)

        def given_first(y, ratio=ratio, shift=shift):
            a, b = 0.4 * stats.norm.pdf(y, shift[0], ratio[0] ** 0.5), 0.6 * stats.norm.pdf(y)
            odds = np.clip(a / max(a + b, 1e-300), 1e-15, 1 - 1e-15)
            return (a + b) * (1 - one_site_rate(ratio[1], shift[1], odds))

        error = integrate.quad(
            given_first, -8, 8, epsabs=1e-11, epsrel=0, limit=300, points=[shift[0]]
        )[0]
        form = Spectrum(tensor(ratio[None]), tensor(shift[None]))
        close(hit_rate(form, tensor([0.4, 0.6])), [1 - error], 0, 1e-9)


def test_wild_spectra_converge_and_do_not_depend_on_which_rival_is_first(uniform):
    for n in (2, 5, 40):
        scale = 10 ** (13 * uniform(400, 1) * uniform(400, n) - 12)
        ratio = (scale * (2 * uniform(400, n) - 1)).exp()
        shift = 10 ** (8 * uniform(400, n) - 8) * uniform(400, 1)
        prior = ratio.new_tensor([0.45, 0.55])
        mirrored = Spectrum(1 / ratio, -shift / ratio.sqrt())
        close(hit_rate(Spectrum(ratio, shift), prior), hit_rate(mirrored, prior.flip(0)), 0, 1e-10)


def test_identical_shifted_and_utterly_different_models(grid):
    design, same = block(grid, 3, 4), [EXAMPLE[0], EXAMPLE[0]]
    close(td.exact_hit_rate(same, design), 0.5, 0, 1e-11)
    close(td.exact_hit_rate(same, design, prior=[0.2, 0.8]), 0.8, 0, 1e-11)
    distance = np.linalg.inv(scipy_law(same[0].hyperparameters, design)[1]).sum() ** 0.5
    close(
        td.exact_hit_rate([same[0], model(1.5, mean=1)], design),
        stats.norm.cdf(distance / 2),
        0,
        1e-10,
    )
    for variance in (1e-24, 1e24):
        close(td.exact_hit_rate([same[0], model(1.5, variance=variance)], design), 1, 0, 1e-10)
    tiny = td.exact_hit_rate([model(1.5, variance=1e-9), same[0]], design[:1])
    close(tiny, one_site_rate(1e-9, 0, 0.5), 0, 1e-10)


@pytest.mark.parametrize("means", [(0.0, 0.0), (0.4, -0.1)])
def test_gradient_where_eigenvalues_repeat(means, tensor):
    models = [model(1.5, mean=means[0]), model(2.5, mean=means[1])]
    square = tensor([[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: td.exact_hit_rate(models, x), square, eps=1e-5, atol=1e-6
    )


@pytest.mark.parametrize(("ratio", "shift", "prior"), [(2, 0, 0.5), (0.01, 1, 0.2), (1, 0.01, 0.9)])
def test_information_against_quadrature(ratio, shift, prior, tensor):
    def gain(y):
        a, b = prior * stats.norm.pdf(y, shift, ratio**0.5), (1 - prior) * stats.norm.pdf(y)
        return (a + b) * stats.entropy([a, b], [prior, 1 - prior])

    expected = integrate.quad(gain, -15, 15, points=[shift], epsabs=1e-12, limit=200)[0]
    form = Spectrum(tensor([[ratio]]), tensor([[shift]]))
    close(mutual_information(form, tensor([prior, 1 - prior])), [expected], 0, 1e-9)


def test_three_models_are_sent_to_simulate():
    with pytest.raises(ValueError, match="two models"):
        td.exact_hit_rate(THREE, [[0.0]])
