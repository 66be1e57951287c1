"""The criterion that chooses the terms, and the priors that enter it."""

from dataclasses import replace

import gpytorch
import pytest
import torch

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.estimation.joint_prior import JointPrior
from gpytorch_nsgp.estimation.objective import Objective
from gpytorch_nsgp.estimation.optimizer import Optimizer
from gpytorch_nsgp.estimation.problem import Problem
from gpytorch_nsgp.estimation.progress import Progress
from gpytorch_nsgp.estimation.scoring import Scoring
from gpytorch_nsgp.estimation.selection import Candidate, select
from gpytorch_nsgp.model.term import Term
from gpytorch_nsgp.priors.base import NormalPrior
from gpytorch_nsgp.solvers.exact import ExactSolver
from tests.helpers import close, constant_kernel, example, noisy_draws, points

X = points(120)
Y = noisy_draws(constant_kernel([[80.0, 0], [0, 80.0]]), X, 6)


def wave(x):
    return torch.stack([(25 * x[..., 0]).sin(), (25 * x[..., 0]).cos()], -1)


class Wave(Term):
    """A shared term of two weights."""

    def __init__(self, model):
        super().__init__()
        self.coefficients = torch.nn.Parameter(torch.zeros(2))
        self.register_prior("prior", NormalPrior(0.0, 2.0), "coefficients")

    @classmethod
    def propose(cls, fit):
        return None if fit.model.of_kind(cls) else Candidate(fit.model.with_term(cls))

    def design(self, x, covariates=None):
        return wave(x)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_a_new_kind_is_kept_only_where_it_is_true_and_is_integrated_out(method, monkeypatch, tmp_path):
    monkeypatch.setattr("gpytorch_nsgp.fitting.pipeline.KINDS", [Wave])
    assert not nsgp.fit(X, Y, stationary=True, method=method).model.terms
    y, new = Y + wave(X)[:, 0], 5 + points(3)
    nsgp.fit(X, y, stationary=True, method=method).save(tmp_path / "model")
    fitted = nsgp.load(tmp_path / "model")
    model = fitted.model
    with torch.no_grad():
        design, matrix = model.design(X), fitted.covariance(X).to_dense() + fitted.noise * torch.eye(120)
        prior = torch.tensor([model.mean_module.prior.spread, 2, 2]).double() ** -2
        covariance = (6 * design.T @ torch.linalg.solve(matrix, design) + prior.diag()).inverse()
        close(fitted.state.draws.mean_root @ fitted.state.draws.mean_root.T, covariance, 1e-4)
        close(fitted.predict(new).mean[0], model.mean(new), 1e-3)
    close(model.terms["Wave_0"].coefficients, [1.0, 0.0], 0.1)


def test_the_evidence_for_a_term_is_that_of_integrating_it_out():
    fitted = nsgp.fit(X, Y + 0.1 * wave(X)[:, 0], stationary=True, num_scales=1)

    def evidence(model):
        parameters = model.as_vector()
        held = lambda: [model.covar_module.levels(), model.noise_model.level(), *model.shapes()]  # noqa: E731
        scoring = Scoring(
            Objective(model, ExactSolver(fitted.data)), JointPrior(model, parameters, held), Objective.__call__
        )
        scoring.run()
        scoring.take_last_steps(3)
        return scoring.value - scoring.complexity()

    @torch.no_grad()
    def integral(spread):
        trend = fitted.model.mean_module.prior
        each = fitted.covariance(X).to_dense() + fitted.noise * torch.eye(120)
        joint = torch.block_diag(*[each] * 6) + (trend.spread**2 + spread**2 * wave(X) @ wave(X).T).repeat(6, 6)
        return torch.distributions.MultivariateNormal(torch.full((720,), trend.mean).double(), joint).log_prob(
            fitted.data.y.flatten()
        )

    close(
        evidence(fitted.model.with_term(Wave)) - evidence(fitted.model.without_data()),
        integral(2.0) - integral(0.0),
        0.01,
    )


def test_gpytorchs_likelihood_of_a_fitted_model_has_the_gradient_that_scoring_follows():
    x, y, fitted = example()
    model = fitted.condition_on(x, y).model.train()
    parameters = model.as_vector()
    parameters.set(vector := parameters.get() + 0.05 * points(parameters.size, 1)[:, 0])
    with gpytorch.settings.fast_computations(False, False, False):
        total = len(x) * gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y, x).sum()
    expected = Objective(model, ExactSolver(fitted.data))(vector)[1]
    expected += fitted.state.dispersion * JointPrior(model, parameters, list)(vector)[1]
    close(parameters.gradient(total), expected, 1e-5)


def test_a_candidate_is_not_credited_with_what_the_last_optimisation_has_left():
    fitted = nsgp.fit(X, Y, stationary=True, num_scales=1)
    model, optimizer = fitted.model.without_data(), Optimizer(1000, Progress("", False))
    model.rescale(1e4)
    problem = Problem.of(fitted.data, fitted.options, "exact", replace(fitted.state, model=model))
    unfinished = optimizer.approach(problem, model, abandon=lambda _: True)
    assert unfinished.scoring.value < fitted.state.log_likelihood - 10
    assert not select(unfinished, [Wave], optimizer).model.terms
