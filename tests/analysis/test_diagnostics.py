import types

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.analysis.scores import spatial_folds
from gpytorch_nsgp.analysis.uncertainty import _mean_less_mode
from tests.helpers import close, constant_kernel, example, noisy_draws, points, random_kernel, trending_kernel


def test_nelson_aalen_counted_by_hand():
    # At level 1 the cells beside the 1 are not at risk: 1 birth of 7. At 2 the risk set is the 2, the 9 and the 3.
    field = [[1, 5, 2], [6, 7, 8], [9, 4, 3]]
    close(nsgp.nelson_aalen(field, [0.5, 1, 2, 10]), np.cumsum([0, 1 / 7, 1 / 5, 1 / 3]))
    close(nsgp.nelson_aalen([1, 3, 1, 4, 2, 2], [1, 5]), [2 / 4, 2 / 4])  # tied births, and a flat minimum
    close(nsgp.nelson_aalen([1, 5, 6, 2], [9]), [1 / 3 + 1])
    close(nsgp.nelson_aalen([1, 5, 6, 2], [9], cyclic=[0]), [1 / 2])
    close(nsgp.nelson_aalen(np.ma.masked_equal([1, 0, 2, 3], 0), [9]), [1 / 3 + 1])


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 3)])
def test_expected_curve_of_independent_cells(shape):
    levels = np.linspace(-3, 2, 11)
    curve = nsgp.expected_nelson_aalen(
        3 * np.eye(np.prod(shape)),
        [range(s) for s in shape],
        2 * levels,
        noise=1.0,
        cyclic=range(len(shape)),
        num_points=512,
    )
    close(curve, -scipy.stats.norm.logsf(levels), 1e-4)


def test_expected_curve_equals_the_mean_of_simulations():
    axes, levels = [torch.linspace(0, 1, 44)] * 2, torch.linspace(-1.25, 1, 7)
    x, mask = nsgp.grid_points(axes), points(44, 44) < 0.1
    kernel = random_kernel(x, correlation=nsgp.Matern(1.0))
    kernel.anisotropy.coefficients.data[:2] += 1.4
    fields = noisy_draws(kernel, x, 1500).view(-1, 44, 44).masked_fill(mask, torch.nan)
    simulated = torch.stack([nsgp.nelson_aalen(field, levels) for field in fields]).mean(0)
    assert (nsgp.expected_nelson_aalen(kernel, axes, levels, noise=0.01, mask=mask) / simulated - 1).abs().max() < 0.03


def test_fields_of_a_rotated_ellipse():
    rotation = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    matrix = rotation @ np.diag([1 / 9, 4]) @ rotation.T
    fields = nsgp.describe_fields(constant_kernel(matrix.tolist()), [[0, 0]])
    close(fields.principal_lengths[0], [3, 0.5])
    close(fields.principal_axes[0], rotation.T)
    close(fields.length_scales[0], np.diag(matrix) ** -0.5)
    close(fields.nonseparability[0, 0, 1], matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]))


@pytest.mark.parametrize("stationary", [True, False])
def test_time_lag_equals_a_brute_force_maximum(stationary):
    kernel = constant_kernel([[4, 1, -2], [1, 3, 1], [-2, 1, 5]]) if stationary else random_kernel(points(50, 3), 0.4)
    reference, lags = torch.tensor([[0.4, 0.5, 0.5]]).double(), torch.linspace(-1, 1, 40_001).double()
    line = torch.cat([torch.tensor([[0.6, 0.4]]).expand(len(lags), 2), 0.5 + lags[:, None]], 1)
    best = lags[(kernel(reference, line).to_dense()[0] / kernel.variance(line).sqrt()).argmax()]
    for method in ["numerical", "closed_form"][: 1 + stationary]:
        close(nsgp.time_lag(kernel, reference, [[0.6, 0.4]], method=method)[0], best, 1e-4)


def test_velocity_of_an_advected_field():
    # r² = (s − 3τ)² + τ²/4
    kernel = constant_kernel([[1, -3], [-3, 9.25]])
    close(nsgp.propagation_velocity(kernel, [[0, 0]]), [[3]])
    close(nsgp.propagation_velocity(kernel, [[0, 0]], kind="front")[0], 2 / nsgp.time_lag(kernel, [[0, 0]], [2]))


def test_correlation_beside_the_empirical_one():
    x = points(25)
    y = noisy_draws(random_kernel(x), x, 20_000, 0.3)
    close(nsgp.empirical_correlation(y, 4), np.corrcoef(y.T)[4])
    close(nsgp.correlation_around(random_kernel(x), x, x[4], 0.3), np.corrcoef(y.T)[4], 0.025)


