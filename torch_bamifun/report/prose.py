"""The report's sentences, as plain text."""

from collections.abc import Sequence

import numpy as np

from .. import __version__
from ..inference.comparison import Comparison
from ..inference.regression import Regressions
from ..inference.trial import Trial
from ..posterior.diagnostics import ESS_LIMIT, RHAT_LIMIT, Diagnostics
from ..posterior.posterior import Posterior, view_of
from ..validation import METHODS, Validation

FILES = {
    "imputed.csv": "A row for each cell: whether it was observed, its mean and its interval.",
    "completed.csv": "The completed data sets, stacked for mice::as.mids in R. Analyse each, then pool.",
    "compositions.csv": "The same data sets as shares that sum to one, for diversity and the like.",
    "completed-01.biom": "The first completed data set. Analyse each, then pool.",
    "samples.tsv": "The sample sheet of the BIOM tables.",
    "features.csv": "Each feature's id in the input, and its lineage.",
    "ordination.txt": "The subjects and the taxa on the axes, for scikit-bio and QIIME 2.",
    "ordination_samples.txt": "The same for the samples.",
    "model.bamifun": "The fitted model, for bamifun predict. It holds the observations, so share it as you would them.",
    "sensitivity.csv": "The difference at the last time, under each assumption about dropout.",
    "tipping_point.csv": "The same under each delta.",
    "validation.csv": "Each value that was hidden in the held-out check, and what was imputed for it.",
    "comparison.csv": "The overall difference between the groups in each outcome.",
    "comparison_over_time.csv": "The same at each time.",
    "regression.csv": "Each coefficient of the formula, for each outcome.",
    "regression_tests.csv": "The joint test of each term.",
    "permanova.csv": "Each term's share of the distances between samples, and its test.",
    "diagnostics.json": "Convergence figures, the notes above, and every automatic decision.",
    "settings.json": "Every setting of this run.",
}
FILES = {f"{name}.parquet": FILES[f"{name}.csv"] for name in ("imputed", "completed", "compositions")} | FILES
SHARED_START = (
    "With several features the chains share most of their warm-up, so R-hat cannot show whether another start would "
    "lead to another solution. To check that, run again with another --seed and compare your findings."
)


def files(written: Sequence[str]) -> list[tuple[str, str]]:
    return [(own, text) for name, text in FILES.items() for own in written if own == name or own.endswith(f".{name}")]


def convergence(checks: Diagnostics) -> str:
    figures = (
        f"Over {checks.chains} chains of {checks.draws:,} draws, "
        f"95% of {checks.cells} monitored cells, and of the monitored means, variances, effects and scales, "
        f"have an R-hat of "
        f"at most {checks.rhat:#.4g} ({RHAT_LIMIT} or less is wanted) and an effective sample size of at least "
        f"{checks.ess:.0f} ({ESS_LIMIT:.0f} or more is wanted)."
    )
    if checks.acceptance:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in checks.acceptance.items())
        figures += f" The share of sweeps in which each Metropolis step moved: {rates}."
    if checks.converged:
        agree = "The chains agree with each other" if checks.chains > 1 else "The halves of the one chain agree"
        return (
            f"{agree}, and ran long enough. "
            f"{figures} This says that the computation is sound, not that the model suits the data."
        )
    return (
        "The chains disagree or were too short, so the intervals may be wrong. "
        f"{figures} Run again with a larger --draws before you use the results."
    )


def comparison(found: Comparison, level: float) -> str:
    return (
        f"Each figure is a group's mean less that of {found.reference}, averaged over the output times, with its "
        f"{level:.0%} interval. It comes from a regression with one row for each subject, adjusted for any other "
        f"covariates and pooled over {found.imputations} imputations. q is the false discovery rate within a table. "
        "The bands in the pictures hold for each time on its own."
    )


def regression(found: Regressions, level: float) -> str:
    return (
        f"Each figure is a coefficient with its {level:.0%} interval, from a regression with a row for each subject "
        "and "
        f"time, pooled over {found.imputations} imputations. The variances allow any dependence within a subject or "
        "cluster. q is the false discovery rate within a term."
    )


def reproduced(found: Comparison | Regressions) -> str:
    outcomes = found.to_frame()["outcome"].unique()
    what = outcomes[0] if len(outcomes) == 1 else f"these {len(outcomes)} outcomes"
    return (
        f"For {what}, data that the model draws whole give the same differences, or nearly enough for the gaps not to "
        f"bias them. The largest discrepancy is {np.nanmax(np.abs(found.discrepancy)):.1f} standard errors."
    )


def _wins(check: Validation) -> tuple[int, int]:
    """The features on which no simple method is clearly more accurate, and all that can be judged. A mean over
    features would hang on those whose hidden values hardly vary."""
    cells = check.cells.assign(feature=check.cells.get("feature", 0))
    squares = cells[list(METHODS.values())].sub(cells["value"], axis=0).pow(2).groupby(cells["feature"], observed=True)
    errors = squares.mean()[cells.groupby("feature", observed=True)["value"].nunique() > 1]
    return int((errors["mean"] <= 1.02 * errors.min(axis=1)).sum()), len(errors)


