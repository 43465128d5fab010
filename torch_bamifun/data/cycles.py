"""Finding clear cycles in long series, from their average periodogram, and whether they can show routines."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import scipy.signal

from ..rules import Verdict, rule
from .observations import Observations

FEWEST_VISITS, FEWEST_CYCLES, FEWEST_GAPS = 64, 5, 3  # of a series; of a series; and in a period
MOST_SUBJECTS, MOST_FEATURES, LONGEST = 40, 20, 2**17  # that are looked at; the last in usual gaps
FINER = 8  # frequencies for each that a series can tell apart
LEAST_SHARE = 0.015  # of the variance
CLEAR = 5.0, 20.0  # a peak over its surroundings: the first, plus the second over the root of the number of subjects
DAILY_HARMONICS = 8
DRIFT = 0.25  # cycles over a whole series, by which a period may be rounded
FEWEST_NODES, MOST_NODES, DRIFTING_NODES = 6, 144, 48  # in a cycle; a drift's cost grows with their square
REPEATS, DRIFTING_CYCLES = 2, 10  # cycles that show a routine, and that show its drift
DRIFTING_SHARE = 0.25  # visits for each node of a drift


def usual_gap(data: Observations) -> float:
    gaps = data.spacings()
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0


class Spectrum(NamedTuple):
    power: np.ndarray  # sums to one; entry k is at k / FINER cycles a series
    length: int  # of a series, in usual gaps
    clear: float

    def height(self, place: int) -> float:
        """Over the higher of its two sides, so that a slope is no peak."""
        width, lobe = max(place // 4, 5 * FINER), 3 * FINER // 2
        sides = self.power[max(1, place - width) : place - lobe], self.power[place + lobe : place + width]
        return float(self.power[place] / max(np.median(side) for side in sides if len(side)))

    def share(self, place: int) -> float:
        return float(self.power[place - FINER : place + FINER + 1].sum())

    def top_near(self, place: float) -> int:
        start = round(place) - FINER // 2
        return start + int(self.power[start : start + FINER + 1].argmax())


def _spectrum(data: Observations, gap: float) -> Spectrum | None:
    counts = np.diff(data.starts)
    if counts[counts >= FEWEST_VISITS].sum() < counts.sum() / 2 or not gap:
        return None
    subjects = np.flatnonzero(counts >= FEWEST_VISITS)
    subjects, features = subjects[:: -(-len(subjects) // MOST_SUBJECTS)], -(-data.feature_count // MOST_FEATURES)
    spans = data.time[data.starts[subjects + 1] - 1] - data.time[data.starts[subjects]]
    length, values = min(LONGEST, round(np.median(spans) / gap) + 1), data.usable()
    power = np.zeros(FINER * length // 2 + 1)
    for subject in subjects:
        rows = slice(*data.starts[subject : subject + 2])
        place = np.round((data.time[rows] - data.time[rows][0]) / gap).astype(int)
        ranks = pd.DataFrame(values[rows, ::features]).rank(pct=True).groupby(place).mean().reindex(range(length))
        series = scipy.signal.detrend((ranks - ranks.mean()).fillna(0).to_numpy(), 0) * ranks.notna().to_numpy()
        tapered = series * scipy.signal.windows.tukey(length, 0.3)[:, None]
        power += np.sum(abs(scipy.fft.rfft(tapered, FINER * length, 0)) ** 2, 1)
    clear = CLEAR[0] + CLEAR[1] / len(subjects) ** 0.5
    return Spectrum(power / power.sum() + 1e-15, length, clear) if power.any() else None


def _period(spectrum: Spectrum, place: int, units: list[float]) -> float:
    """In gaps. A peak can be a harmonic of a weaker one. Periods are usually whole numbers of some unit."""
    left, top, right = np.log(spectrum.power[place - 1 : place + 2])
    cycles = (place + (left - right) / (2 * (left - 2 * top + right))) / FINER
    for divisor in (4, 3, 2):
        if (
            cycles / divisor >= FEWEST_CYCLES
            and spectrum.height(spectrum.top_near(place / divisor)) > spectrum.clear / 2
        ):
            cycles /= divisor
            break
    period = spectrum.length / cycles
    rounded = (max(1, round(period / unit)) * unit for unit in units)
    return next((own for own in rounded if abs(spectrum.length / own - cycles) < DRIFT), period)


def _whole_day(period: float, day: float, length: int) -> float:
    """In gaps. Three meals show most clearly as a harmonic of the day, which alone would repeat breakfast at night."""
    harmonic = round(day / period)
    divides = 1 < harmonic <= DAILY_HARMONICS and abs(length / period - harmonic * length / day) < 1
    return day if divides and length >= FEWEST_CYCLES * day else period


@rule("basis=Basis(period=...), with () for none")
def find_cycles(data: Observations) -> Verdict[tuple[float, ...]] | None:
    """The strongest, and perhaps a longer one."""
    if (spectrum := _spectrum(data, gap := usual_gap(data))) is None:
        return None
    peaks = scipy.signal.find_peaks(spectrum.power[: FINER * spectrum.length // FEWEST_GAPS], distance=2 * FINER)[0]
    peaks = peaks[peaks >= FINER * (FEWEST_CYCLES - 0.5)]
    periods, shares, day = list[float](), [], {"date": 1, "duration": 24}.get(data.clock, 0) / gap
    for place in peaks[np.argsort(-spectrum.power[peaks])][:30].tolist():
        is_new = not periods or FINER * spectrum.length / place > 1.5 * periods[0]
        if (
            is_new
            and len(periods) < 2
            and spectrum.share(place) >= LEAST_SHARE
            and spectrum.height(place) > spectrum.clear
        ):
            periods.append(_whole_day(_period(spectrum, place, [*periods, 12, 1]), day, spectrum.length))
            shares.append(f"{spectrum.share(place):.0%}")
    if not periods:
        return None
    unit = {"date": " days", "duration": " hours"}.get(data.clock, "")
    choice = f"cycles of period {' and '.join(f'{own * gap:.5g}' for own in periods)}{unit} stand beside the trend"
    evidence = f"sharp peaks of the periodogram hold {' and '.join(shares)} of the variance"
    return Verdict(tuple(own * gap for own in periods), choice, evidence)


@rule()
def give_routines(
    counts: np.ndarray, turns: np.ndarray, gap: float, whole: float | None
) -> Verdict[tuple[int, int]] | None:
    """For `TimeScale.routine`. Each subject has `counts` visits over so many `turns` of the cycle, usually `gap` apart.

    `whole` is the turns of the fitted range, unless the user has asked for a cycle that repeats exactly.
    """
    per_cycle, visits, seen = round(1 / gap) if gap else 0, float(np.median(counts)), float(np.median(turns))
    if per_cycle < FEWEST_NODES or visits < FEWEST_VISITS or seen < REPEATS:
        return None
    evidence = f"a typical subject has {visits:,.0f} visits over {seen:.0f} cycles"
    nodes = min(per_cycle, DRIFTING_NODES), math.ceil(whole or 0)
    if whole and seen >= DRIFTING_CYCLES and visits >= DRIFTING_SHARE * math.prod(nodes):
        return Verdict(nodes, "each curve has a routine of its own, which drifts from cycle to cycle", evidence)
    if len(counts) == 1:  # the mean curve does that work
        return None
    return Verdict((min(per_cycle, MOST_NODES), 0), "each curve has a routine of its own in every cycle", evidence)
