"""A model given its data. Every prediction, draw and density comes from here."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from .. import planner
from ..backends import ranks
from ..data.observations import Observations, Panel, Points, Variable
from ..likelihoods import variables
from ..likelihoods.ceilings import find_ceiling, lowering, points_among
from ..likelihoods.prediction import Prediction
from ..likelihoods.transforms import latent_noise
from ..model.choice import final_solver
from ..model.model import Model
from ..model.options import Options
from ..model.term import Surface
from ..model.variational import VariationalModel
from ..operators import neighbors
from ..operators.blocks import KernelPoints
from ..operators.chain import Conditional
from ..solvers.base import Prior
from ..solvers.inducing import RUN
from ..solvers.plans import Conditioner, Plan, WithLowRank, exact_plan, vecchia_plan
from ..solvers.vecchia import VecchiaSolver, make_solver
from ..support.quadrature import covariance_of_functions
from ..support.random import white_noise
from .estimate import Estimate
from .predictive import Member, Predictive, shared_moments


class Task(NamedTuple):
    """What is to be predicted, and how.

    Attributes:
        shape: Of the result.
        columns: Those of new observations, which broadcast with that. None for the process itself.
        method, num_neighbors: By default those that suit the data and the task.
        average: Over the posterior of the parameters.
        term: The name of one that is wanted alone.
    """

    new: Points
    shape: tuple[int, ...]
    columns: dict[str, Tensor] | None = None
    method: str | None = None
    num_neighbors: int | None = None
    average: bool = True
    term: str | None = None


class Posterior:
    """The sum of the terms is Gaussian or Student-t given each draw of the parameters, and values are laws of that sum.

    Args:
        is_new: Whether the data are other realizations than the estimate's. The error of a surface is noise to those.

    Attributes:
        latent: The Gaussian values that the terms are conditioned on, less any surfaces.
        number, variable: The one of several that is predicted, whose ``transform`` and ``family`` it then has.
    """

    def __init__(self, estimate: Estimate, data: Observations, options: Options, is_new: bool = False) -> None:
        if estimate.ep_sites is not None and data.num_values:
            estimate = replace(estimate, ep_sites=estimate.ep_sites.for_other(data, estimate.model))
        self.estimate, self.model, self.data, self.options, self.is_new = (
            estimate,
            estimate.model,
            data,
            options,
            is_new,
        )
        self._inflation = math.prod(surface.inflation for surface in self.model.of_kind(Surface))
        self.latent, self.number, self.variable = data, cast(int | None, None), Variable(None)
        self.transform, self.family = estimate.transform, estimate.family
        if data.num_values:
            self.latent = self._less_surfaces(
                (estimate.ep_sites and estimate.ep_sites.widened) or estimate.latent(data)
            )

    def _less_surfaces(self, data: Observations) -> Observations:
        if not self.model.of_kind(Surface):
            return data
        (mean, variance), rows = data.x.new_zeros(2, len(data.x)), data.observed_rows
        mean[rows], variance[rows] = self.model.surface_at(data.points.take(rows))
        known = variance / self._inflation + latent_noise(data, None) if self.is_new else data.known_noise
        return replace(data, y=data.y - mean, known_noise=known)

    def of_variable(self, number: int) -> "Posterior":
        """Its new points lack the column of the variables, and its results are in this one's units."""
        one = copy.copy(self)
        vars(one).pop("rate_ceiling", None)
        one.number, one.variable = number, self.data.variables[number]
        one.transform = variables.transform_of(one.variable)
        one.family = self.family and self.family._replace(transform=one.transform)
        return one

    def inputs(self, x: Tensor) -> Tensor:
        """New points as the model takes them."""
        return x if self.number is None else nn.functional.pad(x, (0, 1), value=self.number)

    def of_new_realization(self) -> "Posterior":
        """One of which nothing is observed."""
        nothing = self.data.take(self.data.observed_rows[:0])
        nothing = Observations(nothing.x, nothing.y[:1], covariates=nothing.covariates, variables=nothing.variables)
        family = self.estimate.family
        posterior = Posterior(self.estimate, nothing, self.options)
        posterior = posterior if self.number is None else posterior.of_variable(self.number)
        if family is not None and family.likelihood == "poisson":
            posterior.rate_ceiling = self.rate_ceiling
        return posterior

    # The terms' sum

    def predictive(self, task: Task, num_draws: int = 0, for_sums: bool = False) -> Predictive:
        """Its joint distribution at the task's points.

        Args:
            num_draws: That are wanted. Without any, the new points need not be kept together.
            for_sums: They are kept together too, but the exact method then needs no matrix of all of them.
        """
        new = task.new._replace(x=self.inputs(task.new.x))
        model, draws = self.model, self.estimate.draws if task.average else None
        data = self.latent if new.owners is None else self.latent.as_rows()
        points = torch.cat([data.x, new.x])
        covariates = (
            None if new.covariates is None or data.covariates is None else torch.cat([data.covariates, new.covariates])
        )
        mean = model.mean(points, covariates)
        known_noise, noise_factors = [
            None if column is None else nn.functional.pad(column, (0, len(new.x)), value=of_new)
            for column, of_new in ((data.known_noise, 0.0), (data.noise_factors, 1.0))
        ]
        size, model_at = self._ensemble(task.average)
        design = points[:, :0] if draws is None else model.mean_errors(Points(points, covariates), draws.mean_root)
        shares, has_mean = None, task.term in (None, "mean")
        if task.term is not None:  # The new points have that term alone, and the data all.
            is_known = (torch.arange(len(points), device=points.device) < len(data.x)).to(points)
            shares = {key: is_known.clamp(min=name == task.term) for name, key in model.names.items()}
            mean, design = (mean, design) if has_mean else (mean * is_known, design * is_known[:, None])
        method = self.named_method(task.method) or planner.method_for_task(
            data, new, self.options.num_dims, min(size, num_draws or size), num_draws > 0
        )
        if for_sums and not self.named_method(task.method):
            method = planner.method_for(data)
        panels = data.panels
        plan: Plan
        if self.estimate.variational is not None and data.num_values:
            plan = _InducingPlan(
                self.estimate.variational.model, data, new, len(new.x) if num_draws or for_sums else RUN
            )
        elif method == "exact":
            plan = exact_plan(data, panels, new, joint=num_draws > 0, is_apart=for_sums)
        else:
            prior = model.prior_at(points, mean, known_noise, noise_factors)
            plan = self._vecchia_plan(task, data, new, prior, for_sums)
        solver = (
            None
            if model.is_gaussian or not data.num_values
            else make_solver(method, data, model, self.options.num_neighbors)
        )

        def member(number: int) -> Member:
            drawn, n, factors = model_at(number), len(data.x), mean.new_ones(data.num_realizations)
            prior = drawn.prior_at(points, mean, known_noise, noise_factors, shares)
            if solver is not None:
                known = Prior(prior.features[:n], prior.covariance, prior.noise[:n], mean[:n])
                factors = drawn.process.variance_factor(*solver.terms(known)[1:])
            return Member(prior, drawn.process, factors)

        surfaces, (_, center, spread, *_) = model.of_kind(Surface) * has_mean, self.variable
        return Predictive(data, new, plan, member, size, design, surfaces, center * has_mean, spread)

    def _vecchia_plan(self, task: Task, data: Observations, new: Points, prior: Prior, for_sums: bool) -> Plan:
        """Terms of low rank reach far, and so take the place of inducing points."""
        model, points = self.model, torch.cat([data.x, new.x])
        is_split = prior.split is not None and all(data.panel_sizes)
        kernel = KernelPoints(prior.covariance, prior.features, points, model.positions(points))
        num_neighbors = task.num_neighbors or self.options.num_neighbors * (2 if data.num_values else 1)
        plan = vecchia_plan(
            data,
            data.panels,
            new,
            kernel,
            prior.noise,
            num_neighbors,
            is_local=is_split or self.estimate.diagnostics.distrusts_long_range,
            is_damped=not model.follows_process(points),
            for_sums=for_sums,
            site_positions=model.site_positions(points),
        )
        return WithLowRank(plan, VecchiaSolver(data, model, self.options.num_neighbors, True)) if is_split else plan

    def named_method(self, method: str | None) -> str | None:
        """The one that the user asked for, now or in the fit."""
        return method or (self.options.method if self.options.method in ("exact", "vecchia") else None)

    def _ensemble(self, average: bool) -> tuple[int, Callable[[int], Model]]:
        """The number of draws of the parameters, and the model at each. One is valid until the next is taken."""
        draws = self.estimate.draws
        if not average or draws is None or not len(draws.offsets):
            return 1, lambda _: self.model
        drawn = self.model.without_data()
        parameters = drawn.as_vector()
        mode = parameters.get()

        def model_at(number: int) -> Model:
            parameters.set(mode + draws.offsets[number])
            return drawn

        return len(draws.offsets), model_at

    def _moments(self, task: Task, noise: bool) -> tuple[Tensor, Tensor]:
        def in_runs(new: Points) -> tuple[Tensor, Tensor]:
            """A basis is dense, so beside one the new points are taken some at a time."""
            width = self.model.num_columns(self.inputs(new.x))
            if not width or len(new.x) <= (run := planner.run_of_new_points(self.data, width)):
                return self.predictive(task._replace(new=new)).moments(noise)
            runs = neighbors.partition(self.model.positions(self.inputs(new.x)), run)
            means, variances = zip(*(in_runs(new.take(rows)) for rows in runs), strict=True)
            return torch.cat(means, 1)[:, undo := torch.cat(runs).argsort()], torch.cat(variances, 1)[:, undo]

        mean, variance = shared_moments(task.new, self.data, self.model, in_runs)
        return mean.view(task.shape), variance.view(task.shape)

    # What is observed of it

    @torch.no_grad()
    def predict(self, task: Task) -> Prediction:
        mean, variance = self._moments(task, self._adds_noise(task))
        if task.term is not None:
            return Prediction(mean, variance, self.df(task))
        return self._observed(task, mean + self._lowering(task, mean, variance), variance)

    @torch.no_grad()
    def covariance(self, task: Task) -> Tensor:
        """With one dimension more than the prediction, whose variances are on its diagonals."""
        predictive, shape, noise = self.predictive(task, num_draws=1), (*task.shape, -1), self._adds_noise(task)
        covariance, (mean, variance) = predictive.covariance(False).view(shape), predictive.moments(noise)
        mean, variance = mean.view(task.shape), variance.view(task.shape)
        mean = mean + self._lowering(task, mean, variance)
        wanted = self._observed(task, mean, variance).variance
        if self.transform is not None or (self.family is not None and task.columns is not None):
            deviation = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-300).sqrt()
            left = (variance - deviation**2).maximum(1e-12 * variance)  # Given the process, values are independent.
            correlation = (covariance / deviation[..., None] / deviation[..., None, :]).clamp(-1, 1)
            covariance = covariance_of_functions(
                correlation, lambda z: self._observed(task, mean + z * deviation, left).mean
            )
            # A prediction's own variance can be approximate too, and the matrix has to stay positive semi-definite.
            factors = (wanted / covariance.diagonal(dim1=-2, dim2=-1)).nan_to_num(1.0).clamp(max=1).sqrt()
            covariance = covariance * factors[..., None] * factors[..., None, :]
        covariance.diagonal(dim1=-2, dim2=-1).copy_(wanted)
        return covariance

    @torch.no_grad()
    def sample(self, task: Task, count: int, generator: torch.Generator) -> Tensor:
        transform, family = self.transform, self.family
        samples = self.predictive(task, count).draws(count, self._adds_noise(task), generator).view(count, *task.shape)
        if task.columns is None:
            return samples if transform is None else transform.expected(samples, self._nugget(task))
        if self.options.likelihood == "poisson":
            samples += self._lowering(task, *self._moments(task, noise=True))
        values = self._new_values(task, samples)
        if family is not None:
            return family.draw(samples, self._noise_beside(task), values, generator)
        if values.known_noise is not None and values.known_noise.any():
            samples += latent_noise(values, transform) ** 0.5 * white_noise(samples, samples.shape, generator)
        return samples if transform is None else transform.inverse(samples)

    @torch.no_grad()
    def log_density(self, method: str | None, average: bool) -> Tensor:
        """Of all its data, in the units of y. With ``average``, each realization's is averaged over the parameters."""
        ep_sites, transform = self.estimate.ep_sites, self.estimate.transform
        data = self.latent if ep_sites is None else self._less_surfaces(ep_sites.data)
        data = data.with_values(data.y / math.sqrt(self._inflation))
        method = self.named_method(method) or planner.method_for(data)
        ranks.require_same({"x": data.x, "y": data.y.flatten(), "method": method})

        def of_latent() -> Tensor:
            solver, (size, model_at) = final_solver(data, self.options, method, self.model), self._ensemble(average)
            mean = self.model.mean(data.x, data.covariates)
            densities = torch.stack([model_at(number).log_likelihood(solver, mean) for number in range(size)])
            return (densities.logsumexp(0) - math.log(size)).sum()

        total = ranks.on_first_rank(of_latent) - data.counts.sum() * math.log(self._inflation) / 2
        total = total + variables.log_jacobian(self.data)
        if ep_sites is not None:
            return total + ep_sites.log_ratio
        return total if transform is None else total + transform.log_jacobian(self.data)

    def _observed(self, task: Task, mean: Tensor, variance: Tensor) -> Prediction:
        """From the moments of the terms' sum, with the noise if that is added to it."""
        transform, family = self.transform, self.family
        if task.columns is None:
            prediction = Prediction(mean, variance, self.df(task))
            return prediction if transform is None else transform.restore(prediction, self._nugget(task))
        values = self._new_values(task, mean)
        if family is not None:
            return family.law(mean, variance, self._noise_beside(task), values).prediction()
        prediction = Prediction(mean, variance + latent_noise(values, transform), self.df(task))
        return prediction if transform is None else transform.restore(prediction)

    def _adds_noise(self, task: Task) -> bool:
        return task.columns is not None and (self.family is None or self.family.adds_noise)

    def noise_variance(self, x: Tensor, model: Model | None = None) -> Tensor:
        return self.variable.spread**2 * (model or self.model).noise_model.variance(self.inputs(x))

    def _noise_beside(self, task: Task) -> Tensor:
        """The model's noise, if a law takes it apart from the terms' sum."""
        noise = self.noise_variance(task.new.x).view(-1, task.shape[-1]).squeeze(0)
        return 0 * noise if self._adds_noise(task) else noise

    def _nugget(self, task: Task) -> Tensor:
        """What the noise adds to the variance of the transformed values."""
        size, model_at = self._ensemble(task.average)
        total = torch.stack([self.noise_variance(task.new.x, model_at(number)) for number in range(size)]).mean(0)
        return self._inflation * total.view(-1, task.shape[-1]).squeeze(0)

    def df(self, task: Task) -> Tensor | None:
        if self.model.is_gaussian:
            return None
        counts = self.data.counts[:, None] if task.new.owners is None else self.data.counts[task.new.owners]
        return self.model.process.df.detach() + counts.view(*task.shape[:-1], -1)

    def _new_values(self, task: Task, latent: Tensor) -> Observations:
        """New observations near these latent values, with their columns."""
        columns: Any = task.columns
        transform = self.transform
        return Observations(task.new.x, (latent if transform is None else transform.inverse(latent))[None], **columns)

    def _lowering(self, task: Task, mean: Tensor, variance: Tensor) -> Tensor | float:
        is_count = task.columns is not None and self.options.likelihood == "poisson"
        return lowering(mean, variance, self.rate_ceiling) if is_count else 0.0

    @functools.cached_property
    @torch.no_grad()
    def rate_ceiling(self) -> float:
        """For counts, the log of the rate beyond which the tail of a prediction adds nothing to its mean."""
        data = self.data.by_value()
        data = data if self.number is None else variables.in_own_units(data, self.number)
        rows, between = points_among(data.x, lambda x: self.model.positions(self.inputs(x)))
        new = Points(data.x, data.covariates, data.groups).take(rows)._replace(x=between)
        mean, variance = self.predictive(Task(new, (), num_neighbors=self.options.num_neighbors)).moments(noise=True)
        exposure = torch.ones_like(data.y[0]) if data.exposure is None else data.exposure
        return find_ceiling(data.y[0], exposure, rows, mean[0], variance[0])


class _InducingPlan(NamedTuple):
    """The variational distributions have taken in the data already, so the residuals go unused."""

    model: VariationalModel
    data: Observations
    new: Points
    run: int

    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        owners, numbers = self.new.owners, torch.arange(len(self.new.x), device=self.new.x.device)
        for rows in numbers.split(self.run):
            for number, conditional in enumerate(self.model.conditionals(self.new.x[rows])):
                is_wanted = slice(None) if owners is None else owners[rows] == number
                panel = Panel(rows[:0], rows.new_tensor([number]), self.data.y[:1, :0])
                yield panel, rows[is_wanted], functools.partial(_at, conditional, is_wanted)


def _at(whole: Conditional, columns: Tensor | slice, _: Tensor) -> Conditional:
    mean, variance, color, count = whole[:4]
    return Conditional(mean[:, columns], lambda: variance()[columns], lambda white: color(white)[:, columns], count)
