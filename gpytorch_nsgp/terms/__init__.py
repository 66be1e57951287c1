"""The kinds of term, one in each file."""

from ..model.term import Term
from .cycles import Cycles, Drift
from .mean_curve import MeanCurve
from .modes import Modes
from .nugget import Nugget
from .process import Process
from .scale import BroadScale, Scale, StationaryScale
from .shared_mean import SharedMean
from .slope import Slope
from .stations import Stations

# Beside the trend, in the order in which they are asked for a term.
KINDS: list[type[Term]] = [
    MeanCurve,
    SharedMean,
    Nugget,
    Stations,
    Cycles,
    Drift,
    Slope,
    StationaryScale,
    Process,
    Scale,
    Modes,
    BroadScale,
]
