"""Predictions, draws and densities, averaged over the posterior of the parameters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import ranks
from ..inference.observations import Observations, Panel, Points
from ..inference.plans import exact_plan, vecchia_plan
from ..inference.prediction import sample_prior, white_noise
from ..inference.process import StudentTProcess
from ..inference.solvers import Prior, Solver, make_solver
from ..model.gp import Model
from ..model.options import Options
from ..model.parameters import Parameters
from ..operators import neighbors
from ..operators.blocks import BlockCovariance, KernelPoints
from ..operators.chain import Conditional
from ..support.tensors import eye

_POINTS_PER_RANK = 2_000  # With fewer new points, conditioning on the data takes most of the time.


class Draws(NamedTuple):
    """What stands for the posterior of the parameters in predictions."""

    offsets: Tensor  # draws × parameters, from the mode; the mean's coefficients stay
    mean_root: Tensor  # R, where RRᵀ is the covariance of the mean's coefficients


class Ensemble:
    """A model at each draw of its parameters or, without draws, at their estimates."""

    def __init__(self, model: Model, options: Options, draws: Draws | None) -> None:
        self.model, self.options = model, options
        self._offsets = None if draws is None or not len(draws.offsets) else draws.offsets
        no_root = model.noise.new_zeros(len(model.mean_module.coefficients), 0)
        self.mean_root = no_root if draws is None else draws.mean_root

    def __len__(self) -> int:
        return 1 if self._offsets is None else len(self._offsets)

    def members(self, numbers: list[int] | None = None) -> Iterator[Model]:
        """Each is valid until the next is taken."""
        if self._offsets is None:
            yield self.model
            return
        member = self.model.without_data()
        parameters = Parameters.of(member)
        mode = parameters.get()
        for offset in self._offsets if numbers is None else self._offsets[numbers]:
            parameters.set(mode + offset)
            yield member

    def noise(self, x: Tensor) -> Tensor:
        """Its mean variance."""
        return sum((model.noise_model.variance(x) for model in self.members()), x.new_zeros(())) / len(self)

    def share_out(self, count: int, generator: torch.Generator) -> Iterator[tuple[Model, Tensor]]:
        """Members in random order, each with an equal share of ``range(count)``."""
        chosen = torch.randperm(len(self), generator=generator, device=generator.device)[:count].tolist()
        shares = [torch.arange(k, count, len(chosen), device=generator.device) for k in range(len(chosen))]
        return zip(self.members(chosen), shares, strict=True)

    def sample_prior(
        self, points: Points, count: int, noise: bool, method: str, num_neighbors: int, generator: torch.Generator
    ) -> Tensor:
        """New realizations."""
        x, covariates, _ = points
        samples, mean = x.new_empty(count, len(x)), self.model.mean_module(x, covariates)
        mean_effect = (self.model.mean_module.design(x, covariates) @ self.mean_root).T
        for model, own in self.share_out(count, generator):
            seed = int(torch.randint(2**62, (), generator=generator, device=x.device))
            draws = sample_prior(model.covariance, x, len(own), method, num_neighbors, seed)
            draws += noise * model.noise_model.variance(x).sqrt() * white_noise(x, draws.shape, generator)
            draws *= model.process.sample_scale(x.new_zeros(1), len(own), generator)
            samples[own] = mean + draws + white_noise(x, (len(own), len(mean_effect)), generator) @ mean_effect
        return samples

    @torch.no_grad()
    def log_density(self, solver: Solver) -> Tensor:
        """Of each realization of its data."""
        data = solver.data
        mean = self.model.mean_module(data.x, data.covariates)
        densities = [model.process(solver.terms(model.prior_of(data, mean))) for model in self.members()]
        return torch.stack(densities).logsumexp(0) - mean.new_tensor(len(self)).log()


class Piece(NamedTuple):
    """One member's distribution of the realizations of one panel, at the new points that they are to predict."""

    members: Tensor  # the realizations' numbers
    rows: Tensor  # of the new points
    process: Conditional  # with the mean added
    mean_effect: Tensor  # how each standardised error in the mean's coefficients moves the prediction
    noise: Tensor
    factors: Tensor  # of each realization's variance, for a Student-t process


