"""What other tables say about the visits that one table lacks, as a change to that table's latent answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.fit import EVERY, Cells, Fit
from ..numerics.random import Random
from .summaries import Summariser, subject_blocks


class Link(NamedTuple):
    """An earlier table. Where both lack a visit, its draw there moves this table's."""

    fit: Fit
    key: tuple[int, ...]
    centre: np.ndarray  # its latent means, (subject, its feature, time)
    gaps: np.ndarray  # (subject, time): the visits that both lack
    slopes: np.ndarray  # (its feature, feature)

    def shift(self, subjects: np.ndarray, count: int, stream: Sequence[int], in_bulk: bool = False) -> Tensor:
        """(draw, subject, feature, time), from the very draws that the earlier table gives."""
        parts, tensor = [], self.fit.design.tensor
        for block in subject_blocks(self.fit):
            if (wanted := np.isin(block, subjects)).any():
                drawn = Summariser(self.fit, self.key, block).draws(self.fit.spread(count), "value", stream, in_bulk)
                parts.append((drawn - tensor(self.centre[block]))[:, tensor(np.flatnonzero(wanted))])
        moved = torch.cat(parts, 1) * tensor(1.0 * self.gaps[subjects, None])
        return torch.einsum("dijt,jk->dikt", moved, tensor(self.slopes))


@dataclass(frozen=True)
class Borrowed:
    """A latent value x becomes centre + shift + scale (x - centre). The arrays are (subject, feature, time)."""

    centre: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    joint_scale: np.ndarray  # for draws, to which the links add variance
    links: tuple[Link, ...]


class _Moved:
    """`Cells` under an affine map. A noise-free curve stays its own table's."""

    def __init__(self, cells: Cells, offset: Tensor, scale: Tensor) -> None:
        self.cells, self.offset, self.scale = cells, offset, scale

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found, scale = self.cells.moments(of, noise, features, times), self.scale[features, times]
        if of != "value":
            return found
        return torch.stack([self.offset[features, times] + scale * found[0], scale.square() * found[1]])

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = self.cells.mean(of, features, times)
        return (
            self.offset[features, times, :, 0] + self.scale[features, times, :, 0] * found if of == "value" else found
        )

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.cells.white_variance(features, times)

    def noise_variance(self) -> Tensor:
        return self.cells.noise_variance() * self.scale.square()

    def draw(self, of: str, random: Random) -> Tensor:
        found = self.cells.draw(of, random)
        return self.offset + self.scale * found if of == "value" else found


class BorrowingSummariser(Summariser):
    def __init__(self, fit: Fit, key: Sequence[int], subjects: np.ndarray, borrowed: Borrowed) -> None:
        super().__init__(fit, key, subjects)
        self.links, self.rows, self.joint = borrowed.links, subjects, Summariser(fit, key, subjects)

        def moved(summariser: Summariser, scale: np.ndarray) -> None:
            offset = borrowed.shift[subjects] + (1 - scale) * borrowed.centre[subjects]
            parts = [fit.design.tensor(own.transpose(1, 2, 0)[..., None]) for own in (offset, scale)]
            plain = summariser.cells
            summariser.cells = lambda *arguments, **options: _Moved(plain(*arguments, **options), *parts)

        moved(self, borrowed.scale[subjects])
        moved(self.joint, borrowed.joint_scale[subjects])

    def draws(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,), in_bulk: bool = False) -> Tensor:
        found = self.joint.draws(index, of, stream, in_bulk)
        for link in self.links if of == "value" else ():
            if link.gaps[self.rows].any():
                found = found + link.shift(self.rows, len(index), stream, in_bulk).to(found)
        return found
