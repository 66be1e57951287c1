"""The turns between an optimisation and what it holds fixed."""

from dataclasses import replace

import gpytorch_nsgp as nsgp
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
