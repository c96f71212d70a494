"""Orthogonal least squares regression as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchstiefel._api import least_squares
from torchstiefel._api.moments import Moments
from torchstiefel._api.result import Result
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.labels import Labels, check_columns, check_rows, columns_of
from torchstiefel._inputs.missing import with_nan_for_missing

try:
    from sklearn import base
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchstiefel.sklearn needs scikit-learn 1.6 or later; install the 'sklearn' extra"
    ) from error

__all__ = ["OrthogonalRegression"]

_ACCEPTED = {"dtype": [np.float64, np.float32], "accept_sparse": ["csr", "csc", "coo"]}
# `fit` keeps statistics for `partial_fit` unless they would outgrow both the data and this.
_KEPT_ENTRIES = 2**22


class OrthogonalRegression(
    base.ClassNamePrefixFeaturesOutMixin,
    base.TransformerMixin,
    base.MultiOutputMixin,
    base.RegressorMixin,
    base.BaseEstimator,
):
    """Minimise ‖s·XW + intercept − y‖² with orthonormal columns in W, or rows if it is wide.

    Without `scale`, s is 1, so features and targets should be scaled to suit each other. X may be
    sparse, and is not made dense.

    Args:
        fit_intercept: False fixes the intercept at 0, which is the Procrustes problem.
        rotation: require det W = +1. There must be as many targets as features.
        scale: fit s ≥ 0 as well.
        method, tol, max_iter, restarts: as in `torchstiefel.solve_qpsm`.

    Attributes:
        coef_: s·Wᵀ, (n_targets, n_features), or (n_features,) if y is a vector.
        scale_: s.
        intercept_: (n_targets,), or a number if y is a vector.
        feature_importances_: each feature's share of the squared coefficients.
        n_iter_: the steps that the last solve took, and one for any scale.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(50, 3))
        >>> OrthogonalRegression().fit(X, X[:, :2]).feature_importances_.round(3)
        array([0.5, 0.5, 0. ])
    """

    coef_: NDArray[Any]
    intercept_: Any

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        rotation: bool = False,
        scale: bool = False,
        method: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        restarts: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.rotation = rotation
        self.scale = scale
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.restarts = restarts

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that was stored without a rotation or a scale has none."""
        fitted = {"scale_": 1.0} if "coef_" in state else {}
        super().__setstate__({"rotation": False, "scale": False, **fitted, **state})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> OrthogonalRegression:
        """Fit to these rows alone."""
        columns = columns_of(X), columns_of(y)
        X, Y, weights, is_vector = self._rows(X, y, sample_weight, reset=True)
        solve = least_squares.olsr if self._is_centred() else least_squares.procrustes
        self._adopt(solve(X, Y, weights=weights, **self._options()), is_vector)
        is_kept = X.shape[1] ** 2 <= max(X.size, _KEPT_ENTRIES)
        self._moments = _moments_of(X, Y, weights, columns) if is_kept else None
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> OrthogonalRegression:
        """Fit to these rows and all earlier ones, as one call of `fit` would."""
        earlier = getattr(self, "_moments", Moments())
        if earlier is None:
            raise ValueError(
                "fit kept no statistics for data with so many more features than samples, so "
                "partial_fit cannot add to it; call fit with all the rows"
            )
        columns = columns_of(X), columns_of(y)
        X, Y, weights, is_vector = self._rows(X, y, sample_weight, not hasattr(self, "coef_"))
        moments = earlier.merge(_moments_of(X, Y, weights, columns))
        solve = moments.olsr if self._is_centred() else moments.procrustes
        self._adopt(solve(**self._options()), is_vector)
        self._moments = moments
        return self

    def transform(self, X: Any) -> NDArray[Any]:
        """s·XW, the coordinates of X in the fitted subspace."""
        return self._project(X)

    def predict(self, X: Any) -> NDArray[Any]:
        """s·XW + intercept."""
        predicted = self._project(X) + self.intercept_
        return predicted[:, 0] if self.coef_.ndim == 1 else predicted

    @property
    def feature_importances_(self) -> NDArray[Any]:
        check_is_fitted(self)
        squares = np.square(np.atleast_2d(self.coef_) / (self.scale_ or 1)).sum(axis=0)
        return squares / (squares.sum() or 1)

    @property
    def _n_features_out(self) -> int:
        return len(np.atleast_2d(self.coef_))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the constraint rules out most linear maps
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _project(self, X: Any) -> NDArray[Any]:
        # Apart from `transform`, whose output scikit-learn may wrap in a DataFrame.
        check_is_fitted(self)
        features, X = columns_of(X), validate_data(self, _unmasked(X), reset=False, **_ACCEPTED)
        if (moments := getattr(self, "_moments", None)) is not None:
            check_columns("X", moments._columns[0], features)
        return X @ np.atleast_2d(self.coef_).T.astype(X.dtype, copy=False)

    def _rows(self, X: Any, y: Any, weights: Any, reset: bool) -> tuple[Any, Any, Any, bool]:
        check_rows(X=X, y=y, sample_weight=weights)
        X, y = validate_data(
            self,
            _unmasked(X),
            _unmasked(y),
            multi_output=True,
            y_numeric=True,
            reset=reset,
            **_ACCEPTED,
        )
        if hasattr(y, "toarray"):  # sparse one-hot targets
            y = y.toarray()
        if y.dtype.kind not in "biuf":
            raise ValueError("y must be numeric; encode class labels one-hot first")
        Y = y.reshape(len(y), -1)
        if weights is not None:
            weights = np.asarray(with_nan_for_missing(weights), dtype=np.float64)
            if weights.shape not in ((), (len(Y),)):
                raise ValueError(f"sample_weight must have shape ({len(Y)},), not {weights.shape}")
            if not np.isfinite(weights).all():
                raise ValueError("sample_weight holds NaN or infinity; a zero weight drops a row")
            weights = np.broadcast_to(weights, len(Y))
        return X, Y, weights, y.ndim == 1

    def _is_centred(self) -> bool:
        return check_flag("fit_intercept", self.fit_intercept, lenient=True)

    def _options(self) -> dict[str, Any]:
        names = "rotation", "scale", "method", "tol", "max_iter", "restarts"
        return {name: getattr(self, name) for name in names}

    def _adopt(self, result: Result, is_vector: bool) -> None:
        self.scale_ = 1.0 if result.scale is None else float(result.scale)
        coef = result.W.numpy().T * self.scale_
        intercept = np.zeros_like(coef[:, 0]) if result.bias is None else result.bias.numpy()
        self.coef_, self.intercept_ = (coef[0], intercept[0]) if is_vector else (coef, intercept)
        self.n_iter_ = int(result.iterations) + (result.scale is not None)


def _unmasked(value: Any) -> Any:
    """With NaN for missing values, which scikit-learn then refuses. A table keeps its names."""
    is_other_table = hasattr(value, "columns") and not hasattr(value, "isna")  # its gaps become NaN
    return value if is_other_table else with_nan_for_missing(value)


def _moments_of(X: Any, Y: Any, weights: Any, columns: tuple[Labels, Labels]) -> Moments:
    """They keep the labels, of which scikit-learn checks only a table's names for its features."""
    moments = Moments().update(X, Y, weights=weights)
    moments._columns = columns
    return moments
