"""Assemble the page. Every piece of text passes through `_tag`, which escapes it."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..errors import listing
from ..inference.comparison import Comparison
from ..plots.axes import short
from ..posterior.components import Components
from ..posterior.posterior import Posterior, view_of
from ..validation import Validation
from . import prose

MOST_CHOICES = 4  # of one rule, that get a row each
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Account:
    """What the command knows and the posterior does not."""

    source: str
    notes: Sequence[str]
    files: Sequence[str]
    level: float
    imputations: int
    predicted: bool
    groups: str | None  # the name of those that were compared


def _tag(name: str, text: object, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _picture(figure: Figure, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=140)
    source, width = base64.b64encode(buffer.getvalue()).decode(), round(figure.get_figwidth() * 96)
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{source}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[_tag("th", cell) for cell in header], *([_tag("td", cell) for cell in row] for row in rows)]
    return f"<table>{''.join('<tr>' + ''.join(line) + '</tr>' for line in lines)}</table>"


def _facts(posterior: Posterior) -> str:
    data = view_of(posterior).data
    facts = {
        "subjects": f"{len(data.subjects):,}",
        **({} if data.features is None else {"features": f"{data.feature_count:,}"}),
        "visits": f"{len(data.time):,}",
        "observed values": f"{np.sum(~np.isnan(data.values)):,}",
        "output times": f"{len(data.grid):,}",
    }
    boxes = "".join(f"<div>{_tag('b', value)}{name}</div>" for name, value in facts.items())
    return f'<div class="facts">{boxes}</div>'


def _reading(posterior: Posterior, account: Account) -> list[str]:
    data, notes = view_of(posterior).data, [note for note in account.notes if "cannot reproduce" not in note]
    counts = np.diff(data.starts)
    ends = data.on_grid(np.array([data.time.min(), data.time.max()])).time_labels()
    first, last = (f"{end:g}" if data.clock == "number" else str(end).removesuffix(" 00:00:00") for end in ends)
    if repeats := int(np.sum((np.diff(data.subject) == 0) & (np.diff(data.time) == 0))):
        notes.append(
            f"{repeats:,} visits repeat a subject and a time. The model uses each; the tables show their average."
        )
    if unseen := int(np.sum(counts == 0)):
        notes.append(f"{unseen:,} subjects have no value, so their curves come from the others alone.")
    return [
        _tag("h2", "What was read"),
        _tag(
            "p",
            f"Times run from {first} to {last}. Subjects have {counts.min():,} to {counts.max():,} visits, "
            f"with a median of {np.median(counts):g}.",
        ),
        f"<ul>{''.join(_tag('li', note) for note in notes or ['Nothing was dropped or changed.'])}</ul>",
        _tag("h2", "Where the gaps are"),
        _tag(
            "p",
            "The model assumes that whether a value is missing does not depend on that value, given the observed ones.",
        ),
        _picture(plots.missingness(posterior), "The times at which each subject was seen"),
    ]


def _comparisons(posterior: Posterior, compared: Sequence[Comparison], account: Account) -> list[str]:
    if not compared:
        return []
    parts = [_tag("h2", f"Comparison by {account.groups}"), _tag("p", prose.comparison(compared[0], account.level))]
    for found in compared:
        table = found.overall.sort_values("p_value")
        if table["outcome"].nunique() > 1:
            count = int((table["q_value"] < 0.05).sum())
            parts.append(_tag("p", f"{count} of {len(table)} differences have q below 0.05. The clearest come first."))
        rows = [
            (
                short(row.outcome, 48),
                row.group,
                f"{row.estimate:.3g}",
                f"{row.lower:.3g} to {row.upper:.3g}",
                f"{row.p_value:.2g}",
                f"{row.q_value:.2g}",
            )
            for row in table.head(10).itertuples()
        ]
        parts.append(_table(("Outcome", "Group", "Difference", "Interval", "p", "q"), rows))
        parts.append(_picture(plots.comparison(found), "Group means over time, and their differences"))
    for found in compared:
        if found._check is not None and not np.isnan(found.discrepancy).all():
            doubt = found._check.sentence(view_of(posterior))
            parts.append(_tag("p", doubt or prose.reproduced(found), "bad" if doubt else "good"))
            if doubt:
                parts.append(
                    _picture(plots.discrepancy(found), "Estimates in the completed data and in the model's own")
                )
    return parts


def _decisions(posterior: Posterior) -> list[str]:
    """Features with the same choice share a row. diagnostics.json has each one's evidence."""
    rows = []
    for (rule, override), same in posterior.decisions.groupby(["rule", "override"], sort=False):
        for choice, own in (
            same.groupby("choice", sort=False) if same["choice"].nunique() <= MOST_CHOICES else [("varies", same)]
        ):
            features = listing(map(short, own["feature"]), 3) if own["feature"].any() else ""
            evidence = (
                own["evidence"].iloc[0]
                if own["evidence"].nunique() == 1
                else f"for the first, {own['evidence'].iloc[0]}"
            )
            rows.append((rule, features, choice, evidence, override))
    return [
        _tag("h2", "What was decided for you"),
        _tag(
            "p", "Each automatic choice, and the argument that overrides it. --rules-off turns a rule off by its name."
        ),
        _table(("Rule", "Features", "Choice", "Evidence", "Override"), rows),
    ]


