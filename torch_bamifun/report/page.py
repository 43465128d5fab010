"""Assemble the page."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import plots
from ..data.modes import flat_label
from ..errors import counted, listing
from ..plots.axes import short
from ..posterior.components import Components
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from . import findings, prose, verdict
from .account import Account, Findings
from .markup import boxes, bullets, document, folded, linked_heading, picture, table, tag

MOST_CHOICES = 4  # of one rule, that get a row each


def _facts(posterior: Posterior) -> str:
    data = view_of(posterior).data
    facts = {
        "subjects" if len(data.subjects) > 1 else "subject": f"{len(data.subjects):,}",
        **({} if data.feature_count == 1 else {"features": f"{data.feature_count:,}"}),
        "visits": f"{len(data.time):,}",
        "observed values": f"{len(data.value):,}",
        "output times": f"{len(data.grid):,}",
    }
    return boxes(facts)


def _amounts(view: View, groups: str | None) -> str:
    rows = [
        (name, f"{subjects:,}", f"{cells:,}", f"{imputed:,} ({imputed / max(1, cells):.1%})")
        for name, (subjects, cells, imputed) in verdict.imputed_shares(view, groups).items()
    ]
    return table(("", "Subjects", "Cells at the output times", "Imputed"), rows)


def _visits(counts: np.ndarray) -> str:
    if len(counts) == 1:
        return f"The one subject has {counts[0]:,} visits."
    if not np.ptp(counts):
        return f"Each subject has {counts[0]:,} visits."
    return f"Subjects have {counts.min():,} to {counts.max():,} visits, with a median of {np.median(counts):g}."


def _reading(posterior: Posterior, groups: str | None, account: Account) -> list[str]:
    data, notes = view_of(posterior).data, [note for note in account.notes if "cannot reproduce" not in note]
    counts = np.diff(data.starts)
    ends = data.on_grid(np.array([data.time.min(), data.time.max()])).time_labels()
    first, last = (f"{end:g}" if data.clock == "number" else str(end).removesuffix(" 00:00:00") for end in ends)
    if repeats := int(np.sum((np.diff(data.subject) == 0) & (np.diff(data.time) == 0))):
        notes.append(
            f"{repeats:,} visits repeat a subject and a time. The model uses each; the tables show their average."
        )
    if unseen := int(np.sum(counts == 0)):
        notes.append(f"There is no value for {counted(unseen, 'subject')}, whose results come from the others alone.")
    return [
        tag("h2", "What was read"),
        tag("p", f"Times run from {first} to {last}. {_visits(counts)}"),
        bullets(notes or ["Nothing was dropped or changed."]),
        tag("h2", "Where the gaps are"),
        _amounts(view_of(posterior), groups),
        tag(
            "p",
            "The model assumes that whether a value is missing does not depend on that value, given the observed ones.",
        ),
        picture(plots.missingness(posterior), "The times at which each subject was seen"),
    ]


def _decisions(posterior: Posterior) -> list[str]:
    """Features with the same choice share a row. diagnostics.json has each one's evidence."""
    rows = []
    for (rule, override), same in posterior.decisions.groupby(["rule", "override"], sort=False):
        for choice, own in (
            same.groupby("choice", sort=False) if same["choice"].nunique() <= MOST_CHOICES else [("varies", same)]
        ):
            features = listing((short(name, 80) for name in own["feature"]), 3) if own["feature"].any() else ""
            evidence = (
                own["evidence"].iloc[0]
                if own["evidence"].nunique() == 1
                else f"for the first, {own['evidence'].iloc[0]}"
            )
            rows.append((rule, features, choice, evidence, override))
    return [
        tag("h2", "What was decided for you"),
        tag(
            "p", "Each automatic choice, and the argument that overrides it. --rules-off turns a rule off by its name."
        ),
        table(("Rule", "Features", "Choice", "Evidence", "Override"), rows),
    ]


def _kinds(posterior: Posterior) -> list[str]:
    kinds, doubts = posterior.kinds, view_of(posterior).model.doubts
    kinds = kinds.set_axis(kinds.index.to_flat_index().map(flat_label))
    rows = [
        (kind, listing(names, 6) if len(kinds) > 1 else "all") for kind, names in kinds.index.groupby(kinds).items()
    ]
    sound = "Draws at the observed cells match the observed values in range, share of zeros, mean and spread."
    return [
        tag("h2", "Does the model suit the data?"),
        table(("Modelled as", "Features"), rows),
        tag("p", " ".join(doubts) or sound, "bad" if doubts else "good"),
        tag("p", "Imputed values may be distributed differently from observed ones, but each should be possible."),
        picture(plots.distributions(posterior), "Histograms of observed and of imputed values"),
    ]