class Kriging:
    """Conditions any member of an ensemble on the data. What does not depend on the member is done once.

    Args:
        joint: Keep the new points together, as draws need.
        panels: Those to predict; by default all.
        is_local: Condition on near neighbours alone.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        data: Observations,
        new: Points,
        method: str,
        num_neighbors: int,
        joint: bool,
        panels: list[Panel] | None = None,
        is_local: bool = False,
    ) -> None:
        (x, covariates, _), model = new, ensemble.model
        self.ensemble, self.data, self.new, self.points = ensemble, data, new, torch.cat([data.x, x])
        panels = data.panels if panels is None else panels
        if data.covariates is not None and covariates is not None:
            covariates = torch.cat([data.covariates, covariates])
        self.mean = model.mean_module(self.points, covariates)
        self.design = model.mean_module.design(self.points, covariates) @ ensemble.mean_root
        self.given_noise = [
            None if own is None else torch.nn.functional.pad(own, (0, len(x)), value=of_new)
            for own, of_new in ((data.known_noise, 0.0), (data.noise_factors, 1.0))
        ]
        if method == "exact":
            self.plan = exact_plan(data, panels, new, joint)
        else:
            features, formula, noise, _ = model.prior_at(self.points, self.mean, *self.given_noise)
            positions = model.covar_module.positions(self.points)
            kernel = KernelPoints(BlockCovariance.of(formula), features, self.points, positions)
            self.plan = vecchia_plan(data, panels, new, kernel, noise, num_neighbors, is_local)
        self.solver = None
        if isinstance(model.process, StudentTProcess):
            self.solver = make_solver(method, data, model.covar_module, ensemble.options.num_neighbors)

    def _blank(self, *leading: int) -> Tensor:
        count = self.data.num_realizations if self.new.owners is None else 1
        return self.points.new_zeros(*leading, count, len(self.new.x))

    def _place(self, piece: Piece) -> tuple[Tensor, Tensor]:
        return piece.members[:, None] * (self.new.owners is None), piece.rows

    def moments(self, noise: bool) -> tuple[Tensor, Tensor]:
        """The mean and the variance over the ensemble: ``r × m`` or, for points with owners, ``1 × m``."""
        mean, variance = self._blank(), self._blank()
        for count, model in enumerate(self.ensemble.members(), 1):
            for piece in self.pieces(model):
                (_, _, process, mean_effect, own_noise, factors), place = piece, self._place(piece)
                within = factors * (process.variance() + noise * own_noise) + mean_effect.square().sum(0)
                change = process.mean - mean[place]  # Welford's recursion adds the variance between the members.
                mean[place] += change / count
                variance[place] += (within + change.square() * (count - 1) / count) / len(self.ensemble)
        return mean, variance

    def covariance(self, noise: bool) -> Tensor:
        """``r × m × m``, with the variances of :meth:`moments` on its diagonals."""
        means, total = self._blank(len(self.ensemble)), self._blank(len(self.new.x)).transpose(0, 1)
        for mean, model in zip(means, self.ensemble.members(), strict=True):
            for members, _, process, mean_effect, own_noise, factors in self.pieces(model):
                root, mean[members] = process.color(eye(process.num_innovations, mean)), process.mean
                total[members] += (
                    factors[..., None] * (root.T @ root + noise * own_noise.diag()) + mean_effect.T @ mean_effect
                )
        deviations = (means - means.mean(0)).transpose(0, 1)
        return (total + deviations.mT @ deviations) / len(means)

    def draws(self, count: int, noise: bool, generator: torch.Generator, inflation: float = 1.0) -> Tensor:
        """With ``count`` in front of the shape of :meth:`moments`, and their variance times ``inflation``."""
        samples, like = self._blank(count), self.points
        for model, own in self.ensemble.share_out(count, generator):
            scales = model.process.sample_scale(self.data.counts, len(own), generator)
            mean_errors = white_noise(like, (len(own), 1, self.ensemble.mean_root.shape[1]), generator)
            for piece in self.pieces(model):
                members, rows, process, mean_effect, own_noise, factors = piece
                shape = len(own), len(members), len(rows)
                white = white_noise(like, (len(own) * len(members), process.num_innovations), generator)
                draws = process.color(white).reshape(shape)
                draws += noise * own_noise.sqrt() * white_noise(like, shape, generator)
                draws *= (inflation * factors).sqrt() * scales[:, members, None]
                samples[own[:, None, None], *self._place(piece)] = process.mean + draws + mean_errors @ mean_effect
        return samples

    def pieces(self, model: Model) -> Iterator[Piece]:
        prior, n = model.prior_at(self.points, self.mean, *self.given_noise), len(self.data.x)
        features, profile, noise, mean = prior
        factors = mean.new_ones(self.data.num_realizations)
        if self.solver is not None:
            factors = model.process.variance_factor(
                *self.solver.terms(Prior(features[:n], profile, noise[:n], mean[:n]))[1:]
            )
        for panel, rows, condition in self.plan.conditioners(prior):
            # As in universal kriging, an error in the mean matters as far as the data do not interpolate it away.
            known, new, count = panel.rows, n + rows, len(panel.members)
            centered = condition(torch.cat([panel.values - mean[known], self.design[known].T]))
            process = centered._replace(mean=centered.mean[:count] + mean[new])
            effect = self.design[new].T - centered.mean[count:]
            yield Piece(panel.members, rows, process, effect, noise[new], factors[panel.members, None])


def shared_moments(new: Points, model: Model, moments: Callable[[Points], tuple[Tensor, Tensor]]) -> list[Tensor]:
    """Ranks that are all asked for the same many points each predict a compact share of them."""
    size = ranks.Share.own().size if ranks.are_peers() else 1
    if size == 1 or len(new.x) < size * _POINTS_PER_RANK or any(ranks.differences(new._asdict() | model.state_dict())):
        return list(moments(new))
    # Rounding could order the points differently on each rank.
    order = ranks.on_first_rank(lambda: torch.cat(neighbors.partition(model.covar_module.positions(new.x), 256)))

    def of_share(share: ranks.Share) -> list[Tensor]:
        rows = share.rows(order.to(new.x.device))
        return [own.new_zeros(len(own), len(order)).index_copy_(1, rows, own) for own in moments(new.take(rows))]

    return ranks.total(of_share)
