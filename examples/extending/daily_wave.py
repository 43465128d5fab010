"""A term of one's own: each subject has a daily wave. See docs/architecture.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torch_bamifun import kernels
from torch_bamifun.models.hierarchical.conditionals import fitted
from torch_bamifun.models.hierarchical.term import AddedTerm, Stage
from torch_bamifun.numerics.gaussian import Gaussian
from torch_bamifun.numerics.layouts import Saved


class Population(NamedTuple):
    variance: torch.Tensor


class Waves(NamedTuple):
    weights: torch.Tensor  # of a sine and a cosine


@dataclass(frozen=True)
class DailyWave(AddedTerm[Population, Waves]):
    name = "daily wave"
    shared, own = Population(Saved("wave.variance", "")), Waves(Saved("wave", "subject 2"))

    @classmethod
    def propose(cls, study):
        return cls() if study.time_scale.period else None  # only if the user asks for a cycle

    def columns(self, design, subjects, times):
        return np.stack([np.sin(2 * np.pi * times / 24), np.cos(2 * np.pi * times / 24)])  # in the user's hours

    def value(self, shared, local, columns):
        return torch.einsum("cip,pti->cti", self.local_of(local).weights, columns)[:, None]

    def prior(self, context):
        return 4.0, 1.0  # an inverse gamma

    def start(self, context, sizes, chains):
        return Population(context.tensor(0.3).repeat(chains))

    def start_subjects(self, block, shared, sizes, noise):
        return Waves(block.values.new_zeros(len(shared.loadings), len(block.subjects), 2))

    def steps(self, context, plan, turn):
        return [(Stage.ADDED, self.draw_waves), (Stage.POPULATIONS, self.draw_variance)]

    def subject_steps(self, work):
        return [(Stage.ADDED, self.draw_waves)]

    def draw_waves(self, work):
        def draw(n):
            block, shared, local = work.own(n)
            old, loadings = self.local_of(local).weights, shared.loadings.new_ones(*shared.loadings.shape[:2], 2)
            given = block.cells, work.cells[n].covariance, fitted.residual(block, shared, local)
            products = kernels.subject_products(*given, block.columns_of(self)[None], loadings, 2, None)
            change = Gaussian.from_products(products).with_prior(-old, self.shared_of(shared).variance[:, None, None])
            return old + change.draw(work.randoms[n])

        self.set_own(work, "weights", work.map(draw))

    def draw_variance(self, work):
        shape, scale = work.prior.added[self.name]
        squares = work.total(lambda n: self.local_of(work.locals[n]).weights.square().sum((1, 2)))
        self.set_shared(work, variance=work.random.inverse_gamma(shape + work.context.subjects, scale + squares / 2))