def _components(found: Components) -> list[str]:
    parts = [
        tag("h2", "Main patterns"),
        tag(
            "p",
            "The ways in which subjects' curves differ most from the mean curve, with 95% bands. "
            "A subject's curve is near the mean plus a multiple of each.",
        ),
        picture(plots.components(found), "The leading components"),
    ]
    if found.features is None or len(found.features) < 2:
        return parts
    rows = [
        (number + 1, f"{loadings[place]:+.2f}".replace("-", "\u2212"), flat_label(found.features[place]))
        for number, loadings in enumerate(found.loadings.T)
        for place in np.argsort(-np.abs(loadings))[:6]
    ]
    return [*parts, folded("The top features by their full names", table(("Component", "Loading", "Feature"), rows))]


def _named(posterior: Posterior, names: Mapping[str, str]) -> Posterior:
    view = view_of(posterior)
    if modes := view.data.modes:
        parts = pd.Index([names.get(own, own) for own in modes.levels[modes.closed]])
        modes = modes.with_parts(parts) if parts.is_unique else modes
        return Posterior(replace(view, data=replace(view.data, features=modes.features, modes=modes)))
    labels = ["value"] if view.data.features is None else view.data.features
    return Posterior(replace(view, data=replace(view.data, features=pd.Index([names.get(own, own) for own in labels]))))


def render_index(tables: Mapping[str, tuple[Posterior, Findings, str]]) -> str:
    """Of several tables, each with the file of its own page."""
    parts = [tag("p", "Data sets with the same number are one joint draw of all tables.")]
    for name, (posterior, found, file) in tables.items():
        parts += [linked_heading(name, file), verdict.banner(view_of(posterior), found)]
        borrowing = posterior.decisions.query("rule == 'borrow'")
        parts += [
            _facts(posterior),
            *(tag("p", f"{own.choice}: {own.evidence}.".capitalize()) for own in borrowing.itertuples()),
        ]
    return document(f"Imputation of {len(tables)} tables", parts)


def render(posterior: Posterior, found: Findings, account: Account) -> str:
    posterior, check = _named(posterior, account.names), found.check
    view, checks = view_of(posterior), posterior.diagnostics()
    if found.trial:
        found = replace(
            found, trial=replace(found.trial, outcome=account.names.get(found.trial.outcome, found.trial.outcome))
        )
    parts = [
        verdict.banner(view, found, account.predicted),
        _facts(posterior),
        *findings.sections(view, found, account),
    ]
    parts += _reading(posterior, found.groups, account) + _kinds(posterior)
    parts += [
        tag("h2", "Some imputed curves"),
        tag(
            "p",
            "Subjects run from the most to the least observed. The band is where a missing value is expected, "
            "noise included.",
        ),
        picture(plots.curves(posterior, level=account.level), "Observations, mean curves, bands and draws"),
    ]
    if len(posterior.subjects) > 2 and len(posterior.time) > 1:
        parts += _components(posterior.components())
    kind = ("care" if checks.caveats else "good") if checks.converged else "bad"
    parts += [tag("h2", "Convergence"), tag("p", prose.convergence(checks), kind)]
    if view_of(posterior).fit.predicts and view.data.feature_count > 1:
        parts.append(tag("p", prose.SHARED_START))
    if check:
        parts += [
            tag("h2", "Held-out check"),
            tag("p", prose.held_out(check), "bad" if prose.held_out_faults(check) else "good"),
        ]
        parts.append(picture(plots.validation(check), "Hidden values against their imputations"))
    parts += _decisions(posterior)
    parts += [
        tag("h2", "A methods paragraph to adapt"),
        tag(
            "blockquote",
            prose.methods(posterior, check, account.imputations, account.predicted) + prose.sensitivity(found.trial),
        ),
        tag("h2", "Files"),
        table(("File", "What it holds"), prose.files(account.files)),
        tag(
            "p",
            "Do not analyse the means as if they were data: that understates the uncertainty. Before an analysis "
            "in another program, put its variables in --covariates.",
        ),
    ]
    return document(f"Imputation of {account.source}", parts)
