"""Sparse variational fits, for Gaussian, Student-t, Bernoulli and Poisson observations."""

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..checks import ArrayLike, check_count
from ..fields.embedding import spread_out
from ..inference import linalg, neighbors
from ..inference.exact import require_exact_memory
from ..inference.observations import Observations
from ..inference.prediction import Prediction, seeded, white_noise
from . import storage
from .climber import progress_bar
from .fitted import FittedGP
from .model import thinned
from .options import Options
from .state import State
from .variational_model import VariationalModel

_BATCH_SIZE = 1024
_WINDOW = 25  # steps over which the lower bound is averaged


def working_response(data: Observations, likelihood: str) -> Observations:
    """Values on the scale of the latent process, whose Gaussian fit gives the start and the smoothing."""
    y, values = data.y, data.y[data.observed]
    if likelihood == "bernoulli":
        if not ((values == 0) | (values == 1)).all():
            raise ValueError('With likelihood="bernoulli", y must be 0 or 1.')
        y = (y - 0.5) * math.sqrt(2 * math.pi)  # the probit, linearised at one half
    elif likelihood == "poisson":
        if not ((values >= 0) & (values == values.round())).all():
            raise ValueError('With likelihood="poisson", y must be counts: whole numbers, not negative.')
        y = (y + 0.5).log()
    elif likelihood == "student_t":
        y = y.clamp(*thinned(values, 100_000).quantile(values.new_tensor([0.02, 0.98])))
    return data.with_values(y)


def fit_variationally(
    data: Observations, options: Options, state: State, progress: bool | None
) -> "FittedVariationalGP":
    """Train from the Gaussian fit in ``state``: natural gradients for the distributions, Adam for the rest."""
    prior, x = state.model, thinned(data.x, 20_000)
    with torch.no_grad():
        chosen, _ = spread_out(neighbors.whitened_positions(prior.covar_module.features(x)), options.num_inducing)
    model = VariationalModel(prior, data, options, x[chosen])
    noise = model.start_from(working_response(data, options.likelihood), prior.noise)
    if hasattr(model.likelihood, "noise"):
        model.likelihood.noise = noise.clamp(min=1e-5)
    fitted = FittedVariationalGP(data, options, state, model)
    try:
        if state.interrupted:
            raise KeyboardInterrupt
        state.problem = _train(model, data, options, state, progress)
    except KeyboardInterrupt:
        state.problem, state.interrupted = "it was interrupted, and holds the latest parameters", True
    model.eval()
    if hasattr(model.likelihood, "noise"):
        floor = prior.likelihood.noise_covar.raw_noise_constraint.lower_bound
        prior.likelihood.raw_noise.data.fill_((model.noise_variance().detach() - floor).clamp(min=floor).log())
    state.degrees_of_freedom = {}
    return fitted


@torch.enable_grad()
def _train(
    model: VariationalModel, data: Observations, options: Options, state: State, progress: bool | None
) -> str | None:
    rows, num_values = data.observed_rows, int(data.observed.sum())
    mean = list(model.mean_module.parameters())
    others = [p for p in model.hyperparameters() if p.requires_grad and all(p is not q for q in mean)]
    adam = torch.optim.Adam([{"params": others}, {"params": mean, "lr": 0.02 * model.y_scale.item()}], lr=0.02)
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=num_values, lr=0.1)
    generator, bounds, best, plateaus = seeded(options.seed, rows.device), [], -math.inf, 0
    model.train()
    with progress_bar("variational fit", progress) as bar:
        for step in range(1, options.max_evaluations + 1):
            batch = (
                rows
                if len(rows) <= _BATCH_SIZE
                else rows[torch.randint(len(rows), (_BATCH_SIZE,), generator=generator, device=rows.device)]
            )
            y = data.as_matrix(batch) / model.y_scale
            process, divergence = model.marginals(data.x[batch])
            expected = model.likelihood.expected_log_prob(y.nan_to_num(0.0), process).where(~y.isnan(), 0.0)
            bound = expected.sum() * len(rows) / len(batch) - divergence
            log_prior = sum(prior.log_prob(value(module)) for _, module, prior, value, _ in model.named_priors())
            if not bound.isfinite():
                raise FloatingPointError("The variational lower bound is not finite: check y against the likelihood.")
            model.zero_grad()
            (-(bound + data.num_realizations * log_prior) / num_values).backward()
            if options.diagonal:
                model.covar_module.anisotropy.coefficients.grad[options.num_dims :] = 0
            natural.step()
            adam.step()
            bounds.append(bound.item() - num_values * model.y_scale.log().item())
            state.evaluations += 1
            bar.update()
            if step % _WINDOW:
                continue
            state.log_likelihood = sum(bounds[-_WINDOW:]) / _WINDOW
            if state.log_likelihood < best + 2e-3 * num_values:
                if (plateaus := plateaus + 1) == 3:
                    return None
                for group in [*adam.param_groups, *natural.param_groups]:
                    group["lr"] *= 0.3
            best = max(best, state.log_likelihood)
    return f"it used all max_evaluations={options.max_evaluations}; raise that"


