"""What the sweeps for matrices and tensors share. docs/model.md says what each step conditions on."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...numerics import records
from ...numerics.random import Random
from ...numerics.team import Team
from ...settings import Priors
from ..base import GibbsSampler
from ..blocks import Block, Design
from .draws import Draw, Packer
from .priors import NOISE_DF, PROFILE_SIZE, model_prior
from .state import Local, Shared, Sizes, State
from .terms import components, core, features, fitted, noise, process, shifts, visits
from .terms.covariance import Curves, build_curves
from .terms.population import update_population
from .warmup import sizing

FLOAT32_INFORMATION = 1e5
Noises = list[tuple[Tensor, Tensor]]  # each block's white noise, and its precision


class HierarchicalSampler(GibbsSampler[State, Draw]):
    """Every block of parameters is drawn from the observed cells alone."""

    pilot = False  # whether one chain does most of the warm-up, and the others branch from it
    guarded = False  # whether to stop when the data are too precise for float32

    def __init__(
        self,
        design: Design,
        covariate_precision: Tensor,
        ties: np.ndarray,
        *,
        chains: int,
        key: Sequence[int],
        team: Team,
        rank: int | None = None,
        basis_size: int | None = None,
        student: bool = False,
        priors: Priors | None = None,
        groups: Sequence[np.ndarray] = (),
    ) -> None:
        super().__init__(chains, key, design.device, design.dtype, team)
        self.design, self.covariate_precision, self.student = design, covariate_precision, student
        self.rank, self.basis_size = rank, basis_size
        self.options.update(joint=0, tried=0, full=1, idle=0)
        self.groups = groups = groups or design.partition(chains)
        self.blocks = [design.block(group) for group in groups]
        self.packer = Packer(design, groups)
        # A stream for each block makes the result independent of the threads.
        self.randoms = [Random([*key, 1, team.rank, n], self.device, self.dtype) for n in range(len(groups))]
        self.streams += self.randoms
        self.frequency = design.tensor(design.basis.frequency)
        self.log_frequency = self.frequency.clamp_min(1e-3).log()
        count, size = design.data.feature_count, min(PROFILE_SIZE, design.basis.size - 1)
        with team.working(self.device, self.dtype):
            self.cell_coverage = team.total(lambda block: process.coverage(block.cells, count, size), self.blocks)
            self.visit_coverage = team.total(lambda block: process.coverage(block.visits, 1, size), self.blocks)
        self.prior = model_prior(
            priors or Priors(), self.frequency, design.tensor(ties), self.cell_coverage.observations
        )
        # These two are over all processes, since all must choose the same sizes and moves.
        shares = team.gather((int(np.sum(~np.isnan(design.data.values))), len(design.data.values)))
        self.features_per_visit = sum(cells for cells, _ in shares) / sum(count for _, count in shares)
        unpacked = all(block.cells.visit is None for block in self.blocks)
        self.longest = max(team.gather(max(len(block.rows) for block in self.blocks) if unpacked else 10**9))

    @abstractmethod
    def size_limits(self) -> tuple[Sizes, Sizes]:
        """The sizes at the start, and the largest that warm-up may grow to."""

    def _limits(
        self, deviation: tuple[int, int], factor: tuple[int, int], core: tuple[int, int]
    ) -> tuple[Sizes, Sizes]:
        most = self.design.basis.size
        basis = (most, most) if self.basis_size else (min(16, most), most)
        core = (self.rank, self.rank) if self.rank else core
        first, last = zip(basis, core, deviation, factor, strict=True)
        return Sizes(*first), Sizes(*last)

    def start(self, tick: Callable[[], object]) -> State:
        return sizing.start(self, self.size_limits()[0], 1 if self.pilot else self.chains)

    def warm(self, state: State, step: int, total: int) -> State:
        length = int(total * (0.8 if self.pilot else 1.0))  # of the part that adapts
        state = self.sweep(
            state,
            climb=step < 0.8 * length,
            frozen=step < min(sizing.FROZEN, length // 4) and not self.options["tried"],
            step=step,
        )
        checks = [int(share * length) for share in sizing.CHECKS]
        if step in checks and length >= 20:
            state = sizing.adapt(self, state, checks.index(step))
            self.options["joint"] = int(visits.alternation_is_slow(state.shared))
        if self.pilot and step == length:
            state = records.concatenate([state] * self.chains)
        return state

    def _cell_curves(self, block: Block, shared: Shared, local: Local) -> Curves:
        return build_curves(block.cells, shared.cells, local.scale, local.weights if self.student else None)

    def cell_curves(self, state: State) -> list[Curves]:
        return self.team.map(lambda b, local: self._cell_curves(b, state.shared, local), self.blocks, state.locals)

    def sample(self, state: State, step: int) -> State:
        return self.sweep(state, step=step)

    def sweep(self, state: State, climb: bool = False, frozen: bool = False, step: int = 0) -> State:
        """`climb` and `frozen` are for early warm-up: see `process.update_profile` and `sizing.FROZEN`."""
        return self._draw_populations(self._draw_terms(state, climb, frozen, step))

    @abstractmethod
    def _draw_terms(self, state: State, climb: bool, frozen: bool, step: int) -> State:
        """Everything but the populations."""

    def _log_frequency(self, shared: Shared) -> Tensor:
        return self.log_frequency[: shared.mean.coefficients.shape[-1]]

    def _draw_core(self, state: State, cells: list[Curves], centred: Sequence[core.Centred] = ()) -> State:
        """Scores, then components, with levels and rough parts integrated out."""
        shared, locals_ = state.shared, list(state.locals)
        chosen = components.choose_components(shared.components, self.random)

        def draw(n: int) -> tuple[Tensor, Tensor]:
            own = core.Core(self.blocks[n], shared, locals_[n], cells[n], centred[n] if centred else None)
            locals_[n] = own.draw_scores(own.score_conditional(self.covariate_precision), self.randoms[n])
            return own.component_statistics(locals_[n], chosen)

        likelihood = components.component_likelihood(*self.team.total(draw, range(len(self.blocks))))
        given = shared.components, likelihood, chosen, self._log_frequency(shared)
        return State(shared._replace(components=components.update_components(*given, self.random)), tuple(locals_))

    def _draw_features(self, state: State, cells: list[Curves]) -> State:
        shared = state.shared
        likelihood = self.team.total(
            lambda b, local, own: features.feature_likelihood(b, shared, local, own), self.blocks, state.locals, cells
        )
        shared = features.update_features(shared, likelihood, self._log_frequency(shared), self.random)
        return State(shared, state.locals)

    def _shift_means(self, state: State) -> State:
        statistics = self.team.total(shifts.score_statistics, state.locals)
        shared, *shift = shifts.shift_means(state.shared, statistics, self._log_frequency(state.shared), self.random)
        return State(shared, tuple(shifts.shift_scores(local, *shift) for local in state.locals))

    def _draw_levels(self, state: State, cells: list[Curves]) -> list[process.Residuals]:
        def draw(block: Block, local: Local, own: Curves, random: Random) -> process.Residuals:
            return process.about_level(own, fitted.residual(block, state.shared, local), random)

        return self.team.map(draw, self.blocks, state.locals, cells, self.randoms)

    def _draw_noise(self, state: State, parts: list[process.Residuals]) -> tuple[State, Noises]:
        """The white noise, and given it any Student weights."""
        noises = self.team.map(lambda part: part.curves.split_noise(part.values, part.random), parts)
        return self._draw_weights(state, noises) if self.student else state, noises

    def _draw_variances(self, state: State, parts: list[process.Residuals], climb: bool) -> State:
        cells = state.shared.cells
        if self.student:
            parts = [part._replace(curves=own) for part, own in zip(parts, self.cell_curves(state), strict=True)]
        updated, scales = process.update_process(
            cells, parts, self.cell_coverage, self.prior.cells, self.team, self.random, climb
        )
        locals_ = tuple(local._replace(scale=scale) for local, scale in zip(state.locals, scales, strict=True))
        return State(state.shared._replace(cells=updated), locals_)

    def _draw_weights(self, state: State, noises: Noises) -> State:
        """The degrees of freedom with the weights integrated out, then the weights."""
        df = state.shared.noise_df
        squares = [value.square() * precision for value, precision in noises]
        masks = [block.cells.mask for block in self.blocks]
        proposal = df * (self.random.log_uniform(0.02, 1.0, len(df)) * self.random.normal(len(df))).exp()
        ratio = self.team.total(
            lambda s, mask: noise.df_likelihood(s, mask, proposal) - noise.df_likelihood(s, mask, df), squares, masks
        )
        inside = (proposal > NOISE_DF[0]) & (proposal < NOISE_DF[1])
        df = torch.where(self.random.accept(ratio) & inside, proposal, df)

        def draw(local: Local, square: Tensor, mask: Tensor, random: Random) -> Local:
            return local._replace(weights=random.gamma(*noise.weight_conditional(square, mask, df)))

        locals_ = self.team.map(draw, state.locals, squares, masks, self.randoms)
        return State(state.shared._replace(noise_df=df), tuple(locals_))

    def _draw_populations(self, state: State) -> State:
        shared, prior, random = state.shared, self.prior, self.random
        mean, splines = (
            part._replace(population=update_population(part.spectrum, part.population, own, random))
            for part, own in ((shared.mean, prior.mean), (shared.components, prior.components))
        )
        population = update_population(shared.loadings, shared.loading_population, prior.loadings, random)
        return state._replace(shared=shared._replace(mean=mean, components=splines, loading_population=population))

    def keep(self, state: State) -> Draw:
        return self.packer.pack(self.blocks, state, self.student)

    def restore(self, tensors: Mapping[str, Tensor]) -> State:
        locals_ = tuple(records.rebuild(Local, tensors, f"locals.{n}.") for n in range(len(self.blocks)))
        return State(records.rebuild(Shared, tensors, "shared."), locals_)

    def fault(self, state: State) -> str | None:
        if not self.guarded:
            return None
        # Rounding errors in a precision matrix must stay far below the prior's share of it, which is one.
        per_subject = self.cell_coverage.observations / self.cell_coverage.subjects
        information = float((per_subject / state.shared.cells.variance).sum(1).max())
        return "the noise is too small for float32" if information > FLOAT32_INFORMATION else None

    def watched(self, state: State) -> Shared:
        return state.shared  # a fault in any subject reaches these through the sums
