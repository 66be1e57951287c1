"""The turns between an optimisation and what it holds fixed."""

from dataclasses import replace

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.estimation import problem as problems
from gpytorch_nsgp.estimation.optimizer import Optimizer
from gpytorch_nsgp.estimation.problem import Problem
from gpytorch_nsgp.estimation.progress import Progress
from gpytorch_nsgp.solvers.exact import ExactSolver
from tests.helpers import close, constant_kernel, noisy_draws, points


class Swinging(Problem):
    """It takes the model's constant from the values, so that whole turns alternate between their mean and zero."""

    def following(self, model):
        data = self.latent.with_values(self.latent.y - model.mean_module.coefficients.item())
        has_moved = bool((data.y - self.data.y).abs().max() > 0.05)
        return replace(self, solver=self.solver.with_data(data)), has_moved


def test_turns_that_swing_end_at_their_fixed_point():
    x = points(100)
    fitted = nsgp.fit(x, 3 + noisy_draws(constant_kernel([[80.0, 0], [0, 80.0]]), x, 6), stationary=True, num_scales=1)
    model, mean = fitted.model.without_data(), fitted.model.mean_module.coefficients.item()
    problem = Swinging(ExactSolver(fitted.data), fitted.data, fitted.options, "exact")
    fit = Optimizer(1000, Progress("", False)).settle(problem, model)
    assert fit.trouble is None
    close(model.mean_module.coefficients, [mean / 2], 0.05)


def test_coordinates_that_hardly_matter_do_not_keep_the_neighbours_changing(monkeypatch):
    x, searches, search = points(700, 8), [], problems.quick_solver
    x[:, 4:] = (3 * x[:, 4:]).floor()
    y = (5 * x[:, 0]).sin() + x[:, 1] * x[:, 2] + 0.3 * points(700, 9, 1)[:, 8]
    monkeypatch.setattr(problems, "quick_solver", lambda *arguments: searches.append(1) or search(*arguments))
    vecchia, exact = (nsgp.fit(x, y, stationary=True, method=method) for method in ("vecchia", "exact"))
    assert len(searches) < 20  # Each fit would otherwise use all its thirty turns.
    assert vecchia.log_likelihood(x, y, method="exact") > exact.state.log_likelihood - 10
