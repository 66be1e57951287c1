import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.sklearn import NonstationaryGPRegressor
from tests.helpers import close, example, points

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_nsgp.SelfCheckWarning")
X, Y, NEW = example()[0].numpy(), example()[1].numpy(), points(6, 2, 3).numpy()


# The default passes these too, in a few minutes.
@parametrize_with_checks([NonstationaryGPRegressor(stationary=True, correlation=nsgp.Matern(1.5))])
def test_the_conventions_of_scikit_learn(estimator, check):
    check(estimator)


def test_in_a_pipeline_it_is_as_good_as_the_regressor_that_it_replaces():
    peer = GaussianProcessRegressor(1.0 * kernels.Matern([1.0, 1.0]) + kernels.WhiteKernel(), normalize_y=True)
    ours, theirs = (
        cross_val_score(make_pipeline(StandardScaler(), own), X, Y[0], cv=2).mean()
        for own in (NonstationaryGPRegressor(num_basis=3), peer)
    )
    assert ours > theirs - 0.02 > 0.5


def test_many_features_of_which_few_matter():
    x = np.random.default_rng(0).random((110, 5))
    y = np.sin(6 * x[:, 0]) + x[:, 3] + 0.05 * np.random.default_rng(1).normal(size=110)
    assert NonstationaryGPRegressor().fit(x[:70], y[:70]).score(x[70:], y[70:]) > 0.97


@pytest.mark.parametrize("y", [Y[0], (Y[:3] * [[1], [100], [0]]).T])
def test_deviations_covariances_and_samples_agree(y):
    model = NonstationaryGPRegressor(num_basis=2).fit(np.column_stack([X, 0 * Y[0]])[:50], y[:50])
    new = np.column_stack([NEW, np.ones(6)])
    (mean, std), covariance = model.predict(new, return_std=True), model.predict(new, return_cov=True)[1]
    close(np.einsum("ii...->i...", covariance), std**2, 1e-6)
    samples = model.sample_y(new, 20_000)
    assert samples.shape == (*mean.shape, 20_000)
    assert (abs(samples.mean(-1) - mean) <= 0.04 * std).all()
    centered = samples - mean[..., None]
    assert (
        abs(np.einsum("i...s,j...s->ij...", centered, centered) / 20_000 - covariance) <= 0.05 * std * std[:, None]
    ).all()


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["east", "north"])
    model = NonstationaryGPRegressor(stationary=True).fit(frame, Y[0])
    close(model.predict(frame[["north", "east"]]), model.predict(frame))
    with pytest.raises(ValueError, match="north"):
        model.predict(frame.rename(columns={"north": "up"}))


@pytest.mark.parametrize("column", [0, 1], ids=["meridian", "parallel"])
def test_a_transect_on_the_sphere(column):
    x = np.full((90, 2), 20.0)
    x[:, 1 - column] = np.random.default_rng(0).uniform(-60, 60, 90)
    y = np.sin(x.sum(1) / 9) + 0.05 * np.random.default_rng(1).normal(size=90)
    assert NonstationaryGPRegressor(geometry="sphere").fit(x[:60], y[:60]).score(x[60:], y[60:]) > 0.97
