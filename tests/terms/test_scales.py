"""Several scales and large-scale patterns, on simulations from a known truth."""

import functools

import pytest
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.operators.matrix_free import MatrixFreeCovariance
from gpytorch_nsgp.terms.scale import Scale
from tests.helpers import close, constant_kernel, example, noisy_draws, points

X, NEW = points(250), points(40, 2, 9)
SHORT, LONG = (constant_kernel([[a, 0], [0, a]], nsgp.Matern(2.5)) for a in (0.04**-2, 0.5**-2))
TWO_SCALES = 0.5 * noisy_draws(SHORT, X, 24) + 2 * noisy_draws(LONG, X, 24, noise=0, seed=1)


def dipole(x):
    """Opposite corners move against each other, which no positive kernel can say."""
    return 2 * ((-12 * x.square().sum(1)).exp() - (-12 * (1 - x).square().sum(1)).exp())


LOCAL = constant_kernel([[60.0, 0], [0, 60.0]])
WITH_DIPOLE = noisy_draws(LOCAL, X, 60) + 2 * noisy_draws(LOCAL, X[:1], 60, seed=5) * dipole(X)


@functools.cache
def two_scales(method):
    return nsgp.fit(X, TWO_SCALES[:20], stationary=True, method=method)


@functools.cache
def with_patterns():
    return nsgp.fit(X, WITH_DIPOLE[:40], num_basis=3, num_scales=1)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_two_scales_are_found_in_order(method):
    model = two_scales(method)
    assert model.num_scales == 2
    assert model.kernel is model.scales[0]
    for kernel, length, variance in zip(model.scales, (0.04, 0.5), (0.25, 4.0), strict=True):
        fields = nsgp.describe_fields(kernel, X[:1])
        assert ((fields.length_scales / length).log().abs() < 0.4).all()
        assert (fields.variance / variance).log().abs() < 0.5
    with torch.no_grad():
        close(model.covariance(NEW).to_dense(), sum(kernel(NEW).to_dense() for kernel in model.scales))


def test_a_regional_anomaly_keeps_its_size_across_a_gap():
    """Stations differ in their own variance, beside weather that all share. The fields must not scale the weather."""
    x, generator = points(130), torch.Generator().manual_seed(1)
    weather = nsgp.sample_prior(constant_kernel([[1.0, 0], [0, 1.0]]), x, 40, seed=0)
    local = nsgp.sample_prior(constant_kernel([[150.0, 0], [0, 150.0]]), x, 40, seed=1)
    y = weather + 0.3 * local * (0.6 * torch.randn(130, generator=generator)).exp() + 0.05 * torch.randn(40, 130)
    gap = ((x - 0.5).abs() < 0.2).all(1)
    choices = {}, {"num_patterns": 0}, {"stationary": True, "num_scales": 1}
    fits = [nsgp.fit(x[~gap], y[:, ~gap], **options) for options in choices]
    assert fits[1].num_scales == 2 and fits[1].scales[1].variance(x).std() < 1e-3
    *ours, kriging = (nsgp.score(each.predict(x[gap], noise=True), y[:, gap]).rmse for each in fits)
    assert max(ours) < 1.03 * kriging


def test_one_scale_and_no_pattern_are_kept_where_they_are_the_truth():
    model = example()[2]
    assert (model.num_scales, model.num_patterns) == (1, 0)
    assert model.covariance is model.kernel


@pytest.mark.parametrize("name", ["scales", "patterns"])
@torch.no_grad()
def test_the_whole_covariance_predicts_and_scores(name):
    model, y = (two_scales("exact"), TWO_SCALES[-1]) if name == "scales" else (with_patterns(), WITH_DIPOLE[-1])
    matrix = model.covariance(X).to_dense() + model.noise_variance(X).diag()
    mean, cross = model.coefficients["constant"].estimate, model.covariance(X, NEW).to_dense()
    density = scipy.stats.multivariate_normal(cov=matrix).logpdf(y - mean)
    close(model.log_likelihood(X, y, average=False), density, 1e-6)
    for options in {"method": "exact"}, {"method": "vecchia", "num_neighbors": 300}:
        prediction = model.condition_on(X, y).predict(NEW, average=False, **options)
        close(prediction.mean, mean + (y - mean) @ torch.linalg.solve(matrix, cross), 1e-6)
        close(prediction.variance, (model.covariance(NEW).to_dense() - cross.T @ matrix.inverse() @ cross).diag(), 1e-6)
    draws = model.sample(NEW, 4000, prior=True, average=False)
    expected = model.covariance(NEW).to_dense()
    assert (draws.T.cov() - expected).norm() < 0.1 * expected.norm()


