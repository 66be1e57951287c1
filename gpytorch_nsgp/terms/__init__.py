"""The kinds of term, one in each file."""

from ..model.term import Term
from .mean_curve import MeanCurve
from .modes import Modes
from .process import Process
from .scale import BroadScale, Scale, StationaryScale
from .shared_mean import SharedMean

# Beside the trend, in the order in which they are asked for a term.
KINDS: list[type[Term]] = [MeanCurve, SharedMean, StationaryScale, Process, Scale, Modes, BroadScale]
