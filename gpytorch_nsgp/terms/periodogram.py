"""Where the residuals of a model show a cycle."""

import math
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from ..model.model import Model
from ..solvers.base import Prior, Solver
from ..support.tensors import medians, running_sum, thinned

LEAST_TURNS = 2.5  # of a cycle within the data, for its period to be told from a trend
_OVERSAMPLING, _BINS_PER_STEP, _MOST_BINS = 8, 4, 2**18
_PROBES_PER_OCTAVE = 2
_RESOLVED = 1.5  # turns over all the data, by which two cycles must differ
_LEAST_BAND = 8  # independent frequencies
_DOMINANT = 0.5  # of the variance. A cycle that has more is always tried.
# One that has more comes first, and is kept. On exact values a process imitates it down to rounding errors, which then
# decide both the peaks and the evidence.
NEARLY_ALL = 0.9
_HARMONICS = 6  # that are summed


class Clock(NamedTuple):
    """Of the distinct times."""

    start: float
    span: float
    step: float  # the typical one

    @classmethod
    def of(cls, times: Tensor) -> "Clock":
        distinct = times.unique()
        start, span = float(distinct[0]), float(distinct[-1] - distinct[0])
        return cls(start, span, max(float(distinct.diff().median()), span * _BINS_PER_STEP / _MOST_BINS))

    def harmonics_of(self, period: float) -> int:
        """How many the steps resolve."""
        return max(1, round(period / self.step / 2))