def _kinds(posterior: Posterior) -> list[str]:
    kinds, doubts = posterior.kinds, view_of(posterior).model.doubts
    rows = [
        (kind, listing(names, 6) if len(kinds) > 1 else "all") for kind, names in kinds.index.groupby(kinds).items()
    ]
    sound = "Draws at the observed cells match the observed values in range, share of zeros, mean and spread."
    return [
        _tag("h2", "Do the imputations look like the data?"),
        _table(("Modelled as", "Features"), rows),
        _tag("p", " ".join(doubts) or sound, "bad" if doubts else "good"),
        _tag("p", "Imputed values may be distributed differently from observed ones, but each should be possible."),
        _picture(plots.distributions(posterior), "Histograms of observed and of imputed values"),
    ]


def _components(found: Components) -> list[str]:
    parts = [
        _tag("h2", "Main patterns"),
        _tag(
            "p",
            "The ways in which subjects' curves differ most from the mean curve, with 95% bands. "
            "A subject's curve is near the mean plus a multiple of each.",
        ),
        _picture(plots.components(found), "The leading components"),
    ]
    if found.features is None or len(found.features) < 2:
        return parts
    rows = [
        (number + 1, f"{loadings[place]:+.2f}".replace("-", "\u2212"), found.features[place])
        for number, loadings in enumerate(found.loadings.T)
        for place in np.argsort(-np.abs(loadings))[:6]
    ]
    return [
        *parts,
        "<details><summary>The top features by their full "
        f"names</summary>{_table(('Component', 'Loading', 'Feature'), rows)}</details>",
    ]


def render(
    posterior: Posterior, check: Validation | None, account: Account, compared: Sequence[Comparison] = ()
) -> str:
    checks, title = posterior.diagnostics(), f"Imputation of {account.source}"
    verdict = (
        "The fit converged." if checks.converged else "The fit did NOT converge. Do not rely on these results yet."
    )
    if checks.converged and checks.caveats:
        verdict = f"The imputations converged, but {' and '.join(checks.caveats)}: see below."
    if checks.converged and not (check or account.predicted):
        verdict += " To see how well it recovers your own data, run again with --validate."
    parts = [
        _tag("h1", title),
        _facts(posterior),
        _tag("p", verdict, "good" if checks.converged else "bad"),
    ]
    if any(own._check is not None and len(own._check.failing) for own in compared):
        parts.append(_tag("p", "The model cannot reproduce a difference between the groups: see below.", "bad"))
    if view_of(posterior).model.doubts:
        parts.append(_tag("p", "Some imputations do not look like the data: see below.", "bad"))
    parts += _comparisons(posterior, compared, account) + _reading(posterior, account) + _kinds(posterior)
    parts += [
        _tag("h2", "Some imputed curves"),
        _tag(
            "p",
            "Subjects run from the most to the least observed. The band is where a missing value is expected, "
            "noise included.",
        ),
        _picture(plots.curves(posterior, level=account.level), "Observations, mean curves, bands and draws"),
    ]
    if len(posterior.subjects) > 2 and len(posterior.time) > 1:
        parts += _components(posterior.components())
    parts += [_tag("h2", "Convergence"), _tag("p", prose.convergence(checks), "good" if checks.converged else "bad")]
    if view_of(posterior).fit.predicts and posterior.features is not None:
        parts.append(_tag("p", prose.SHARED_START))
    if check:
        text, sound = prose.held_out(check)
        parts += [_tag("h2", "Held-out check"), _tag("p", text, "good" if sound else "bad")]
        parts.append(_picture(plots.validation(check), "Hidden values against their imputations"))
    parts += _decisions(posterior)
    parts += [
        _tag("h2", "A methods paragraph to adapt"),
        _tag("blockquote", prose.methods(posterior, check, account.imputations, account.predicted)),
        _tag("h2", "Files"),
        _table(
            ("File", "What it holds"), [(name, text) for name, text in prose.FILES.items() if name in account.files]
        ),
        _tag(
            "p",
            "Do not analyse the means as if they were data: that understates the uncertainty. Before a regression, "
            "put its outcome in --covariates.",
        ),
    ]
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, '
        f'initial-scale=1">{_tag("title", title)}<style>{style}</style>'
    )
    return "\n".join(
        ['<!DOCTYPE html>\n<html lang="en">', f"<head>{head}</head>\n<body>", *parts, "</body>\n</html>\n"]
    )
