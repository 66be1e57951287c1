"""A scikit-learn regressor. It needs the extra ``sklearn``."""

from typing import Any

import numpy as np

from .api import fit
from .kernels.correlations import Correlation
from .kernels.layout import MOST_FULL_DIMS
from .support.extras import import_extra

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class NonstationaryGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """:func:`gpytorch_nsgp.fit` in the place of ``GaussianProcessRegressor``. It needs no kernel and no scaling.

    Constant features are ignored, other than longitude and latitude on the sphere. Several targets are standardised,
    and share one covariance. The columns of a DataFrame are matched by name, in any order.

    Args:
        correlation, stationary, mean, transform_y, num_scales, num_basis, method, geometry: As in ``fit``, where
            ``transform_y`` is ``transform``.
        diagonal: ``"auto"`` is true only for splines or GP fields over more than three features.
        field: ``"auto"`` takes splines for up to three features, and additive fields for more.
        noise: Whether standard deviations and samples are of new observations, as with a ``WhiteKernel``, or of the
            function without noise.
        random_state: For the draws from the posterior that predictions average over.

    Attributes:
        gp_: The ``FittedGP``, or ``None`` if the targets are constant.
        kernel_: Its whole covariance, of the features that vary.
    """

    def __init__(
        self,
        *,
        correlation: Correlation | None = None,
        stationary: bool = False,
        diagonal: bool | str = "auto",
        field: str = "auto",
        mean: str = "constant",
        transform_y: str | None = None,
        num_scales: int | str = "auto",
        num_basis: int | str = "auto",
        method: str = "auto",
        geometry: str = "euclidean",
        noise: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.correlation, self.stationary, self.diagonal, self.field = correlation, stationary, diagonal, field
        self.mean, self.transform_y, self.num_scales, self.num_basis = mean, transform_y, num_scales, num_basis
        self.method, self.geometry, self.noise, self.random_state = method, geometry, noise, random_state

    def fit(self, X: Any, y: Any) -> "NonstationaryGPRegressor":
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2)
        targets = y.reshape(len(y), -1).T.astype(np.float64)
        self._features, self._targets = np.ptp(X, axis=0) > 0, np.ptp(targets, axis=1) > 0
        self._level, self._spread = targets.mean(1), targets.std(1) * self._targets
        if not self._features.any():
            raise ValueError("Every feature of X is constant, so there is nothing to predict from.")
        self._features[:2] |= self.geometry == "sphere"  # A place needs both, even along a meridian or a parallel.
        if len(targets) == 1 or self.transform_y is not None:
            self._level[self._targets], self._spread[self._targets] = 0.0, 1.0
        self.gp_ = self.kernel_ = None
        if self._targets.any():
            values = (targets - self._level[:, None])[self._targets] / self._spread[self._targets, None]
            self.gp_ = fit(X[:, self._features], values[0] if len(values) == 1 else values, **self._options())
            self.kernel_ = self.gp_.covariance
        return self

    def _options(self) -> dict[str, Any]:
        names = "correlation", "stationary", "mean", "num_scales", "num_basis", "method", "geometry"
        is_wide = (count := int(self._features.sum())) > MOST_FULL_DIMS
        # With these, ``fit`` would take splines, which multiply with each feature.
        rules_out_additive = self.num_basis != "auto" or self.method == "local"
        field = "gp" if is_wide and self.field == "auto" and rules_out_additive else self.field
        return {name: getattr(self, name) for name in names} | {
            "diagonal": is_wide and field in ("spline", "gp") if self.diagonal == "auto" else self.diagonal,
            "field": field,
            "transform": self.transform_y,
            "seed": _seed(self.random_state),
            "num_dims": count,
            "progress": False,
        }

    def _points(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        names = list(getattr(self, "feature_names_in_", []))
        if names and hasattr(X, "columns") and len(X.columns) == len(names) and set(X.columns) == set(names):
            X = X[names]
        return validate_data(self, X, dtype=np.float64, reset=False)[:, self._features]

    def _by_target(self, values: Any, shape: tuple[int, ...], power: int = 1) -> np.ndarray:
        """From ``targets × shape`` for those that vary, to ``shape × targets`` in the units of y."""
        result = np.zeros((*shape, len(self._targets)))
        if values is not None:
            result[..., self._targets] = np.moveaxis(values.cpu().numpy().reshape(-1, *shape), 0, -1)
        return result * self._spread**power

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean, and its standard deviation or its covariance if asked. Targets are the last dimension."""
        if return_std and return_cov:
            raise RuntimeError("Ask for at most one of return_std and return_cov.")
        x = self._points(X)
        prediction = self.gp_ and self.gp_.predict(x, self.noise)
        results = [self._level + self._by_target(prediction and prediction.mean, (len(x),))]
        if return_std:
            results.append(self._by_target(prediction and prediction.stddev, (len(x),)))
        if return_cov:
            results.append(self._by_target(self.gp_ and self.gp_.posterior_covariance(x, self.noise), (len(x),) * 2, 2))
        results = [result[..., 0] if len(self._targets) == 1 else result for result in results]
        return results[0] if len(results) == 1 else tuple(results)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint draws from the posterior: ``len(X) × n_samples``, with any targets between the two."""
        x = self._points(X)
        draws = self.gp_ and self.gp_.sample(x, n_samples, self.noise, seed=_seed(random_state)).movedim(0, -1)
        samples = (self._level + self._by_target(draws, (len(x), n_samples))).swapaxes(1, 2)
        return samples[:, 0] if len(self._targets) == 1 else samples


def _seed(random_state: Any) -> int:
    return int(random_state if isinstance(random_state, int) else check_random_state(random_state).randint(2**31 - 1))
