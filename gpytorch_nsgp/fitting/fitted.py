"""The result of a fit."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..checks import ArrayLike, as_points, check_choice, check_count
from ..fields.penalty import QuadraticPenalty
from ..inference.neighbors import whitened_positions
from ..inference.observations import Observations, Panel, as_labels
from ..inference.prediction import (
    EXACT_POINTS,
    Conditional,
    Prediction,
    condition_by_vecchia,
    condition_exactly,
    sample_prior,
    seeded,
    white_noise,
)
from ..inference.process import StudentTProcess, Terms
from ..inference.vecchia import BlockCovariance
from ..kernels.nonstationary import NonstationaryKernel
from . import storage
from .estimation import make_solver
from .options import Options
from .state import State
from .summary import summarize


def automatic_method(data: Observations, most: int = EXACT_POINTS) -> str:
    """The exact method while it costs no more than one factorisation of ``most`` points."""
    return "exact" if sum(n**3 for n in data.exact_sizes) <= most**3 else "vecchia"


class FittedGP:
    """A fitted model with its data. Everything is in the units of the data, in float64.

    Attributes:
        method: The method that was used.
        options: The arguments of :func:`fit`.
        data: The observations that predictions are conditioned on.
    """

    def __init__(self, data: Observations, options: Options, method: str, state: State) -> None:
        self.data, self.options, self.method, self.state = data, options, method, state
        self._complete_model()

    def _complete_model(self) -> None:
        """Give the GPyTorch model its data and priors, so that it can predict or train on."""
        model, data, kernel = self.state.model, self.data, self.kernel
        if data.groups is None:
            y = data.y[:, data.observed_rows]
            model.set_train_data(data.x[data.observed_rows], y[0] if data.is_vector else y, strict=False)
        names = self.options.field_names
        for field, own in (kernel.anisotropy, names[:-1]), (kernel.log_variance, names[-1:]):
            weights, shrinkage = (
                [by_name.get(name, 0.0) / data.num_realizations for name in own]
                for by_name in (self.smoothing, self.shrinkage)
            )
            if any(weights):
                field.set_prior(QuadraticPenalty(field.roughness_matrix(), weights, shrinkage))
        model.eval()

    @property
    def model(self) -> Any:
        """The GPyTorch model. With ``groups`` it holds no training data, since an ``ExactGP`` has no such notion."""
        return self.state.model

    @property
    def kernel(self) -> NonstationaryKernel:
        return self.state.model.covar_module

    @property
    def noise(self) -> Tensor:
        """The noise variance."""
        return self.state.model.noise.detach()

    @property
    def df(self) -> float | None:
        """The degrees of freedom of a Student-t process."""
        process = self.state.model.process
        return process.df.item() if isinstance(process, StudentTProcess) else None

    @property
    def converged(self) -> bool:
        return self.state.problem is None

    @property
    def num_basis(self) -> list[int] | None:
        """The number of spline functions in each direction, or of inducing points; ``None`` if stationary."""
        return self.state.size

    @property
    def smoothing(self) -> dict[str, float]:
        """The weight of each field's roughness penalty."""
        return self.state.weights

    @property
    def shrinkage(self) -> dict[str, float]:
        """The weight that draws each field to its mean level. It is empty unless the data called for one."""
        return self.state.shrinkage

    def _points(self, x: ArrayLike, name: str = "x_new") -> Tensor:
        points = as_points(x, name, self.data.x.shape[1], self.data.x.device)
        if not len(points):
            raise ValueError(f"{name} has no points.")
        return points

    def _method_for(self, data: Observations, method: str | None = None) -> str:
        if method is not None:
            check_choice(method, "method", ["exact", "vecchia"])
        return method or (self.method if self.method in ("exact", "vecchia") else automatic_method(data))

    def _terms(self, data: Observations, method: str | None) -> Terms:
        solver = make_solver(self._method_for(data, method), data, self.state.model, self.options)
        return solver.terms(self.state.model.prior_at(data.x))

    def _variance_factors(self, method: str | None) -> tuple[Tensor, Tensor]:
        """For each realization, the factor of its predictive variance and its number of values."""
        if self.df is None:
            return (self.data.x.new_ones(self.data.num_realizations),) * 2
        _, quadratic, num_values = self._terms(self.data, method)
        return self.state.model.process.variance_factor(quadratic, num_values), num_values

    def _conditionals(
        self, x: Tensor, owners: Tensor | None, method: str | None, num_neighbors: int | None
    ) -> Iterator[tuple[Panel, Tensor, Conditional]]:
        """For each panel: the new points that it is to predict, and their distribution, with the mean added."""
        known, new = self.state.model.prior_at(self.data.x), self.state.model.prior_at(x)
        num_neighbors = 2 * self.options.num_neighbors if num_neighbors is None else num_neighbors
        check_count(num_neighbors, "num_neighbors")
        exact = self._method_for(self.data, method) == "exact"
        for panel in self.data.panels:
            rows = (
                torch.arange(len(x), device=x.device) if owners is None else (owners == panel.members).nonzero()[:, 0]
            )
            if not len(rows):
                continue
            given, targets, residuals = (
                known.features[panel.rows],
                new.features[rows],
                panel.values - known.mean[panel.rows],
            )
            if exact:
                centered = condition_exactly(given, targets, known.profile, known.noise, residuals)
            else:
                points, covariance = torch.cat([given, targets]), BlockCovariance.of(known.profile)
                positions = whitened_positions(points)
                centered = condition_by_vecchia(covariance, points, positions, known.noise, residuals, num_neighbors)
            yield panel, rows, centered._replace(mean=centered.mean + new.mean[rows])

    def _owners(self, groups: ArrayLike, x: Tensor) -> Tensor | None:
        if groups is None:
            return None
        if self.data.labels is None:
            raise ValueError("groups can be given only if the model was fitted with groups.")
        numbers = {label: k for k, label in enumerate(self.data.labels)}
        labels = as_labels(groups, len(x)).tolist()
        if unknown := [label for label in labels if label not in numbers]:
            raise ValueError(f"groups has the label {unknown[0]!r}, which is not in the data: see condition_on.")
        return torch.tensor([numbers[label] for label in labels], device=x.device)

    def _blank(self, x: Tensor, owners: Tensor | None, *leading: int) -> Tensor:
        return x.new_empty(*leading, self.data.num_realizations if owners is None else 1, len(x))

    def _shaped(self, values: Tensor, owners: Tensor | None) -> Tensor:
        return values[..., 0, :] if self.data.is_vector or owners is not None else values

    @torch.no_grad()
    def predict(
        self,
        x_new: ArrayLike,
        noise: bool = False,
        *,
        groups: ArrayLike = None,
        method: str | None = None,
        num_neighbors: int | None = None,
    ) -> Prediction:
        """The posterior mean and variance at m points: ``m``, or ``r × m`` for r realizations.

        The parameters are taken as known.

        Args:
            noise: Predict a new observation rather than the process.
            groups: After a fit with groups, the realization of each new point. The result is then ``m``.
            method: ``"exact"`` or ``"vecchia"``; by default that of the fit.
            num_neighbors: For Vecchia; by default twice that of the fit.
        """
        x = self._points(x_new)
        owners = self._owners(groups, x)
        mean, variance = self._blank(x, owners), self._blank(x, owners)
        factors, num_values = self._variance_factors(method)
        for panel, rows, conditional in self._conditionals(x, owners, method, num_neighbors):
            place = (panel.members[:, None] if owners is None else 0), rows
            mean[place] = conditional.mean
            variance[place] = factors[panel.members, None] * (conditional.variance() + noise * self.noise)
        df = None
        if self.df is not None:
            df = self._shaped(self.df + (num_values[:, None] if owners is None else num_values[owners][None]), owners)
        return Prediction(self._shaped(mean, owners), self._shaped(variance, owners), df)

    @torch.no_grad()
    def sample(
        self,
        x_new: ArrayLike,
        num_samples: int = 1,
        noise: bool = False,
        *,
        prior: bool = False,
        groups: ArrayLike = None,
        method: str | None = None,
        num_neighbors: int | None = None,
        seed: int = 0,
    ) -> Tensor:
        """Joint draws from the posterior, with ``num_samples`` in front of the shape of :meth:`predict`.

        With ``prior`` they are new realizations, ``num_samples × m``, by default exact up to 3,000 points.
        """
        check_count(num_samples, "num_samples")
        x, model = self._points(x_new), self.state.model
        generator, noise_scale = seeded(seed + 1, x.device), noise * self.noise.sqrt()
        if prior:
            draws = sample_prior(
                self.kernel, x, num_samples, method or "auto", num_neighbors or self.options.num_neighbors, seed
            )
            draws += noise_scale * white_noise(x, draws.shape, generator)
            return model.mean_module(x) + draws * model.process.sample_scale(x.new_zeros(1), num_samples, generator)
        owners = self._owners(groups, x)
        samples = self._blank(x, owners, num_samples)
        factors, num_values = self._variance_factors(method)
        scales = factors.sqrt() * model.process.sample_scale(num_values, num_samples, generator)
        for panel, rows, conditional in self._conditionals(x, owners, method, num_neighbors):
            shape = num_samples, len(panel.members), len(rows)
            draws = conditional.color(white_noise(x, shape, generator).flatten(0, 1)).reshape(shape)
            draws = (draws + noise_scale * white_noise(x, shape, generator)) * scales[:, panel.members, None]
            samples[:, (panel.members if owners is None else panel.members * 0)[:, None], rows] = (
                conditional.mean + draws
            )
        return self._shaped(samples, owners)

    def _observations(self, x: ArrayLike, y: ArrayLike, groups: ArrayLike) -> Observations:
        return Observations.of(x, y, groups, self.data.x.shape[1], self.data.x.device)

    @torch.no_grad()
    def log_likelihood(self, x: ArrayLike, y: ArrayLike, groups: ArrayLike = None, method: str | None = None) -> Tensor:
        """The total log density of new realizations, laid out as for :func:`fit`."""
        return self.state.model.process(self._terms(self._observations(x, y, groups), method)).sum()

    def condition_on(self, x: ArrayLike, y: ArrayLike, groups: ArrayLike = None) -> "FittedGP":
        """The same parameters with other realizations as the data, to predict those."""
        state = dataclasses.replace(self.state, model=self.state.model.without_data())
        return FittedGP(self._observations(x, y, groups), self.options, self.method, state)

    def record(self) -> storage.Record:
        """What a model file holds."""
        return storage.Record.of(self.data, self.options, self.method, self.state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its data to one file, which :func:`load` reads."""
        self.record().write(path)

    def summary(self) -> str:
        return summarize(self.data, self.options, self.method, self.state)

    def __repr__(self) -> str:
        return self.summary()