class Periodogram(NamedTuple):
    """Of Ψ⁻¹ times the residuals, over what the model expects of it: a Lomb–Scargle periodogram for correlated errors.

    Attributes:
        resolution: The step of the frequencies, which run from zero to just past the highest that the times resolve.
        powers: Their mean over the series. Each is exponential with mean one if the model is right.
        shares: Of the plain residuals' variance, that a sine wave of each frequency explains.
        known: Periods that the model has. None is proposed that the data cannot tell from those.
    """

    resolution: float
    powers: Tensor
    shares: Tensor
    num_series: int
    span: float
    known: list[float]

    @classmethod
    def of(cls, model: Model, solver: Solver, clock: Clock, known: list[float]) -> "Periodogram":
        """The sums over the points are Fourier transforms, of the times rounded to a fraction of their step."""
        data, width, prior = solver.data, clock.step / _BINS_PER_STEP, model.prior_of(solver.data)
        times, size = data.x[:, model.time] - clock.start, 2 ** math.ceil(math.log2(_OVERSAMPLING * clock.span / width))
        frequencies = torch.arange(size // (2 * _BINS_PER_STEP) + 2 * _OVERSAMPLING).to(times) / (size * width)
        series, bins = data.by_variable(torch.ones_like(times[:, None])), (times / width).round().long()

        def power(rows: Tensor, values: Tensor) -> Tensor:
            """Summed over some realizations, for each variable."""
            binned = times.new_zeros(size, len(values), series.shape[1])
            binned.index_add_(0, bins[rows], values.T[..., None] * series[rows, None])
            return torch.fft.rfft(binned.cpu(), dim=0)[: len(frequencies)].abs().square().sum(1).to(times)

        others = [model.basis(term, data.x).columns for term in model.low_rank_terms.values() if term.name != "time"]
        line, basis = (
            data.by_variable(torch.stack([times**0, times / clock.span], 1)),
            torch.cat([series[:, :0], *others], 1),
        )
        observed = plain = times.new_zeros(())
        for number, (rows, _, values) in enumerate(data.panels):
            if len(rows):
                pulls = solver.precision(prior, number).apply(residuals := values - prior.mean[rows])
                residuals = residuals - pulls @ basis[rows] @ basis[rows].T
                residuals = residuals - residuals @ line[rows] @ torch.linalg.pinv(line[rows])
                observed, plain = observed + power(rows, pulls), plain + power(rows, residuals)
        octaves = math.log2(clock.span / clock.step)
        probes = torch.logspace(0, octaves - 1.1, 3 + int(_PROBES_PER_OCTAVE * octaves), 2).to(times) / clock.span
        powers = (observed / _between(_log_expected(solver, prior, times, probes), probes, frequencies).exp()).mean(1)
        # A cycle could also stand in for a whole band that the model lacks, so it has to rise above its surroundings.
        bands = [
            powers[(frequencies > each / 2) & (frequencies < 2 * each + _LEAST_BAND / clock.span)] for each in probes
        ]
        resolution, num_series = float(frequencies[1]), int((data.counts > 0).sum()) * series.shape[1]
        excess = (
            torch.stack([thinned(band, 4096).median() for band in bands])
            * num_series
            / scipy.special.gammaincinv(num_series, 0.5)
        )
        powers = powers / _between(excess.clamp(min=1).log()[:, None], probes, frequencies)[:, 0].exp()
        shares = (plain / (plain.sum(0) * resolution * clock.span)).nan_to_num(0.0).mean(1)
        return cls(resolution, powers, shares, num_series, clock.span, known)

    def gains(self, frequencies: Tensor) -> Tensor:
        """About the nats of a steady cycle at each, with its best number of harmonics."""
        counts = torch.arange(1, _HARMONICS + 1).to(frequencies)
        places = (frequencies[:, None] * counts / self.resolution).round().long()
        powers = self.powers[places.clamp(max=len(self.powers) - 1)].where(places < len(self.powers), 0.0)
        means = (running_sum(powers, 1) / counts).clamp(min=1)
        gains = self.num_series * (counts * (means - 1 - means.log())).amax(1)
        # A model that imitates a cycle of few turns expects nearly its whole power, though it would gain much by it.
        is_dominant = self.shares_at(frequencies) > _DOMINANT
        gains = gains + is_dominant * (1 + self.num_series * self.prices(frequencies).clamp(min=0))
        turns_apart = (frequencies[:, None] - 1 / frequencies.new_tensor(self.known)).abs() * self.span
        return gains * (turns_apart > _RESOLVED).all(1)

    def prices(self, frequencies: Tensor) -> Tensor:
        """In nats, of choosing each among all that the data tell apart, if every octave is as likely as the next."""
        highest = self.resolution * len(self.powers) * self.span
        return (frequencies * self.span * math.log(highest)).log()

    def peak(self) -> Tensor:
        """The frequency that gains most over its price. Half steps let its harmonics fall nearer their own peaks."""
        first = math.ceil(2 * LEAST_TURNS / self.span / self.resolution)
        frequencies = torch.arange(first, 2 * len(self.powers) - 1).to(self.powers) * self.resolution / 2
        gains = self.gains(frequencies)
        shares = self.shares_at(frequencies).where(gains > 0, 0.0)
        return frequencies[(shares if shares.max() > NEARLY_ALL else gains - self.prices(frequencies)).argmax()]

    def shares_at(self, frequencies: Tensor) -> Tensor:
        return self.shares[(frequencies / self.resolution).round().long().clamp(max=len(self.shares) - 1)]


def _log_expected(solver: Solver, prior: Prior, times: Tensor, probes: Tensor) -> Tensor:
    """Of the power at some frequencies, for each variable.

    One that falls on a cycle of the model has next to none, unlike those beside it. So each is the median of three.
    """
    angles = 2 * math.pi * times[:, None] * probes
    waves = solver.data.by_variable(torch.cat([angles.cos(), angles.sin()], 1))
    panels = solver.whitened(prior, lambda rows: waves[rows])
    squares = torch.stack([each.residuals.shape[1] * each.design.square().sum((0, 1)) for each in panels])
    logs = squares.view(2 * len(squares), len(probes), -1).sum(0).clamp(min=1e-300).log()
    logs[1:-1] = medians(logs.unfold(0, 3, 1), -1)
    return logs


def _between(values: Tensor, probes: Tensor, frequencies: Tensor) -> Tensor:
    """Rows for the probes, which are evenly spaced in their logs, at other frequencies."""
    places = ((frequencies / probes[0]).log() / (probes[1] / probes[0]).log()).clamp(0, len(probes) - 1)
    below = places.long().clamp(max=len(probes) - 2)
    return values[below].lerp(values[below + 1], (places - below)[:, None])
