"""The hierarchical model's sweep for one feature."""

from .sampler import HierarchicalSampler
from .state import Sizes, State


class MatrixSampler(HierarchicalSampler):
    """One feature: the core already gives each curve its own scores, and a visit has nothing to share."""

    def size_limits(self) -> tuple[Sizes, Sizes]:
        most = min(self.design.basis.size, 32)
        return self._limits(deviation=(0, 0), factor=(0, 0), core=(min(14, most), most))

    def _draw_terms(self, state: State, climb: bool, frozen: bool, step: int) -> State:
        cells = self.cell_curves(state)
        state = self._shift_means(self._draw_features(self._draw_core(state, cells), cells))
        if frozen:
            return state
        parts = self._draw_levels(state, cells)
        state = self._draw_noise(state, parts)[0] if self.student else state
        return self._draw_variances(state, parts, climb)
