"""Does imputation help a GRU to predict death in intensive care?

DATA holds icu.csv.gz (a row for each patient and hour) and icu_subjects.csv, from the PhysioNet Challenge 2012.
Each half of the patients is predicted by networks that were trained on the other, under a model that was fitted to 600
of that half. Every input has the mask beside it. A replication is one seed of the networks, whose predictions are
averaged. Intervals are from a paired bootstrap of the patients.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import study
import torch
from study import Row
from torch import Tensor

import torch_bamifun as bf

FITTED, EPOCHS, DRAWS, BASELINE = 600, 12, 24, "forward fill"


def patients(folder: str, hidden: float) -> tuple[Tensor, Tensor]:
    """(patient, hour, feature), and who died."""
    table = pd.read_csv(Path(folder) / "icu.csv.gz", index_col=["subject", "time"])
    people = table.index.unique("subject")
    values = table.reindex(pd.MultiIndex.from_product([people, range(48)])).to_numpy().reshape(len(people), 48, -1)
    values = np.where(np.random.default_rng(0).random(values.shape) < hidden, np.nan, values)
    died = pd.read_csv(Path(folder) / "icu_subjects.csv", index_col=0).loc[people, "In-hospital_death"]
    return torch.tensor(values).float(), torch.tensor(died.to_numpy()).float()


def forward_fill(values: Tensor) -> Tensor:
    latest = (torch.arange(values.shape[1])[:, None] * ~values.isnan()).cummax(1).values
    return values.gather(1, latest).nan_to_num()


def predictions(copies: Tensor, mask: Tensor, died: Tensor, train: Tensor, seed: int) -> Tensor:
    """(copy, patient) for those not in `train`. Each epoch trains on another copy of the data."""
    torch.manual_seed(seed)
    gru, head = torch.nn.GRU(copies.shape[-1] + mask.shape[-1], 64, batch_first=True), torch.nn.Linear(64, 1)
    optimiser = torch.optim.AdamW([*gru.parameters(), *head.parameters()], 2e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)

    def logits(copy: int, rows: Tensor, training: bool) -> Tensor:
        inputs = torch.cat([copies[copy % len(copies), rows], mask[rows]], -1)
        return head(torch.dropout(gru(torch.dropout(inputs, 0.3, training))[1][0], 0.3, training))[:, 0]

    for epoch in range(EPOCHS):
        for rows in train.nonzero()[torch.randperm(int(train.sum())), 0].split(64):
            optimiser.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(logits(epoch, rows, True), died[rows]).backward()
            optimiser.step()
        schedule.step()
    with torch.no_grad():
        return torch.stack([logits(copy, ~train, False).sigmoid() for copy in range(len(copies))])


def trial(folder: str, hidden: float, half: int, networks: int, seed: int) -> list[Row]:
    values, died = patients(folder, hidden)
    train = torch.randperm(len(values), generator=torch.Generator().manual_seed(seed)) % 2 == half
    values = values[..., (~values[train][:FITTED].isnan()).sum((0, 1)) >= 5]
    low, centre, high = values[train].flatten(0, 1).nanquantile(torch.tensor([0.1, 0.5, 0.9]), 0)

    def scaled(own: Tensor, shift: Tensor = centre) -> Tensor:
        return (2.56 * (own - shift) / (high - low).clamp_min(1e-3)).clamp(-5, 5)

    posterior = bf.impute(values[train][:FITTED].mT, seed=seed, draws=100)
    imputer = bf.nn.Imputer(posterior, time_first=True, std=True).eval()
    mean, deviation = torch.cat([imputer(batch) for batch in values.split(128)]).chunk(2, -1)
    drawer, carried = bf.nn.Imputer(posterior, time_first=True), forward_fill(scaled(values))
    drawn = [torch.cat([scaled(drawer(batch)) for batch in values.split(256)]) for _ in range(DRAWS)]
    inputs = {
        BASELINE: carried[None],
        "mean": scaled(mean)[None],
        "mean and standard deviation": torch.cat([scaled(mean), scaled(deviation, 0 * centre)], -1)[None],
        "draws": torch.stack(drawn),
    }
    found = {}
    for name, copies in inputs.items():
        each = [predictions(copies, (~values.isnan()).float(), died, train, own) for own in range(networks)]
        chances = torch.stack(each).mean(0)
        found |= {name: chances[0]} if len(copies) == 1 else {"one draw": chances[0], f"{DRAWS} draws": chances.mean(0)}
    return [{"died": died[~train].numpy(), **{name: own.numpy() for name, own in found.items()}}]


def auroc(died: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Of each column."""
    return (scipy.stats.rankdata(scores, axis=0)[died > 0].mean(0) - (died.sum() + 1) / 2) / np.sum(died == 0)


def main() -> None:
    parser = study.options(__doc__, replications=3)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hidden", type=float, nargs="+", default=[0.0, 0.8], help="further shares of the values")
    arguments = parser.parse_args()
    shared, arguments.replications = {"folder": str(arguments.data), "networks": arguments.replications}, 1
    scenarios = [shared | {"hidden": hidden, "half": half} for hidden in arguments.hidden for half in (0, 1)]
    rows, table = study.replicate("networks", trial, scenarios, arguments), []
    for hidden, part in rows.groupby("hidden"):
        found = pd.DataFrame({name: np.concatenate(list(part[name])) for name in part.loc[:, "died":]})
        died, scores = found.pop("died").to_numpy(), found.to_numpy()
        resamples = np.random.default_rng(0).integers(len(died), size=(1000, len(died)))
        areas, again = auroc(died, scores), np.array([auroc(died[own], scores[own]) for own in resamples])
        for name, area, ends in zip(found, areas, np.quantile(again - again[:, :1], [0.025, 0.975], 0).T, strict=True):
            gain = "" if name == BASELINE else f"{area - areas[0]:+.3f} ({ends[0]:+.3f} to {ends[1]:+.3f})"
            table.append({"hidden": f"{hidden:.0%}", "input": name, "AUROC": f"{area:.3f}", "gain (95%)": gain})
    study.write_table(pd.DataFrame(table), arguments.out / "networks.md")


if __name__ == "__main__":
    main()
