"""A scikit-learn transformer."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from .data.covariates import by_subject
from .data.inputs import as_pandas, to_numpy
from .errors import DataWarning, InputError, require, warn
from .fitting.imputation import impute
from .posterior.posterior import Posterior

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["FunctionalImputer"]
ROWS = "covariates", "censored", "until"  # the keywords of `impute` that describe rows
FOLLOW = "Give X as a DataFrame and label it by the same index, or pass it to fit and transform with X."


def _for_rows(given: Any, labels: pd.Index | None, name: str) -> Any:
    """With positions for ids. If X has no labels, what comes with it is in the order of its rows."""
    given = as_pandas(given, name)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if isinstance(given, pd.DataFrame) and "subject" in given:
        place = given["subject"] if labels is None else labels.get_indexer(pd.Index(given["subject"]))
        return given.assign(subject=place)[place >= 0]
    if labels is not None:
        given = by_subject(given[given.index.isin(labels)], labels, name)
    return given.to_numpy() if name == "censored" else given.reset_index(drop=True)


class FunctionalImputer(TransformerMixin, BaseEstimator):
    """Learns from the training curves, and fills in others with no refit. It never looks at y.

    Args:
        time: of the last axis of X, which is (subject, time) or (subject, feature, time). Results are flattened to 2-D.
        sample_posterior: return one imputation, not the mean.
        seed, options: as for `impute`; the latter a dict of its further keywords of `impute`.

    `covariates`, `censored` and `until` follow the rows in either of two ways: as keywords of `fit` and `transform`,
    which scikit-learn can route; or in `options`, labelled by the index of a DataFrame X.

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

    def _of_rows(self, X: Any, given: dict[str, Any]) -> dict[str, Any]:
        """What describes these rows: that which came with them, or else labelled options."""
        labels, options = X.index if isinstance(X, pd.DataFrame) else None, self.options or {}
        found = {name: _for_rows(own, labels, name) for name, own in given.items() if own is not None}
        for name in ROWS:
            own = as_pandas(options.get(name), name)
            if name in found or own is None:
                continue
            if isinstance(own, str) or (labels is not None and isinstance(own, pd.Series | pd.DataFrame)):
                found[name] = _for_rows(own, labels, name)
            elif name != "covariates":
                raise InputError(f"{name} in options cannot follow the rows through a pipeline's splits. {FOLLOW}")
        return found

    def fit(
        self, X: Any, y: Any = None, *, covariates: Any = None, censored: Any = None, until: Any = None
    ) -> "FunctionalImputer":
        options, rows = (
            self.options or {},
            self._of_rows(X, dict(zip(ROWS, (covariates, censored, until), strict=True))),
        )
        if options.get("event") is not None:
            raise InputError("event is an outcome, which would leak into the features. Leave it out of options.")
        self.knows_rows_ = "covariates" in rows or options.get("covariates") is None
        if not self.knows_rows_:
            if len(options["covariates"]) != np.shape(X)[0]:
                raise InputError(f"covariates in options has other rows than X, as after a split. {FOLLOW}")
            warn(f"covariates in options shape the model, but no row is filled in given its own. {FOLLOW}", DataWarning)
        self.posterior_ = impute(self._array(X, True), self.time, seed=self.seed, **options | rows)
        return self

    def fit_transform(self, X: Any, y: Any = None, **rows: Any) -> np.ndarray:
        """It knows no more about a row than `transform` would."""
        self.fit(X, **rows)
        return self._completed(self.posterior_) if self.knows_rows_ else self.transform(X, **rows)

    def transform(self, X: Any, *, covariates: Any = None, censored: Any = None, until: Any = None) -> np.ndarray:
        check_is_fitted(self)
        rows = self._of_rows(X, dict(zip(ROWS, (covariates, censored, until), strict=True)))
        return self._completed(self.posterior_.predict(self._array(X, False), **rows))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        shape = self.posterior_.shape[1:]
        names = getattr(self, "feature_names_in_", None) if input_features is None else input_features
        if names is None or len(shape) > 1:
            names = ["x" + "_".join(map(str, index)) for index in np.ndindex(*shape)]
        return np.asarray(names, dtype=object)