def held_out_faults(check: Validation) -> list[str]:
    model, (wins, features), faults = check.summary().loc["model"], _wins(check), []
    if model["coverage"] < check.level - max(0.02, 2 * model["coverage_se"]):
        faults.append("the intervals were too narrow; try a transform, or --noise student")
    if 2 * wins < features:
        faults.append(
            "a simple method was more accurate than the model" + (" on most features" if features > 1 else "")
        )
    return faults if check.diagnostics.converged else [*faults, "the second fit did not converge"]


def held_out(check: Validation) -> str:
    table, (wins, features) = check.summary(), _wins(check)
    model, line = table.loc["model"], table.loc["linear interpolation"]
    text = (
        f"{len(check.cells):,} observed values were hidden as {check.hide} and imputed by a second fit. Its squared "
        f"error was {model['error']:.3f} of their variance, against {line['error']:.3f} for linear interpolation. "
    )
    if features > 1:
        text += f"It was as good as the best simple method, or better, on {wins} of {features} features. "
    error = "" if np.isnan(model["coverage_se"]) else f" (standard error {model['coverage_se']:.1%})"
    text += f"The {check.level:.0%} intervals held {model['coverage']:.1%} of the values{error}."
    return " ".join([text, *(f"{fault[0].upper()}{fault[1:]}." for fault in held_out_faults(check))])


def methods(posterior: Posterior, check: Validation | None, imputations: int, predicted: bool) -> str:
    model, checks, sizes = view_of(posterior).model, posterior.diagnostics(), view_of(posterior).fit.sizes()
    core = f"a smooth component of rank {sizes['rank']} on {sizes.get('basis')} cubic spline functions"
    if model.method == "hierarchical":
        terms = ["a mean curve", core] if sizes["rank"] else ["a mean curve"]
        terms.append("a level and an autocorrelated deviation for each curve")
        if sizes["visit factors"]:
            terms.append(f"{sizes['visit factors']} factors shared by the features of a visit")
        if model.covariate_names:
            terms.append(f"effects of {', '.join(model.covariate_names)}")
        noise = model.observation.noise.words
        kind = (
            f"a hierarchical extension of BAMIFun (Jiang, Xuan, Lock and Cui) with {', '.join(terms)}, "
            f"and {noise} noise whose variance changes over time"
        )
    elif model.method == "published":
        kind = f"BAMIFun (Jiang, Xuan, Lock and Cui) with {core}"
    else:
        kind = f"BAMITA (Jiang, Li and Lock) at rank {sizes['rank']}, with independent errors"
    sentences = [f"Missing values were imputed with torch_bamifun {__version__}, using {kind}."]
    if predicted:
        sentences.append("The model had been fitted to other subjects, and was not refitted.")
    sentences += filter(None, [model.observation.values.sentence()])
    if model.by:
        sentences.append(f"Each group of {model.by.name} had its own covariance and its own effects of the covariates.")
    if model.time_scale.period:
        sentences.append(f"The smooth terms had a period of {model.time_scale.period:g}.")
    if cycles := model.time_scale.cycles:
        sentences.append(f"Beside the trend stood cycles of period {' and '.join(f'{own:g}' for own in cycles)}.")
    sentences += [term.sentence for term in model.terms if term.sentence]
    if view_of(posterior).borrowed:
        sentences.append("At missed visits, a cross-validated ridge regression added what the other tables say.")
    is_sampled = any(own.rule == "warm_up_on_sample" for own in model.decisions)
    sentences += [
        "Values were assumed to be missing at random.",
        f"{checks.chains} Markov chains were run for {checks.draws:,} draws each after {model.warmup} "
        f"sweeps of warm-up{' on a sample of the subjects, and more on all' if is_sampled else ''} "
        f"(seed {model.seed}); for 95% of the monitored cells, "
        f"rank-normalised split R-hat was at most {checks.rhat:#.4g} "
        "and the effective sample size at least "
        f"{checks.ess:.0f}{'' if checks.converged else ', which falls short of convergence'}.",
    ]
    if check:
        coverage = check.summary().loc["model", "coverage"]
        sentences.append(
            "In a held-out check, "
            f"{check.level:.0%} intervals covered {coverage:.1%} of {len(check.cells):,} hidden values."
        )
    if imputations:
        sentences.append(f"{imputations} completed data sets were drawn, for analyses to be combined by Rubin's rules.")
    return " ".join(sentences)


def time_text(time: object) -> str:
    return f"{time:g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def sensitivity(trial: Trial | None) -> str:
    """The end of the methods paragraph."""
    if trial is None:
        return ""
    after = "the recorded intercurrent events" if trial.has_events else "each subject's last observed value"
    text = (
        f" The difference from {trial.reference} in {trial.outcome} at time {time_text(trial.time)} was estimated by "
        "linear regression on the group and any covariates, with a robust variance, and pooled by Rubin's rules over "
        f"{trial.imputations} imputations."
    )
    if others := "; ".join(list(dict.fromkeys(trial.effects["assumption"]))[1:]):
        text += f" Values after {after} were also imputed under other assumptions (Carpenter, Roger and Kenward 2013)"
        text += f": {others}."
    if trial.tipping is not None:
        low, high = trial.tipping["delta"].agg(["min", "max"])
        text += f" A tipping-point analysis added from {low:g} to {high:g} to the values imputed after {after}"
        text += f", except in {trial.reference}."
    return text
