"""Do comparisons of taxa hold their false discovery rate, and what do they find in Crohn's disease?

Discoveries are at q < 0.05. Where no taxon differs, the false discovery rate is the chance of any discovery.
"""

from functools import partial
from pathlib import Path

import biom
import numpy as np
import pandas as pd
import scipy.stats
import study
from cases import Generator
from study import Row

import torch_bamifun as bf

SUBJECTS, TAXA, TIMES, CHANGED = 40, 40, 5, np.arange(3, 27, 4)
STATISTICS = ("abundance", "presence")


def discoveries(posterior: bf.Posterior, groups: object, statistic: str, imputations: int = 20) -> pd.Series:
    table = bf.compare(posterior, groups, statistic, imputations=imputations, check=False).overall
    return table.set_index("outcome")["q_value"] < 0.05


def simulated(fold: float, bloom: float, deeper: float, _: Path, rng: Generator) -> Row:
    """In one group six taxa change `fold` times, the commonest `bloom` times, and the depth `deeper` times."""
    group, change = np.arange(SUBJECTS) % 2, np.zeros(TAXA)
    change[0], change[CHANGED] = np.log(bloom), np.log(fold) * (-1) ** np.arange(len(CHANGED))
    logs = rng.normal(0, 0.7, (SUBJECTS, 1, TAXA)) + rng.normal(size=(SUBJECTS, TIMES, TAXA)) - np.arange(TAXA) / 4
    amounts = np.exp(logs + group[:, None, None] * change)
    depths = rng.lognormal(np.log(3000 * deeper**group)[:, None], 0.4, (SUBJECTS, TIMES)).astype(int)
    counts = rng.multinomial(depths, amounts / amounts.sum(2, keepdims=True)).swapaxes(1, 2)
    seen = np.where(rng.random((SUBJECTS, 1, TIMES)) < 0.35, np.nan, counts)
    posterior = bf.impute(seen, transform="composition", covariates=pd.DataFrame({"group": group}), draws=40, seed=0)
    row = {}
    for name in STATISTICS:
        found = discoveries(posterior, "group", name)
        is_real = change[found.index.astype(int)] != 0
        row[f"{name}: false discoveries %"] = 100 * found[~is_real].sum() / max(1, found.sum())
        row |= {f"{name}: power %": 100 * found[is_real].mean()} if is_real.any() else {}
    return row


def crohns(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    counts = biom.load_table(folder / "raw/ibd_table.biom").to_dataframe(dense=True).T
    sheet = pd.read_csv(folder / "raw/ibd_metadata.tsv", sep="\t", dtype={"sample_name": str}, index_col=0)
    sheet = sheet.loc[counts.index].rename(columns={"host_subject_id": "subject", "timepoint": "time"})
    table = counts.loc[:, (counts > 0).mean() >= 0.1].join(sheet[["subject", "time"]])
    return table.melt(["subject", "time"], var_name="feature"), sheet.groupby("subject")["ibd"].first()


def plain_tests(table: pd.DataFrame, groups: pd.Series) -> Row:
    """Discoveries by t-tests of each person's average over the observed samples, with no regard to their depths."""
    counts = table.assign(sample=table.groupby("feature").cumcount()).pivot(
        index=["subject", "sample"], columns="feature", values="value"
    )
    logs, found = np.log(counts + 0.5), {}
    for name, values in {"log": logs.sub(logs.mean(axis=1), axis=0), "presence": counts > 0}.items():
        means = values.groupby("subject").mean()
        p_values = scipy.stats.ttest_ind(*(own for _, own in means.groupby(groups))).pvalue
        found[f"{name}, by t-tests"] = np.sum(
            scipy.stats.false_discovery_control(np.nan_to_num(p_values, nan=1)) < 0.05
        )
    return found


def real(is_shuffled: bool, folder: Path, rng: Generator) -> Row:
    """Shuffled groups go into the model, as real ones would."""
    table, groups = crohns(folder)
    groups = pd.Series(rng.permutation(groups), groups.index, name="ibd") if is_shuffled else groups
    short = {"draws": 20} if is_shuffled else {}
    posterior = bf.impute(table, transform="composition", covariates=groups.to_frame(), seed=0, **short)
    p_value, found = bf.ordinate(posterior, "ibd", imputations=10 if is_shuffled else 40).p_value, {}
    for name in STATISTICS:
        if is_shuffled:
            found[f"{name}: any discovery %"] = 100 * discoveries(posterior, "ibd", name, 10).any()
        else:
            as_sequenced = bf.compare(posterior, "ibd", name, depth=np.inf, check=False).overall["q_value"] < 0.05
            found |= {name: discoveries(posterior, "ibd", name, 40).sum(), f"{name}, as sequenced": as_sequenced.sum()}
    if is_shuffled:
        return found | {"ordination: rejected %": 100 * (p_value < 0.05)}
    return found | {"ordination: p": p_value} | plain_tests(table, groups)


def second_table(folder: Path, rng: Generator) -> Row:
    """Three samples in ten lose their metabolites, and keep their genera."""
    genera, levels, sheet = (
        pd.read_csv(folder / f"raw/infants_{name}", sep="\t", index_col=0)
        for name in ("genera.tsv.gz", "metabolites.tsv.gz", "metadata.tsv")
    )
    levels = levels.loc[sheet.index, (levels > 0).mean() > 0.5]
    logs = np.log(levels + levels[levels > 0].min() / 2)
    (subject, people), (column, ages) = pd.factorize(sheet["Subject"]), pd.factorize(sheet["Age"], sort=True)

    def tensor(table: pd.DataFrame) -> np.ndarray:
        found = np.full((len(people), table.shape[1], len(ages)), np.nan)
        found[subject, :, column] = table.loc[sheet.index]
        return found

    truth = tensor((logs - logs.mean()) / logs.std())
    hidden = (rng.random((len(people), 1, len(ages))) < 0.3) & np.isfinite(truth)
    tables = {"gut": tensor(genera.loc[:, (genera > 0).mean() > 0.1]), "levels": np.where(hidden, np.nan, truth)}
    alone = bf.impute(tables["levels"], ages.to_numpy(float), transform=None, seed=0)
    both = bf.impute(tables, ages.to_numpy(float), transform={"gut": "composition", "levels": None}, seed=0)
    errors = [np.square(own.mean() - truth)[hidden].mean() for own in (both.table("levels"), alone)]
    covered = study.covered(truth, both.table("levels").interval())[hidden].mean()
    return {"error, over that without the genera": errors[0] / errors[1], "coverage %": 100 * covered}


CASES = {
    "no taxon differs, one group sequenced twice as deeply": partial(simulated, 1, 1, 2),
    "six taxa differ fourfold": partial(simulated, 4, 1, 1),
    "six taxa differ, and one blooms tenfold": partial(simulated, 4, 10, 1),
    "Crohn's disease, shuffled": partial(real, True),
    "Crohn's disease": partial(real, False),
    "metabolites beside genera": second_table,
}

if __name__ == "__main__":
    study.run_cases("microbiome", __doc__, CASES, replications=40, once=["Crohn's disease"])
