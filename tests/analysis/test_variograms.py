import itertools

import numpy as np
import pytest
import torch

import gpytorch_nsgp as nsgp
from tests.helpers import close, example, points


def test_it_equals_a_loop_over_the_pairs():
    x, y = points(25).numpy(), np.random.default_rng(0).normal(100, 1, (3, 25))
    y[0, :4] = np.nan
    found = nsgp.variogram(x, y, num_lags=3, num_directions=2, max_distance=0.6)
    halves = {key: [] for key in np.ndindex(2, 3)}
    for i, j in itertools.combinations(range(25), 2):
        (across, up), squares = abs(x[i] - x[j]), (y[:, i] - y[:, j]) ** 2 / 2
        if (distance := np.hypot(across, up)) < 0.6:
            halves[int(up > across), int(distance / 0.2)] += list(squares[~np.isnan(squares)])
    assert found.counts.flatten().tolist() == [len(own) for own in halves.values()] and found.model is None
    close(found.empirical.flatten(), [np.mean(own) for own in halves.values()])


def test_the_models_is_the_mean_of_that_of_its_draws():
    x, _, fitted = example()
    draws = fitted.sample(x, 3000, noise=True, prior=True, average=False)
    found = nsgp.variogram(fitted.condition_on(x, draws), num_lags=4, num_directions=2, num_regions=3)
    assert found.model.shape == (3, 2, 4) and found.centers.shape == (3, 2)
    close((found.empirical / found.model).nan_to_num(1.0), 1.0, 0.08)
    ax = nsgp.plotting.plot_variogram(found)
    close(ax.lines[0].get_ydata(), found.model[0, 0])
    assert len(ax.get_legend().texts) == 6


def test_distances_on_the_sphere_cross_the_seam():
    found = nsgp.variogram(
        [[359.0, 60], [1, 60], [1, 62]], [0.0, 1, 3], geometry="sphere", num_lags=1, num_directions=4, max_distance=230
    )
    close(found.distances[0, ::2, 0], [111.19, 222.39], 1e-3)
    close(found.empirical[0, ::2, 0], [0.5, 2.0])


def test_pairs_are_taken_at_the_same_time():
    x = nsgp.grid_points([torch.arange(6.0), torch.arange(6.0), torch.arange(30.0)])
    found = nsgp.variogram(x, 100 * x[:, 2] + x[:, 0], num_lags=1, num_directions=2, max_distance=1.1)
    close(found.empirical.flatten(), [0.5, 0.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": [0, 2]}, "along"),
        ({"along": [0], "num_directions": 2}, "two coordinates"),
        ({"num_regions": 9}, "few"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        nsgp.variogram(points(10), torch.randn(10), **options)


def test_that_of_a_student_t_fit_leaves_out_its_outliers():
    x = points(250)
    clean = torch.sin(7 * x[:, 0] + 3 * x[:, 1]) + 0.2 * torch.from_numpy(np.random.default_rng(0).normal(size=250))
    fitted = nsgp.fit(x, clean.index_fill(0, torch.tensor([3, 90]), 150.0), likelihood="student_t", stationary=True)
    found, expected = nsgp.variogram(fitted, num_lags=12), nsgp.variogram(x, clean, num_lags=12)
    close(found.empirical / expected.empirical, 1.0, 0.1)
    assert 0.7 < (found.model / found.empirical).flatten()[0] < 1.3