class FittedVariationalGP(FittedGP):
    """A variational fit. ``predict`` gives the latent process or, with ``noise``, the moments of an observation."""

    def __init__(self, data: Observations, options: Options, state: State, model: VariationalModel) -> None:
        super().__init__(data, options, "variational", state)
        self._model = model.eval()

    @classmethod
    def restore(
        cls, data: Observations, options: Options, state: State, record: storage.Record
    ) -> "FittedVariationalGP":
        tensors = record.tensors("variational", data.x.device)
        model = VariationalModel(state.model, data, options, tensors["variational_strategy.inducing_points"])
        storage.assign(model, tensors)
        return cls(data, options, state, model)

    def record(self) -> storage.Record:
        record = super().record()
        record.add("variational", storage.parameters_of(self._model))
        return record

    @property
    def model(self) -> VariationalModel:
        return self._model

    @property
    def noise(self) -> Tensor:
        """The noise variance; zero for Bernoulli and Poisson observations, which have no such parameter."""
        return super().noise * hasattr(self._model.likelihood, "noise")

    def _select(self, values: Tensor, owners: Tensor | None) -> Tensor:
        if owners is not None:
            values = values.gather(-2, owners.expand(*values.shape[:-2], 1, -1))
        return self._shaped(values, owners)

    @torch.no_grad()
    def predict(self, x_new: ArrayLike, noise: bool = False, *, groups: ArrayLike = None, **unused: Any) -> Prediction:
        _refuse(unused)
        x, scale = self._points(x_new), self._model.y_scale
        parts = [
            (part.mean * scale, part.variance * scale**2)
            for part, _ in map(self._model.marginals, x.split(4 * _BATCH_SIZE))
        ]
        mean, variance = (torch.cat(column, -1) for column in zip(*parts, strict=True))
        if noise and self.options.likelihood == "bernoulli":
            mean = torch.special.ndtr(mean / (1 + variance).sqrt())
            variance = mean * (1 - mean)
        elif noise and self.options.likelihood == "poisson":
            mean = (mean + variance / 2).exp()
            variance = mean + mean**2 * variance.expm1()
        elif noise:
            variance = variance + self.noise
        owners = self._owners(groups, x)
        return Prediction(self._select(mean, owners), self._select(variance, owners))

    @torch.no_grad()
    def sample(
        self,
        x_new: ArrayLike,
        num_samples: int = 1,
        noise: bool = False,
        *,
        prior: bool = False,
        groups: ArrayLike = None,
        seed: int = 0,
        **options: Any,
    ) -> Tensor:
        check_count(num_samples, "num_samples")
        x, scale = self._points(x_new), self._model.y_scale
        if prior:
            draws = super().sample(x, num_samples, prior=True, seed=seed, **options)
        else:
            _refuse(options)
            require_exact_memory(self.data.num_realizations * len(x) ** 2, x, len(x), "Sample fewer points at a time.")
            posterior = self._model(x)
            white = white_noise(x, (*posterior.mean.shape, num_samples), seeded(seed, x.device))
            roots = torch.stack([linalg.root(matrix) for matrix in posterior.covariance_matrix])
            draws = self._select(scale * (posterior.mean + (roots @ white).permute(2, 0, 1)), self._owners(groups, x))
        if not noise:
            return draws
        with torch.random.fork_rng():
            torch.manual_seed(seed + 2)
            return scale * self._model.likelihood.forward(draws / scale).sample()

    def _observations(self, x: ArrayLike, y: ArrayLike, groups: ArrayLike) -> Observations:
        if self.options.likelihood != "gaussian":
            raise ValueError(
                f"New realizations have no closed-form density or posterior under a {self.options.likelihood} "
                "likelihood."
            )
        return super()._observations(x, y, groups)


def _refuse(arguments: dict[str, Any]) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise TypeError(f"A variational fit does not take {given[0]} here.")
