"""The result of a fit."""

import copy
import dataclasses
import functools
import os
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from .. import planner
from ..data.columns import COLUMNS, LIMITS, check_values, checked_columns
from ..data.observations import Observations, Points, as_labels
from ..eigen.domains import even_points
from ..eigen.fpca import PrincipalComponents, principal_components
from ..kernels.correlations import Correlation
from ..kernels.nonstationary import NonstationaryKernel
from ..likelihoods import transforms, variables
from ..likelihoods.prediction import Prediction
from ..likelihoods.process import StudentTProcess
from ..model.admission import check_uses
from ..model.options import Options
from ..operators.sums import Sums
from ..posterior.averages import DrawnPrediction, predict_sums
from ..posterior.estimate import Estimate
from ..posterior.posterior import Posterior, Task
from ..priors.components import Penalty
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike, as_float64, as_points
from ..support.random import given_or_drawn, seeded
from ..terms.modes import Modes
from ..terms.patterns import Patterns
from ..terms.scale import by_length
from . import storage
from .decomposition import Part, correlations, parts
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
        posterior: What every prediction, draw and density comes from.
        has_other_data: Than those that it was fitted to.
        column_names: If x was a table.
        domain: Points that cover the region that it was fitted on.
    """

    def __init__(
        self, data: Observations, options: Options, method: str, state: Estimate, has_other_data: bool = False
    ) -> None:
        self.data, self.options, self.method, self.has_other_data = data, options, method, has_other_data
        self.posterior = Posterior(state, data, options, has_other_data)
        self.column_names: list[str] | None = None
        self.domain = data.inputs
        self._complete_model()

    @property
    def variables(self) -> list[Any]:
        """The labels of several, or none."""
        return [variable.label for variable in self.posterior.data.variables]

    def of_variable(self, label: Any) -> "FittedGP":
        """The same fit, with one of its variables as ``data``. It predicts that one, from the values of all."""
        joint, one = self.posterior.data, copy.copy(self)
        one.posterior = self.posterior.of_variable(number := variables.number_of(label, joint.variables))
        one.data = variables.in_own_units(joint, number)
        return one

    def _chosen(self, label: Any, x_new: ArrayLike = None) -> "FittedGP":
        """Held-out observations say which variable each is of, and are in standard units."""
        is_settled = label is None and (not self.data.variables or isinstance(x_new, Observations))
        return self if is_settled else self.of_variable(label)

    @property
    def state(self) -> Estimate:
        return self.posterior.estimate

    @state.setter
    def state(self, estimate: Estimate) -> None:
        """One of the same model."""
        self.posterior.estimate = estimate

    def _complete_model(self) -> None:
        """Give the GPyTorch model its data, so that it can predict or train on."""
        model, data = self.state.model, self.posterior.latent
        if data.groups is None:
            seen = data.without_blank_rows()
            seen = seen.with_values(seen.y + model.surface_at(seen.points)[0])
            inputs = (seen.x,) if seen.covariates is None else (seen.x, seen.covariates)
            model.set_train_data(inputs, seen.y[0] if data.is_vector else seen.y, strict=False)
            known = seen.known_noise
            if seen.noise_factors is not None:
                with torch.no_grad():
                    known = model.prior_of(seen).noise - model.noise_model.variance(seen.x)
            model.noise_model.known = None if known is None else (seen.x, known)
        model.share_priors(self.state.dispersion / data.num_realizations)
        model.eval()

    @property
    def model(self) -> Any:
        """The GPyTorch model of the transformed values. Covariates are its second input.

        For values that are not Gaussian, it holds their EP sites. With ``groups`` it holds no training data, since an
        ``ExactGP`` has no such notion.
        """
        return self.state.model if self.state.variational is None else self.state.variational.model

    @property
    def kernel(self) -> NonstationaryKernel:
        """The leading scale, which has the fields."""
        return self.state.model.covar_module

    @property
    def scales(self) -> list[NonstationaryKernel]:
        """The kernel of each scale, from the shortest to the longest."""
        return by_length(self.state.model)

    @property
    def covariance(self) -> gpytorch.kernels.Kernel:
        """The whole covariance of a realization, without the noise: all scales, and the patterns."""
        return self.state.model.covariance

    @property
    def num_scales(self) -> int:
        return len(self.scales)

    @property
    def num_patterns(self) -> int:
        return sum(map(len, [*self.state.model.of_kind(Modes), *self.state.model.of_kind(Patterns)]))

    @property
    def power(self) -> float | None:
        """Of the transform: zero for the log."""
        return None if self.posterior.transform is None else self.posterior.transform.power

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Those of the mean, for the columns as they were given, with their standard errors."""
        return coefficients(self.posterior.data, self.state)

    @property
    def noise(self) -> Tensor:
        """The typical noise variance: where it has a field, about its geometric mean over the data's points.

        For counts it is their overdispersion: φ in the variance μ + φμ² at a mean of μ. Presence has none.
        """
        return self.state.reported(self.state.model.noise.detach())

    @torch.no_grad()
    def noise_variance(self, x: ArrayLike, variable: Any = None) -> Tensor:
        """The estimated noise variance at each of n points, without any known noise."""
        return self.state.reported(self._chosen(variable).posterior.noise_variance(self._points(x, "x")))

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

    @functools.cached_property
    def _penalties(self) -> dict[str, Penalty]:
        kernel = self.state.model.covar_module
        groups = kernel.prior.groups(kernel.varying_fields())
        return {name: group.penalty(name) for group in groups for name in group.names if name != "log noise"}

    @property
    def rate_ceiling(self) -> float:
        """For counts, the log of the rate beyond which the tail of a prediction adds nothing to its mean."""
        return self.posterior.rate_ceiling

    @property
    def smoothing(self) -> dict[str, float]:
        """The weight of each of the kernel's fields' roughness penalty: as given, or to match its estimated prior."""
        return {name: penalty.weight for name, penalty in self._penalties.items()}

    @property
    def shrinkage(self) -> dict[str, float]:
        """The weight that draws each such field to its level: one over its prior variance. Empty if not estimated."""
        return {name: penalty.shrinkage for name, penalty in self._penalties.items() if penalty.shrinkage}

    def fpca(self, num: int, points: ArrayLike = None) -> PrincipalComponents:
        """The mean, the ``num`` leading eigenfunctions, and each realization's scores on them.

        Inner products are integrals over the region that the ``points`` cover: by default an even grid over the data.
        After :meth:`condition_on`, the scores are the new realizations', on the same eigenfunctions.
        """
        if self.variables:
            raise ValueError("fpca is for a single variable: fit that one by itself.")
        points = even_points(self.domain) if points is None else self._points(points, "points")
        return principal_components(self.posterior, num, points, self.options.geometry != "sphere")

    def terms(self, variable: Any = None) -> dict[str, Part]:
        """Each one's ``share`` of the variance and any ``period``, by the name that :meth:`predict` takes."""
        data, number = self.state.latent(self.posterior.data), self._chosen(variable).posterior.number
        return parts(self.state.model, data if number is None else data.take(variables.rows_of(data, number)))

    def correlations(self) -> Tensor:
        """Between the values of the ``variables`` at one point, after any transforms."""
        if not self.variables:
            raise ValueError("The model was fitted to a single variable.")
        return correlations(self.state.model, self.posterior.data)

    def checks(self) -> list[Check]:
        """The self-checks. Each has a ``name``, ``passed``, and a ``message`` that says what to try after a failure."""
        return run_checks(self.posterior.data, self.options, self.state)

    def _in_order(self, x: ArrayLike) -> ArrayLike:
        """After a fit to a table, the columns of another are matched by name."""
        names, given = self.column_names, list(getattr(x, "columns", []))
        if names is None or given == names or not any(isinstance(name, str) for name in given):
            return x
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"The table has the columns {given}, but the model needs {absent[0]!r}, among {names}.")
        return x[names]

    def _points(self, x: ArrayLike, name: str = "x_new") -> Tensor:
        points = as_points(self._in_order(x), name, self.data.inputs.shape[1], self.data.x.device)
        if not len(points):
            raise ValueError(f"{name} has no points.")
        return points

    def _task(
        self, new: Points, shape: tuple[int, ...], noise: bool, given: dict[str, ArrayLike], **choices: Any
    ) -> Task:
        """With the columns that are ``given`` for new observations, and checked ``choices``."""
        if choices.get("method") is not None:
            check_choice(choices["method"], "method", ["exact", "vecchia"])
        if choices.get("num_neighbors") is not None:
            check_count(choices["num_neighbors"], "num_neighbors")
        if not noise and (names := [name for name, column in given.items() if column is not None]):
            raise ValueError(f"{names[0]} is that of new observations: pass noise=True with it.")
        needed = new.x.new_ones(shape, dtype=torch.bool).view(-1, shape[-1])
        columns = {
            name: column.squeeze(0) for name, column in checked_columns(self._with_limits(given), needed).items()
        }
        return Task(new, shape, columns if noise else None, **choices)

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

    def _with_limits(self, given: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        """These columns of other values, with the data's own limits in the place of those that are not given."""
        given = {name: column for name, column in given.items() if column is not None}
        check_uses(list(given), self.options)
        if not self.data.has_limits and (limits := [name for name in LIMITS if name in given]):
            raise ValueError(f"{limits[0]} can be given only if the model was fitted with a limit.")
        return self.data.common_limits | given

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

    def predict(
        self,
        x_new: ArrayLike,
        noise: bool = False,
        *,
        variable: Any = None,
        term: str | None = None,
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
            variable: After a fit of several, the one to predict.
            term: One of :meth:`terms` alone, on the scale of any transform or link, where they add up.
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
        given = _columns(x_new, known_noise, exposure, censored_below, censored_above)
        if term is not None:
            check_choice(term, "term", ["mean", *self.state.model.names])
            if noise:
                raise ValueError("A single term has no noise: drop noise=True.")
        one = self._chosen(variable, x_new)
        new, shape = one._new_points(x_new, groups, mean_covariates)
        choices = {"method": method, "num_neighbors": num_neighbors, "average": average, "term": term}
        return one.posterior.predict(one._task(new, shape, noise, given, **choices))

    def posterior_covariance(
        self,
        x_new: ArrayLike,
        noise: bool = False,
        *,
        variable: Any = None,
        groups: ArrayLike = None,
        mean_covariates: ArrayLike = None,
        **columns: ArrayLike,
    ) -> Tensor:
        """``m × m``, or ``r × m × m``: the covariance whose diagonal :meth:`predict` gives, with the same arguments."""
        for name in columns:
            check_choice(name, "keyword", COLUMNS)
        one = self._chosen(variable, x_new)
        new, shape = one._new_points(x_new, groups, mean_covariates)
        method = self.posterior.named_method(None) or planner.method_for(self.posterior.data)  # Either costs m³.
        return one.posterior.covariance(one._task(new, shape, noise, columns, method=method))

    def sample(
        self,
        x_new: ArrayLike,
        num_samples: int = 1,
        noise: bool = False,
        *,
        prior: bool = False,
        variable: Any = None,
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
        given = _columns(x_new, known_noise, exposure, censored_below, censored_above)
        one = self._chosen(variable, x_new)
        new, shape = one._new_points(x_new, groups, mean_covariates, prior)
        task = one._task(new, shape, noise, given, method=method, num_neighbors=num_neighbors, average=average)
        posterior = one.posterior.of_new_realization() if prior else one.posterior
        return posterior.sample(task, num_samples, seeded(given_or_drawn(seed) + 1, new.x.device))

    def average(
        self,
        points: ArrayLike,
        groups: ArrayLike = None,
        weights: ArrayLike = None,
        *,
        total: bool = False,
        noise: bool = False,
        variable: Any = None,
        method: str | None = None,
        num_neighbors: int | None = None,
        seed: int = 0,
        mean_covariates: ArrayLike = None,
        **columns: ArrayLike,
    ) -> Prediction:
        """The average of y's mean over each group of points: ``g``, or ``r × g``, in the sorted order of the labels.

        It allows for the correlation between the points, and for the uncertainty of the parameters. For counts it is
        the average rate, and for presence the average probability. Other arguments are as in :meth:`predict`.

        Args:
            groups: A label for each point. By default they are one group.
            weights: One for each point, such as its area. By default they count alike.
            total: Give the weighted sums, and do not divide by the sums of the weights.
            noise: Average new observations at the points.
            seed: Of the draws, which values that are not Gaussian need.
        """
        for name in columns:
            check_choice(name, "keyword", COLUMNS)
        one = self._chosen(variable, points)
        new, shape = one._new_points(points, None, mean_covariates)
        if isinstance(points, Observations):  # Their realizations may each have a copy of the points.
            columns, shape = (
                _columns(points),
                shape if new.owners is None else (self.data.num_realizations, len(new.x) // self.data.num_realizations),
            )
            columns = {name: column.view(-1, shape[-1]) for name, column in columns.items() if column is not None}
        sums = sums_of(groups, weights, shape[-1], new.x, total)
        task, count = one._task(new, shape, noise, columns, method=method, num_neighbors=num_neighbors), sums.num_groups
        if new.owners is not None:
            copies = shape[0] if len(shape) > 1 else 1
            sums = Sums(sums.groups.repeat(copies) + count * new.owners, sums.weights.repeat(copies), count * copies)
        found, shape = predict_sums(one.posterior, task, sums, seed), (*shape[:-1], count)
        moments = found.mean.view(shape), found.variance.view(shape)
        if isinstance(found, DrawnPrediction):
            return DrawnPrediction(*moments, draws=found.draws.view(-1, *shape))
        return Prediction(*moments, one.posterior.df(task._replace(new=new._replace(owners=None))))

    def _observations(
        self,
        x: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike,
        variable: ArrayLike,
        covariates: ArrayLike,
        *columns: ArrayLike,
    ) -> Observations:
        if self.state.variational is not None and (likelihood := self.options.likelihood) != "gaussian":
            raise ValueError(f"A variational fit cannot condition on new realizations under a {likelihood} likelihood.")
        if not isinstance(data := x, Observations):
            self._check_covariates(covariates)
            data = Observations.of(self._in_order(x), y, groups, self.data.inputs.shape[1], self.data.x.device)
            given, known = dict(zip(COLUMNS, columns, strict=True)), self.posterior.data.variables
            if known or variable is not None:
                variable = (
                    np.full(len(data.x), variable) if np.ndim(variable) == 0 and variable is not None else variable
                )
                labels, numbers = ([None], None) if variable is None else variables.labels_of(variable, data)
                data = variables.with_numbers(
                    data, data.x.new_tensor([variables.number_of(k, known) for k in labels])[numbers]
                )
            given = given if known else self._with_limits(given)
            if self.data.exposure is not None and "exposure" not in given:
                raise ValueError("The model was fitted with an exposure: give that of these counts too.")
            data = data.with_columns(covariates, self.data.encoding, **given)
            check_values(data.y, self.options.likelihood)
            data = variables.standardized(data, known) if known else data
        return data if self.options.transform is None else transforms.admit(data, self.options.transform)

    def log_likelihood(
        self,
        x: ArrayLike,
        y: ArrayLike = None,
        groups: ArrayLike = None,
        method: str | None = None,
        *,
        average: bool = True,
        variable: ArrayLike = None,
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> Tensor:
        """The sum of the log densities of new realizations, laid out as for :func:`fit`, in the units of y.

        With ``average``, each density is averaged over the posterior of the covariance.
        """
        given = self._observations(
            x, y, groups, variable, mean_covariates, known_noise, exposure, censored_below, censored_above
        )
        if method is not None:
            check_choice(method, "method", ["exact", "vecchia"])
        return Posterior(self.state, given, self.options, is_new=True).log_density(method, average)

    def condition_on(
        self,
        x: ArrayLike,
        y: ArrayLike = None,
        groups: ArrayLike = None,
        *,
        variable: ArrayLike = None,
        mean_covariates: ArrayLike = None,
        known_noise: ArrayLike = None,
        exposure: ArrayLike = None,
        censored_below: ArrayLike = None,
        censored_above: ArrayLike = None,
    ) -> "FittedGP":
        """The same parameters with other realizations as the data, to predict those."""
        state = dataclasses.replace(self.state, model=self.state.model.without_data(), variational=None)
        data = self._observations(
            x, y, groups, variable, mean_covariates, known_noise, exposure, censored_below, censored_above
        )
        method = planner.method_for(data) if self.options.method == "auto" else self.method
        conditioned = FittedGP(data, self.options, method, state, has_other_data=True)
        conditioned.column_names, conditioned.domain = self.column_names, self.domain
        return conditioned

    def record(self) -> storage.Record:
        """What a model file holds."""
        record = storage.Record.of(self.posterior.data, self.options, self.method, self.state)
        record.header["rate_ceiling"] = (
            self.rate_ceiling if self.options.likelihood == "poisson" and not self.variables else None
        )
        record.header |= {"has_other_data": self.has_other_data, "column_names": self.column_names}
        record.add("domain", {"x": even_points(self.domain)} if self.has_other_data else {})
        return record

    @classmethod
    def restore(
        cls, record: storage.Record, device: torch.device | str, correlation: Correlation | None, field_kernel: Any
    ) -> "FittedGP":
        with storage.damage_is_reported():
            header, (data, options, state) = record.header, record.restore(device, correlation, field_kernel)
            fitted = cls(data, options, header["method"], state, header["has_other_data"])
            fitted.column_names, fitted.domain = (
                header["column_names"],
                record.tensors("domain", device).get("x", data.inputs),
            )
            if header["rate_ceiling"] is not None:
                fitted.posterior.rate_ceiling = header["rate_ceiling"]
            return fitted

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its data to one file, which :func:`load` reads."""
        self.record().write(path)

    def summary(self) -> str:
        return summarize(self.posterior.data, self.options, self.method, self.state, self.checks())

    def __repr__(self) -> str:
        return self.summary()


def sums_of(groups: ArrayLike, weights: ArrayLike, size: int, like: Tensor, is_total: bool) -> Sums:
    """From what a user passed for so many points."""
    labels, numbers = np.unique(
        np.zeros(size) if groups is None else as_labels(groups, size, "group"), return_inverse=True
    )
    given = like.new_ones(size) if weights is None else as_float64(weights, "weights", like.device)
    if given.shape != (size,) or not given.isfinite().all() or (not is_total and (given < 0).any()):
        raise ValueError(
            f"weights must be {size:,} finite numbers, one for each point, and for an average not negative."
        )
    sums = Sums(torch.as_tensor(numbers, device=like.device), given, len(labels))
    totals = sums(torch.ones_like(given))
    if not (is_total or totals.all()):
        raise ValueError(f"All the weights of the group {labels.tolist()[int(totals.argmin())]!r} are zero.")
    return sums if is_total else sums._replace(weights=given / totals[sums.groups])


def _columns(x_new: ArrayLike, *given: ArrayLike) -> dict[str, ArrayLike]:
    """Those of ``COLUMNS``. Held-out observations bring their own."""
    if isinstance(x_new, Observations):
        return {name: getattr(x_new, name) for name in COLUMNS}
    return dict(zip(COLUMNS, given, strict=True))
