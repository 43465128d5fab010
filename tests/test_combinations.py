"""Every kind of fit serves every method, or refuses one that has no meaning for it."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_bamifun as bf

from support.helpers import SHORT, assert_sound, gappy

pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.errors.DataWarning")
SUBJECTS, TIMES = 24, 6
PEOPLE = pd.DataFrame({"arm": ["drug", "placebo"] * (SUBJECTS // 2)})
DOSE = np.random.default_rng(0).normal(size=(SUBJECTS, TIMES))
LOST = np.isnan(gappy(SUBJECTS, 1, TIMES, share=0.3)) & (np.arange(TIMES) > 0)
TENSOR = np.where(LOST, np.nan, gappy(SUBJECTS, 3, TIMES, share=0))
READS = np.exp(3 + TENSOR).round()
DOSES = pd.DataFrame(
    {"subject": np.arange(SUBJECTS).repeat(TIMES), "time": np.tile(range(TIMES), SUBJECTS), "dose": DOSE.ravel()}
).join(PEOPLE, "subject")


class Kind(NamedTuple):
    values: np.ndarray
    options: dict
    other: np.ndarray | None = None  # a second table

    @property
    def data(self):
        return self.values if self.other is None else {"own": self.values, "other": self.other}

    @property
    def settings(self):
        return SHORT | {"covariates": PEOPLE} | self.options

    @property
    def by_row(self):
        return {
            name: own for name, own in self.settings.items() if name in ("covariates", "censored", "until", "event")
        }

    def pick(self, fitted):
        return fitted if self.other is None else fitted.table("own")


KINDS = {
    "matrix": Kind(TENSOR[:, 0], {}),
    "student tensor": Kind(TENSOR, {"noise": "student", "rank": 1}),
    "composition by arm": Kind(READS, {"transform": "composition", "by": "arm"}),
    "clr": Kind(READS, {"transform": "clr"}),
    "cycles by arm": Kind(TENSOR[:, 0], {"basis": bf.Basis(period=(3,)), "by": "arm"}),
    "censored": Kind(TENSOR[:, 0].clip(-0.5), {"censored": -1 * (TENSOR[:, 0] < -0.5)}),
    "survival": Kind(TENSOR[:, 0], {"until": np.full(SUBJECTS, 5.5), "event": np.arange(SUBJECTS) % 3 == 0}),
    "changing": Kind(TENSOR[:, 0], {"covariates": DOSES}),
    "tables by arm": Kind(TENSOR[:, 0], {"by": "arm"}, gappy(SUBJECTS, 2, TIMES, share=0.1)),
}
SHARES = "composition by arm", "clr"


@functools.cache
def fit(name):
    return bf.impute(KINDS[name].data, **KINDS[name].settings)


def assert_near(found, posterior):
    """Two views of the same cells differ by Monte Carlo error, which is less than the width of their intervals."""
    lower, upper = posterior.interval()
    assert np.mean(abs(np.asarray(found).reshape(lower.shape) - posterior.mean())) < 0.3 * np.mean(upper - lower)


def saving(kind, fitted, folder):
    fitted.save(folder / "model")
    assert_array_equal(kind.pick(bf.load(folder / "model")).imputations(2), kind.pick(fitted).imputations(2))


def exporting(kind, fitted, folder):
    posterior = kind.pick(fitted)
    assert len(posterior.to_frame()) == kind.values.size and posterior.to_arviz().posterior.sizes["chain"] == 2
    assert np.isfinite(posterior.components(1).functions).all()


def new_times(kind, fitted, folder):
    later = kind.pick(fitted.predict(time=[0.5, 6.0]))
    assert later.shape[-1] == 2 and np.isfinite(later.mean()[..., 0]).all()
    assert np.isfinite(later.mean()[..., 1]).all() == ("until" not in kind.options)


def new_subjects(kind, fitted, folder):
    posterior = kind.pick(fitted)
    assert_near(posterior.predict(kind.values, **kind.by_row).mean(), posterior)


def extending(kind, fitted, folder):
    longer = kind.pick(fitted.extend(4))
    assert longer.diagnostics().draws == SHORT["draws"] + 4
    assert_sound(longer)


def validating(kind, fitted, folder):
    assert np.isfinite(bf.validate(kind.data, **kind.settings).cells["mean"]).all()


def comparing(kind, fitted, folder):
    assert np.isfinite(bf.compare(kind.pick(fitted), "arm", imputations=4, check=False).overall["p_value"]).all()


def jumping(kind, fitted, folder):
    posterior = kind.pick(fitted)
    moved = posterior.assuming(reference={"arm": "placebo"}).mean() != posterior.mean()
    assert moved[LOST[:, 0, -1] & (PEOPLE["arm"] == "drug")][..., -1].all() and not moved[..., 0].any()


def ordinating(kind, fitted, folder):
    assert bf.ordinate(kind.pick(fitted), "arm", axes=1, imputations=3).subjects.notna().all(axis=None)


def imputer(kind, fitted, folder):
    posterior, is_clr = kind.pick(fitted), kind.options.get("transform") == "clr"
    batch = np.where(LOST, np.nan, posterior.mean()) if is_clr else kind.values
    given = {"arm": PEOPLE["arm"]} | ({"dose": DOSE} if kind.settings["covariates"] is DOSES else {})
    filled = [bf.nn.Imputer(posterior, causal=own).eval()(torch.tensor(batch), None, given) for own in (False, True)]
    assert filled[1].isfinite().all()
    seen = ~np.isnan(batch) & (kind.options.get("censored", 0) == 0)
    assert_allclose(filled[0].numpy()[seen], posterior.mean()[seen], rtol=1e-5)
    assert np.corrcoef(filled[0].numpy()[np.isnan(batch)], posterior.mean()[np.isnan(batch)])[0, 1] > 0.7


def transformer(kind, fitted, folder):
    rows = {name: own for name, own in kind.by_row.items() if name != "event"}
    options = {name: own for name, own in kind.settings.items() if name not in (*kind.by_row, "seed")}
    filled = bf.sklearn.FunctionalImputer(options=options).fit(kind.values, **rows).transform(kind.values, **rows)
    assert_near(filled, kind.pick(fitted))


METHODS = saving, exporting, new_times, new_subjects, extending, validating, comparing, jumping, ordinating, imputer


@pytest.mark.parametrize(
    ("name", "method"),
    list(itertools.product(KINDS, (*METHODS, transformer))),
    ids=lambda own: getattr(own, "__name__", own),
)
def test_a_kind_serves_a_method(name, method, tmp_path):
    if method is ordinating and name not in SHARES:
        with pytest.raises(bf.InputError, match="composition"):
            method(KINDS[name], fit(name), tmp_path)
    else:
        method(KINDS[name], fit(name), tmp_path)
