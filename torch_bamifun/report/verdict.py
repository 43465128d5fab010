"""The one verdict at the top of the page, from every check below it."""

from typing import Any

import numpy as np

from ..errors import listing
from ..observation.outliers import keep_spikes, leave_out_outliers
from ..posterior.view import View
from . import prose
from .account import Findings
from .markup import notice

NEARLY_ALL, FEW_DIFFERENCES = 0.9, 0.05  # shares: of the cells; of those in one table
FAR_VALUES = {
    leave_out_outliers.__name__: "look like errors, and were imputed. If they are real, give --outliers keep.",
    keep_spikes.__name__: "lie far from the rest. They were taken for real spikes, so the imputations have such values "
    f"too. If they are errors, run again with --rules-off {keep_spikes.__name__}.",
}


def imputed_shares(view: View, groups: str | None) -> dict[str, tuple[int, int, int]]:
    """Of everyone and of each group: the subjects, the cells that exist, and those of them that are imputed."""
    data = view.data
    cells = (~data.ended(view.rows)).sum(1) * data.feature_count
    seen = np.concatenate([(~np.isnan(block.observed())).sum((1, 2)) for block in view.blocks()])
    members = {"all subjects": np.ones(len(cells), bool)}
    if groups is not None:
        column = view.covariate(groups)
        members |= {f"{groups} {level}": (column == level).to_numpy() for level in sorted(column.dropna().unique())}
    return {
        name: (int(own.sum()), int(cells[own].sum()), int((cells - seen)[own].sum())) for name, own in members.items()
    }


def judge(view: View, found: Findings) -> tuple[list[str], list[str]]:
    """The checks that failed, and what calls for care."""
    checks, failed, cautions = view.model.diagnostics, [], []
    assert checks is not None
    if not checks.converged:
        failed.append("The fit did NOT converge. Run again with a larger --draws.")
    elif checks.caveats:
        cautions.append(f"The fit converged, but {' and '.join(checks.caveats)}. See Convergence, below.")
    results: list[Any] = [*found.compared.values(), *found.regressed.values()]
    checked = [(len(own._check.failing), len(own._check.names)) for own in results if own._check]
    if any(count > FEW_DIFFERENCES * total for count, total in checked):
        failed.append("The model cannot reproduce an effect, so that estimate is probably biased.")
    elif count := sum(own[0] for own in checked):
        cautions.append(
            f"The model cannot reproduce {count} of the {sum(own[1] for own in checked)} "
            "differences. Their intervals are widened, and the worst are named below."
        )
    if view.model.doubts:
        failed.append("The model does not suit the data in some way, which is described below.")
    if found.check:
        failed += [f"In the held-out check, {fault}." for fault in prose.held_out_faults(found.check)]
    shares = {name: imputed / max(1, cells) for name, (_, cells, imputed) in imputed_shares(view, found.groups).items()}
    if (share := shares[name := max(shares, key=shares.__getitem__)]) >= NEARLY_ALL:
        cautions.append(f"Of the cells of {name}, {share:.1%} are imputed, so the results rest mostly on the model.")
    for name, text in FAR_VALUES.items():
        if features := [own.feature for own in view.model.decisions if own.rule == name]:
            cautions.append(f"Some values{f' of {listing(features, 3)}' if any(features) else ''} {text}")
    return failed, cautions


def banner(view: View, found: Findings, predicted: bool = False) -> str:
    failed, cautions = judge(view, found)
    kind, text = "good", "The fit converged, and every check below holds."
    if failed or cautions:
        kind, text = "care", "The fit converged, but take care."
    if failed:
        kind, text = "bad", "Do not rely on these results yet."
    elif not (found.check or predicted):
        text += " To see how well it recovers your own data, run again with --validate."
    return notice(kind, text, failed + cautions)
