import numpy as np
import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import plotting
from gpytorch_nsgp.analysis.scores import Scores
from gpytorch_nsgp.plotting.canvas import panels
from tests.helpers import close, constant_kernel, example, points, random_kernel

PLOTS = {
    "cfve": lambda x, y, f, ax: plotting.plot_cfve({"$a": [0.5, 0.7]}, ax=ax),
    "correlation": lambda x, y, f, ax: plotting.plot_correlation(f.kernel, x, 3, y, ax=ax),
    "eigensurface": lambda x, y, f, ax: plotting.plot_eigensurface(nsgp.eigensurfaces(f.kernel, x, 2), 1, ax=ax),
    "curve": lambda x, y, f, ax: plotting.plot_field(x[:, 0], y[0], ax=ax),
    "lag": lambda x, y, f, ax: plotting.plot_time_lag(x[:, 1], nsgp.FieldUncertainty(f).time_lag(x, [0.5]), ax=ax),
    "local": lambda x, y, f, ax: plotting.plot_local_estimates(nsgp.fit(x, y, method="local"), ax=ax),
    "nelson_aalen": lambda x, y, f, ax: plotting.plot_nelson_aalen([0, 1], [[0, 1], [0, 2]], {"a": [0, 1.5]}, ax=ax),
    "scores": lambda x, y, f, ax: plotting.plot_scores({"a": Scores(1, 2, 3, 4, 0.9)}, ax=ax),
    "velocity": lambda x, y, f, ax: plotting.plot_velocity(random_kernel(points(50, 3)), points(50, 3), ax=ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axis(name, tmp_path):
    figure, ((ax,),) = panels(1, 1)
    assert PLOTS[name](*example(), ax) is ax and ax.has_data()
    figure.savefig(tmp_path / "figure.png")


def test_a_grid_is_drawn_the_right_way_round():
    x = nsgp.grid_points([range(3), range(4)])
    close(plotting.plot_field(x, x[:, 0]).collections[0].get_array(), np.tile(range(3), (4, 1)))


def test_an_emptied_column_stays_empty():
    x = nsgp.grid_points([[0, 1, 2, 5, 6], range(3)])
    assert plotting.plot_field(x, x[:, 0]).collections[0].get_array().mask.all(0).tolist() == [0, 0, 0, 1, 1, 0, 0]


def test_ellipses_are_level_sets():
    matrix = [[4.0, 1.5], [1.5, 2.0]]
    outline = plotting.plot_ellipses(constant_kernel(matrix), points(200), scale=0.1).collections[0].get_segments()[0]
    offsets = torch.tensor(outline - outline[:-1].mean(0))
    close((offsets @ torch.tensor(matrix).double() * offsets).sum(1), 0.01)
