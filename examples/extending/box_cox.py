"""A kind of value of one's own. See docs/architecture.md."""

import numpy as np

from torch_bamifun.observation.links import Link


class BoxCox(Link):
    name, words, ends = "box_cox", "Box-Cox transforms with power 0.25", (0.0, np.inf)

    @staticmethod
    def transform(values):
        return 4 * (values**0.25 - 1)

    @staticmethod
    def invert(values):
        return (1 + values / 4).clamp_min(0) ** 4