@pytest.mark.parametrize("df", [None, 5.0])
def test_scores_equal_their_definitions(df):
    law = scipy.stats.norm(1, 2) if df is None else scipy.stats.t(df, 1, 2 * (3 / 5) ** 0.5)
    one = torch.ones(2).double()
    scores = nsgp.score(nsgp.Prediction(one, 4 * one, df and df * one), [6.0, np.nan], 0.9)
    crps = (
        scipy.integrate.quad(lambda t: law.cdf(t) ** 2, -np.inf, 6)[0]
        + scipy.integrate.quad(lambda t: law.sf(t) ** 2, 6, np.inf)[0]
    )
    lower, upper = law.interval(0.9)
    close(list(scores), [5, crps, -law.logpdf(6), upper - lower + 20 * (6 - upper), 0], 1e-7)


@pytest.mark.parametrize("layout", ["one", "many", "groups"])
def test_cross_validation_prefers_the_true_correlation(layout):
    x = points(400 if layout == "one" else 100)
    y = noisy_draws(constant_kernel([[60, 0], [0, 60]], nsgp.SquaredExponential()), x, 6, 1e-4)
    data = {
        "one": {"x": x, "y": y[0]},
        "many": {"x": x, "y": y},
        "groups": {"x": x.repeat(6, 1), "y": y.flatten(), "groups": np.repeat(range(6), 100)},
    }[layout]
    candidates = {"rough": {"correlation": nsgp.Matern(0.5)}, "true": {"correlation": nsgp.SquaredExponential()}}
    scores = nsgp.cross_validate(**data, candidates=candidates, num_folds=3, stationary=True)
    assert 0.01 < scores["true"].crps < scores["rough"].crps
    assert 0.85 < scores["true"].coverage <= 1
    assert spatial_folds(x, 3).bincount().min() > len(x) / 4


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_repeated_fits():
    x, estimates, errors = points(60), [], []
    for seed in range(40):
        y = noisy_draws(constant_kernel([[20, -8], [-8, 15]]), x, 15, 0.05, seed)
        fitted = nsgp.fit(x, y, stationary=True, num_scales=1)
        uncertainty = nsgp.FieldUncertainty(fitted, num_probes=2)
        intervals = [
            *uncertainty.fields(x[:1]).values(),
            uncertainty.time_lag(x[:1], [2.0]),
            uncertainty.propagation_velocity(x[:1]),
        ]
        assert all(((i.lower <= i.estimate) & (i.estimate <= i.upper)).all() for i in intervals)
        estimates.append(torch.cat([i.estimate.flatten() for i in intervals]))
        errors.append(torch.cat([i.standard_error.flatten() for i in intervals]))
    spread = torch.stack(estimates).std(0)
    assert ((torch.stack(errors).mean(0) / spread)[spread > 1e-9].log().abs() < 0.35).all()


def test_intervals_cover_the_fields():
    x, _, fitted = example()
    interval, truth = (
        nsgp.FieldUncertainty(fitted).fields(x)["length_scales"],
        nsgp.describe_fields(trending_kernel(), x).length_scales,
    )
    assert ((interval.lower < truth) & (truth < interval.upper)).double().mean() > 0.85
    assert (interval.upper / interval.lower).median() < 1.6


def test_intervals_are_centred_on_the_posterior_mean():
    """From twelve values, a variance has an inverse gamma posterior, and the mean of its log is known."""

    class LogVariance:
        parameters = types.SimpleNamespace(get=lambda: torch.zeros(1).double(), set=lambda _: None)

        def __call__(self, v):
            return float(-6 * (v + (-v).exp())), -6 * (1 - (-v).exp())

    expected = np.log(6) - scipy.special.digamma(6)
    close(_mean_less_mode(LogVariance(), torch.tensor([[6**0.5]]).double(), 4000) / expected, 1.0, 0.05)

    x, _, fitted = example()
    plain, shifted = (nsgp.FieldUncertainty(fitted, probes).fields(x)["variance"] for probes in (0, None))
    close(plain.lower * plain.upper, plain.estimate**2)
    close(shifted.standard_error, plain.standard_error)
    assert (shifted.upper / shifted.lower > plain.upper / plain.lower).all()


@pytest.mark.slow
def test_score_tests():
    x, y, _ = example()
    assert nsgp.stationarity_test(x, y).p_value < 1e-6
    assert nsgp.interaction_test(x, y, num_basis=4).p_value < 1e-3
    nulls = [noisy_draws(constant_kernel([[20, 0], [0, 9]]), x[:70], 10, seed=seed) for seed in range(25)]
    for test, options, count in ((nsgp.stationarity_test, {}, 32), (nsgp.interaction_test, {"stationary": True}, 1)):
        results = [test(x[:70], y, **options) for y in nulls]
        assert results[0].degrees_of_freedom == count
        assert scipy.stats.kstest([result.p_value for result in results], "uniform").pvalue > 0.01
