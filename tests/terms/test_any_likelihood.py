"""Each kind of term works with values that are not Gaussian, by either solver."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import constant_kernel, noisy_draws, points

X = points(60)
LOCAL = 0.5 * noisy_draws(constant_kernel([[60.0, 0], [0, 60.0]]), X, 30, 0.01)
MEAN = 1.2 * (6 * X[:, 0]).sin() + 0.4 * torch.randn(60, generator=torch.Generator().manual_seed(1)).double()
DIPOLE = 1.5 * ((-6 * X.square().sum(1)).exp() - (-6 * (1 - X).square().sum(1)).exp())
QUICK = {"stationary": True, "num_scales": 1}


def observed(likelihood, latent):
    generator = torch.Generator().manual_seed(0)
    if likelihood == "poisson":
        return torch.poisson((1 + latent).exp(), generator)
    errors = torch.randn(latent.shape, generator=generator).double()
    return (latent + errors > 0).double() if likelihood == "bernoulli" else latent + 0.1 * errors**3


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
@pytest.mark.parametrize(
    ("likelihood", "method"), [("poisson", "exact"), ("bernoulli", "vecchia"), ("student_t", "exact")]
)
def test_a_shared_mean_is_found(likelihood, method, tmp_path):
    y, is_held = observed(likelihood, MEAN + LOCAL), points(30, 60, 3) < 0.2
    shared, plain = (
        nsgp.fit(X, y.masked_fill(is_held, torch.nan), likelihood=likelihood, method=method, mean=mean, **QUICK)
        for mean in ("field", "constant")
    )
    found = shared.sample(X, 2000, prior=True, seed=0).mean(0) - float(likelihood == "poisson")
    assert shared.converged and (found - MEAN).square().mean().sqrt() < 0.35 * MEAN.std()
    shared.save(tmp_path / "model")
    scores = [
        nsgp.score(fit.predict(X, True), y.where(is_held, torch.nan)) for fit in (nsgp.load(tmp_path / "model"), plain)
    ]
    assert scores[0].crps < 0.9 * scores[1].crps and 0.9 < scores[0].coverage < 0.99


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
def test_counts_show_a_pattern():
    y = observed("poisson", LOCAL + torch.randn(30, 1, generator=torch.Generator().manual_seed(2)).double() * DIPOLE)
    fitted = nsgp.fit(X, y, likelihood="poisson", num_patterns=2, **QUICK)
    corners = X[torch.stack([DIPOLE.argmax(), DIPOLE.argmin()])]
    assert (
        fitted.converged
        and fitted.covariance(corners).to_dense()[0, 1] < -0.3
        and fitted.kernel(corners).to_dense()[0, 1] > 0
    )
