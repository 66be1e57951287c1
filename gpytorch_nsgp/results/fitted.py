"""The result of a fit."""

import dataclasses
import os
from typing import Any

import torch
from torch import Tensor

from ..checks import ArrayLike, as_points, check_choice, check_count
from ..estimation.penalties import register_penalties
from ..estimation.state import State
from ..inference.observations import Observations, as_labels
from ..inference.prediction import Prediction, seeded, white_noise
from ..inference.process import StudentTProcess
from ..inference.solvers import automatic_method
from ..kernels.nonstationary import NonstationaryKernel
from ..model.options import Options
from . import storage
from .predictive import Ensemble, Kriging
from .self_checks import Check, run_checks
from .summary import summarize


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
        model, data = self.state.model, self.data
        if data.groups is None:
            y = data.y[:, data.observed_rows]
            model.set_train_data(data.x[data.observed_rows], y[0] if data.is_vector else y, strict=False)
        self._smoothing, self._shrinkage = register_penalties(self.state, self.options, data.num_realizations)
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
        """The typical noise variance: where it has a field, about its geometric mean over the data's points."""
        return self.state.model.noise.detach()

    @torch.no_grad()
    def noise_variance(self, x: ArrayLike) -> Tensor:
        """The noise variance at each of n points."""
        return self.state.model.noise_model.variance(self._points(x, "x"))

    @property
    def df(self) -> float | None:
        """The degrees of freedom of a Student-t process."""
        process = self.state.model.process
        return process.df.item() if isinstance(process, StudentTProcess) else None

    @property
    def converged(self) -> bool:
        """Whether the mode of the posterior was reached."""
        return self.state.problem is None

    @property
    def num_basis(self) -> list[int] | None:
        """The number of spline functions in each direction, or of inducing points; ``None`` if stationary."""
        return self.state.size

    @property
    def smoothing(self) -> dict[str, float]:
        """The weight of each of the kernel's fields' roughness penalty: as given, or to match its estimated prior."""
        return self._smoothing

    @property
    def shrinkage(self) -> dict[str, float]:
        """The weight that draws each such field to its level: one over its prior variance. Empty if not estimated."""
        return self._shrinkage

    def checks(self) -> list[Check]:
        """The self-checks. Each has a ``name``, ``passed``, and a ``message`` that says what to try after a failure."""
        return run_checks(self.data, self.options, self.state)

    def _points(self, x: ArrayLike, name: str = "x_new") -> Tensor:
        points = as_points(x, name, self.data.x.shape[1], self.data.x.device)
        if not len(points):
            raise ValueError(f"{name} has no points.")
        return points

    def _method_for(self, data: Observations, method: str | None = None) -> str:
        if method is not None:
            check_choice(method, "method", ["exact", "vecchia"])
        return method or (self.method if self.method in ("exact", "vecchia") else automatic_method(data))

    def _ensemble(self, average: bool) -> Ensemble:
        return Ensemble(self.state.model, self.options, self.state.draws if average else None)

    def _kriging(
        self,
        ensemble: Ensemble,
        x: Tensor,
        owners: Tensor | None,
        method: str | None,
        num_neighbors: int | None,
        joint: bool = False,
    ) -> Kriging:
        num_neighbors = 2 * self.options.num_neighbors if num_neighbors is None else num_neighbors
        check_count(num_neighbors, "num_neighbors")
        return Kriging(ensemble, self.data, x, owners, self._method_for(self.data, method), num_neighbors, joint)

    def _num_values(self) -> Tensor:
        """Of each realization."""
        counts = self.data.x.new_empty(self.data.num_realizations)
        for panel in self.data.panels:
            counts[panel.members] = len(panel.rows)
        return counts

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
        return x.new_zeros(*leading, self.data.num_realizations if owners is None else 1, len(x))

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
        average: bool = True,
    ) -> Prediction:
        """The posterior mean and variance at m points: ``m``, or ``r × m`` for r realizations.

        Args:
            noise: Predict a new observation rather than the process.
            groups: After a fit with groups, the realization of each new point. The result is then ``m``.
            method: ``"exact"`` or ``"vecchia"``; by default that of the fit.
            num_neighbors: For Vecchia; by default twice that of the fit.
            average: Over the posterior of the parameters. Otherwise their estimates are taken as known.
        """
        x = self._points(x_new)
        owners, ensemble = self._owners(groups, x), self._ensemble(average)
        mean, variance = self._blank(x, owners), self._blank(x, owners)
        kriging = self._kriging(ensemble, x, owners, method, num_neighbors)
        for count, model in enumerate(ensemble.members(), 1):
            for members, rows, process, mean_effect, own_noise, factors in kriging.pieces(model):
                place = (members[:, None] if owners is None else members[:, None] * 0), rows
                within = factors * (process.variance() + noise * own_noise) + mean_effect.square().sum(0)
                change = process.mean - mean[place]  # Welford's recursion adds the variance between the members.
                mean[place] += change / count
                variance[place] += (within + change.square() * (count - 1) / count) / len(ensemble)
        df = None
        if self.df is not None:
            num_values = self._num_values()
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
        average: bool = True,
    ) -> Tensor:
        """Joint draws from the posterior, with ``num_samples`` in front of the shape of :meth:`predict`.

        With ``prior`` they are new realizations, ``num_samples × m``, by default exact up to 3,000 points.
        """
        check_count(num_samples, "num_samples")
        x, ensemble = self._points(x_new), self._ensemble(average)
        generator = seeded(seed + 1, x.device)
        if prior:
            num_neighbors = num_neighbors or self.options.num_neighbors
            return ensemble.sample_prior(x, num_samples, noise, method or "auto", num_neighbors, generator)
        owners = self._owners(groups, x)
        samples = self._blank(x, owners, num_samples)
        kriging = self._kriging(ensemble, x, owners, method, num_neighbors, joint=True)
        for model, own in ensemble.share_out(num_samples, generator):
            scales = model.process.sample_scale(self._num_values(), len(own), generator)
            mean_errors = white_noise(x, (len(own), 1, ensemble.mean_root.shape[1]), generator)
            for members, rows, process, mean_effect, own_noise, factors in kriging.pieces(model):
                shape = len(own), len(members), len(rows)
                draws = process.color(white_noise(x, shape, generator).flatten(0, 1)).reshape(shape)
                draws += noise * own_noise.sqrt() * white_noise(x, shape, generator)
                draws *= factors.sqrt() * scales[:, members, None]
                place = own[:, None, None], (members if owners is None else members * 0)[:, None], rows
                samples[place] = process.mean + draws + mean_errors @ mean_effect
        return self._shaped(samples, owners)

    def _observations(self, x: ArrayLike, y: ArrayLike, groups: ArrayLike) -> Observations:
        return Observations.of(x, y, groups, self.data.x.shape[1], self.data.x.device)

    @torch.no_grad()
    def log_likelihood(
        self, x: ArrayLike, y: ArrayLike, groups: ArrayLike = None, method: str | None = None, *, average: bool = True
    ) -> Tensor:
        """The sum of the log densities of new realizations, laid out as for :func:`fit`.

        With ``average``, each density is averaged over the posterior of the covariance.
        """
        data = self._observations(x, y, groups)
        return self._ensemble(average).log_density(data, self._method_for(data, method)).sum()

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
        return summarize(self.data, self.options, self.method, self.state, self.checks())

    def __repr__(self) -> str:
        return self.summary()
