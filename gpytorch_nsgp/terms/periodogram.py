"""Where the residuals of a model show a cycle."""

import math
from typing import NamedTuple

import scipy.stats
import torch
from torch import Tensor

from ..model.model import Model
from ..solvers.base import Solver
from ..support.tensors import running_sum, thinned

LEAST_TURNS = 2.5  # of a cycle within the data, for its period to be told from a trend
_OVERSAMPLING, _BINS_PER_STEP, _MOST_BINS = 8, 4, 2**18
_PROBES_PER_OCTAVE = 2
_RESOLVED = 1.5  # turns over all the data, by which two cycles must differ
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
        resolution: The step of the frequencies, which run from zero to the highest that the times resolve.
        powers: Their mean over the series. Each is exponential with mean one if the model is right.
        known: Periods that the model has. None is proposed that the data cannot tell from those.
    """

    resolution: float
    powers: Tensor
    num_series: int
    span: float
    known: list[float]

    @classmethod
    def of(cls, model: Model, solver: Solver, clock: Clock, known: list[float]) -> "Periodogram":
        """The sums over the points are Fourier transforms, of the times rounded to a fraction of their step."""
        data, width = solver.data, clock.step / _BINS_PER_STEP
        prior, times = model.prior_of(data), data.x[:, model.time] - clock.start
        size, series = (
            2 ** math.ceil(math.log2(_OVERSAMPLING * clock.span / width)),
            data.by_variable(torch.ones_like(times[:, None])),
        )
        frequencies = torch.arange(size // (2 * _BINS_PER_STEP) + 1).to(times) / (size * width)
        octaves = math.log2(clock.span / clock.step)
        probes = torch.logspace(0, octaves - 1.1, 3 + int(_PROBES_PER_OCTAVE * octaves), 2).to(times) / clock.span
        waves = torch.cat([(angles := 2 * math.pi * times[:, None] * probes).cos(), angles.sin()], 1)
        observed, expected = (
            times.new_zeros(len(frequencies), series.shape[1]),
            times.new_zeros(len(probes), series.shape[1]),
        )
        for _, design, residuals, _ in solver.whitened(prior, lambda rows: data.by_variable(waves)[rows]):
            expected += residuals.shape[1] * design.square().sum((0, 1)).view(2, len(probes), -1).sum(0)
        for number, (rows, _, values) in enumerate(data.panels):
            for pulls in solver.precision(prior, number).apply(values - prior.mean[rows]) if len(rows) else []:
                binned = times.new_zeros(size, series.shape[1])
                binned.index_add_(0, (times[rows] / width).round().long(), pulls[:, None] * series[rows])
                observed += torch.fft.rfft(binned, dim=0)[: len(frequencies)].abs().square()
        # A probe that falls on a cycle of the model expects next to nothing, unlike the frequencies beside it.
        logs = expected.clamp(min=1e-300).log()
        logs[1:-1] = logs.unfold(0, 3, 1).sort(-1).values[..., 1]
        num_series = int((data.counts > 0).sum()) * series.shape[1]
        powers = (observed / _between(logs, probes, frequencies).exp()).mean(1)
        # A cycle could also stand in for a whole band that the model lacks, so it has to rise above its surroundings.
        bands = [powers[(frequencies > probe / 2) & (frequencies < 2 * probe)] for probe in probes]
        usual = scipy.stats.gamma.median(num_series) / num_series
        excess = (torch.stack([thinned(band, 4096).median() for band in bands]) / usual).clamp(min=1).log()
        return cls(
            float(frequencies[1]),
            powers / _between(excess[:, None], probes, frequencies)[:, 0].exp(),
            num_series,
            clock.span,
            known,
        )

    def gains(self, frequencies: Tensor) -> Tensor:
        """About the nats of a steady cycle at each, with its best number of harmonics."""
        counts = torch.arange(1, _HARMONICS + 1).to(frequencies)
        places = (frequencies[:, None] * counts / self.resolution).round().long()
        powers = self.powers[places.clamp(max=len(self.powers) - 1)].where(places < len(self.powers), 0.0)
        means = (running_sum(powers, 1) / counts).clamp(min=1)
        gains = self.num_series * (counts * (means - 1 - means.log())).amax(1)
        turns_apart = (frequencies[:, None] - 1 / frequencies.new_tensor(self.known)).abs() * self.span
        return gains * (turns_apart > _RESOLVED).all(1)

    def peak(self) -> float:
        """The period that gains most. Half steps let its harmonics fall nearer their own peaks."""
        first = math.ceil(2 * LEAST_TURNS / self.span / self.resolution)
        frequencies = torch.arange(first, 2 * len(self.powers) - 1).to(self.powers) * self.resolution / 2
        return 1 / float(frequencies[self.gains(frequencies).argmax()])


def _between(values: Tensor, probes: Tensor, frequencies: Tensor) -> Tensor:
    """Rows for the probes, which are evenly spaced in their logs, at other frequencies."""
    places = ((frequencies / probes[0]).log() / (probes[1] / probes[0]).log()).clamp(0, len(probes) - 1)
    below = places.long().clamp(max=len(probes) - 2)
    return values[below].lerp(values[below + 1], (places - below)[:, None])
