"""Finding clear cycles in long series, from their average periodogram."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import scipy.signal

from ..rules import Verdict, rule
from .cohort import Cohort
from .observations import Observations
from .scaling import TimeScale

FEWEST_VISITS, FEWEST_CYCLES, FEWEST_GAPS = 64, 5, 3  # of a series; of a series; and in a period
MOST_SUBJECTS, MOST_FEATURES, LONGEST = 40, 20, 2**17  # that are looked at; the last in usual gaps
FINER = 8  # frequencies for each that a series can tell apart
LEAST_SHARE = 0.015  # of the variance
CLEAR = 5.0, 20.0  # a peak over its surroundings: the first, plus the second over the root of the number of subjects
DAILY_HARMONICS = 8
DRIFT = 0.25  # cycles over a whole series, by which a period may be rounded
REPEATS = 2  # cycles over which a subject shows what recurs in each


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


def _spectrum(own: Observations, cohort: Cohort, gap: float) -> Spectrum | None:
    counts = np.diff(cohort.visits(own).starts)
    if counts[counts >= FEWEST_VISITS].sum() < counts.sum() / 2 or not gap:
        return None
    long = np.flatnonzero(counts >= FEWEST_VISITS)
    features = slice(None, None, -(-own.feature_count // MOST_FEATURES))
    data = cohort.whole(own.with_features(features), long[:: -(-len(long) // MOST_SUBJECTS)])
    subjects, spans = range(len(data.subjects)), data.time[data.starts[1:] - 1] - data.time[data.starts[:-1]]
    length, values = min(LONGEST, round(np.median(spans) / gap) + 1), data.usable().table()
    power = np.zeros(FINER * length // 2 + 1)
    for subject in subjects:
        rows = slice(*data.starts[subject : subject + 2])
        place = np.round((data.time[rows] - data.time[rows][0]) / gap).astype(int)
        ranks = pd.DataFrame(values[rows]).rank(pct=True).groupby(place).mean().reindex(range(length))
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
def find_cycles(data: Observations, cohort: Cohort) -> Verdict[tuple[float, ...]] | None:
    """The strongest, and perhaps a longer one."""
    if (spectrum := _spectrum(data, cohort, gap := usual_gap(cohort.visits(data)))) is None:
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


def typical_series(data: Observations, scale: TimeScale) -> tuple[float, float]:
    """The medians, over the subjects who have any, of their visits and of the cycles that those span."""
    counts = np.diff(data.starts)
    if not (scale.period or scale.cycles) or not counts.any():
        return 0.0, 0.0
    turns = scale.turns(data.time)
    spans = turns[data.starts[1:][counts > 0] - 1] - turns[data.starts[:-1][counts > 0]]
    return float(np.median(counts[counts > 0])), float(np.median(spans))


def repeats(visits: float, cycles: float) -> bool:
    """Whether such a series shows what recurs in each cycle."""
    return visits >= FEWEST_VISITS and cycles >= REPEATS
