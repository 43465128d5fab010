"""Imputations that were drawn ahead, in memory that forked workers share.

Drawing several for a block of subjects at once is many times as fast as drawing each when it is read.
"""

import math
import mmap
from typing import Any

import numpy as np
import torch

from ..posterior.view import View

AHEAD, MOST_BYTES = 16, 2e9  # imputations of each subject, as far as that much memory allows


def _shared(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros. Unlike torch's shared memory, they do not come from /dev/shm, which a container keeps small."""
    return np.frombuffer(mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize), dtype).reshape(shape)


class Store:
    """A subject's k-th imputation depends on the view, the seed and k alone."""

    def __init__(self, view: View, seed: int, is_wide: bool) -> None:
        self.view, self.seed, self.dtype = view, seed, np.dtype(np.float64 if is_wide else np.float32)
        room = int(MOST_BYTES / (math.prod(view.shape) * self.dtype.itemsize))
        self.ahead, self.keeps = min(AHEAD, max(1, room)), room > 0
        self.order = np.random.default_rng(seed).permutation(view.fit.count)
        self.blocks = view.partition if self.keeps else view.rows[:, None]
        self.block_of = np.repeat(np.arange(len(self.blocks)), list(map(len, self.blocks)))
        self._allocate()

    def _allocate(self) -> None:
        count, cells = len(self.view.rows) if self.keeps else 1, self.view.shape[1:]
        self.values, self.masks = _shared((count, self.ahead, *cells), self.dtype), _shared((count, *cells), bool)
        self.rounds = _shared((count,), np.int64)  # one more than the round that a row holds; zero for none

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name not in ("values", "masks", "rounds")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()

    def _draw(self, block: int, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """(subject, imputation, *cells), and the masks."""
        view, subjects = self.view, self.blocks[block]
        index = self.order[(turn * self.ahead + np.arange(self.ahead)) % len(self.order)]
        drawn = (
            view.answers(subjects).in_bulk(index, (self.seed, turn), self.dtype == np.float64).numpy().swapaxes(0, 1)
        )
        np.copyto(drawn, np.nan, where=view.data.ended(subjects)[:, None, None])
        masks = ~np.isnan(view.data.dense(subjects))
        return drawn.reshape(*drawn.shape[:2], *view.shape[1:]), masks.reshape(len(subjects), *view.shape[1:])

    def _held(self, subject: int, reading: int) -> tuple[np.ndarray, np.ndarray] | None:
        turn, place = divmod(reading, self.ahead)
        if not self.keeps or self.rounds[subject] != turn + 1:
            return None
        found = self.values[subject, place].copy(), self.masks[subject].copy()
        return found if self.rounds[subject] == turn + 1 else None  # or else another worker has replaced it meanwhile

    def read(self, wanted: list[tuple[int, int]], readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each pair of a subject and a reading. `readings` holds every subject's next, to know what to keep."""
        found: list[Any] = [self._held(*pair) for pair in wanted]
        missing: dict[tuple[int, int], list[int]] = {}
        for n, (subject, reading) in enumerate(wanted):
            if found[n] is None:
                missing.setdefault((int(self.block_of[subject]), reading // self.ahead), []).append(n)

        def fill(key: tuple[int, int]) -> None:
            (values, masks), subjects, turn = self._draw(*key), self.blocks[key[0]], key[1]
            for n in missing[key]:
                row = wanted[n][0] - subjects[0]
                found[n] = values[row, wanted[n][1] % self.ahead].copy(), masks[row].copy()
            for row, subject in enumerate(subjects if self.keeps else ()):
                if readings[subject] // self.ahead == turn and self.rounds[subject] != turn + 1:
                    self.rounds[subject] = 0
                    self.values[subject], self.masks[subject] = values[row], masks[row]
                    self.rounds[subject] = turn + 1

        if missing:
            with self.view.fit.design.working() as team, torch.inference_mode():
                team.map(fill, list(missing))
        return found
