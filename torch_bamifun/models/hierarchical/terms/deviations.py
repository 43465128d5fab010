"""Smooth deviations of each curve of a tensor. They are drawn with the core's scores, and are never kept."""

from typing import ClassVar

from torch import Tensor

from ....numerics.layouts import Saved
from ....observation.noise import Noise
from ...blocks import Block
from ..scene import Scene
from ..state import Shared, Sizes
from ..term import Term


class Deviations(Term):
    own: ClassVar = {"deviations": Saved("deviations", "feature subject deviation", fresh=0.0)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        shape = *shared.loadings.shape[:2], len(block.subjects), sizes.deviation
        return {"deviations": shared.loadings.new_zeros(shape)}

    def predict(self, scene: Scene) -> None:
        functions, deviations = scene.shared.components.coefficients, scene.local.deviations
        if deviations.shape[-1]:
            own = slice(functions.shape[1] - deviations.shape[-1], functions.shape[1])
            scene.add_components(deviations * scene.shared.loadings[:, :, None, own], functions[:, own])
