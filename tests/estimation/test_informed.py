"""Optimising in the directions that the data inform."""

import functools

import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.estimation import informed
from gpytorch_nsgp.estimation.joint_prior import JointPrior
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.estimation.optimizer import Optimizer
from gpytorch_nsgp.estimation.problem import Problem
from gpytorch_nsgp.estimation.progress import Progress
from gpytorch_nsgp.solvers.vecchia import make_solver
from tests.helpers import close, constant_kernel, noisy_draws, points


@functools.cache
def fitted():
    """Only the variance has detail."""
    x = points(300)
    y = noisy_draws(constant_kernel([[200.0, 0], [0, 200.0]]), x, 12) * (torch.sin(9 * x[:, 0]) * x[:, 1]).exp()
    return nsgp.fit(x, y, num_basis=9, num_scales=1, num_patterns=0, mean="constant")


def reduced():
    model = fitted().state.model.without_data()
    model.freedom = dict.fromkeys(model.freedom, 0.0) | {"log radius 1": 9.0, "log variance": 30.0}
    parameters = informed.informed_parameters(model)
    return model, parameters, parameters.to_whole(torch.eye(parameters.size).double())


def test_each_field_keeps_its_level_and_a_few_axes_for_each_effective_parameter():
    model, parameters, rows = reduced()
    assert [field.size for field in parameters.fields] == [32, 45, 32, 81, 32]
    close(rows @ rows.T, torch.eye(len(rows)))
    close(parameters.constants() @ rows, parameters.whole.constants())
    close(parameters.get() @ rows, model.as_vector().get())


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_the_gradient_and_the_information_are_those_of_all_coefficients_projected(method, monkeypatch):
    monkeypatch.setattr(planner, "conditionals_suffice", lambda *_: True)
    monkeypatch.setattr(planner, "num_conditionals", lambda *_: 2000)
    model, parameters, rows = reduced()
    solver = make_solver(method, fitted().data, model, 10)
    few, whole = Objective(model, solver, parameters), Objective(model, solver)
    close(few(parameters.get())[1], rows @ whole(whole.parameters.get())[1], 1e-7)
    close(few.information(), rows @ whole.information() @ rows.T, 1e-7)


def test_the_prior_is_the_marginal_of_the_whole():
    model, parameters, rows = reduced()
    few, whole = (JointPrior(model, each, list).precision(each.get()) for each in (parameters, parameters.whole))
    close(few.inverse(), rows @ whole.inverse() @ rows.T, 1e-5)


def test_a_field_that_outgrows_its_axes_gets_more_and_the_mode_is_that_of_all():
    model, data = fitted().state.model.without_data(), fitted().data
    model.freedom = dict.fromkeys(model.freedom, 0.0)
    problem = Problem(make_solver("exact", data, model, 0), data, fitted().options, "exact")
    scoring = Optimizer(500, Progress("", False)).find_mode(problem, model).scoring
    sizes = {field.name: field.size for field in scoring.parameters.fields}
    assert sizes["log variance"] > 64 and sizes["angle 0,1"] == 32
    assert abs(scoring.value - fitted().state.log_likelihood) < 2 * scoring.negligible
    errors = model.field_values(data.x) - fitted().state.model.field_values(data.x)
    assert errors[:, :-1].square().mean(0).sqrt().max() < 0.05
