"""The kept draws of one group of subjects, and how they answer."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from optree import tree_leaves, tree_map
from torch import Tensor

from ...errors import NumericalError
from ...numerics import layouts, trees
from ...numerics.layouts import Saved
from ...numerics.random import PairedRandom, Random
from ...numerics.team import Team
from ..blocks import Block, BlockSizes, Design
from ..fit import spread
from . import saved
from .conditionals.nodes import at_places
from .draws import Packer, shared_layout, unpack, without_subjects
from .filtering import Filter
from .free.cells import FreeCells, Nodes, Shifted, on_nodes
from .free.law import FreeLaw, law_of
from .newcomers import MOMENTS, Effort, Newcomers, Purpose
from .reconstruct import Reconstruction
from .sampler import footprint, sampler_for
from .scene import build_grid
from .state import Draw, Shared, Sizes, State, sizes_of
from .term import Term

NEW_CHAINS, FILTERS = 8, 4  # that the blocks of new subjects are sized for; and the draws under which they are filtered
SHIFT_DRAWS = 48
CONSTANTS = {"covariate_precision": "covariate covariate", "scales": "scale", "usual_scale": "1"}  # with their axes
NEW_BLOCKS = BlockSizes(500_000, 250_000, 0, 16)


@dataclass(frozen=True)
class GroupFit:
    design: Design
    draws: Draw
    covariate_precision: Tensor
    scales: Tensor  # the values that a subject's scale can take
    usual_scale: Tensor  # see `Newcomers`
    paired: Draw | None = None  # for new subjects' means: see `PairedRandom`
    chains: int = 1

    @property
    def terms(self) -> tuple[Term, ...]:
        return sampler_for(self.design).terms_of(self.design)

    @property
    def sizes(self) -> Sizes:
        return sizes_of(self.draws.shared, self.draws.scores)

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Callable[..., Any]:
        design, law = self.design, law_of(self.design)
        block, grid = design.block(subjects), build_grid(design, subjects, columns)

        def cells(draws: Draw, index: np.ndarray, random: Random | None, redraw: bool) -> Reconstruction:
            given = *unpack(self.terms, draws, block, index), self.covariate_precision, design.noise
            return Reconstruction(self.terms, block, grid, *given, random, redraw)

        if law is None:
            return cells
        times, wanted = law.times(design), design.given.grid[slice(None) if columns is None else columns]
        if np.isin(wanted, times).all():
            nodes, place = Nodes(law, design, subjects, block), design.tensor(times.searchsorted(wanted))
            return lambda draws, index, random, redraw: FreeCells(
                cells(draws, index, random, redraw), nodes, place, random
            )

        # The law says nothing of times between its nodes, so on such a grid it only moves the means.
        shift = functools.cache(lambda: self._shift(law, subjects, wanted))
        return lambda *given: Shifted(cells(*given), shift)

    def _shift(self, law: FreeLaw[Any], subjects: np.ndarray, times: np.ndarray) -> Tensor:
        """(feature, time, subject): the law's means less the other terms', linearly between the nodes."""
        design, index = on_nodes(law, self.design), spread(SHIFT_DRAWS, trees.count(self.draws), self.chains)
        found = replace(self, design=design).cells(subjects)(self.draws, index, None, True)
        place = np.interp(times, design.given.grid, np.arange(len(design.given.grid)))
        return at_places(
            found.mean("value") - found.plain.mean("value"), design.tensor(place[:, None]).expand(-1, len(subjects))
        )

    def paired_moments(self, subjects: np.ndarray, of: str, key: Sequence[int]) -> Tensor:
        """(2, subject, feature, time), in float64 and main memory."""
        random, index = PairedRandom(key, self.design.device, self.design.dtype), np.arange(trees.count(self.paired))
        found = self.cells(subjects)(self.paired, index, random, False).pooled_moments(of)
        return found.permute(0, 3, 1, 2).cpu().double()

    def without_subjects(self) -> Draw:
        return without_subjects(self.terms, self.draws)

    def newcomers(self, latent_share: float) -> Newcomers:
        given = self.covariate_precision, self.scales, self.design.noise, latent_share, self.usual_scale
        return Newcomers(self.terms, self.sizes, *given)

    def shared(self, index: np.ndarray) -> Shared:
        return trees.moved(trees.take(self.draws.shared, index), self.design.device)

    def averaged(self, law: FreeLaw[Any]) -> Shared:
        """One draw, in which the means and this law's parameters are the averages of all."""

        def one(field: Saved, values: Tensor) -> Tensor:
            return values.mean(0, keepdim=True) if field.is_mean or field in tree_leaves(law.shared) else values[:1]

        return trees.moved(tree_map(one, shared_layout(self.terms), self.draws.shared), self.design.device)

    def chosen(self, purpose: Purpose, effort: Effort, count: int) -> Shared:
        """About that many draws of the shared parameters, in the order in which chains pass through them.

        For moments each comes twice, since a pair's opposite numbers cancel only under the same parameters.
        """
        copies, chains = 1 + (purpose is MOMENTS), min(effort.chains, count)
        index = spread((count - count % chains) // copies, trees.count(self.draws), self.chains)
        return self.shared(index.reshape(chains // copies, -1).T.repeat(copies))

    def filter(self, block: Block, shared: Shared) -> Filter:
        return Filter(self.design, block, shared, self.sizes, self.covariate_precision, self.scales)

    def log_densities(self, block: Block, draws: int = FILTERS) -> Tensor:
        """(draw, subject): of all of its values, without any free law."""
        shared = self.shared(spread(min(draws, count := trees.count(self.draws)), count, self.chains))
        return self.filter(block, trees.moved(shared, torch.float64)).run(with_evidence=True).evidence[..., -1]

    def evidence(self, design: Design) -> np.ndarray:
        """(subject,): the log density of other subjects' values, if they were in this group."""
        found = np.zeros(len(design.covariates))
        for subjects in design.partition(2 * FILTERS, footprint(design, self.sizes), NEW_BLOCKS):
            logs = self.log_densities(design.block(subjects, can_pack=False))
            found[subjects] = logs.logsumexp(0).cpu().numpy()
        return found

    def for_subjects(
        self, design: Design, purpose: Purpose, count: int | None, random: Callable[[int], Random], team: Team
    ) -> Draw:
        """Other subjects, under about that many draws; or with None, under every draw in order."""
        newcomers, total = self.newcomers(design.latent_share), trees.count(self.draws)
        partition = [np.sort(own) for own in design.partition(NEW_CHAINS, footprint(design, self.sizes), NEW_BLOCKS)]
        blocks = team.map(design.block, partition)
        effort = max((newcomers.effort(purpose, block) for block in blocks), key=lambda own: own.burn)
        if count is None:
            shared = self.shared(np.arange(total + -total % effort.chains) % total)
        else:
            shared = self.chosen(purpose, effort, max(count, effort.chains) if purpose is MOMENTS else count)
        locals_ = team.map(lambda n: newcomers.draw(blocks[n], shared, effort, random(n)), range(len(blocks)))
        draws = Packer(design, self.terms, partition, blocks).pack(State(shared, tuple(locals_)))
        if not bool(torch.stack([tensor.isfinite().all() for tensor in tree_leaves(draws)]).all()):
            raise NumericalError(
                "The new data overflowed the model. Check that they are in the units that were fitted."
            )
        return design.kept(trees.take(draws, slice(total)) if count is None else draws)

    def with_covariance_of(self, other: "GroupFit", own_columns: np.ndarray, other_columns: np.ndarray) -> "GroupFit":
        """Its own mean beside the other's remaining shared parameters. The columns are those of `Groups`."""
        basis, (own, others) = max(self.sizes.basis, other.sizes.basis), np.c_[[True] * 2, [own_columns, other_columns]]
        mapping = np.eye(len(own))[others][:, own]

        def choose(field: Saved, mine: Tensor, theirs: Tensor) -> Tensor:
            found = mine if field.is_mean else theirs.to(mine.device)
            if not field.is_mean and field.axes.endswith(("covariate", "spread")) and found.shape[-1]:
                found = found @ torch.from_numpy(mapping).to(found)
            return torch.nn.functional.pad(found, (0, basis - found.shape[-1])) if field.axis("function") else found

        shared = tree_map(choose, shared_layout(self.terms), self.draws.shared, other.draws.shared)
        return replace(self, draws=other.without_subjects()._replace(shared=shared))

    def pack(self, number: int) -> dict[str, Tensor]:
        found = {f"fit.{number}.{name}": getattr(self, name) for name in CONSTANTS}
        if self.paired is not None:
            found |= saved.pack_draw(self.terms, self.paired, f"fit.{number}.paired.")
        return found | saved.pack_draw(self.terms, self.draws, f"draws.{number}.")

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], number: int) -> "GroupFit":
        constants = {name: tensors[f"fit.{number}.{name}"].to(design.device) for name in CONSTANTS}
        sizes, terms = saved.known_sizes(design, constants["scales"]), sampler_for(design).terms_of(design)
        for name, axes in CONSTANTS.items():
            layouts.check_axes(f"fit.{name}", constants[name], axes, sizes)

        def draws(prefix: str) -> Any:
            return saved.unpack_draw(terms, tensors, prefix, design, sizes)

        paired = draws(f"fit.{number}.paired.") if f"fit.{number}.paired.scores" in tensors else None
        precision, scales, usual = constants.values()
        return cls(design, draws(f"draws.{number}."), precision, scales, usual, paired)
