"""Every kind of model has a joint covariance, which is that of its draws."""

import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, constant_kernel, noisy_draws, points

X = points(70)
NEW = torch.cat([0.5 + 0.08 * points(4, 2, 1), 1.1 + 0.1 * points(2, 2, 2), X[:1]])
LATENT = noisy_draws(constant_kernel([[12.0, 0], [0, 12.0]]), X, 4, 0.04)
COUNTS = torch.poisson((1 + 0.7 * LATENT).exp(), torch.Generator().manual_seed(0))
VARIATIONAL = {"method": "variational", "num_inducing": 12, "max_evaluations": 50}
KINDS = {
    "log": ((0.5 * LATENT).exp(), {"transform": "log"}),
    "box_cox": ((5 + LATENT).square(), {"transform": "box_cox"}),
    "shared mean": (LATENT + 3 * (4 * X[:, 0]).sin(), {"mean": "field"}),
    "covariates": (LATENT + X[:, 1], {"mean_covariates": X[:, 1]}),
    "counts": (COUNTS, {"likelihood": "poisson"}),
    "presence": (LATENT > 0, {"likelihood": "bernoulli"}),
    "censored": (LATENT.clamp(min=-0.3), {"censored_below": -0.3}),
    "student_t process": (LATENT, {"process": "student_t"}),
    "variational": (LATENT, VARIATIONAL),
    "variational counts": (COUNTS, VARIATIONAL | {"likelihood": "poisson"}),
}


@pytest.mark.filterwarnings("ignore::gpytorch_nsgp.ConvergenceWarning", "ignore::gpytorch_nsgp.SelfCheckWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_the_covariance_is_that_of_the_draws(kind):
    y, options = KINDS[kind]
    fitted = nsgp.fit(X, y, stationary=True, num_scales=1, **options)
    given = {"mean_covariates": NEW[:, 1]} if "mean_covariates" in options else {}
    for noise in False, True:
        covariance, variance = (
            fitted.posterior_covariance(NEW, noise, **given),
            fitted.predict(NEW, noise, **given).variance,
        )
        close(covariance.diagonal(dim1=1, dim2=2), variance)
        draws = fitted.sample(NEW, 40_000, noise, seed=0, **given)
        scales = (variance[..., None] * variance[:, None]).sqrt()
        close((torch.stack([each.T.cov() for each in draws.unbind(1)]) - covariance) / variance.max(), 0.0, 0.05)
        assert (covariance[:, 4, 5] > 0.1 * scales[:, 4, 5]).all() and torch.linalg.eigvalsh(covariance).min() > 0


def test_points_of_different_realizations_covary_only_through_what_those_share():
    x, groups = X.repeat(4, 1), torch.arange(4).repeat_interleave(len(X))
    fitted = nsgp.fit(x, LATENT.flatten(), groups, stationary=True, num_scales=1)
    far, owners = 30 + points(3) / 100, [0, 0, 1]
    covariance = fitted.posterior_covariance(far, groups=owners)
    close(covariance[0, 2], fitted.coefficients["constant"].standard_error ** 2, 1e-6)
    close(covariance[:2, :2], fitted.posterior_covariance(far[:2])[0], 1e-6)
