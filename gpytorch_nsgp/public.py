"""The public names."""

from . import plotting, settings
from .analysis.anisotropy import correlation_around, describe_fields, propagation_velocity, time_lag
from .analysis.baselines import (
    cfve,
    empirical_correlation,
    empirical_covariance,
    empirical_fpca,
    marginal_fpca,
    product_fpca,
    separable_covariance,
)
from .analysis.hypotheses import interaction_test, stationarity_test
from .analysis.nelson_aalen import expected_nelson_aalen, nelson_aalen
from .analysis.scores import cross_validate, score
from .analysis.uncertainty import FieldUncertainty
from .analysis.variograms import Variogram, variogram
from .api import fit, load, read_data
from .backends.ranks import on_first_rank
from .eigen.eigensurfaces import Eigensurfaces, eigensurfaces
from .eigen.fpca import PrincipalComponents
from .eigen.grids import as_grid, grid_points
from .fields.base import ConstantField
from .fields.basis import BSplineBasis
from .fields.gp import GPField
from .fields.penalty import DifferencePenalty
from .fields.spline import SplineField
from .kernels.adaptive import AdaptiveKernel
from .kernels.correlations import (
    Correlation,
    Matern,
    PoweredExponential,
    RationalQuadratic,
    SquaredExponential,
)
from .kernels.nonstationary import NonstationaryKernel
from .kernels.random_features import RandomFeatures
from .kernels.spherical import alpha_to_matrix, matrix_to_alpha
from .kernels.structure import CycleKernel, SiteKernel, VariableKernel
from .likelihoods.gaussian import AdaptiveLikelihood
from .likelihoods.poisson import PoissonLikelihood
from .likelihoods.prediction import Prediction
from .likelihoods.process import StudentTProcess
from .operators.neighbors import max_min_order, vecchia_blocks
from .plotting.report import write_report
from .results.fitted import FittedGP
from .results.storage import ModelFileError
from .solvers.of_kernels import sample_prior, vecchia_covariance
from .support.errors import ConvergenceWarning, DataWarning, RankError, SelfCheckWarning, SlowPathWarning
from .terms.local_linear import LocalLinearMean
from .training.fitting import fit_mll
from .training.laplace import LaplaceLogLikelihood
from .training.mll import ExactLogLikelihood, VecchiaLogLikelihood

__all__ = [
    "AdaptiveKernel",
    "AdaptiveLikelihood",
    "BSplineBasis",
    "ConstantField",
    "ConvergenceWarning",
    "Correlation",
    "CycleKernel",
    "DataWarning",
    "DifferencePenalty",
    "Eigensurfaces",
    "ExactLogLikelihood",
    "FieldUncertainty",
    "FittedGP",
    "GPField",
    "LaplaceLogLikelihood",
    "LocalLinearMean",
    "Matern",
    "ModelFileError",
    "NonstationaryKernel",
    "PoissonLikelihood",
    "PoweredExponential",
    "Prediction",
    "PrincipalComponents",
    "RandomFeatures",
    "RankError",
    "RationalQuadratic",
    "SelfCheckWarning",
    "SiteKernel",
    "SlowPathWarning",
    "SplineField",
    "SquaredExponential",
    "StudentTProcess",
    "VariableKernel",
    "Variogram",
    "VecchiaLogLikelihood",
    "alpha_to_matrix",
    "as_grid",
    "cfve",
    "correlation_around",
    "cross_validate",
    "describe_fields",
    "eigensurfaces",
    "empirical_correlation",
    "empirical_covariance",
    "empirical_fpca",
    "expected_nelson_aalen",
    "fit",
    "fit_mll",
    "grid_points",
    "interaction_test",
    "load",
    "marginal_fpca",
    "matrix_to_alpha",
    "max_min_order",
    "nelson_aalen",
    "on_first_rank",
    "plotting",
    "product_fpca",
    "propagation_velocity",
    "read_data",
    "sample_prior",
    "score",
    "separable_covariance",
    "settings",
    "stationarity_test",
    "time_lag",
    "variogram",
    "vecchia_blocks",
    "vecchia_covariance",
    "write_report",
]
