"""Learn how a table's errors at a missed visit follow from the other tables at that visit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import rules
from ..numerics import ridge
from ..posterior.answers import Answers
from ..posterior.borrowed import Borrowed, Link
from ..posterior.view import View
from ..rules import Verdict, rule

FOLDS, MOST_ROWS = 8, 20_000  # of the visits that are held out in turn
FEWEST_SUBJECTS = 8
LINK_DRAWS, LEAST_VARIANCE = 8, 0.02  # the share of its own that a draw keeps


class Latent(NamedTuple):
    """A table as it was fitted alone. The arrays are (subject, time, feature)."""

    view: View
    observed: np.ndarray
    centre: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, view: View) -> "Latent":
        more = view.fit.design.data.feature_count - view.data.feature_count

        def moments(own: Answers) -> torch.Tensor:
            return torch.stack([own.latent.mean("value"), own.latent.central_variance("value")]).cpu()

        arrays = view.fit.design.data.dense(view.rows), *view.collect("Several tables", 2, moments, more)
        return cls(view, *(own.swapaxes(1, 2) for own in arrays))

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.observed).all(2)

    @property
    def departures(self) -> np.ndarray:
        """The observed or else the expected values, less each time's mean."""
        exists = ~np.isnan(self.centre)
        trend = np.nansum(self.centre, 0) / exists.sum(0).clip(1)
        return np.nan_to_num(np.where(np.isnan(self.observed), self.centre, self.observed) - trend)


def _columns(others: np.ndarray, known: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(cell, column): the other tables' values, and those less their mean at the subject's `known` visits, since the
    table's own values there already carry what they say."""
    usual = (others * known[..., None]).sum(1) / known.sum(1, keepdims=True).clip(1)
    return np.c_[others[cells], others[cells] - usual[cells.nonzero()[0]]]


def _held_out(own: Latent, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns, the errors and the subjects of visits that are hidden in turn, without a refit."""
    view, design, rng = own.view, own.view.fit.design, np.random.default_rng([*own.view.model.key, 19])
    data, fold, parts = view.data, rng.integers(0, FOLDS, own.seen.shape), []
    for number in range(int(np.clip(FOLDS * MOST_ROWS // own.seen.sum().clip(1), 1, FOLDS))):
        hidden = own.seen & (fold == number)
        rest = data.with_visits((data.column < 0) | ~hidden[data.subject, data.column])
        with design.working() as team:
            given = view.model.design(rest, view.covariates, design.device, design.dtype)
            fit = view.fit.for_new_subjects(given, view.model.key, team, True)[0]
            means: Any = [
                fit.paired_mean(block, "value", view.model.key, lambda mean, _: mean) for block in view.partition
            ]
        errors = own.observed - torch.cat(means).mT.numpy()
        parts.append((_columns(others, own.seen & ~hidden, hidden), errors[hidden], hidden.nonzero()[0]))
    columns, errors, subjects = map(np.concatenate, zip(*parts, strict=True))
    return columns, errors, subjects


def _regress(columns: np.ndarray, errors: np.ndarray, subjects: np.ndarray) -> ridge.Ridge:
    """On the first half of `_columns`, unless both halves do clearly better."""
    plain = ridge.cross_validated(columns[:, : columns.shape[1] // 2], errors, subjects)
    both = ridge.cross_validated(columns, errors, subjects)
    return both if both.beats(plain) else plain._replace(slopes=np.r_[plain.slopes, 0 * plain.slopes])


@rule()
def borrow(own: Latent, others: Mapping[str, Latent], earlier: list[str]) -> Verdict[Borrowed | None]:
    """A ridge regression of held-out errors. It is zero unless it clearly helps subjects that it has not seen."""
    gaps, alone = ~own.seen & ~np.isnan(own.centre[..., 0]), "imputed from this table alone"
    if not (gaps & np.any([other.seen for other in others.values()], 0)).any():
        return Verdict(None, alone, "no other table has a visit that it lacks")
    values = np.concatenate([other.departures for other in others.values()], 2)
    columns, errors, subjects = _held_out(own, values)
    if len(np.unique(subjects)) < FEWEST_SUBJECTS:
        return Verdict(None, alone, f"fewer than {FEWEST_SUBJECTS} subjects have visits at the output times")
    middle, seen = columns.mean(0), ~np.isnan(errors)
    found = _regress(columns - middle, errors - np.nansum(errors, 0) / seen.sum(0).clip(1), subjects)
    if not found.slopes.any():
        return Verdict(None, alone, f"the others did not clearly help at {len(errors):,} held-out visits")

    shift, variance = np.zeros_like(own.centre), np.nan_to_num(own.variance, nan=1)
    shift[gaps] = (_columns(values, own.seen, gaps) - middle) @ found.slopes
    # In a long gap it is the usual amount that is explained, and in a short one the usual share.
    gain = found.explained * np.minimum(np.nansum(errors**2, 0) / seen.sum(0).clip(1) / variance.clip(1e-12), 1)
    edges = np.cumsum([other.centre.shape[2] for other in others.values()])[:-1]
    slopes = np.split(np.add(*np.split(found.slopes, 2)), edges)
    parts = np.split(columns[:, values.shape[2] :] - middle[values.shape[2] :], edges, 1)
    weights = np.array([np.var(part @ slope, 0) for part, slope in zip(parts, slopes, strict=True)])
    known = np.stack([other.seen & gaps for other in others.values()], 2) @ (weights / weights.sum(0).clip(1e-300))
    left, added, links = 1 - gain * known, np.zeros_like(shift), []
    for (name, other), slope in zip(others.items(), slopes, strict=True):
        if name in earlier and (both := gaps & ~other.seen).any():
            links.append(Link(name, other.view.fit, other.view.model.key, both, slope))
            with torch.no_grad():
                moved = links[-1].shift(own.view.rows, LINK_DRAWS, (9,)).square().mean(0).cpu().numpy()
            added[both] += moved.swapaxes(1, 2)[both].mean(0) / variance[both].mean(0)
    scale, joint = (np.sqrt(share.clip(LEAST_VARIANCE)) for share in (left, left - added))
    evidence = f"they took {found.explained.mean():.1%} off the squared error at {len(errors):,} held-out visits"
    borrowed = Borrowed(_saved(shift), _saved(scale), _saved(joint), tuple(links))
    return Verdict(borrowed, f"{gaps.sum():,} missed visits borrow from the other tables", evidence)


def _saved(values: np.ndarray) -> np.ndarray:
    return values.swapaxes(1, 2).astype(np.float32)


def with_borrowing(views: Mapping[str, View], off: frozenset[str]) -> dict[str, View]:
    if len(views) < 2 or borrow.__name__ in off:
        return dict(views)
    latent, found = {name: Latent.of(view) for name, view in views.items()}, dict[str, View]()
    for name, view in views.items():
        with rules.recording(earlier=view.model.decisions) as log:
            borrowed = borrow(latent[name], {key: own for key, own in latent.items() if key != name}, list(found))
        found[name] = replace(view, model=replace(view.model, decisions=log.shown()), borrowed=borrowed)
    return found
