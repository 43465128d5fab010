"""What other tables say about the visits that one table lacks, as a step from that table's draws to its answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.cells import EVERY, Cells, Combined, Part, Reconstructor
from ..models.fit import Fit
from ..numerics.random import Random
from .summaries import MEAN_DRAWS, Source, Summariser, subject_blocks


def _centre(cells: Reconstructor, fit: Fit) -> Tensor:
    """The latent means, (feature, time, subject)."""
    return cells(fit.spread(min(MEAN_DRAWS, fit.count)), None).mean("value")


class Link(NamedTuple):
    """An earlier table. Where both lack a visit, its draw there moves this table's."""

    name: str
    fit: Fit
    key: tuple[int, ...]
    gaps: np.ndarray  # (subject, time): the visits that both lack
    slopes: np.ndarray  # (its feature, feature)

    def shift(self, subjects: np.ndarray, count: int, stream: Sequence[int]) -> Tensor:
        """(draw, subject, feature, time), from the very draws that the earlier table gives."""
        parts, tensor = [], self.fit.design.tensor
        for block in subject_blocks(self.fit):
            if (wanted := np.isin(block, subjects)).any():
                own = Summariser(self.fit, self.key, block)
                drawn = own.draws(self.fit.spread(count), "value", stream) - _centre(own.cells, self.fit).movedim(2, 0)
                parts.append(drawn[:, tensor(np.flatnonzero(wanted))])
        moved = torch.cat(parts, 1) * tensor(1.0 * self.gaps[subjects, None])
        return torch.einsum("dijt,jk->dikt", moved, tensor(self.slopes))


class _Moved:
    """`Cells` whose values have moved. A noise-free curve stays its own table's."""

    def __init__(self, plain: Cells, marginal: Cells, joint: Cells) -> None:
        self.plain, self.marginal, self.joint = plain, marginal, joint

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return (self.marginal if of == "value" else self.plain).moments(of, features, times)

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return (self.marginal if of == "value" else self.plain).mean(of, features, times)

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.plain.white_variance(features, times)

    def noise_variance(self) -> Tensor:
        return self.marginal.noise_variance()

    def covariates(self) -> Tensor:
        return self.plain.covariates()

    def draw(self, of: str, random: Random) -> Tensor:
        return (self.joint if of == "value" else self.plain).draw(of, random)


@dataclass(frozen=True)
class Borrowed:
    """A latent value x becomes E x + shift + scale (x - E x). The arrays are (subject, feature, time)."""

    shift: np.ndarray
    scale: np.ndarray
    joint_scale: np.ndarray  # for draws, to which the links add variance
    links: tuple[Link, ...]

    def on_grid(self, old: np.ndarray, new: np.ndarray) -> "Borrowed":
        """The other tables have visits only at the `old` times, so at any other nothing is borrowed."""
        order = np.argsort(old)
        place = order[old.searchsorted(new, sorter=order).clip(max=len(old) - 1)]

        def at_new(values: np.ndarray, otherwise: Any) -> np.ndarray:
            return np.where(old[place] == new, values[..., place], otherwise)

        links = tuple(own._replace(fit=own.fit.on_grid(new), gaps=at_new(own.gaps, False)) for own in self.links)
        return Borrowed(at_new(self.shift, 0), at_new(self.scale, 1), at_new(self.joint_scale, 1), links)

    def cells(self, earlier: Source, fit: Fit, subjects: np.ndarray) -> Reconstructor:
        plain = earlier(fit, subjects)
        centre, arrays = _centre(plain, fit)[..., None], (self.shift, self.scale, self.joint_scale)
        shift, *scales = (fit.design.tensor(own[subjects].transpose(1, 2, 0)[..., None]) for own in arrays)

        def cells(index: np.ndarray, random: Random | None, redraw: bool = True, draws: Any = None) -> Cells:
            own = plain(index, random, redraw, draws)
            return _Moved(
                own, *(Combined([Part(own, scale)], len(subjects), shift + (1 - scale) * centre) for scale in scales)
            )

        return cells

    def joined(self, drawn: Tensor, subjects: np.ndarray, stream: Sequence[int]) -> Tensor:
        links = (link for link in self.links if link.gaps[subjects].any())
        return sum((link.shift(subjects, len(drawn), stream).to(drawn) for link in links), drawn)
