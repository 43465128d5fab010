"""The sections that say what was found."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import plots
from ..inference.comparison import Comparison, renamed
from ..inference.discrepancy import WIDENED
from ..inference.ordination import Ordination
from ..inference.permanova import DISTANCES, Permanova
from ..inference.regression import Regressions
from ..inference.trial import Trial
from ..posterior.view import View
from . import prose
from .account import Account, Findings
from .markup import picture, table, tag

TITLES = {
    "shannon": "Diversity",
    "richness": "Richness",
    "abundance": "Taxa by abundance",
    "presence": "Taxa by presence",
}
SHOWN, BY_TERM = 10, 5  # rows of a table, and of each term in one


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


def _estimates(rows: pd.DataFrame, label: str) -> str:
    """A table with a row for each; `label` is the column that says of what."""
    is_fold, lines = "fold_change" in rows, []
    for row in rows.to_dict("records"):
        limits = [2 ** row[name] if is_fold else row[name] for name in ("estimate", "lower", "upper")]
        estimate, interval = _figures(limits[0], limits[1], limits[2], is_fold)
        if row.get("is_bound"):  # one side has none of the taxon, so only the limit nearer to no change means anything
            estimate, interval = "bound", f"over {limits[1]:.3g}" if row["estimate"] > 0 else f"under {limits[2]:.3g}"
        chances = [row[name] for name in ("p_value", "q_value", "observed_p_value") if name in row]
        lines.append((row["outcome"], row[label], estimate, interval, *(f"{own:.2g}" for own in chances)))
    size = "Fold change" if is_fold else "Difference" if label == "group" else "Coefficient"
    further = ["p of the observed samples"] if "observed_p_value" in rows else []
    return table(("Outcome", label.capitalize(), size, "Interval", "p", "q", *further), lines)


def _differences(found: Comparison) -> list[str]:
    rows, parts = found.overall.sort_values("p_value"), [tag("p", found.note)] if found.note else []
    if rows["outcome"].nunique() > 1:
        count = int((rows["q_value"] < 0.05).sum())
        parts.append(tag("p", f"{count} of {len(rows)} differences have q below 0.05. The clearest come first."))
    shown = picture(plots.comparison(found), "Group means over time, and their differences")
    return [*parts, _estimates(rows.head(SHOWN), "group"), shown]


def _coefficients(found: Regressions) -> list[str]:
    rows, parts = found.coefficients, [tag("p", found.note)] if found.note else []
    if (count := rows["outcome"].nunique()) > 1:
        terms = rows[rows["term"] != "Intercept"].groupby("term", sort=False)
        counts = "; ".join(f"{(own['q_value'] < 0.05).sum()} for {term}" for term, own in terms)
        parts.append(tag("p", f"Of {count} outcomes, these many have q below 0.05: {counts}. The clearest are shown."))
        rows = pd.concat(
            own.nsmallest(int(np.clip((own["q_value"] < 0.05).sum(), 1, BY_TERM)), "p_value") for _, own in terms
        )
    parts.append(_estimates(rows, "term"))
    if count == 1 and (joint := found.tests[found.tests["df1"] > 1]).size:
        lines = [
            (own.term, f"{own.f:.3g}", f"{own.df1:g}, {own.df2:.3g}", f"{own.p_value:.2g}")
            for own in joint.itertuples()
        ]
        parts.append(table(("All levels of", "F", "Degrees of freedom", "p"), lines))
    return [*parts, picture(plots.regression(found), "Each term's coefficients, with their intervals")]


def _permanova(each: Sequence[Permanova]) -> list[str]:
    columns = [[f"{row.r_squared:.1%} (p {row.p_value:.2g})" for row in own.table.itertuples()] for own in each]
    text = (
        "PERMANOVA: the share of the squared distances between samples that each term explains. Whole subjects are "
        f"permuted, or a term is reversed within them. {each[0].note}"
    )
    terms = each[0].table.loc[:, :"term"].astype(str).agg(": ".join, axis=1)  # after any modes
    rows = list(zip(terms, *columns, strict=True))
    return [
        tag("h2", "The community as a whole"),
        tag("p", text),
        table(("Term", *(DISTANCES[own.distance] for own in each)), rows),
    ]


def _check(view: View, found: Comparison | Regressions) -> list[str]:
    if found._check is None or np.isnan(found.discrepancy).all():
        return []
    if not (doubt := found._check.sentence(view)):
        return [tag("p", prose.reproduced(found), "good")]
    return [
        tag("p", f"{doubt} {WIDENED}", "bad"),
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
    for number, (statistic, fitted) in enumerate(found.regressed.items()):
        if not number:
            parts += [tag("h2", f"Regression: {fitted.formula}"), tag("p", prose.regression(fitted, account.level))]
        parts += [tag("h3", TITLES[statistic])] if statistic else []
        parts += _coefficients(fitted := renamed(fitted, account.names)) + _check(view, fitted)
    parts += _permanova(found.permanovas) if found.permanovas else []
    return parts + (_ordination(found.ordination, account.names) if found.ordination else [])
