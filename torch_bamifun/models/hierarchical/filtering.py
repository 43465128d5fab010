"""Each cell given that time and earlier ones only: a Kalman filter, in one pass along the slots.

The features share the scores, gaps in covariates and factors, and each has a rough part, a level and deviations.
Scales, Student weights and intervals are matched as they come. A free law then filters the latent values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from optree import tree_flatten
from torch import Tensor

from ...errors import InputError
from ...kernels.operands import FARTHEST, Moves, Seen
from ...kernels.reference.variances import correlation_parts
from ...numerics import trees
from ..blocks import Block, Design
from .beliefs import Factored, Joint
from .conditionals import gaps
from .conditionals.spreads import multipliers
from .free.law import Table, law_of
from .state import Process, Shared, Sizes
from .term import States

MOST_JOINT = 80  # states, up to which the filter is exact
DRIFT = 1e-6  # the variance that a constant gains at each time, so that rounding cannot make its own negative


def _as_exact(lower: Tensor, upper: Tensor, centre: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The error, and the further noise, that would move a normal to its moments within these limits; and the
    log of the interval's probability over that error's density."""
    deviation = variance.double().sqrt()
    lower, upper = (((end.clamp(-1e6, 1e6) - centre) / deviation).clamp(-FARTHEST, FARTHEST) for end in (lower, upper))
    sign = torch.where(lower + upper > 0, -1.0, 1.0)  # floats resolve the lower tail only
    low, high = torch.minimum(sign * lower, sign * upper), torch.maximum(sign * lower, sign * upper)
    low = low.minimum(high - 1e-3)
    top = torch.special.log_ndtr(high)
    mass = top + (-(torch.special.log_ndtr(low) - top).expm1()).log()
    left, right = ((-0.5 * end.square() - mass).exp() / (2 * torch.pi) ** 0.5 for end in (low, high))
    mean = left - right
    left_over = (1 + low * left - high * right - mean.square()).clamp(1e-6, 0.999)
    excess = mass + 0.5 * ((variance / (1 - left_over)).log() + mean.square() / (1 - left_over))
    found = sign * mean * deviation / (1 - left_over), variance * left_over / (1 - left_over), excess
    return trees.moved(found, variance.dtype)


def _deviations(process: Process, basis: Tensor) -> Tensor:
    """S at scale one, (draw, subject, curve), from (subject, function)."""
    bound = process.profile_bound[:, None, None]
    profile = bound * (basis[:, 1 : process.profile.shape[-1] + 1] @ process.profile.mT / bound).tanh()
    return (process.variance[:, None] * profile.exp()).sqrt()


def _added(design: Design, block: Block, shared: Shared, slot: int, covariate_precision: Tensor) -> States:
    """The states of all the added terms, side by side."""
    each = [States.of_known(torch.zeros_like(shared.cells.variance[:, None]))]
    each += [term.states(shared, block, slot, design, covariate_precision) for term in list[Any](block.terms)]
    known, *others = zip(*each, strict=True)

    def joined(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.expand(len(part), len(block.subjects), *part.shape[2:]) for part in parts], -1)

    return States(sum(known[1:], known[0]), *map(joined, others))


class Memory(NamedTuple):
    """All that the filter carries from one time to the next, as (draw, subject, ...)."""

    belief: Any
    scale_logs: Tensor  # (scale,): their posterior
    evidence: Tensor  # the log density of the values so far, if it was asked for
    law: Any


class Filtered(NamedTuple):
    mean: Tensor  # (draw, subject, feature, slot): of the latent value, noise included
    variance: Tensor
    evidence: Tensor  # (draw, subject, slot)
    memory: Memory


