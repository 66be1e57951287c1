"""The joint distribution of a process at new points: kriging, averaged over draws of the parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ..backends import ranks
from ..data.observations import Observations, Points
from ..kernels.members import kernel_points
from ..likelihoods.prediction import Prediction
from ..likelihoods.process import GaussianProcess
from ..model.model import Model
from ..model.term import Surface
from ..operators import neighbors
from ..operators.chain import Conditional
from ..operators.sums import Sums
from ..solvers.base import Prior
from ..solvers.plans import Plan, exact_plan, vecchia_plan
from ..support.random import white_noise
from ..support.tensors import eye

_POINTS_PER_RANK = 2_000  # With fewer new points, conditioning on the data takes most of the time.


class Member(NamedTuple):
    """A model at one value of its parameters."""

    prior: Prior  # at the data's points, and then at the new ones
    process: GaussianProcess
    factors: Tensor  # of each realization's variance, for a Student-t process


class Piece(NamedTuple):
    """One member's distribution of the realizations of one panel, at the new points that they are to predict."""

    realizations: Tensor
    rows: Tensor  # of the new points
    process: Conditional  # with the mean added
    mean_effect: Tensor  # how each standardised error in the shared terms' coefficients moves the prediction
    noise: Tensor
    factors: Tensor


@dataclass
class Predictive:
    """Results are ``r × m`` or, for points with owners, ``1 × m``.

    Attributes:
        member: Gives each of the ``size`` members by its number. One is valid until the next is taken.
        design: Of the shared terms at all the points, times a root of the covariance of their coefficients.
        center, spread: What takes the results back from standard units.
    """

    data: Observations
    new: Points
    plan: Plan
    member: Callable[[int], Member]
    size: int
    design: Tensor
    surfaces: Sequence[Surface] = ()
    center: float = 0.0
    spread: float = 1.0

    def moments(self, noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self._blank(), self._blank()
        for count in range(1, self.size + 1):
            for piece in self.pieces(self.member(count - 1)):
                process, place = piece.process, self._place(piece)
                within = piece.factors * (process.variance() + noise * piece.noise) + piece.mean_effect.square().sum(0)
                change = process.mean - mean[place]  # Welford's recursion adds the variance between the members.
                mean[place] += change / count
                variance[place] += (within + change.square() * (count - 1) / count) / self.size
        variance *= self._inflation
        for shared, error in (surface.moments(self.new) for surface in self.surfaces):
            mean, variance = mean + shared, variance + error
        return self.center + self.spread * mean, self.spread**2 * variance

    def sums(self, sums: Sums, noise: bool) -> tuple[Tensor, Tensor]:
        """The moments of weighted sums over the new points. No group may have points of two owners."""
        means = self.design.new_zeros(self.size, self._blank(0).shape[1], sums.num_groups)
        variance = torch.zeros_like(means[0])
        for number, mean in enumerate(means):
            for piece in self.pieces(self.member(number)):
                part, realizations = sums.take(piece.rows), self._place(piece)[0][:, 0]
                within = piece.process.variance_of_sums(part) + noise * part(part.weights * piece.noise)
                mean[realizations] += part(piece.process.mean)
                variance[realizations] += piece.factors * within + part(piece.mean_effect).square().sum(0)
        mean, variance = means.mean(0), self._inflation * (variance / self.size + means.var(0, correction=0))
        for surface in self.surfaces:
            mean += sums(surface.moments(self.new)[0])
            for group, rows in sums.members():
                variance[:, group] += (
                    sums.weights[rows] @ surface.error_covariance(self.new.take(rows)) @ sums.weights[rows]
                )
        return self.center * sums(torch.ones_like(sums.weights)) + self.spread * mean, self.spread**2 * variance

    def covariance(self, noise: bool) -> Tensor:
        """With a last dimension more than :meth:`moments`, whose variances are on its diagonals."""
        means, total = self._blank(self.size), self._blank(len(self.new.x)).transpose(0, 1)
        effects = self._blank(self.design.shape[1]).transpose(0, 1)
        for number, mean in enumerate(means):
            for piece in self.pieces(self.member(number)):
                (realizations, rows), process = self._place(piece), piece.process
                root, mean[realizations, rows] = process.color(eye(process.num_innovations, mean)), process.mean
                within = piece.factors[..., None] * (root.T @ root + noise * piece.noise.diag())
                total[realizations[..., None], rows[:, None], rows] += within
                effects[realizations, :, rows] = piece.mean_effect.T
            total += effects.mT @ effects
        deviations = (means - means.mean(0)).transpose(0, 1)
        of_surfaces = sum(surface.error_covariance(self.new) for surface in self.surfaces)
        return self.spread**2 * ((total + deviations.mT @ deviations) * (self._inflation / self.size) + of_surfaces)

    def draws(self, count: int, noise: bool, generator: torch.Generator) -> Tensor:
        """With ``count`` in front. The members come in random order, and each gives an equal share."""
        samples, like = self._blank(count), self.new.x
        chosen = torch.randperm(self.size, generator=generator, device=like.device)[:count].tolist()
        for first, member in enumerate(map(self.member, chosen)):
            share = torch.arange(first, count, len(chosen), device=like.device)
            scales = member.process.sample_scale(self.data.counts, len(share), generator)
            mean_errors = white_noise(like, (len(share), 1, self.design.shape[1]), generator)
            for piece in self.pieces(member):
                process, shape = piece.process, (len(share), len(piece.realizations), len(piece.rows))
                white = white_noise(like, (shape[0] * shape[1], process.num_innovations), generator)
                draws = process.color(white).reshape(shape)
                draws += noise * piece.noise.sqrt() * white_noise(like, shape, generator)
                draws *= (self._inflation * piece.factors).sqrt() * scales[:, piece.realizations, None]
                samples[share[:, None, None], *self._place(piece)] = (
                    process.mean + draws + mean_errors @ piece.mean_effect
                )
        samples = sum((surface.draws(self.new, count, generator)[:, None] for surface in self.surfaces), samples)
        return samples.mul_(self.spread).add_(self.center)

    def pieces(self, member: Member) -> Iterator[Piece]:
        noise, mean, n = member.prior.noise, member.prior.mean, len(self.data.x)
        for panel, rows, condition in self.plan.conditioners(member.prior):
            # As in universal kriging, an error in the mean matters as far as the data do not interpolate it away.
            known, new, count = panel.rows, n + rows, len(panel.members)
            centered = condition(torch.cat([panel.values - mean[known], self.design[known].T]))
            process = centered._replace(mean=centered.mean[:count] + mean[new])
            effect = self.design[new].T - centered.mean[count:]
            yield Piece(panel.members, rows, process, effect, noise[new], member.factors[panel.members, None])

    @property
    def _inflation(self) -> float:
        return math.prod(surface.inflation for surface in self.surfaces)

    def _blank(self, *leading: int) -> Tensor:
        count = self.data.num_realizations if self.new.owners is None else 1
        return self.design.new_zeros(*leading, count, len(self.new.x))

    def _place(self, piece: Piece) -> tuple[Tensor, Tensor]:
        return piece.realizations[:, None] * (self.new.owners is None), piece.rows


def predict_output(
    output: MultivariateNormal, values: Tensor, noise: Tensor, method: str, num_neighbors: int
) -> Prediction:
    """For a user's model, whose prior ``output`` is at the n points of the ``values`` and then at the new ones."""
    kernel, n = kernel_points(output), values.shape[-1]
    like, means = kernel.points, output.mean.expand(*values.shape[:-1], -1)
    data, new = Observations(kernel.x[:n], (values - means[..., :n]).reshape(-1, n).to(like)), Points(kernel.x[n:])
    noise = nn.functional.pad(noise.expand(n).to(like), (0, len(new.x)))
    prior, panels = Prior(like, kernel.covariance, noise, torch.zeros_like(noise)), data.panels
    plan = (
        exact_plan(data, panels, new, False)
        if method == "exact"
        else vecchia_plan(data, panels, new, kernel, noise, num_neighbors)
    )
    member = Member(prior, GaussianProcess(), like.new_ones(len(data.y)))
    mean, variance = Predictive(data, new, plan, lambda _: member, 1, like.new_zeros(len(like), 0)).moments(noise=False)
    mean = means[..., n:] + mean.view(*values.shape[:-1], -1).to(means)
    return Prediction(mean, variance.view_as(mean).to(mean))


def shared_moments(
    new: Points, data: Observations, model: Model, moments: Callable[[Points], tuple[Tensor, Tensor]]
) -> list[Tensor]:
    """Ranks that have the same data, and are all asked for the same many points, each predict a compact share."""
    size = ranks.Share.of_this_rank().size if ranks.are_peers() else 1
    if size == 1 or data.is_region or len(new.x) < size * _POINTS_PER_RANK:
        return list(moments(new))
    given = {"centre": data.x.mean(0), "means": torch.cat([data.y.nanmean(1), data.y.square().nanmean(1)])}
    if any(ranks.differences(given | new._asdict() | model.state_dict())):
        return list(moments(new))
    # Rounding could order the points differently on each rank.
    order = ranks.on_first_rank(lambda: torch.cat(neighbors.partition(model.covar_module.positions(new.x), 256)))

    def of_share(share: ranks.Share) -> list[Tensor]:
        rows = share.rows(order.to(new.x.device))
        return [
            found.new_zeros(len(found), len(order)).index_copy_(1, rows, found) for found in moments(new.take(rows))
        ]

    return ranks.total(of_share)
