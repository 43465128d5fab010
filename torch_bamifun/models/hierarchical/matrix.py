"""The hierarchical model's sweep for one feature."""

from torch import Tensor

from .sampler import HierarchicalSampler
from .state import Sizes, State
from .terms import components, features, projection, scores
from .terms.covariance import Covariance


class MatrixSampler(HierarchicalSampler):
    """One feature: the core already gives each curve its own scores, and a visit has nothing to share."""

    def size_limits(self) -> tuple[Sizes, Sizes]:
        most = min(self.design.basis.size, 32)
        return self._limits(deviation=(0, 0), factor=(0, 0), core=(min(14, most), most))

    def _draw_terms(self, state: State, climb: bool, frozen: bool, step: int) -> State:
        covariances = self.covariances(state)
        state = self._shift_means(self._draw_smooth(state, covariances))
        if frozen:
            return state
        parts = self._draw_levels(state, covariances)
        state = self._draw_noise(state, covariances, parts)[0] if self.student else state
        return self._draw_variances(state, parts, climb)

    def _draw_smooth(self, state: State, covariances: list[Covariance]) -> State:
        """Scores, then components, then the mean and the loadings, with levels and rough parts integrated out."""
        before, locals_, random = state.shared, list(state.locals), self.random

        def draw(number: int) -> tuple[Tensor, Tensor]:
            block, local = self.blocks[number], locals_[number]
            projected = projection.project(block, before, local, covariances[number])
            conditional = projection.score_conditional(block, projected, self.covariate_precision)
            locals_[number] = scores.draw_scores(block, local, conditional, self.randoms[number])
            return projection.curve_statistics(block, locals_[number], projected)

        whole = components.component_likelihood(*self.team.total(draw, range(len(self.blocks))))
        chosen, frequency = components.choose_components(before.components, random), self._frequency(before)
        likelihood = projection.component_likelihood(whole, before, chosen)
        splines = components.update_components(before.components, likelihood, chosen, frequency, random)
        shared = before._replace(components=splines)
        shared = features.update_features(
            shared, projection.feature_likelihood(whole, before, shared), frequency, random
        )
        return State(shared, tuple(locals_))