class Filter:
    """Of one block, whose slots must be its visits, in the precision of `shared`."""

    def __init__(
        self, design: Design, block: Block, shared: Shared, sizes: Sizes, precision: Tensor, scales: Tensor
    ) -> None:
        self.design, self.block, self.shared, self.sizes = design, block, shared, sizes
        self.dtype, self.lead = shared.loadings.dtype, (len(shared.loadings), len(block.subjects))
        self.precision, self.scales = precision.to(self.dtype), scales.to(self.dtype)
        self.one, self.each = self.scales.new_ones(1), (*self.lead, shared.loadings.shape[1])
        self.kernels = [
            [part[:, None] for part in correlation_parts(own.correlation, own.least_share)]
            for own in (shared.cells, shared.factors)
        ]
        self.factor_scale = (shared.factors.scale_weights @ self.scales).sqrt()[:, None, None]
        self.subject_scales = multipliers(block, shared.spreads).mT * self.scales

    def _joined(self, *parts: Tensor, by_feature: bool = False) -> Tensor:
        return torch.cat([own.expand(*(self.each if by_feature else self.lead), own.shape[-1]) for own in parts], -1)

    def _added(self, slot: int) -> States:
        return trees.moved(_added(self.design, self.block, self.shared, slot, self.precision), self.dtype)

    def start(self, with_law: bool) -> Memory:
        """Shared are gaps in covariates, scores, the factors' levels, rough and white parts, and added terms."""
        sizes, shared, one, added = self.sizes, self.shared, self.one, self._added(0)
        centre, unknown = gaps.prior(self.block, self.precision)
        lacking, moving = centre.shape[-1], one.expand(2 * sizes.factor + added.links.shape[-1])
        spread = self._joined(0 * centre, one.expand(sizes.core), shared.factors.level_variance[:, None], moving)
        covariance = spread.diag_embed()
        covariance[..., :lacking, :lacking] = unknown
        others = one.expand(sizes.deviation + added.own_links.shape[-1])
        own = self._joined(one, shared.cells.level_variance[:, None, :, None], others, by_feature=True)
        kind = Joint if spread.shape[-1] + own.shape[2:].numel() <= MOST_JOINT else Factored
        belief = kind.start(self._joined(centre, 0 * spread[..., lacking:]), covariance, own)
        law = law_of(self.design) if with_law else None
        remembered = law.memory(law.shared_of(shared), self.lead[1]) if law else ()
        return Memory(belief, self._joined(shared.cells.scale_weights.log()[:, None]), 0 * spread[..., 0], remembered)

    def _moves(self, slot: int, scale: Tensor, added: States) -> Moves:
        gap, sizes = self.block.visits.gap[0, slot, :, None].to(self.dtype), self.sizes
        (share, length), (factor_share, factor_length) = self.kernels
        link, factor_link = (-gap / length).exp(), (-gap / factor_length).exp()
        lacking = 0 if self.block.unknown is None else self.block.unknown.shape[1]
        static, still = self.one.expand(lacking + sizes.core + sizes.factor), self.one.expand(1 + sizes.deviation)
        fresh = 0 * static, (1 - factor_share) * (1 - factor_link.square()), factor_share, 1 - added.links.square()
        own_fresh = ((1 - share) * (1 - link.square()) * scale)[..., None], 0 * still, 1 - added.own_links.square()
        return Moves(
            self._joined(static, factor_link, 0 * factor_link, added.links),
            self._joined(*fresh) + DRIFT,
            self._joined(link[..., None], still, added.own_links, by_feature=True),
            self._joined(*own_fresh, by_feature=True) + DRIFT,
            len(static),
        )

    def _weights(self, basis: Tensor, means: Tensor, deviation: Tensor, added: States) -> tuple[Tensor, Tensor]:
        """Of each feature, on the shared part and on its own."""
        shared, sizes, unknown = self.shared, self.sizes, self.block.unknown
        on_components, on_factors = shared.loadings[:, None].tensor_split([sizes.core + sizes.deviation], -1)
        smooth = on_components * (basis[:, : sizes.basis] @ shared.components.coefficients.mT)[:, :, None]
        on_gaps = means[..., :0] if unknown is None else means * unknown[:, None]
        moving = on_factors * (_deviations(shared.factors, basis) * self.factor_scale)[:, :, None]
        parts = on_gaps, smooth[..., : sizes.core], on_factors, moving, moving, added.weights
        own = deviation[..., None], self.one, smooth[..., sizes.core :], added.own_weights
        return self._joined(*parts, by_feature=True), self._joined(*own, by_feature=True)

    def step(
        self, memory: Memory, slot: int, node: Tensor | None, with_evidence: bool
    ) -> tuple[Memory, Tensor, Tensor]:
        """Also each feature's mean and variance. `node`, (subject,), is the time's place among those of a free law."""
        block, shared, added, scales = self.block, self.shared, self._added(slot), self.subject_scales
        basis, covariates = block.visits.basis[:, slot].T.to(self.dtype), block.covariates.to(self.dtype)
        deviation, scale = _deviations(shared.cells, basis), (memory.scale_logs.softmax(-1) * scales).sum(-1, True)
        means = torch.einsum("djpk,ik->dijp", shared.mean.coefficients, basis[:, : self.sizes.basis])
        known = (means * covariates[:, None]).sum(-1) + added.known
        belief = memory.belief.advance(moves := self._moves(slot, scale, added))
        mean, spread, forecast = belief.forecast(*self._weights(basis, means, deviation, added))

        seen, noise = block.cells.mask[:, slot].T.to(self.dtype), self.kernels[0][0] * deviation.square() * scale
        values, exact, variance = block.values[0, :, slot].T.to(self.dtype), seen, spread + noise
        error, further, evidence = values - known - mean, torch.zeros_like(mean), memory.evidence
        if block.limits is not None:
            lower, upper = (end[0, :, slot].T.to(self.dtype) for end in block.limits)
            exact = seen * (lower >= upper)
            moved, wider, excess = _as_exact(lower, upper, known + mean, variance)
            error, further = error.lerp(moved, seen - exact), (seen - exact) * wider
            evidence = evidence + ((seen - exact) * excess).sum(-1)
            values = values.lerp(known + mean + error * variance / (variance + further), seen - exact)
        squares = error.square()
        if self.design.noise.has_weights:
            df = shared.noise[:, None, None]
            further = further + noise * ((df + squares / variance) / (df + 1) - 1).clamp_min(0)
        belief, update = belief.observe(forecast, Seen(seen.expand_as(mean), error, noise + further), with_evidence)

        # The rough part's share of each error's variance would grow with the scale; the rest would not.
        scaled, variance = noise + (moves.own_fresh[..., 0] * deviation.square()).minimum(spread), variance + further
        others = (variance - scaled)[..., None] + (scaled / scale)[..., None] * scales[:, :, None]
        scale_logs = memory.scale_logs - 0.5 * (exact[..., None] * (others.log() + squares[..., None] / others)).sum(2)
        if with_evidence:  # a mixture over the scales has heavier tails than the normal at their mean
            matched = -0.5 * (exact * (variance.log() + squares / variance)).sum(2)
            evidence = evidence - 0.5 * (update.squares + update.log_determinant) + scale_logs.logsumexp(-1) - matched
        found, remembered = (known + update.mean, update.variance + noise), memory.law
        if node is not None and (law := law_of(self.design)):
            if block.unknown is not None:
                covariates = covariates + block.unknown * belief.centre[..., : len(covariates.T)]
            covariates = self._joined(covariates)
            others = covariates.index_fill(2, node.new_tensor(law.own_columns_of(self.design, self.each[2])), 0)
            offset = (means * others[:, :, None]).sum(-1) + added.known
            table = Table((values - offset) * seen, seen.expand(self.each[1:]) > 0, covariates, self.design.roles)
            remembered, mean, variance, is_known = law.filter(law.shared_of(shared), remembered, table, node)
            found = (offset + mean).where(is_known[:, None], found[0]), variance.where(is_known[:, None], found[1])
        return Memory(belief, scale_logs.log_softmax(-1), evidence, remembered), *found

    def run(self, nodes: Tensor | None = None, memory: Sequence[Tensor] = (), with_evidence: bool = False) -> Filtered:
        """`nodes` is (slot, subject), and `memory` the leaves of one. After an infinite gap, a subject is new."""
        start, found, is_new = self.start(nodes is not None), [], self.block.visits.gap[0, 0].isinf()

        def restart(first: Tensor, old: Tensor) -> Tensor:
            return first.where(is_new.view(-1, *[1] * (first.ndim - 2)), old)

        leaves, structure = tree_flatten(start)
        if memory and [own.shape for own in memory] != [own.shape for own in leaves]:
            raise InputError("The state is of another model. Start again from None.")
        now: Any = structure.unflatten(map(restart, leaves, memory)) if memory else start
        for slot in range(len(self.block.rows)):
            now, *moments = self.step(now, slot, None if nodes is None else nodes[slot], with_evidence)
            found.append((*moments, now.evidence))
        mean, variance, evidence = (torch.stack(part, -1) for part in zip(*found, strict=True))
        return Filtered(mean, variance, evidence, now)
