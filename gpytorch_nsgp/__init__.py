from . import settings
from .fields.base import ConstantField
from .fields.spline import SplineField
from .kernels.correlations import *
from .kernels.nonstationary import NonstationaryKernel
from .inference.mll import ExactLogLikelihood, VecchiaLogLikelihood
