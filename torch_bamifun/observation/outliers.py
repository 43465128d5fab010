"""Values so far from what their time and their subject suggest that they would spoil every imputation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ..data.codes import USUAL as USUAL_CODES
from ..data.codes import codes_in
from ..data.observations import ERROR, Observations
from ..errors import DataWarning, InputError, listing, warn
from ..rules import Verdict, about, rule
from .base import Values

GAP = 2.0  # times the range of all the other values
LOG_GAP = 0.5  # a long tail of positive values has gaps too, so there the logarithms must also part by this much
OWN_GAP = 2.0  # further times both, for a value that is far only from its own subject's neighbours
MOSTLY_TIED = 0.9  # with this share of tied values, neighbours mostly agree, and any step would look far
SLIPS = 0.4  # the share of far values that must look like slips for all to count as such
USUAL = 0.98  # the quantile that stands for a subject's usual departures
CLEAR_OF_ZERO = 3.0  # times those departures; nearer to it, some power of ten mends any value
STEADY = 0.07  # those departures, as a share of the value, in a quantity such as a height
FEW_LEVELS, FEW_LEVELS_GAP = 10, 10.0  # counts and scores have a small range, so they need further times the gap
MOST, FEWEST_OTHERS = 0.1, 15  # the share that can be outliers on one side, and the values needed to judge
AT_A_TIME, MOST_TIMES = 7, 400  # the fewest values whose median stands for a time, and the most such medians
FEWEST_SPIKES, SPIKE_SHARE = 8, 0.003  # far values, all different, from which they are part of the distribution
USUAL_REACH = 3.5  # latent standard deviations that stand for the range of a fitted model's values
KEEP = 'outliers="keep"'


def _upper_fence(ordered: np.ndarray, first: int, gap: float) -> int:
    """How many of the sorted values are not too high. Those before `first` may be too low, and do not count."""
    start = max(int(np.ceil((1 - MOST) * len(ordered))), first + FEWEST_OTHERS)
    kept, gaps = ordered[start - 1 : -1], np.diff(ordered[start - 1 :])
    wide = np.flatnonzero((gaps > gap * (kept - ordered[first])) & (kept > ordered[first]))
    return start + int(wide[0]) if len(wide) else len(ordered)


def far_values(values: np.ndarray, gap: float = GAP) -> np.ndarray:
    """One for those that lie above a wide, empty stretch, minus one for those below one, and zero for the others."""
    ordered = np.sort(values)
    if len(ordered) <= FEWEST_OTHERS:
        return np.zeros(len(values), int)
    # A far value on one side widens the range and could hide one on the other, so the ends are first found roughly.
    inner = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    slack = 10 * (inner[1] - inner[0]) or np.inf
    high = _upper_fence(ordered, int(ordered.searchsorted(inner[0] - slack)), gap)
    low = len(ordered) - _upper_fence(-ordered[::-1], len(ordered) - high, gap)
    return (values > ordered[high - 1]).astype(int) - (values < ordered[low])


def _periods(time: np.ndarray) -> np.ndarray:
    """Numbers for runs of neighbouring times with enough values. A time that has enough by itself stands alone."""
    place, counts = np.unique(time, return_inverse=True, return_counts=True)[1:]
    size = max(AT_A_TIME, len(time) // MOST_TIMES)
    alone = counts >= AT_A_TIME
    runs = (np.cumsum(counts * ~alone) - 1).clip(0, max(0, counts[~alone].sum() // size * size - 1)) // size
    return np.where(alone, -1 - np.arange(len(counts)), runs)[place]


def _from_time(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return values - pd.Series(values).groupby(periods).transform("median").to_numpy()


def _from_neighbours(values: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """How far each lies beyond zero and beyond the subject's values just before and after it."""
    joined = np.diff(subject, prepend=-1) == 0
    sides = [np.where(joined, np.roll(values, 1), np.nan), np.where(np.roll(joined, -1), np.roll(values, -1), np.nan)]
    ends = np.fmin(*sides), np.fmax(*sides)
    beyond = np.where(np.isnan(ends[0]), 0, values - np.clip(values, *np.nan_to_num(ends)))
    return np.clip(beyond, np.minimum(values, 0), np.maximum(values, 0))


def _is_far(raw: np.ndarray, logs: np.ndarray | None, further: float) -> np.ndarray:
    side = far_values(raw, further * GAP)
    if logs is not None and (side > 0).any():
        side[(side > 0) & (far_values(logs, further * LOG_GAP) <= 0)] = 0
    return side != 0


