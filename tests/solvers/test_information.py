import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.solvers.exact import ExactSolver
from gpytorch_nsgp.solvers.vecchia import VecchiaSolver
from gpytorch_nsgp.terms.scale import Scale
from tests.helpers import close, noisy_draws, points, trending_kernel


@pytest.mark.parametrize(("process", "num_scales"), [("gaussian", 1), ("student_t", 1), ("gaussian", 2)])
def test_information_equals_the_trace_formula(process, num_scales):
    x, y = points(25), points(3, 25)
    with pytest.warns(nsgp.ConvergenceWarning, match="max_evaluations"):
        fitted = nsgp.fit(x, y, correlation=nsgp.RationalQuadratic(learnable=True), process=process, max_evaluations=1)
    model = fitted.model.refined(x, [2, 3])
    if num_scales == 2:
        model.add(Scale(model, x.new_tensor([0.3, 0.1, 0.2, -2])))
    model.nugget = 0.01 * (num_scales == 1)
    model.noise_model.floor.fill_(0.02)
    objective = Objective(model, ExactSolver(fitted.data))
    vector, size = (
        objective.parameters.get() + 0.2 * points(objective.parameters.size, 1)[:, 0],
        31 + 7 * (num_scales - 1),
    )

    def covariance(at):
        objective.parameters.set(at)
        return (model.covariance(x).to_dense() + model.prior_at(x).noise.diag()).detach()

    slopes = torch.stack(
        [
            (covariance(vector + e) - covariance(vector - e)) / 2e-5
            for e in 1e-5 * torch.eye(len(vector)).double()[:size]
        ]
    )
    products = torch.linalg.solve(covariance(vector), slopes)
    expected, traces = torch.einsum("aij,bji->ab", products, products) / 2, torch.einsum("aii->a", products)
    if process == "student_t":
        total = model.process.df.item() + 25
        expected = (total * expected - traces[:, None] * traces / 2) / (total + 2)
    close(objective.information(25)[:size, :size], 3 * expected, 1e-5)


def vecchia_objective(x, y, size, num_neighbors, **options):
    with pytest.warns(nsgp.ConvergenceWarning, match="max_evaluations"):
        fitted = nsgp.fit(x, y, method="vecchia", max_evaluations=1, **options)
    model = fitted.model.refined(x, size)
    model.nugget = 0.01
    model.noise_model.floor.fill_(0.02)
    solver = VecchiaSolver(fitted.data, model.covar_module, num_neighbors)
    objective = Objective(model, solver)
    objective.parameters.set(objective.parameters.get() + 0.2 * points(objective.parameters.size, 1)[:, 0])
    return objective


@pytest.mark.parametrize("portable", [False, True])
def test_conditional_information_equals_that_of_each_conditional_normal(portable, monkeypatch):
    monkeypatch.setattr(planner, "conditionals_suffice", lambda *_: True)
    monkeypatch.setattr(planner, "_PER_PARAMETER", 1000)
    x, y = points(25), points(3, 25, 1)
    y[0, :22] = torch.nan
    objective = vecchia_objective(x, y, [2, 3], 4, correlation=nsgp.RationalQuadratic(learnable=True), mean="linear")
    model, solver, vector = objective.model, objective.solver, objective.parameters.get()

    @torch.no_grad()
    def moments(at):
        objective.parameters.set(at)
        covariance, mean, rows = (
            model.covar_module(x).to_dense() + model.prior_at(x).noise.diag(),
            model.mean_module(x),
            [],
        )
        for k, panel in enumerate(solver.data.panels):
            for block in solver.conditioning.blocks_of(k):
                given, target = panel.rows[block[:-1][block[:-1] >= 0]], panel.rows[block[-1]]
                weights = torch.linalg.solve(covariance[given][:, given], covariance[given, target])
                spread = (covariance[target, target] - weights @ covariance[given, target]).sqrt()
                rows += [[mean[target] + (own - mean)[given] @ weights, spread] for own in y[panel.members]]
        return torch.tensor(rows)

    steps = 1e-5 * torch.eye(len(vector)).double()
    slopes = torch.stack([(moments(vector + e) - moments(vector - e)) / 2e-5 for e in steps]) / moments(vector)[:, 1:]
    expected = slopes[..., 0] @ slopes[..., 0].T + 2 * slopes[..., 1] @ slopes[..., 1].T
    with nsgp.settings.portable_backend(portable):
        information = objective.information()
    for part in slice(31), slice(31, None):  # The terms between the covariance and the mean average zero.
        close(information[part, part], expected[part, part], 1e-5)


def test_samples_of_the_conditionals_stand_for_all(monkeypatch):
    x = points(6000)
    y = noisy_draws(trending_kernel(), x, 6)
    objective = vecchia_objective(x, y, [2, 2], 10)
    sampled, size = objective.information().diagonal(), objective.parameters.mean.start
    quarters = [Objective(objective.model, objective.solver.sample(k, 4, 0)) for k in range(4)]
    close(sum(own.information().diagonal()[:size] for own in quarters) / sampled[:size], 1.0, 0.15)
    monkeypatch.setattr(planner, "_PER_PARAMETER", 10_000)
    close(sampled / vecchia_objective(x, y, [2, 2], 10).information().diagonal(), 1.0, 0.1)
