"""One of two processes for test_distributed.py: rank, folder, task."""

import datetime
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torch_bamifun as bf
from torch_bamifun.models.hierarchical import sampler as hierarchical
from torch_bamifun.models.hierarchical.conditionals import features
from torch_bamifun.numerics.team import Team

from support.helpers import as_table, gappy, persistent_arms, quick, shared_visits

SETTINGS = {"seed": 0, "rank": 2, "warmup": 40, "draws": 80}


def run(data, time, share, settings=SETTINGS):
    """The posterior, the features' statistics at a fixed state, and the bytes that one sweep reduces."""
    found, real = {}, hierarchical.HierarchicalSampler.start

    def start(sampler, tick):
        state, plan = real(sampler, tick)
        parts = sampler.context.blocks, state.locals, sampler.context.cell_curves(state)
        found["statistics"] = sampler.team.total(
            lambda b, local, k: features.feature_likelihood(b, state.shared, local, k), *parts
        )
        before = sampler.team.bytes_reduced
        sampler.sweep(state, plan)
        found["bytes"] = sampler.team.bytes_reduced - before
        return state, plan

    hierarchical.HierarchicalSampler.start = start
    try:
        return bf.impute(data, time, dtype=torch.float64, execution=bf.Execution(distributed=share), **settings), found
    finally:
        hierarchical.HierarchicalSampler.start = real


def rich_table():
    """Hourly series with a cycle and a typing error; and visits that come early or late."""
    rng, hours = np.random.default_rng(0), np.arange(144.0)
    series = np.sin(hours * np.pi / 6) + 0.3 * rng.normal(size=(6, 144))
    series[rng.random(series.shape) < 0.2] = np.nan
    series[0, 5] = 300
    visits = as_table(gappy(30, 5, share=0.2))
    return as_table(series, hours), visits.assign(time=30 * visits["time"] + rng.uniform(-2, 2, len(visits)))


def choices(posterior):
    """Those that are made before the chains start."""
    found = posterior.decisions
    return sorted(
        f"{own.rule}: {own.choice}" for own in found.itertuples() if not re.search("size|backend|core", own.rule)
    )


def agree(rank, folder):
    """What each process found in each of several situations."""
    found, shared = {}, bf.Execution(distributed=True)

    def attempt(name, data, **settings):
        try:
            found[name] = quick(data, **{"execution": shared} | settings)
        except bf.InputError as error:
            found[name] = str(error)

    curves = gappy(20, 6)
    attempt("settings", curves, rank=1 + rank)
    attempt("input", np.where(rank, np.inf, curves))
    attempt("empty", curves[:3] * np.nan if rank else curves)
    found["empty"] = found["empty"].mean().tolist()
    for number, table in enumerate(rich_table()):
        own = table[(table["subject"] > "s01") == bool(rank)]
        found[f"choices {number}"] = choices(quick(own, execution=shared))
    values, gone, people = persistent_arms(0, 120, 44, 0.0)
    data = np.where(gone, np.nan, values)
    attempt("arms", np.split(data, 2)[rank], covariates=people.iloc[60 * rank : 60 * rank + 60].reset_index(drop=True))
    found["arms"] = choices(found["arms"])
    attempt("an arm each", data[rank::2], covariates=people.iloc[rank::2].reset_index(drop=True))
    saving = bf.Execution(distributed=True, checkpoint=folder / "run")
    quick(own, execution=saving)
    found["resumed"] = [quick(own, execution=way, draws=10).imputations(2).tolist() for way in (saving, shared)]
    (folder / f"{rank}.json").write_text(json.dumps(found))


def main(rank, folder, task):
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=datetime.timedelta(seconds=120))
    if task == "agree":
        return agree(rank, folder)
    truth = shared_visits(40, seed=2)
    data = np.split(truth.data, [15])[rank]
    if task == "die" and rank:
        real = Team._reduce
        Team._reduce = lambda team, record: os._exit(9) if team.bytes_reduced > 1e5 else real(team, record)
    posterior, found = run(data, truth.time, True)
    _, larger = run(np.tile(data, (5, 1, 1)), truth.time, True, SETTINGS | {"warmup": 1, "draws": 4})
    precision, linear = found["statistics"]
    sizes = [found["bytes"], larger["bytes"]]
    np.savez(
        folder / f"{rank}.npz",
        mean=posterior.mean(),
        limits=posterior.interval(),
        precision=precision,
        linear=linear,
        sizes=sizes,
        ess=posterior.diagnostics().ess,
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
