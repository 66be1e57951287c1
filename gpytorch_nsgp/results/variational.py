"""The result of a variational fit."""

from typing import Any

import torch
from torch import Tensor

from ..estimation.estimate import Estimate
from ..estimation.variational import BATCH_SIZE
from ..inference.ceilings import lowering
from ..inference.exact import require_exact_memory
from ..inference.observations import Observations, Points
from ..inference.prediction import Prediction, given_or_drawn, seeded, white_noise
from ..model.options import Options
from ..model.variational import VariationalModel
from ..support import linalg
from ..support.arguments import check_count
from ..support.inputs import ArrayLike
from . import storage
from .fitted import FittedGP


class FittedVariationalGP(FittedGP):
    """A variational fit. ``predict`` gives the latent process or, with ``noise``, the moments of an observation."""

    def __init__(self, data: Observations, options: Options, state: Estimate, model: VariationalModel) -> None:
        super().__init__(data, options, "variational", state)
        self._model = model.eval()

    @classmethod
    def restore(
        cls, data: Observations, options: Options, state: Estimate, record: storage.Record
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

    def noise_variance(self, x: ArrayLike) -> Tensor:
        return self.noise.repeat(len(self._points(x, "x")))

    def _select(self, values: Tensor, owners: Tensor | None) -> Tensor:
        if owners is not None:
            values = values.gather(-2, owners.expand(*values.shape[:-2], 1, -1))
        return values[..., 0, :] if self.data.is_vector or owners is not None else values

    @torch.no_grad()
    def predict(self, x_new: ArrayLike, noise: bool = False, *, groups: ArrayLike = None, **unused: Any) -> Prediction:
        _refuse(unused | {"average": None})  # It has no draws, so that makes no difference.
        mean, variance = self._marginals(self._new_points(x_new, groups, None)[0])
        if noise and self.options.likelihood == "bernoulli":
            mean = torch.special.ndtr(mean / (1 + variance).sqrt())
            variance = mean * (1 - mean)
        elif noise and self.options.likelihood == "poisson":
            mean = (mean + variance / 2 + lowering(mean, variance, self.rate_ceiling)).exp()
            variance = mean + mean**2 * variance.expm1()
        elif noise:
            variance = variance + self.noise
        return Prediction(mean, variance)

    def _marginals(self, new: Points) -> tuple[Tensor, Tensor]:
        parts = [(part.mean, part.variance) for part, _ in map(self._model.marginals, new.x.split(4 * BATCH_SIZE))]
        mean, variance = (self._select(torch.cat(column, -1), new.owners) for column in zip(*parts, strict=True))
        return mean * self._model.y_scale, variance * self._model.y_scale**2

    def _log_rates(self, new: Points, average: bool = True) -> tuple[Tensor, Tensor]:
        mean, variance = self._marginals(new)
        return torch.atleast_2d(mean, variance)

    @torch.no_grad()
    def sample(
        self,
        x_new: ArrayLike,
        num_samples: int = 1,
        noise: bool = False,
        *,
        prior: bool = False,
        groups: ArrayLike = None,
        seed: int | None = None,
        **options: Any,
    ) -> Tensor:
        check_count(num_samples, "num_samples")
        new, seed = self._new_points(x_new, groups, None, prior)[0], given_or_drawn(seed)
        (x, _, owners), scale = new, self._model.y_scale
        if prior:
            draws = super().sample(x, num_samples, prior=True, seed=seed, **options)
        else:
            _refuse(options | {"average": None})
            require_exact_memory(self.data.num_realizations * len(x) ** 2, x, len(x), "Sample fewer points at a time.")
            posterior = self._model(x)
            white = white_noise(x, (*posterior.mean.shape, num_samples), seeded(seed, x.device))
            roots = torch.stack([linalg.root(matrix) for matrix in posterior.covariance_matrix])
            draws = self._select(scale * (posterior.mean + (roots @ white).permute(2, 0, 1)), owners)
        if not noise:
            return draws
        if self.options.likelihood == "poisson":
            draws += lowering(*(self._prior_log_rates(new) if prior else self._marginals(new)), self.rate_ceiling)
        return scale * _draw(self._model.likelihood.forward(draws / scale), seeded(seed + 2, x.device))

    def _observations(self, *arguments: Any) -> Observations:
        if self.options.likelihood != "gaussian":
            raise ValueError(
                f"New realizations have no closed-form density or posterior under a {self.options.likelihood} "
                "likelihood."
            )
        return super()._observations(*arguments)


def _draw(observation: Any, generator: torch.Generator) -> Tensor:
    """Its own ``sample`` would need the global generators of the user's program to be seeded."""
    if isinstance(observation, torch.distributions.Bernoulli):
        return torch.bernoulli(observation.probs, generator=generator)
    if isinstance(observation, torch.distributions.Poisson):
        return torch.poisson(observation.rate, generator)
    errors = white_noise(observation.loc, observation.loc.shape, generator)
    if isinstance(observation, torch.distributions.StudentT):
        half = (observation.df / 2).contiguous()
        errors *= (half / torch._standard_gamma(half, generator)).sqrt()
    return observation.loc + observation.scale * errors


def _refuse(arguments: dict[str, Any]) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise TypeError(f"A variational fit does not take {given[0]} here.")
