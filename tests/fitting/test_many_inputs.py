import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.sklearn import NonstationaryGPRegressor
from tests.helpers import close, points

pytestmark = pytest.mark.filterwarnings(
    "error::gpytorch_nsgp.ConvergenceWarning", "ignore::gpytorch_nsgp.SelfCheckWarning"
)


@pytest.mark.slow
def test_eight_inputs_beat_kriging_and_the_fit_can_be_stored_and_read(tmp_path):
    x = points(700, 8)
    y = torch.sin(10 * x[:, 0] ** 3) + x[:, 1] * x[:, 2] + (0.02 + 0.4 * x[:, 3] ** 2) * torch.randn(700)
    default, kriging = nsgp.fit(x[:250], y[:250]), nsgp.fit(x[:250], y[:250], stationary=True, num_scales=1)
    ours, theirs = (nsgp.score(own.predict(x[250:], True), y[250:]) for own in (default, kriging))
    assert ours.crps < 0.95 * theirs.crps and ours.coverage > theirs.coverage - 0.03
    default.save(tmp_path / "model")
    loaded = nsgp.load(tmp_path / "model")
    assert str(loaded) == str(default) and loaded.predict(x[-5:]).mean.equal(default.predict(x[-5:]).mean)
    lengths = nsgp.FieldUncertainty(loaded, 0).fields(x[:5])["length_scales"]
    close(lengths.estimate, nsgp.describe_fields(default.kernel, x[:5]).length_scales)
    assert (lengths.estimate.argmin(1) == 0).all() and (lengths.lower < lengths.upper).all()


def test_the_axes_turn_towards_an_oblique_direction():
    x = points(500, 5)
    y = torch.sin(6 * (x[:, 0] + x[:, 1] - x[:, 2])) + 0.05 * torch.randn(500)
    turned, straight = (nsgp.fit(x[:150], y[:150], stationary=True, diagonal=own) for own in (False, True))
    errors = [nsgp.score(own.predict(x[150:], True), y[150:]).rmse for own in (turned, straight)]
    shortest = nsgp.describe_fields(turned.kernel, x[:1]).principal_axes[0, -1]
    assert errors[0] < 0.8 * errors[1] and (shortest @ x.new_tensor([1, 1, -1, 0, 0])).abs() > 0.98 * 3**0.5


@pytest.mark.slow
def test_thirty_inputs_in_the_regressor():
    x = points(300, 30)
    y = torch.sin(5 * x[:, 0]) + 2 * x[:, 7] + 0.1 * torch.randn(300)
    assert (
        NonstationaryGPRegressor().fit(x[:100].numpy(), y[:100].numpy()).score(x[100:].numpy(), y[100:].numpy()) > 0.9
    )


@pytest.mark.parametrize(
    "options",
    [{"method": "vecchia"}, {"num_scales": 2}, {"num_dims": 2}, {"method": "variational", "num_inducing": 40}],
)
def test_with_other_options(options):
    x = points(250, 5)
    y = torch.sin(5 * x[:, 0]) + x[:, 1] + 0.1 * torch.randn(250)
    fitted = nsgp.fit(x[:150], y[:150], **options)
    assert fitted.options.field == "additive" and nsgp.score(fitted.predict(x[150:], True), y[150:]).rmse < 0.15
    close(
        fitted.model(x[150:]).mean * getattr(fitted.model, "y_scale", 1),
        fitted.predict(x[150:], average=False).mean.view_as(fitted.model(x[150:]).mean),
        0.05,
    )
