"""What the kernels' tests share: the back ends, and curves with their dense covariances."""

import pytest
import torch
from optree import tree_map
from torch.testing import assert_close

from torch_bamifun import kernels
from torch_bamifun.kernels.operands import Law, Panel, Terms

from support.helpers import interpret_triton

SHAPES = {  # chains, features, visits, subjects, and whether each feature has slots of its own
    "odd sizes": (2, 3, 7, 19, False),
    "packed": (2, 3, 9, 5, True),
    "one slot": (1, 2, 1, 3, False),
    "many curves": (1, 30, 3, 70, False),
    "1440 slots": (1, 1, 1440, 2, False),
}
BASIS, CORE, DEVIATIONS, FACTORS = 5, 2, 2, 3


class Backend:
    """Calls a kernel in one precision, and compares in float64 at that precision's tolerance."""

    def __init__(self, name, dtype):
        self.name, self.dtype = name, dtype
        self.device = "cuda" if name == "triton" and torch.cuda.is_available() else "cpu"
        self.is_interpreted = name == "triton" and self.device == "cpu"
        if self.is_interpreted:  # a skip from within a property test would be reported as a failing example
            with pytest.MonkeyPatch.context() as patch:
                interpret_triton(patch)

    def _cast(self, leaf):
        if not torch.is_tensor(leaf):
            return leaf
        return leaf.to(self.device, self.dtype if leaf.is_floating_point() else leaf.dtype, copy=True)

    def __getattr__(self, kernel):
        function = getattr(kernels, kernel).__wrapped__  # the reference, whose loops Triton's replace
        function = function if self.name != "numba" else kernels.dispatch.compiled(self.dtype)[kernel]

        def call(*arguments):
            cast = tree_map(self._cast, arguments)
            with pytest.MonkeyPatch.context() as patch:
                if self.is_interpreted:
                    interpret_triton(patch)
                return tree_map(lambda own: own.cpu().double(), function(*cast))

        return call

    def check(self, found, dense):
        tolerance = 5e-4 if self.dtype == torch.float32 else 1e-8
        assert_close(found, dense, rtol=0, atol=tolerance * max(1e-3, float(dense.abs().max())))


BACKENDS = [(name, bits) for name in ("torch", "numba", "triton") for bits in (32, 64)]


class Case:
    """Curves with empty slots, repeated times, a subject who was never seen and a feature that ends early."""

    def __init__(self, chains, features, visits, subjects, packed):
        self.generator, self.shape = torch.Generator().manual_seed(visits), (chains, features, subjects)
        steps = self.uniform(1, visits, subjects) * (self.uniform(1, visits, subjects) < 0.8) * 2 / visits
        self.time, visit = steps.cumsum(1), None
        if packed:
            visit = self.uniform(features, visits, subjects).argsort(1)[:, :4].sort(1).values
            self.time = self.time.expand(features, -1, -1).gather(1, visit)
        mask = (self.uniform(features, *self.time.shape[1:]) < 0.75).double()
        mask[..., 1] = 0
        mask[1:2, -(-mask.shape[1] // 2) :] = 0
        gap = self.time.diff(dim=1, prepend=self.time[:, :1] - torch.inf)
        self.panel = Panel(mask, gap, visit, self.normal(BASIS, visits, subjects))
        sizes = [0.05 + 0.85 * self.uniform(chains, features) for _ in range(4)]
        weight, scale = mask * (0.2 + self.uniform(chains, *mask.shape)), 0.5 + self.uniform(chains, 1, subjects)
        self.law = Law(*sizes, 0.3 * self.normal(chains, features, 3), 1 + self.uniform(chains), scale, weight)
        self.values = self.normal(*weight.shape)
        self.terms = Terms(
            self.normal(chains, 2, subjects),
            self.normal(chains, CORE + DEVIATIONS, visits, subjects),
            self.normal(chains, CORE, subjects),
            self.normal(chains, features, DEVIATIONS, subjects),
            self.normal(chains, FACTORS, visits, subjects),
        )
        self.loadings = self.normal(chains, features, CORE + DEVIATIONS)
        self.inverse, self.bare_inverse = self.invert(self.law), self.invert(self.law, level=False)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def uniform(self, *shape):
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def slots(self, table):
        """(chain, column, visit, subject) as (chain, feature, subject, slot, column)."""
        table = table.permute(0, 3, 2, 1)[:, None].expand(*self.shape, -1, -1)
        return table if self.panel.visit is None else table.take_along_dim(self.panel.visit.mT[None, ..., None], 3)

    def deviation(self, law):
        bound = law.bound[:, None, None, None]
        profile = (self.slots(self.panel.basis[None, 1:4]) * law.profile[:, :, None, None]).sum(-1)
        return ((law.variance[..., None] * law.scale)[..., None] * (bound * (profile / bound).tanh()).exp()).sqrt()

    def parts(self, law):
        """The covariances of the rough part and of the noise, (chain, feature, subject, slot, slot)."""
        deviation, time = self.deviation(law), self.time.mT
        share, length = law.share[..., None, None, None], law.length[..., None, None, None]
        rough = (1 - share) * (-(time[..., None] - time[..., None, :]).abs() / length).exp()
        outer = deviation[..., None] * deviation[..., None, :]
        return outer * rough, outer * share * torch.diag_embed(1 / law.weight.mT.clamp_min(0.1))

    def dense(self, law, level=True):
        mask = self.panel.mask.mT
        whole = sum(self.parts(law)) + level * law.level_variance[..., None, None, None]
        return whole * mask[..., None] * mask[..., None, :] + torch.diag_embed(1 - mask)

    def invert(self, law, level=True):
        return torch.linalg.inv(self.dense(law, level)) - torch.diag_embed(1 - self.panel.mask.mT)

    def weights(self):
        """(chain, feature, subject, component)."""
        return torch.cat([self.terms.scores[:, None].expand(*self.shape[:2], -1, -1), self.terms.deviations], 2).mT

    def columns(self):
        mean = (self.terms.covariates[:, :, None, None] * self.panel.basis).flatten(1, 2)
        smooth = self.slots(self.terms.functions) * self.weights()[:, :, :, None]
        return torch.cat([self.slots(mean), smooth, self.slots(self.terms.factors)], -1)

    def products(self, *columns):
        every = torch.cat([*columns, self.values.mT[..., None]], -1)
        return every.mT @ self.inverse @ every


def gaussian(precision, linear, noise):
    root = torch.linalg.cholesky(precision)
    return torch.linalg.solve(precision, linear) + torch.linalg.solve(root.mT, noise)
