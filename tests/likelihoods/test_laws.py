"""The laws of observations, against SciPy's integrals and sums."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from gpytorch_nsgp.likelihoods.counts import Counts, NegativeBinomialCounts
from gpytorch_nsgp.likelihoods.laws import Clipped, HeavyTails, Presence, Probability
from gpytorch_nsgp.likelihoods.sites import Site
from gpytorch_nsgp.likelihoods.transforms import BoxCox
from tests.helpers import close


def numbers(*values):
    return [torch.tensor([value], dtype=torch.float64) for value in values]


def averaged(function, mean, variance):
    """Over a normal distribution, on a grid that is fine enough for any of these likelihoods."""
    f = np.linspace(mean - 12 * variance**0.5, mean + 12 * variance**0.5, 400_001)
    return integrate.simpson(function(f) * stats.norm.pdf(f, mean, variance**0.5), x=f)


def given_mean(size):
    if size is None:
        return stats.poisson.pmf
    return lambda k, mean: stats.nbinom.pmf(k, size, size / (size + mean))


def counts_pmf(mean, variance, most, size=None):
    f = np.linspace(mean - 9 * variance**0.5, mean + 9 * variance**0.5, 601)
    weights = stats.norm.pdf(f, mean, variance**0.5) * (f[1] - f[0])
    return np.array([given_mean(size)(k, np.exp(f)) @ weights for k in range(most)])


CASES = {
    "present": (Presence(*numbers(-0.8, 2.0)), 1, lambda f: f > 0),
    "absent": (Presence(*numbers(-0.7, 0.3)), 0, lambda f: f < 0),
    "no count": (Counts(*numbers(0.5, 1.5, 1.0)), 0, lambda f: stats.poisson.pmf(0, np.exp(f))),
    "many": (Counts(*numbers(1.0, 0.8, 30.0)), 400, lambda f: stats.poisson.pmf(400, 30 * np.exp(f))),
    "no lump": (NegativeBinomialCounts(*numbers(2.5, 1.5, 1.0), 0.4), 0, lambda f: given_mean(0.4)(0, np.exp(f))),
    "a lump": (
        NegativeBinomialCounts(*numbers(1.0, 0.8, 3.0), 8.0),
        400,
        lambda f: given_mean(8.0)(400, 3 * np.exp(f)),
    ),
    "below": (Clipped(*numbers(1.0, 0.5, 0.2, math.inf)), 0.2, lambda f: f <= 0.2),
    "above": (Clipped(*numbers(1.0, 0.5, -math.inf, 2.0), BoxCox(0.5)), 3.0, lambda f: f >= 2 * (2**0.5 - 1)),
    "near": (HeavyTails(*numbers(1.0, 0.5, 0.04), 3.0), 1.5, lambda f: stats.t.pdf(1.5, 3, f, 0.2)),
    "wild": (HeavyTails(*numbers(1.0, 0.5, 0.04), 3.0), 90.0, lambda f: stats.t.pdf(90, 3, f, 0.2)),
}


@pytest.mark.parametrize("name", CASES)
def test_an_ep_site_gives_the_moments_that_its_value_does(name):
    law, y, likelihood = CASES[name]
    mean, variance, (y,) = float(law.mean), float(law.variance), numbers(y)
    total, first, second = (averaged(lambda f, k=k: likelihood(f) * f**k, mean, variance) for k in range(3))
    close(law.log_density(y), [math.log(total)], 2e-4)
    value, noise = law.site(y)
    gain = variance / (variance + noise)
    close(mean + gain * (value - mean), [first / total], 2e-4)
    if not isinstance(law, HeavyTails):
        close(gain * noise, [second / total - (first / total) ** 2], 1e-3)


def test_ep_sites_stay_finite_however_unlikely_the_value():
    mean, variance, y = torch.tensor([-300.0, 300.0]).double(), *numbers(1e-6, 0.0)
    far = torch.tensor(math.inf).double()
    for law in Presence(mean, variance), Clipped(mean, variance, y, far), Counts(mean / 10, variance, y + 1):
        value, noise = law.site(y)
        assert value.isfinite().all() and noise.isfinite().all() and (noise >= 0).all()
        assert law.log_density(y).isfinite().all()


@pytest.mark.parametrize(
    ("mean", "variance", "y", "size"),
    [
        (-1.5, 0.3, 0, None),
        (0.7, 1.0, 3, None),
        (1.5, 0.01, 30, None),
        (5.0, 0.1, 120, None),
        (1.5, 0.2, 0, 0.3),
        (0.7, 1.0, 9, 5.0),
        (4.5, 0.1, 60, 30.0),
    ],
)
def test_counts_equal_sums_over_their_probabilities(mean, variance, y, size):
    given, pmf = numbers(mean - 1, variance, math.e), counts_pmf(mean, variance, 1500, size)
    law = Counts(*given) if size is None else NegativeBinomialCounts(*given, size)
    k, cdf, (value,) = np.arange(len(pmf)), pmf.cumsum(), numbers(y)
    close(torch.cat(law.moments()), [k @ pmf, k**2 @ pmf - (k @ pmf) ** 2], 1e-4)
    close(torch.cat(law.ranks(value)), [cdf[y] - pmf[y], cdf[y]], 1e-3)
    for q in 0.025, 0.5, 0.9:
        assert law.quantile(q) == np.searchsorted(cdf, q)
    close(law.crps(value), [np.square(cdf - (k >= y)).sum()], 5e-3)


@pytest.mark.parametrize("kind", ["limits", "box_cox", "log", "tails"])
def test_continuous_laws_equal_their_draws(kind):
    rng, count = np.random.default_rng(0), 4_000_000
    normal = 0.4 + 0.9 * stats.norm.ppf((np.arange(count) + 0.5) / count)
    law, draws = {
        "limits": (Clipped(*numbers(0.4, 0.81, 0.0, 1.5)), normal.clip(0, 1.5)),
        "box_cox": (Clipped(*numbers(0.4, 0.81, 0.0, math.inf), BoxCox(0.7)), (1 + 0.7 * normal).clip(0) ** (1 / 0.7)),
        "log": (Clipped(*numbers(0.4, 0.81, 0.8, math.inf), BoxCox()), np.exp(normal).clip(0.8)),
        "tails": (HeavyTails(*numbers(0.4, 0.81, 0.25), 6.0), normal + 0.5 * rng.standard_t(6, count)),
    }[kind]
    draws = np.sort(draws)
    close(torch.cat(law.moments()), [draws.mean(), draws.var()], 3e-3)
    close(torch.cat([law.quantile(q) for q in (0.02, 0.5, 0.97)]), np.quantile(draws, [0.02, 0.5, 0.97]), 3e-3)
    spread = (2 * np.arange(count) - count + 1) @ draws / count**2
    for y in np.quantile(draws, [0.01, 0.6, 0.9999]):
        close(law.crps(*numbers(y)), [np.abs(draws - y).mean() - spread], 2e-3)
        close(torch.cat(law.ranks(*numbers(y))), [(draws < y).mean(), (draws <= y).mean()], 2e-3)


def test_ties_share_their_coverage_so_that_it_is_the_level():
    law, pmf = Counts(*numbers(-0.5, 0.4, 1.0)), counts_pmf(-0.5, 0.4, 60)
    close(law.share_within(torch.arange(60.0).double(), 0.05, 0.85) @ torch.from_numpy(pmf), 0.8, 1e-3)


def test_the_moments_of_a_probability():
    first, second = (averaged(lambda f, k=k: special.ndtr(f) ** k, 0.7, 1.3) for k in (1, 2))
    close(torch.cat(Probability(*numbers(0.7, 1.3)).moments()), [first, second - first**2], 1e-8)


@pytest.mark.parametrize("y", [0.0, 1.0])
def test_laplace_and_ep_share_their_sites(y):
    """Under a normal distribution with no variance of its own, the moments that EP matches are Laplace's expansion."""
    mean, one, value = numbers(0.7, 1.0, y)
    _, slope, curvature = (law := Presence(mean, one)).derivatives(value)
    laplace, ep = Site.of(mean, 0.0, slope, curvature, one), law.site(value)
    close(laplace.value, ep.value)
    close(laplace.variance, ep.variance + 1)  # The probit's own noise
    z = (2 * y - 1) * 0.7
    hazard = stats.norm.pdf(z) / stats.norm.cdf(z)
    close(laplace.variance, [1 / (hazard * (z + hazard))])