def _is_unusual_subject(values: np.ndarray, far: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """A curve that is far throughout, and not constant, is no slip."""
    by_subject = pd.Series(np.where(far, values, np.nan)).groupby(subject)
    return (
        (2 * by_subject.transform("count") > by_subject.transform("size")) & (by_subject.transform("nunique") > 2)
    ).to_numpy()


def _is_leap(values: np.ndarray, periods: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Whether a steady, positive quantity doubles or halves. No gap is needed, since such slips can hide each other."""
    if values.min() > 0 and (usual := values - _from_neighbours(_from_time(values, periods), subject)).min() > 0:
        ratios = values / usual
        if np.quantile(np.abs(ratios - 1), USUAL) <= STEADY:
            return (ratios > 2) | (ratios < 0.5)
    return np.zeros(len(values), bool)


def _is_slip(values: np.ndarray, far: np.ndarray, periods: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Of the far values: whether a power of ten, as from another unit or a lost point, makes it its subject's usual."""
    from_time = _from_time(values, periods)
    own = pd.Series(np.where(far, np.nan, from_time)).groupby(subject).transform("median").fillna(0).to_numpy()
    usual, reach = values - from_time + own, np.quantile(np.abs(from_time - own)[~far], USUAL)
    is_mended = (np.abs(values[far, None] * 10.0 ** np.r_[-3:0, 1:4] - usual[far, None]) <= reach).any(1)
    return is_mended & (np.abs(usual[far]) > CLEAR_OF_ZERO * reach)


@rule()
def keep_spikes(spikes: np.ndarray, slips: int, count: int) -> Verdict[bool] | None:
    """Slips and codes are few, or repeat. Many different far values are what the feature does."""
    if len(spikes) < max(FEWEST_SPIKES, SPIKE_SHARE * count) or slips > SLIPS * len(spikes):
        return None
    evidence = f"{len(spikes)} different values, from {spikes.min():g} to {spikes.max():g}, are far from the rest"
    return Verdict(True, "far values are kept as real spikes", evidence)


def _coded_cells(data: Observations, known: np.ndarray) -> np.ndarray:
    """(visit,): those that hold a code for a missing value, however common it is."""
    values, found = data.value, np.zeros_like(known)
    for code in codes_in(values[known]) if known.sum() > FEWEST_OTHERS else ():
        found |= (own := known & (values == code))
        if own.sum() > MOST * known.sum() and not USUAL_CODES.fullmatch(f"{code:g}"):
            raise InputError(
                f"{own.sum() / known.sum():.0%} of the values of {data.feature_name(0)!r} are {code:g}, far from "
                f"all others. If it stands for a missing value, set it to NaN (--missing); if it is real, use {KEEP} "
                "(--outliers keep)."
            )
    return found


def far_cells(data: Observations, scale: np.ndarray) -> np.ndarray:
    """(visit,), of one feature. `scale` holds the values as the model would see them."""
    known = ~np.isnan(scale)
    found = _coded_cells(data, known & ~data.censored())
    rows = np.flatnonzero(known & ~found)
    if len(rows) <= FEWEST_OTHERS or not np.ptp(values := scale[rows]):
        return found
    subject, periods = data.subject[rows], _periods(data.time[rows])
    distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ordinary = distinct[far_values(values)[np.unique(place, return_index=True)[1]] == 0]
    further = FEW_LEVELS_GAP if len(ordinary) < FEW_LEVELS else 1.0
    logs = np.log(values.clip(ordinary[ordinary > 0][0])) if ordinary[0] >= 0 and ordinary[-1] > 0 else None
    raw, by_log = _from_time(values, periods), None if logs is None else _from_time(logs, periods)
    is_code = _is_far(values, logs, further) & (counts[place] > 2)
    far = _is_far(raw, by_log, further) | is_code
    if far.any():
        far &= ~_is_unusual_subject(values, far, subject)
    given, is_leap = data.value[rows], np.zeros_like(far)
    if np.mean(counts[place] > 2) < MOSTLY_TIED:
        own_logs = None if by_log is None else _from_neighbours(by_log, subject)
        is_leap = _is_leap(given, periods, subject)
        far |= is_leap | _is_far(_from_neighbours(raw, subject), own_logs, further * OWN_GAP)
    if (lone := far & ~is_code).any():
        slips = _is_slip(given, far, periods, subject)[lone[far]] | is_leap[lone]
        if keep_spikes(np.unique(given[lone]), int(slips.sum()), len(rows)):
            far = is_code
    found[rows] = far
    return found


def _sentence(data: Observations, far: np.ndarray, where: str) -> str:
    first, count = data.value[far][0], int(far.sum())
    sentence = f"The value {first:g} of {data.describe(far)} is far from {where}"
    if count > 1:
        sentence += f", as {'are' if count > 2 else 'is'} {count - 1} more"
    if (same := np.sum(data.value[far] == first)) > 1:
        sentence += f" ({same} in all are {first:g})"
    return sentence


def _listed(far: np.ndarray) -> str:
    return f"far from the rest: {listing((f'{value:g}' for value in np.unique(far)), 5)}"


@rule(KEEP)
def leave_out_outliers(far: np.ndarray) -> Verdict[bool]:
    return Verdict(True, f"{len(far)} taken as missing", _listed(far))


@rule(f"predict(..., {KEEP})")
def leave_out_new_outliers(far: np.ndarray) -> Verdict[bool]:
    return Verdict(True, f"{len(far)} of the new values left out", _listed(far))


def decided(data: Observations, far: np.ndarray, decide: Callable[..., bool | None]) -> np.ndarray:
    """The far entries of those features on which that rule acts."""
    for feature in np.unique(data.entries.feature[far]).tolist():
        at = data.entries.of_feature(feature)
        with about(data.feature_label(feature)):
            far[at] &= bool(decide(data.value[at][far[at]]))
    return far


def _set_aside(data: Observations, far: np.ndarray, where: str) -> tuple[Observations, list[str]]:
    if not far.any():
        return data, []
    message = (
        f"{_sentence(data, far, where)}. {'They count' if far.sum() > 1 else 'It counts'} as missing, in the fit and "
        f"in every result. If such a value is real, use {KEEP} (--outliers keep)."
    )
    warn(message, DataWarning)
    return data.setting_aside(far, ERROR), [message]


def screen(data: Observations, far: np.ndarray) -> tuple[Observations, list[str]]:
    """Make gaps of the `far` entries, and warn."""
    return _set_aside(data, far, "all others at its time or of its subject")


def fences(values: Values) -> np.ndarray:
    """(2, feature): a new value beyond these is further from the fitted ones than they are from each other."""
    reach = torch.tensor([-USUAL_REACH, 0, USUAL_REACH], dtype=torch.float64).expand(len(values.centre), -1)
    low, middle, high = values.back(reach).T.numpy()
    width = np.maximum(high - low, values.scale if values.curve_is_expected else 0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a long tail reaches further
        stretched = np.where((low >= 0) & (middle > 0), high * high / middle, -np.inf)
    return values.of_inputs(np.stack([low - width, np.maximum(high + width, stretched)]))


def _has_company(data: Observations, far: np.ndarray, centres: np.ndarray, causal: bool) -> np.ndarray:
    """Whether the subject's value before or after a far one is another like it, as after a change of level."""
    found = np.zeros_like(far)
    for feature in np.unique(data.entries.feature[far]):
        values = data.value[at := data.entries.of_feature(feature)]
        apart = np.abs(np.diff(values)) * (np.diff(data.subject[data.entries.visit[at]]) == 0)
        for side in (slice(1, None),) if causal else (slice(1, None), slice(-1)):
            found[at[side]] |= (apart > 0) & (apart < np.abs(values[side] - centres[feature]) / 2)
    return found


def screen_new(data: Observations, values: Values, limits: np.ndarray, causal: bool) -> Observations:
    """Make gaps of new subjects' lone values beyond `limits`."""
    far = data.outside(limits) & ~data.censored()
    far &= ~_has_company(data, far, values.centre[: data.feature_count], causal)
    data = _set_aside(data, decided(data, far, leave_out_new_outliers), "those that were fitted")[0]
    return data if causal else free_far_levels(data, values, limits) or data


@rule()
def free_far_levels(data: Observations, values: Values, limits: np.ndarray) -> Verdict[Observations] | None:
    """The fitted subjects say nothing of such a level, and would pull each gap towards their own."""
    if not (own := data.usable()).outside(limits).any():
        return None
    medians = pd.Series(own.value).groupby([own.subject[own.entries.visit], own.entries.feature]).median()
    levels = medians.unstack().reindex(index=range(len(data.subjects)), columns=range(data.feature_count)).to_numpy()
    if not (far := ((levels < limits[0]) | (levels > limits[1])) & values.of_one_part()).any():
        return None
    found = replace(data, offsets=np.where(far, levels - values.centre[: data.feature_count], 0))
    return Verdict(
        found, f"{far.sum()} new curves are imputed about their own level", "it lies far beyond the fitted ones"
    )
