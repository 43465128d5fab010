"""Where subjects are many, most of warm-up is done on a sample of them."""

from dataclasses import replace

import numpy as np
import torch

from ..models.base import Start
from ..models.driver import Driver, Hooks
from ..numerics.team import Team
from ..rules import Verdict, recording, rule
from .prepare import SAMPLED_VALUES, Problem
from .setup import Setting

VALUES_A_FEATURE, SUBJECTS_A_GROUP = 1000, 200  # in the sample, at least
LARGEST_SHARE = 0.4  # of the values; a larger sample would save nothing
FURTHER_SWEEPS = 40  # of warm-up, on all subjects


@rule("warmup=")
def warm_up_on_sample(problem: Problem) -> Verdict[np.ndarray] | None:
    """Terms take as many sweeps to find their sizes and shares in a sample as in the whole. Gives its subjects."""
    subjects = problem.sampled(max(SAMPLED_VALUES, VALUES_A_FEATURE * problem.data.feature_count), SUBJECTS_A_GROUP)
    counts = problem.cohort.by_subject(problem.data.counts())
    if problem.model.warmup <= FURTHER_SWEEPS or counts[subjects].sum() > LARGEST_SHARE * counts.sum():
        return None
    choice = f"warm-up sized the terms on {len(subjects):,} subjects, and then took {FURTHER_SWEEPS} sweeps of all"
    return Verdict(subjects, choice, f"there are {len(counts):,} subjects and {counts.sum():,} values")


def _ends(sample: Problem, setting: Setting, dtype: torch.dtype) -> tuple[Start, ...]:
    """A tensor's chains branch from one pilot, and a matrix's stay apart."""
    alone, count = Team(False, setting.team.device, setting.team.memory), setting.request.chains
    with recording():
        chains = setting.chains(sample, dtype, alone, chains=1 if sample.data.feature_count > 1 else count)
        progress = False if setting.team.rank else setting.request.progress
        with Driver(chains, sample.model.warmup, Hooks(lambda *_: torch.empty(0), progress=progress)) as driver:
            return chains.ends(driver.advance(0).state)


def piloted(problem: Problem, setting: Setting, dtype: torch.dtype) -> tuple[Problem, Setting]:
    """With the start that a sample gives, and the rest of the warm-up. A run that resumes needs no start."""
    if (subjects := warm_up_on_sample(problem)) is None:
        return problem, setting
    first, team = problem.first, setting.team
    if not (setting.checkpoint and setting.checkpoint.header.get("dtype") == str(dtype)):
        with team.together():  # machines can round differently, so all take the first one's
            first = team.gather(_ends(problem.of_subjects(subjects), setting, dtype))[0]
    schedule = replace(setting.schedule, warmup=FURTHER_SWEEPS)
    return replace(problem, first=first, is_sized=True), replace(setting, schedule=schedule)
