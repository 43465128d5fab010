"""Tensors with several feature modes."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from optree import tree_leaves
from tensorly.metrics import congruence_coefficient

import torch_bamifun as bf
from torch_bamifun.cli.main import main
from torch_bamifun.data.inputs import observe
from torch_bamifun.observation.samples import as_samples, as_visits, pooled
from torch_bamifun.posterior.posterior import view_of

QUICK = {"seed": 0, "warmup": 10, "draws": 10}
SITES, TAXA = ["gut", "mouth", "skin"], list("abcde")
pytestmark = pytest.mark.filterwarnings("ignore::torch_bamifun.ConvergenceWarning")


def long(array):
    cells = pd.MultiIndex.from_product([range(len(array)), SITES, TAXA, range(array.shape[-1])])
    return pd.Series(array.ravel(), cells.set_names(["subject", "site", "taxon", "time"]), name="value").reset_index()


@pytest.fixture(scope="module")
def product():
    """Two components, a fifth of the cells, and no value of one combination."""
    rng, hours = np.random.default_rng(0), np.linspace(0, 1, 8)
    factors = [rng.normal(size=(size, 2)) for size in (40, 5, 8)] + [np.c_[1 + hours, np.sin(6 * hours)]]
    whole = np.einsum("ir,jr,kr,tr->ijkt", *factors) + 0.3 * rng.normal(size=(40, 5, 8, 8))
    seen = np.where(rng.random(whole.shape) < 0.2, whole, np.nan)
    strongest = np.unravel_index(whole.std((0, 3)).argsort(None)[-4], (5, 8))
    seen[:, *strongest] = np.nan
    people = pd.DataFrame({"age": rng.normal(size=40)})
    return whole, factors, strongest, bf.impute(seen, hours, covariates=people, seed=0, draws=60)


@pytest.fixture(scope="module")
def counts():
    """The first taxon is commoner in the gut of the treated, and only there."""
    rng, arm = np.random.default_rng(1), np.arange(30) % 2
    logs = rng.normal(size=(3, 5, 1)) + 0.3 * rng.normal(size=(30, 3, 5, 1)) + 0.3 * rng.normal(size=(30, 3, 5, 4))
    logs[:, 0, 0] += 2 * arm[:, None]
    found = rng.poisson(300 * np.exp(logs)).astype(float)
    return np.where(rng.random((30, 3, 1, 4)) < 0.3, np.nan, found), pd.DataFrame({"arm": np.array(["a", "b"])[arm]})


@pytest.fixture(scope="module")
def sites(counts):
    return bf.impute(long(counts[0]), transform="composition", covariates=counts[1], seed=0, warmup=40, draws=40)


def test_a_combination_that_was_never_observed_comes_from_its_modes(product):
    whole, _, place, posterior = product
    truth, (lower, upper) = whole[:, *place], (end[:, *place] for end in posterior.interval())
    assert np.mean((posterior.mean()[:, *place] - truth) ** 2) < 0.25 * truth.var()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.88
    assert np.mean(upper - lower) < 3 * truth.std()


def test_components_have_a_factor_for_each_mode(product):
    found = product[3].components(2)
    factors = found.to_tensorly().factors
    assert [len(own) for own in factors] == [40, 5, 8, 8]
    assert all(congruence_coefficient(np.asarray(factors[n]), product[1][n])[0] > 0.95 for n in (1, 2))
    first, second = (own.to_numpy() for own in found.factors.values())
    np.testing.assert_allclose((first[:, None] * second).reshape(-1, 2), found.loadings, atol=1e-8)
    lower, upper = found.factor_bands["feature_1"]
    assert ((lower <= first + 0.05) & (first - 0.05 <= upper)).all()
    assert len(bf.plots.components(found).axes) == 6


def test_results_keep_the_modes(product, tmp_path):
    whole, _, _, posterior = product
    assert posterior.shape == posterior.imputations(2).shape[1:] == posterior.to_xarray()["mean"].shape == whole.shape
    assert list(posterior.to_frame())[:4] == ["subject", "feature_1", "feature_2", "time"]
    posterior.save(tmp_path / "model")
    np.testing.assert_array_equal((loaded := bf.load(tmp_path / "model")).mean(), posterior.mean())
    new = np.where(np.arange(8)[:, None] < 6, whole[:3], np.nan)
    assert np.mean((loaded.predict(new).mean() - whole[:3])[:, :, 6:] ** 2) < 0.3
    for causal in (False, True):
        filled = bf.nn.Imputer(posterior, causal=causal, time_first=True).eval()(torch.tensor(new).movedim(-1, 1))
        assert np.mean((filled.movedim(1, -1).numpy() - whole[:3])[:, :, 6:] ** 2) < 0.3
    assert bf.nn.ImputationDataset(posterior, time_first=True)[0][0].shape == (8, 5, 8)
    table = bf.regress(posterior, "value ~ age", imputations=3, check=False).to_frame()
    assert list(table)[:4] == ["outcome", "feature_1", "feature_2", "term"]
    with pytest.raises(bf.InputError, match="modes"):
        posterior.predict(new[:, 0])


def test_every_form_gives_one_tensor(counts):
    table, wanted = long(counts[0]), observe(counts[0])
    labelled = xr.DataArray(counts[0], {"site": SITES, "taxon": TAXA}, ("subject", "site", "taxon", "time"))
    named = table.rename(columns={"site": "feature_site", "taxon": "feature_taxon"}).sample(frac=1, random_state=0)
    for given in (table, named, labelled.transpose("time", "site", "subject", "taxon")):
        np.testing.assert_array_equal((found := observe(given)).table(), wanted.table())
        assert found.modes.names == ["site", "taxon"]
    with pytest.raises(bf.InputError, match="feature_site"):
        observe(table.rename(columns={"taxon": "feature"}))
    with pytest.raises(bf.InputError, match="levels 'skin' of site"):
        bf.impute(table.assign(value=table["value"].mask(table["site"] == "skin")))
    fit = bf.impute(labelled, transform={"a": "log1p", ("gut", "b"): "ranks"}, **QUICK)
    assert fit.mean().dims == labelled.dims
    assert len({*fit.kinds.xs("a", level="taxon")}) == 1
    assert fit.kinds["gut", "b"] != fit.kinds["gut", "a"]


def test_samples_go_out_and_back(counts):
    data = observe(counts[0])
    samples = pooled(as_samples(data), np.arange(5) > 2)
    again = as_samples(as_visits(samples, data))
    np.testing.assert_array_equal(again.table(), samples.table())
    np.testing.assert_array_equal(again.rare.toarray(), samples.rare.toarray())
    np.testing.assert_array_equal(as_visits(as_samples(data), data).table(), data.table())


def test_each_site_is_a_composition(counts, sites):
    np.testing.assert_allclose(sites.compositions(3).sum(3), 1, 1e-5)
    np.testing.assert_allclose(sites.predict(long(counts[0][:3]).iloc[::-1, ::-1]).mean().sum(2), 1, 1e-5)
    turned = bf.impute(counts[0].swapaxes(1, 2), transform={"feature_1": "composition"}, **QUICK)
    np.testing.assert_allclose(turned.imputations(2).sum(2), 1, 1e-5)
    np.testing.assert_allclose(bf.impute(counts[0], transform="clr", **QUICK).imputations(2).sum(3), 0, atol=1e-8)


def test_each_site_is_analysed(sites):
    found = bf.compare(sites, "arm", "abundance", imputations=10, check=False).overall.set_index(["site", "taxon"])
    assert found["p_value"].idxmin() == ("gut", "a")
    assert (found.loc[["mouth", "skin"], "q_value"] > 0.01).all()
    diversity = bf.regress(sites, "value ~ arm", statistic="shannon", imputations=5).to_frame()
    assert diversity["outcome"].unique().tolist() == [f"{site} / shannon" for site in SITES]
    tests = bf.permanova(sites, "arm", imputations=3, permutations=199).to_frame().set_index("site")["p_value"]
    assert tests["gut"] < 0.01 < tests.drop("gut").min()
    assert bf.ordinate(sites, "arm", imputations=3, sample="gut").features["axis_1"].abs().idxmax() == "a"
    with pytest.raises(bf.InputError, match="'gut'"):
        bf.ordinate(sites)


def test_files_with_several_feature_columns(counts, tmp_path):
    table, wanted = long(counts[0]).dropna(), observe(counts[0]).table()
    table.to_csv(tmp_path / "long.csv", index=False)
    wide = table.pivot(index=["subject", "site", "time"], columns="taxon", values="value").reset_index()
    wide.to_csv(tmp_path / "wide.csv", index=False)
    wide.index = "s" + wide.index.astype(str).rename("sample")
    wide[TAXA].to_csv(tmp_path / "table.csv")
    wide.drop(columns=TAXA).join(counts[1], "subject").to_csv(tmp_path / "sheet.csv")
    forms = {
        "long.csv": {"feature": ["site", "taxon"]},
        "wide.csv": {"feature": "site", "features": TAXA},
        "table.csv": {"feature": "site", "metadata": tmp_path / "sheet.csv"},
    }
    for name, options in forms.items():
        np.testing.assert_array_equal(observe(bf.read(tmp_path / name, **options)).table(), wanted)
    flags = f"--metadata {tmp_path}/sheet.csv --feature site --transform composition --compare arm --format biom"
    flags += f" --warmup 10 --draws 10 --imputations 2 --out {tmp_path}/out"
    assert main(["impute", str(tmp_path / "table.csv"), *flags.split()]) == 0
    assert list(pd.read_csv(tmp_path / "out" / "imputed.csv"))[:4] == ["subject", "site", "feature", "time"]
    assert len(pd.read_csv(tmp_path / "out" / "samples.tsv", sep="\t").query("site == 'gut'")) == 120


def test_a_combination_that_follows_no_product_keeps_its_level_in_curves_that_are_missing_whole():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(12, 1, 1)) + rng.normal(size=(12, 1)) + 0.2 * rng.normal(size=(30, 12, 12, 5))
    whole += np.eye(12)[:, :, None] * np.arange(12.0, 24.0)[:, None, None] * (np.arange(12) < 10)[:, None]
    hidden = np.broadcast_to(rng.random((30, 12, 12, 1)) < 0.4, whole.shape)
    posterior = bf.impute(np.where(hidden, np.nan, whole), transform=None, seed=0, warmup=60, draws=10)
    bias = np.sum((posterior.mean() - whole) * hidden, (0, 3)) / hidden.sum((0, 3))
    assert abs(bias).max() < 0.2  # six standard errors


def test_a_long_table_takes_no_room_for_what_it_lacks(tmp_path):
    rng, shape = np.random.default_rng(0), (40, 16, 16, 2000)
    subject, time = rng.integers(shape[0], size=4500).repeat(2), rng.integers(shape[3], size=4500).repeat(2)
    table = pd.DataFrame({"subject": subject, "time": time, "value": rng.poisson(2, 9000)})
    table[["feature_from", "feature_to"]] = rng.integers(16, size=(9000, 2))
    posterior = bf.impute(table, seed=0, warmup=2, draws=4)
    view, dense = view_of(posterior), 256 * table.groupby(["subject", "time"]).ngroups
    block = view.fit.design.block(np.arange(40))
    held = [*tree_leaves((block, view.fit.draws)), view.fit.design.limits, *vars(view.data).values()]
    assert block.members is not None and view.fit.draws[0].latent.shape == (8, 1, 9000)
    assert max(np.prod(own.shape) for own in held if isinstance(own, np.ndarray | torch.Tensor)) < dense / 2
    posterior.save(tmp_path / "model")
    assert len(view_of(bf.load(tmp_path / "model")).data.value) == 9000


def test_deviations_that_sparse_curves_cannot_tell_from_noise_are_dropped(product):
    sizes = view_of(product[3]).fit.sizes()
    assert sizes["deviations"] == 0 < sizes["rank"]
