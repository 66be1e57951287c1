"""The result of a fit."""

import dataclasses
import functools
import math
import os
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from ..backends import ranks
from ..estimation.estimate import Estimate
from ..estimation.penalties import register_penalties
from ..estimation.predictive import Ensemble, Kriging, shared_moments
from ..estimation.problem import final_likelihood
from ..inference import transforms
from ..inference.ceilings import find_ceiling, lowering, points_among
from ..inference.columns import COLUMNS, LIMITS, check_values, checked_columns
from ..inference.observations import Observations, Points, as_labels
from ..inference.plans import method_for_task
from ..inference.prediction import Prediction, given_or_drawn, seeded, white_noise
from ..inference.process import StudentTProcess
from ..inference.solvers import automatic_method
from ..inference.transforms import latent_noise
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.nonstationary import NonstationaryKernel
from ..model.admission import check_uses
from ..model.options import Options
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike, as_points
from . import storage
from .self_checks import Check, run_checks
from .summary import Coefficient, coefficients, summarize


class FittedGP:
    """A fitted model with its data. Everything is in the units of the data, in float64.

    With a ``transform``, the kernels, the noise and the coefficients describe the transformed values. For counts they
    describe the log rate, and for presence the probit of the probability.

    Attributes:
        method: The method that was used or, for other data, that suits those.
        options: The arguments of :func:`fit`.
        data: The observations that predictions are conditioned on.
        has_other_data: Than those that it was fitted to.
        column_names: If x was a table.
    """

    def __init__(
        self, data: Observations, options: Options, method: str, state: Estimate, has_other_data: bool = False
    ) -> None:
        self.data, self.options, self.method, self.state = data, options, method, state
        self.has_other_data = has_other_data
        self.column_names: list[str] | None = None
        if state.ep_sites is not None:
            self.state = dataclasses.replace(state, ep_sites=state.ep_sites.for_other(data, state.model))
        self._complete_model()

    def _complete_model(self) -> None:
        """Give the GPyTorch model its data and priors, so that it can predict or train on."""
        model, data = self.state.model, self._latent(self.data, self.has_other_data)
        self._conditioned_on = data
        if data.groups is None:
            seen = data.take(data.observed_rows)
            inputs = (seen.x,) if seen.covariates is None else (seen.x, seen.covariates)
            model.set_train_data(inputs, seen.y[0] if data.is_vector else seen.y, strict=False)
            known = seen.known_noise
            if seen.noise_factors is not None:
                with torch.no_grad():
                    known = model.prior_of(seen).noise - model.noise_model.variance(seen.x)
            model.noise_model.known = None if known is None else (seen.x, known)
        self._penalties = register_penalties(self.state, data.num_realizations)
        model.eval()

    def _latent(self, data: Observations, is_new: bool) -> Observations:
        """Transformed, and less any shared mean. To new realizations, the error of that mean is further noise."""
        if (ep_sites := self.state.ep_sites) is not None:
            return (own := ep_sites.for_other(data, self.state.model)).widened or own.data
        transform, field = self.state.transform, self.state.mean_field
        data = data if transform is None else transform.apply(data)
        if field is None:
            return data
        mean, variance = data.x.new_zeros(2, len(data.x))
        mean[data.observed_rows], variance[data.observed_rows] = field.at(data.points.take(data.observed_rows))
        known = data.known_noise
        if is_new:
            known = variance / field.inflation + (0 if known is None else known)
        return dataclasses.replace(data, y=data.y - mean, covariates=None, known_noise=known)

    @property
    def _inflation(self) -> float:
        return 1.0 if self.state.mean_field is None else self.state.mean_field.inflation

    @property
    def model(self) -> Any:
        """The GPyTorch model of the transformed values, less any shared mean. Covariates are its second input.

        For values that are not Gaussian, it holds their EP sites. With ``groups`` it holds no training data, since an
        ``ExactGP`` has no such notion.
        """
        return self.state.model

    @property
    def kernel(self) -> AdaptiveKernel:
        """The leading scale: the one that varies most between neighbouring points."""
        return self.state.model.covar_module

    @property
    def scales(self) -> list[NonstationaryKernel]:
        """The kernel of each scale, from the shortest to the longest."""
        return self.state.model.scale_sum.kernels()

    @property
    def covariance(self) -> gpytorch.kernels.Kernel:
        """The whole covariance of a realization, without the noise: all scales, and the patterns."""
        return self.state.model.covariance

    @property
    def num_scales(self) -> int:
        return 1 + len(self.state.model.scales)

    @property
    def num_patterns(self) -> int:
        return len(self.state.model.patterns or ())

    @property
    def power(self) -> float | None:
        """Of the transform: zero for the log."""
        return None if self.state.transform is None else self.state.transform.power

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Those of the mean, for the columns as they were given, with their standard errors."""
        return coefficients(self.data, self.state)

    @property
    def noise(self) -> Tensor:
        """The typical noise variance: where it has a field, about its geometric mean over the data's points.

        For counts it is their overdispersion: φ in the variance μ + φμ² at a mean of μ. Presence has none.
        """
        return self.state.reported(self.state.model.noise.detach())

    @torch.no_grad()
    def noise_variance(self, x: ArrayLike) -> Tensor:
        """The estimated noise variance at each of n points, without any known noise."""
        return self.state.reported(self.state.model.noise_model.variance(self._points(x, "x")))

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
        """The number of spline functions in each direction, of terms or of inducing points; ``None`` if stationary."""
        return self.state.model.basis_size

    @property
    def smoothing(self) -> dict[str, float]:
        """The weight of each of the kernel's fields' roughness penalty: as given, or to match its estimated prior."""
        return {name: penalty.weight for name, penalty in self._penalties.items()}

    @property
    def shrinkage(self) -> dict[str, float]:
        """The weight that draws each such field to its level: one over its prior variance. Empty if not estimated."""
        return {name: penalty.shrinkage for name, penalty in self._penalties.items() if penalty.shrinkage}

    def checks(self) -> list[Check]:
        """The self-checks. Each has a ``name``, ``passed``, and a ``message`` that says what to try after a failure."""
        return run_checks(self.data, self.options, self.state)

    def _in_order(self, x: ArrayLike) -> ArrayLike:
        """After a fit to a table, the columns of another are matched by name."""
        names, given = self.column_names, list(getattr(x, "columns", []))
        if names is None or given == names or not any(isinstance(name, str) for name in given):
            return x
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"The table has the columns {given}, but the model needs {absent[0]!r}, among {names}.")
        return x[names]

    def _points(self, x: ArrayLike, name: str = "x_new") -> Tensor:
        points = as_points(self._in_order(x), name, self.data.x.shape[1], self.data.x.device)
        if not len(points):
            raise ValueError(f"{name} has no points.")
        return points

    def _named_method(self, method: str | None) -> str | None:
        """The one that the user asked for, now or in the fit. Otherwise it follows the size of the task."""
        if method is not None:
            check_choice(method, "method", ["exact", "vecchia"])
        return method or (self.options.method if self.options.method in ("exact", "vecchia") else None)

    def _ensemble(self, average: bool) -> Ensemble:
        return Ensemble(self.state.model, self.options, self.state.draws if average else None)

    def _kriging(
        self, new: Points, average: bool, method: str | None, num_neighbors: int | None, num_draws: int = 0
    ) -> Kriging:
        num_neighbors = 2 * self.options.num_neighbors if num_neighbors is None else num_neighbors
        check_count(num_neighbors, "num_neighbors")
        data = self._conditioned_on if new.owners is None else self._conditioned_on.as_rows()
        new = new._replace(covariates=None) if data.covariates is None else new
        ensemble, joint = self._ensemble(average), num_draws > 0
        num_members = min(len(ensemble), num_draws or len(ensemble))
        method = self._named_method(method) or method_for_task(data, new, self.options.num_dims, num_members, joint)
        is_local = self.state.diagnostics.distrusts_long_range
        return Kriging(ensemble, data, new, method, num_neighbors, joint, is_local=is_local)

    def _new_points(
        self, x_new: ArrayLike, groups: ArrayLike, covariates: ArrayLike, prior: bool = False
    ) -> tuple[Points, tuple[int, ...]]:
        """Checked points, and the shape of a prediction at them."""
        if isinstance(x_new, Observations):
            new = Points(x_new.x, x_new.covariates, x_new.groups)
        else:
            x = self._points(x_new)
            new = Points(x, None, None if prior else self._owners(groups, x))
        count = 1 if prior or new.owners is not None else self.data.num_realizations
        shape = (len(new.x),) if prior or new.owners is not None or self.data.is_vector else (count, len(new.x))
        self._check_covariates(covariates)
        if self.data.encoding is None or new.covariates is not None:
            return new, shape
        table = new.x.new_tensor(self.data.encoding.encode(covariates, np.ones((count, len(new.x)), bool)))
        if len(table) == 1:
            return new._replace(covariates=table[0]), shape
        owners = torch.arange(count, device=table.device).repeat_interleave(len(new.x))
        return Points(new.x.repeat(count, 1), table.flatten(0, 1), owners), shape

    def _check_covariates(self, covariates: ArrayLike) -> None:
        if covariates is not None and self.data.encoding is None:
            raise ValueError("mean_covariates can be given only if the model was fitted with them.")

    def _new_values(self, x_new: ArrayLike, given: dict[str, ArrayLike], noise: bool, latent: Tensor) -> Observations:
        """The columns of new observations near these ``latent`` values, each shaped to broadcast with those."""
        if isinstance(x_new, Observations):
            given = {name: getattr(x_new, name) for name in given}
        if not noise and (names := [name for name, own in given.items() if own is not None]):
            raise ValueError(f"{names[0]} is that of new observations: pass noise=True with it.")
        values = latent if self.state.transform is None else self.state.transform.inverse(latent)
        needed = torch.ones_like(values, dtype=torch.bool).view(-1, values.shape[-1])
        columns: dict[str, Any] = checked_columns(self._with_limits(given), needed)
        return Observations(needed.T, values[None], **{name: column.squeeze(0) for name, column in columns.items()})

    def _with_limits(self, given: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        """These columns of other values, with the data's own limits in the place of those that are not given."""
        given = {name: own for name, own in given.items() if own is not None}
        check_uses(list(given), self.options)
        if not self.data.has_limits and (limits := [name for name in LIMITS if name in given]):
            raise ValueError(f"{limits[0]} can be given only if the model was fitted with a limit.")
        return self.data.common_limits | given

    def _adds_noise(self, noise: bool) -> bool:
        return noise and (self.state.family is None or self.state.family.adds_noise)

    def _own_noise(self, new: Points, shape: tuple[int, ...]) -> Tensor:
        """What the draws and the moments of the process lack of the model's noise."""
        noise = self.state.model.noise_model.variance(new.x).view(-1, shape[-1]).squeeze(0)
        return 0 * noise if self._adds_noise(True) else noise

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
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> Prediction:
        """The posterior mean and variance at m points: ``m``, or ``r × m`` for r realizations.

        Args:
            noise: Predict a new observation rather than the process: for presence its mean is then the probability,
                and for counts the rate times the exposure. After a transform, the mean is that of y either way.
            groups: After a fit with groups, the realization of each new point. The result is then ``m``.
            method: ``"exact"`` or ``"vecchia"``; by default any that was named for the fit, or else
                what suits the sizes of the data and of the task.
            num_neighbors: For Vecchia; by default twice that of the fit.
            average: Over the posterior of the parameters. Otherwise their estimates are taken as known.
            mean_covariates: Those of the new points, if the fit had any.
            known_noise: With ``noise``, the known variances of the new observations; by default none.
            exposure: Likewise, for counts; by default one.
            censored_below, censored_above: Likewise, their limits; by default any that all the data have.
        """
        given = dict(zip(COLUMNS, (known_noise, exposure, censored_below, censored_above), strict=True))
        (new, shape), adds_noise = self._new_points(x_new, groups, mean_covariates), self._adds_noise(noise)
        mean, variance = shared_moments(
            new, self.state.model, lambda own: self._kriging(own, average, method, num_neighbors).moments(adds_noise)
        )
        if (field := self.state.mean_field) is not None:
            shared, error = field.at(new)
            mean, variance = mean + shared, field.inflation * variance + error
        df = None
        if self.df is not None:
            counts = self.data.counts
            df = self.df + (counts[:, None] if new.owners is None else counts[new.owners]).view(*shape[:-1], -1)
        mean, variance = mean.view(shape), variance.view(shape)
        values = self._new_values(x_new, given, noise, mean)
        if noise and self.options.likelihood == "poisson":
            mean = mean + lowering(mean, variance, self.rate_ceiling)
        if noise and (family := self.state.family) is not None:
            return family.law(mean, variance, self._own_noise(new, shape), values).prediction()
        prediction = Prediction(mean, variance + noise * latent_noise(values, self.state.transform), df)
        if self.state.transform is None:
            return prediction
        return self.state.transform.restore(prediction, None if noise else self._nugget(new, shape, average))

    def _nugget(self, new: Points, shape: tuple[int, ...], average: bool) -> Tensor:
        """What ``noise`` adds to the variance of the transformed values."""
        return self._inflation * self._ensemble(average).noise(new.x).view(-1, shape[-1]).squeeze(0)

    def _log_rates(self, new: Points, average: bool = True) -> tuple[Tensor, Tensor]:
        """Their mean and variance, with the noise."""
        return self._kriging(new, average, None, self.options.num_neighbors).moments(noise=True)

    @functools.cached_property
    @torch.no_grad()
    def rate_ceiling(self) -> float:
        """For counts, the log of the rate beyond which the tail of a prediction adds nothing to its mean."""
        data = self.data.by_value()
        rows, between = points_among(data.x, self.kernel.positions)
        mean, variance = self._log_rates(Points(data.x, data.covariates, data.groups).take(rows)._replace(x=between))
        exposure = torch.ones_like(data.y[0]) if data.exposure is None else data.exposure
        return find_ceiling(data.y[0], exposure, rows, mean[0], variance[0])

    @torch.no_grad()
    def posterior_covariance(self, x_new: ArrayLike, noise: bool = False) -> Tensor:
        """``m × m``, or ``r × m × m``: the covariance whose diagonal :meth:`predict` gives."""
        is_plain = self.state.transform is None and self.state.mean_field is None and self.data.encoding is None
        if not is_plain or self.method == "variational" or (noise and self.state.family is not None):
            raise ValueError(
                "A variational fit, one with a transform, a shared mean or mean_covariates, or observations that are "
                "not Gaussian give no covariance matrix: take that of the samples."
            )
        method = self._named_method(None) or automatic_method(self.data)  # The matrix costs m³ by either method.
        covariance = self._kriging(Points(self._points(x_new)), True, method, None, num_draws=1).covariance(noise)
        return covariance[0] if self.data.is_vector else covariance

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
        seed: int | None = None,
        average: bool = True,
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> Tensor:
        """Joint draws from the posterior, with ``num_samples`` in front of the shape of :meth:`predict`.

        With ``prior`` they are new realizations, ``num_samples × m``, by default exact up to 3,000 points. Without a
        ``seed``, they follow PyTorch's generator. After a transform and without ``noise``, each is the mean of y given
        a draw of the process.
        """
        check_count(num_samples, "num_samples")
        (new, shape), field = self._new_points(x_new, groups, mean_covariates, prior), self.state.mean_field
        generator, adds_noise = seeded(given_or_drawn(seed) + 1, new.x.device), self._adds_noise(noise)
        if prior:
            ensemble, num_neighbors = self._ensemble(average), num_neighbors or self.options.num_neighbors
            own = new if field is None else Points(new.x)
            samples = ensemble.sample_prior(own, num_samples, adds_noise, method or "auto", num_neighbors, generator)
            samples = samples[:, None] * math.sqrt(self._inflation)
        else:
            kriging = self._kriging(new, average, method, num_neighbors, num_samples)
            samples = kriging.draws(num_samples, adds_noise, generator, self._inflation)
        if field is not None:
            samples += field.draw(new, num_samples, generator)[:, None]
        samples = samples.view(num_samples, *shape)
        given = dict(zip(COLUMNS, (known_noise, exposure, censored_below, censored_above), strict=True))
        values = self._new_values(x_new, given, noise, samples[0])
        values.y = (samples if self.state.transform is None else self.state.transform.inverse(samples))[None]
        if noise and self.options.likelihood == "poisson":
            moments = self._prior_log_rates(new) if prior else self._log_rates(new, average)
            samples += lowering(*moments, self.rate_ceiling).view(shape)
        if noise and (family := self.state.family) is not None:
            return family.draw(samples, self._own_noise(new, shape), values, generator)
        if noise and values.known_noise is not None and values.known_noise.any():
            errors = white_noise(samples, samples.shape, generator)
            samples += latent_noise(values, self.state.transform) ** 0.5 * errors
        if (transform := self.state.transform) is None:
            return samples
        return transform.inverse(samples) if noise else transform.expected(samples, self._nugget(new, shape, average))

    def _prior_log_rates(self, new: Points) -> tuple[Tensor, Tensor]:
        model = self.state.model
        variance = model.covariance(new.x, diag=True) + model.noise_model.variance(new.x)
        return model.mean_module(new.x, new.covariates), variance

    def _observations(
        self, x: ArrayLike, y: ArrayLike, groups: ArrayLike, covariates: ArrayLike, *columns: ArrayLike
    ) -> Observations:
        if not isinstance(data := x, Observations):
            self._check_covariates(covariates)
            data = Observations.of(self._in_order(x), y, groups, self.data.x.shape[1], self.data.x.device)
            given = self._with_limits(dict(zip(COLUMNS, columns, strict=True)))
            if self.data.exposure is not None and "exposure" not in given:
                raise ValueError("The model was fitted with an exposure: give that of these counts too.")
            data = data.with_columns(covariates, self.data.encoding, **given)
            check_values(data.y, self.options.likelihood)
        return data if self.options.transform is None else transforms.admit(data, self.options.transform)

    @torch.no_grad()
    def log_likelihood(
        self,
        x: ArrayLike,
        y: ArrayLike = None,
        groups: ArrayLike = None,
        method: str | None = None,
        *,
        average: bool = True,
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> Tensor:
        """The sum of the log densities of new realizations, laid out as for :func:`fit`, in the units of y.

        With ``average``, each density is averaged over the posterior of the covariance.
        """
        given = self._observations(x, y, groups, mean_covariates, known_noise, exposure, censored_below, censored_above)
        transform, ep_sites = self.state.transform, self.state.ep_sites
        ep_sites = ep_sites and ep_sites.for_other(given, self.state.model)
        data = self._latent(given, is_new=True) if ep_sites is None else ep_sites.data
        data = data.with_values(data.y / math.sqrt(self._inflation))
        ensemble, method = self._ensemble(average), self._named_method(method) or automatic_method(data)
        ranks.require_same({"x": data.x, "y": data.y.flatten(), "method": method})
        likelihood = functools.partial(final_likelihood, data, self.options, method, self.state.model)
        total = ranks.on_first_rank(lambda: ensemble.log_density(likelihood()).sum())
        total -= data.counts.sum() * math.log(self._inflation) / 2
        if ep_sites is not None:
            return total + ep_sites.log_ratio
        return total if transform is None else total + transform.log_jacobian(given)

    def condition_on(
        self,
        x: ArrayLike,
        y: ArrayLike = None,
        groups: ArrayLike = None,
        *,
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> "FittedGP":
        """The same parameters with other realizations as the data, to predict those."""
        state = dataclasses.replace(self.state, model=self.state.model.without_data())
        data = self._observations(x, y, groups, mean_covariates, known_noise, exposure, censored_below, censored_above)
        method = automatic_method(data) if self.options.method == "auto" else self.method
        conditioned = FittedGP(data, self.options, method, state, has_other_data=True)
        conditioned.column_names = self.column_names
        return conditioned

    def record(self) -> storage.Record:
        """What a model file holds."""
        record = storage.Record.of(self.data, self.options, self.method, self.state)
        record.header["rate_ceiling"] = self.rate_ceiling if self.options.likelihood == "poisson" else None
        record.header |= {"has_other_data": self.has_other_data, "column_names": self.column_names}
        return record

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its data to one file, which :func:`load` reads."""
        self.record().write(path)

    def summary(self) -> str:
        return summarize(self.data, self.options, self.method, self.state, self.checks())

    def __repr__(self) -> str:
        return self.summary()
