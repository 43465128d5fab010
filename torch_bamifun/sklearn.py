"""A scikit-learn transformer."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .data.inputs import to_numpy
from .errors import InputError, require
from .fitting.imputation import impute
from .posterior.posterior import Posterior

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["FunctionalImputer"]


class FunctionalImputer(TransformerMixin, BaseEstimator):
    """Learns from the training curves, and fills in others with no refit. It never looks at y.

    Args:
        time: of the last axis of X, which is (subject, time) or (subject, feature, time). Results are flattened to 2-D.
        sample_posterior: return one imputation, not the mean.
        seed, options: as for `impute`; the latter a dict of its further keywords of `impute`.

    Example:
        >>> bf.sklearn.FunctionalImputer(study.time).fit(study.data).transform(study.data[:4]).shape
        (4, 12)
    """

    def __init__(
        self, time: Any = None, *, sample_posterior: bool = False, seed: int = 0, options: dict[str, Any] | None = None
    ) -> None:
        self.time, self.sample_posterior, self.seed, self.options = time, sample_posterior, seed, options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _array(self, X: Any, reset: bool) -> np.ndarray:
        X = to_numpy(X, "X") if isinstance(X, torch.Tensor | np.ma.MaskedArray) else X
        try:
            return validate_data(self, X, reset=reset, dtype=np.float64, allow_nd=True, ensure_all_finite="allow-nan")
        except ValueError as error:
            raise InputError(str(error)) from None

    def _completed(self, posterior: Posterior) -> np.ndarray:
        completed = posterior.imputations(1)[0] if self.sample_posterior else posterior.mean()
        return completed.reshape(len(completed), -1)

    def fit(self, X: Any, y: Any = None) -> "FunctionalImputer":
        options = self.options or {}
        if "covariates" in options:
            raise InputError(
                "covariates cannot follow the rows through a pipeline's splits. Leave them out of options."
            )
        self.posterior_ = impute(self._array(X, True), self.time, seed=self.seed, **options)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        return self._completed(self.fit(X).posterior_)

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._completed(self.posterior_.predict(self._array(X, False)))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        shape = self.posterior_.shape[1:]
        names = getattr(self, "feature_names_in_", None) if input_features is None else input_features
        if names is None or len(shape) > 1:
            names = ["x" + "_".join(map(str, index)) for index in np.ndindex(*shape)]
        return np.asarray(names, dtype=object)
