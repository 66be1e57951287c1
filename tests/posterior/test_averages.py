import numpy as np
import pytest
import scipy.stats
import torch

import gpytorch_nsgp as nsgp

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
AXIS = (torch.arange(16).double() + 0.5) / 16
CELLS = torch.cartesian_prod(AXIS, AXIS)
BLOCKS = ((CELLS * 2).long() @ torch.tensor([2, 1])).numpy()
WEIGHTS = 1 + CELLS[:, 0]
MATRIX = torch.nn.functional.one_hot(torch.tensor(BLOCKS)).T * WEIGHTS
MATRIX /= MATRIX.sum(1, keepdim=True)


def field(count=120, realizations=1, seed=0):
    torch.manual_seed(seed)
    x = torch.rand(count, 2).double()
    return x, nsgp.sample_prior(nsgp.NonstationaryKernel.from_data(x), x, realizations).squeeze(0)


def noisy(process):
    return process + 0.3 * torch.randn_like(process)


def fits():
    x, process = field()
    several = noisy(field(realizations=5)[1]) + 3 * (5 * x[:, 0]).sin()
    return {
        "default": lambda: nsgp.fit(x, noisy(process)),
        "student": lambda: nsgp.fit(x, several[:2], process="student_t", mean="constant", stationary=True),
        "shared mean": lambda: nsgp.fit(x, several.where(torch.rand(5, 120) > 0.1, torch.nan), stationary=True),
        "groups": lambda: nsgp.fit(x, noisy(process), groups=torch.arange(120) % 2, stationary=True),
    }


@pytest.mark.parametrize("kind", ["default", "student", "shared mean", "groups"])
@pytest.mark.parametrize("noise", [False, True])
def test_gaussian_averages_are_the_dense_algebra(kind, noise):
    fitted = fits()[kind]()
    mean = fitted.predict(CELLS, noise).mean @ MATRIX.T
    variance = (MATRIX @ fitted.posterior_covariance(CELLS, noise) @ MATRIX.T).diagonal(dim1=-2, dim2=-1)
    found = fitted.average(CELLS, BLOCKS, WEIGHTS, noise=noise)
    assert (
        found.mean.shape == mean.shape
        and found.mean.allclose(mean, 0, 1e-8)
        and found.variance.allclose(variance, 1e-8, 1e-10)
    )
    assert found.interval()[0].shape == mean.shape and (found.df is not None) == (kind == "student")
    sparse = fitted.average(CELLS, BLOCKS, WEIGHTS, noise=noise, method="vecchia")
    assert ((sparse.mean - mean).abs() < 0.05 * found.stddev).all() and sparse.stddev.allclose(found.stddev, 0.05)


