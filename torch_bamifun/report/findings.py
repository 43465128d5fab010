"""The sections that say what was found."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .. import plots
from ..inference.comparison import Comparison, renamed
from ..inference.ordination import Ordination
from ..inference.trial import Trial
from ..posterior.view import View
from . import prose
from .account import Account, Findings
from .markup import picture, table, tag

TITLES = {"shannon": "Diversity", "richness": "Richness", "log": "Taxa by abundance", "presence": "Taxa by presence"}
SHOWN = 10  # rows of a table


def _rounded(value: float, size: float) -> str:
    """To the place of the third digit of `size`."""
    if not (size > 1e-4 and abs(value) < 1e9 and np.isfinite(size)):
        return f"{value:.3g}"
    places = 2 - int(np.floor(np.log10(size)))
    return f"{round(value, places):,.{max(places, 0)}f}"


def _figures(estimate: float, lower: float, upper: float, is_ratio: bool = False) -> tuple[str, str]:
    """A difference and its interval are rounded alike. Ratios can differ by orders of magnitude, and are not."""
    texts = [_rounded(own, own if is_ratio else upper - lower) for own in (estimate, lower, upper)]
    return texts[0], f"{texts[1]} to {texts[2]}"


def _differences(found: Comparison) -> list[str]:
    rows, parts = found.overall.sort_values("p_value"), [tag("p", found.note)] if found.note else []
    if rows["outcome"].nunique() > 1:
        count = int((rows["q_value"] < 0.05).sum())
        parts.append(tag("p", f"{count} of {len(rows)} differences have q below 0.05. The clearest come first."))
    is_fold = "fold_change" in rows
    limits = (2 ** rows[["estimate", "lower", "upper"]] if is_fold else rows[["estimate", "lower", "upper"]]).to_numpy()
    lines = [
        (row.outcome, row.group, *_figures(estimate, lower, upper, is_fold), f"{row.p_value:.2g}", f"{row.q_value:.2g}")
        for row, (estimate, lower, upper) in zip(rows.head(SHOWN).itertuples(), limits, strict=False)
    ]
    header = "Outcome", "Group", "Fold change" if is_fold else "Difference", "Interval", "p", "q"
    return [
        *parts,
        table(header, lines),
        picture(plots.comparison(found), "Group means over time, and their differences"),
    ]


def _check(view: View, found: Comparison) -> list[str]:
    if found._check is None or np.isnan(found.discrepancy).all():
        return []
    if not (doubt := found._check.sentence(view)):
        return [tag("p", prose.reproduced(found), "good")]
    return [
        tag("p", doubt, "bad"),
        picture(plots.discrepancy(found), "Estimates in the completed data and in the model's own"),
    ]


def _ordination(found: Ordination, names: Mapping[str, str]) -> list[str]:
    text = f"Each axis is a subject's score, times a function of time, times a taxon's loading. {found.note}"
    if not np.isnan(found.p_value):
        text += " The test is of the distance between the groups in all dimensions, not only those that are drawn."
    shown = plots.ordination(replace(found, features=found.features.rename(index=dict(names))))
    return [tag("h2", "Ordination"), tag("p", text), picture(shown, "Subjects, samples and taxa on the first axes")]


def _trial(found: Trial, account: Account) -> list[str]:
    left = "With an event" if found.has_events else "Dropped out"
    counts = [
        (row.group, row.subjects, f"{row.affected} ({row.affected / row.subjects:.0%})")
        for row in found.dropout.itertuples()
    ]
    effects = [
        (row.assumption, row.group, *_figures(row.estimate, row.lower, row.upper), f"{row.p_value:.2g}")
        for row in found.effects.itertuples()
    ]
    parts = [
        tag("h2", f"The effect on {found.outcome} at time {prose.time_text(found.time)}"),
        table(("Assumption after dropout", "Group", f"Difference from {found.reference}", "Interval", "p"), effects),
        table(("Group", "Subjects", left), counts),
    ]
    for group, own in () if found.tipping is None else found.tipping.groupby("group", sort=False):
        changed = own["delta"][own["changed"]]
        text = (
            f"Significance first changes at a delta of {min(changed, key=abs):g}"
            if len(changed)
            else "No delta changes the significance"
        )
        parts += [tag("h3", f"Tipping point for {group}"), tag("p", f"{text} at the {1 - account.level:.0%} level.")]
        parts.append(picture(plots.tipping_point(own), "The difference under each delta"))
    return parts


def sections(view: View, found: Findings, account: Account) -> list[str]:
    parts = _trial(found.trial, account) if found.trial else []
    for number, (statistic, compared) in enumerate(found.compared.items()):
        if not number:
            parts += [tag("h2", f"Comparison by {found.groups}"), tag("p", prose.comparison(compared, account.level))]
        parts += [tag("h3", TITLES[statistic])] if statistic else []
        compared = renamed(compared, account.names)
        parts += _differences(compared) + _check(view, compared)
    return parts + (_ordination(found.ordination, account.names) if found.ordination else [])
