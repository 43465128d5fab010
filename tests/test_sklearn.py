"""The scikit-learn transformer."""

import pytest

import torch_bamifun as bf

from support.helpers import gappy


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_s_checks(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without which those of scikit-learn 1.6 do not import
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(bf.sklearn.FunctionalImputer(options={"warmup": 2, "draws": 4, "rank": 1}), on_fail=None)
    assert not [(own["check_name"], str(own["exception"])[:200]) for own in results if own["status"] == "failed"]


def test_the_transformer_works_in_cross_validation(curves):
    from sklearn.base import clone
    from sklearn.linear_model import RidgeCV
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    pipeline = make_pipeline(
        bf.sklearn.FunctionalImputer(curves.time, options={"warmup": 20, "draws": 10}), RidgeCV([10, 100])
    )
    assert cross_val_score(clone(pipeline), curves.data, curves.outcome, cv=2, error_score="raise").mean() > 0.5
    imputer = bf.sklearn.FunctionalImputer(options={"warmup": 2, "draws": 4, "rank": 1}).set_output(transform="pandas")
    assert imputer.fit(gappy(6, 2, 5)).transform(gappy(3, 2, 5)).shape == (3, 10)