def test_labels_totals_and_covariates():
    x, process = field(realizations=2)
    fitted = nsgp.fit(x, noisy(process) + 2 * x[:, 0] ** 2, mean_covariates=x[:, :1] ** 2, stationary=True)
    for covariates in CELLS[:, :1] ** 2, torch.rand(2, 256, 1):
        labels, mean = np.array([*"dcba"])[BLOCKS], fitted.predict(CELLS, mean_covariates=covariates).mean
        found = fitted.average(CELLS, labels, WEIGHTS, mean_covariates=covariates)
        assert found.mean.allclose((mean @ MATRIX.T).flip(1))
        total = fitted.average(CELLS, weights=WEIGHTS, total=True, mean_covariates=covariates)
        assert total.mean[:, 0].allclose(mean @ WEIGHTS)
    for arguments, message in (
        ((BLOCKS[1:],), "one label"),
        ((BLOCKS, -WEIGHTS), "negative"),
        ((BLOCKS, BLOCKS != 2), "group 2"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.average(CELLS, *arguments, mean_covariates=CELLS[:, :1])


def test_a_log_normal_average_has_its_closed_form():
    x, process = field()
    fitted = nsgp.fit(x, noisy(process).exp(), transform="log", stationary=True)
    found = fitted.average(CELLS, BLOCKS, WEIGHTS)
    assert found.mean.allclose(MATRIX @ fitted.predict(CELLS).mean)
    assert found.variance.allclose((MATRIX @ fitted.posterior_covariance(CELLS) @ MATRIX.T).diagonal(), 0.25)
    assert found.exceedance(found.quantile(0.8)).allclose(torch.tensor(0.2).double(), atol=1e-3)
    assert fitted.average(CELLS, BLOCKS, WEIGHTS).variance.equal(found.variance)


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli"])
def test_rates_and_probabilities(likelihood):
    x, process = field(200)
    y = torch.poisson(3 * process.exp()) if likelihood == "poisson" else process + torch.randn(200) > 0
    fitted = nsgp.fit(x, y, likelihood=likelihood, stationary=True)
    found, observed = (fitted.average(CELLS, BLOCKS, WEIGHTS, noise=noise) for noise in (False, True))
    assert found.mean.allclose(MATRIX @ fitted.predict(CELLS, noise=True).mean)
    for each in found, observed:
        assert ((each.draws.mean(0) - found.mean).abs() < 0.12 * each.stddev).all()
    assert (observed.variance > found.variance).all()


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"process": "student_t"},
        {"transform": "log"},
        {"transform": "box_cox"},
        {"likelihood": "poisson"},
        {"likelihood": "bernoulli"},
        {"likelihood": "student_t"},
        {"censored_below": 1.5, "censored_above": 6.0},
        {"censored_below": 1.5, "transform": "log"},
    ],
    ids=str,
)
def test_exceedance_is_the_share_of_draws(options, noise):
    x, process = field(80)
    y = (2 + noisy(process) / 2).square()
    y = {"poisson": torch.poisson(y), "bernoulli": y > 4}.get(options.get("likelihood"), y)
    fitted = nsgp.fit(x, y, stationary=True, num_scales=1, **options)
    new, average = CELLS[::50], options.get("likelihood") == "poisson"
    found, draws = (
        fitted.predict(new, noise, average=average),
        fitted.sample(new, 20_000, noise, average=average, seed=0),
    )
    for limit in -1.0, 0.0, 0.5, 1.0, 1.5, 3.0, 4.4, 6.0, 1e9, draws[0], draws.median(0).values:
        assert found.exceedance(limit).allclose((draws > limit).double().mean(0), 0, 0.025)


def test_exceedance_far_in_the_tail_and_without_variance():
    found = nsgp.Prediction(torch.tensor([0.0, 1.0, 1.0]).double(), torch.tensor([4.0, 0.0, 0.0]).double())
    assert found.exceedance([30, 0.5, 1]).tolist() == pytest.approx([scipy.stats.norm.sf(15), 1, 0], rel=1e-9, abs=0)
    for limit, message in ([1, 2], "one for each point"), (np.nan, "missing"):
        with pytest.raises(ValueError, match=message):
            found.exceedance(limit)


@pytest.mark.parametrize("options", [{}, {"method": "vecchia"}, {"transform": "log", "stationary": True}], ids=str)
def test_draws_pass_through_exact_values(options, tmp_path):
    x, process = field()
    y = noisy(process).exp() if "transform" in options else process + 0.03 * torch.randn(120)
    nsgp.fit(x, y, nugget=False, **options).save(tmp_path / "model")
    fitted = nsgp.load(tmp_path / "model")
    draws = fitted.sample(torch.cat([x, CELLS]), 5, noise=True)
    assert draws[:, :120].allclose(y, 1e-3, 1e-3) and draws[:, 120:].std(0).median() > 0.05
    assert fitted.converged and "none" in fitted.summary()


def test_exact_values_cannot_differ_at_one_point():
    x, process = field(20)
    with pytest.raises(ValueError, match="two differ at"):
        nsgp.fit(torch.cat([x, x[:1]]), torch.cat([process, process[1:2]]), nugget=False)
    twice = nsgp.fit(torch.cat([x, x[:1]]), torch.cat([process, process[:1]]), nugget=False)
    assert twice.predict(x).mean.allclose(process, atol=1e-4)
    with pytest.raises(ValueError, match="Gaussian likelihood"):
        nsgp.fit(x, process > 0, nugget=False, likelihood="bernoulli")