@torch.no_grad()
def test_a_pattern_is_found_and_extends_to_new_points():
    model = with_patterns()
    modes = {name: nsgp.eigensurfaces(getattr(model, name), X, 1) for name in ("covariance", "kernel")}
    cosines = {name: torch.cosine_similarity(own(NEW)[0], dipole(NEW), 0).abs() for name, own in modes.items()}
    assert model.num_patterns > 0
    assert cosines["covariance"] > 0.93 > 0.85 > cosines["kernel"]
    assert torch.linalg.eigvalsh(model.covariance(torch.cat([X, NEW, 3 * NEW])).to_dense()).min() > 0


@torch.no_grad()
def test_patterns_stay_matrix_free():
    kernel, vector = with_patterns().covariance, points(len(X), 2, 1)
    dense = kernel(X).to_dense()
    with nsgp.settings.max_dense_size(50):
        operator = kernel(X).evaluate_kernel()
        assert isinstance(operator, MatrixFreeCovariance)
        close(operator @ vector, dense @ vector)


def test_a_state_dict_brings_its_own_scales_and_patterns():
    model = nsgp.fit(X[:80], TWO_SCALES[:6, :80], stationary=True, num_scales=1).model
    source = nsgp.fit(X[:80], TWO_SCALES[:6, :80], stationary=True, num_scales=3, num_patterns=2)
    lengths = [nsgp.describe_fields(kernel, X[:1]).length_scales.prod() for kernel in source.scales]
    assert lengths == sorted(lengths)
    model.load_state_dict(source.model.state_dict())
    close(model.covariance(NEW).to_dense(), source.covariance(NEW).to_dense())


def test_a_fixed_shape_gets_no_further_scale_by_default():
    assert nsgp.fit(X, TWO_SCALES[:20], stationary=True, correlation=nsgp.Matern(2.5)).num_scales == 1


def test_stripes_do_not_collapse_a_further_scale():
    axis = torch.linspace(0, 1, 16, dtype=torch.float64)
    x, diagonals = nsgp.grid_points([axis, axis]), (torch.arange(16)[:, None] + torch.arange(16)).flatten()
    y = noisy_draws(constant_kernel([[300.0, 0], [0, 300.0]]), x, 20, 1e-4) + 0.5 * torch.randn(20, 31)[:, diagonals]
    model = nsgp.fit(x, y, stationary=True, num_scales=2)
    rho = max(nsgp.describe_fields(kernel, x[:1]).nonseparability[0, 0, 1] for kernel in model.scales)
    assert model.converged and 0.98 < rho < 0.999


def test_a_broad_scale_of_large_data_is_found_on_sparse_points(monkeypatch, tmp_path):
    monkeypatch.setattr(planner, "SPARSE_POINTS", 600)
    monkeypatch.setattr(Scale, "candidate", lambda *_: None)
    x, broad = points(4000), constant_kernel([[16.0, 0], [0, 16.0]], nsgp.Matern(2.5))
    y = noisy_draws(constant_kernel([[1e4, 0], [0, 1e4]], nsgp.Matern(2.5)), x, 2, 1e-4)
    y += noisy_draws(broad, x, 2, noise=0, seed=1)
    gap = (x - 0.5).norm(dim=1) < 0.12
    one, both = (nsgp.fit(x[~gap], y[:, ~gap], stationary=True, num_scales=own) for own in (1, "auto"))
    assert both.num_scales == 2 and (nsgp.describe_fields(both.scales[1], x[:1]).length_scales > 0.1).all()
    both.save(tmp_path / "model")
    errors = [nsgp.score(own.predict(x[gap], True), y[:, gap]).rmse for own in (one, nsgp.load(tmp_path / "model"))]
    assert errors[1] < errors[0]
