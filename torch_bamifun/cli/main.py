"""Arguments and exit status. Nothing heavy is imported until a command runs, so that help is instant."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, NumericalError

EXAMPLES = {
    "impute": """\
  bamifun impute visits.csv --out results
  bamifun impute visits.xlsx --subject ID --time "Visit date" --since-first --out results
  bamifun impute table.biom --metadata samples.tsv --subject infant --time day --transform composition \\
      --compare delivery --out gut
  bamifun impute trial.csv --value score --compare arm --reference placebo --strategy jump copy \\
      --tipping-point 0:10:1 --out trial
  bamifun impute visits.csv --value score --formula "value ~ arm * time + age" --out effects
  bamifun impute activity.csv --covariates people.csv --covariate-columns age died --validate --out results""",
    "predict": "  bamifun predict results/model.bamifun new_visits.csv --out new_results",
    "validate": "  bamifun validate visits.csv --hide blocks",
    "inspect": "  bamifun inspect visits.csv",
    "pool": """\
  bamifun pool estimates.csv --complete-df 98

The file has a row for each imputation and term, with the columns term (optional), estimate,
and std.error or variance.""",
    "doctor": "  bamifun doctor",
    "demo": "  bamifun demo --out demo.png",
}
HIDING = ("visits", "cells", "blocks")


class _More(argparse.Action):
    """A flag with several values. Given again, it adds to them, where argparse would drop the earlier ones."""

    def __init__(self, option_strings: Sequence[str], dest: str, default: Any = (), **settings: Any) -> None:
        super().__init__(option_strings, dest, nargs="+", default=default, **settings)

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or ()), *values])


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, nargs="+", help="text, Excel, Parquet, NumPy, BIOM, .qza, Stata, SAS, SPSS or R"
    )
    add = parser.add_argument_group("reading").add_argument
    add("--metadata", type=Path, metavar="FILE", help="the sample sheet of a feature table")
    add("--subject", action="append", metavar="COL", help="the column that holds the subject, or several that do")
    add("--time", action="append", metavar="COL", help="the column that holds the time, or its parts: year month day")
    add("--value", metavar="COL", help="the column that holds the value")
    add("--feature", action="append", metavar="COL", help="the column that holds the feature, or several modes of it")
    add("--features", action=_More, metavar="COL", help="the columns of values; FIRST:LAST is a range")
    add("--ignore", action=_More, metavar="COL", help="columns to leave out; COL=VALUE leaves out rows")
    add("--keep", action=_More, metavar="COL=VALUE", help="use only the rows, or samples, with these values")
    add("--columns", choices=("subjects", "features", "times"), help="what the columns of values are")
    add("--visits", action=_More, metavar="NAME=TIME", help="the time of each named visit")
    add("--since-first", action="store_true", help="count time from each subject's first visit")
    add("--missing", action=_More, metavar="TEXT", help="further missing values: -999, or glucose=99 in one feature")
    add("--censored", action="store_true", help="read <0.5 and >400 as detection limits")
    add("--above", action=_More, metavar="WORD=LIMIT", help="words for a value over a limit: High=400")
    add("--below", action=_More, metavar="WORD=LIMIT", help="and under one: Low=40")
    add("--blank-zero", action="store_true", help="read empty cells as zeros")
    add("--taxon-level", metavar="RANK", help="of a table with totals at several levels (default: the finest)")
    add("--taxonomy", type=Path, metavar="FILE", help="name the taxa from this .qza, table or BIOM file")
    add("--dates", choices=("dmy", "mdy"), help="the order in dates such as 03/04/2020")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in numbers such as 1,234")
    add("--encoding", help="of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook")
    add(
        "--covariates", type=Path, metavar="FILE", help="a table of subjects; include the outcome of a later regression"
    )
    add("--covariate-columns", action=_More, metavar="COL", help="which of its columns (default: all)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--method", choices=("hierarchical", "published", "bamita"), default="hierarchical")
    kinds = (
        "auto, none, log, log1p, logit, ranks, ordinal, nominal, two-part or circular; composition or clr for samples"
    )
    add("--transform", default="auto", metavar="KIND", help=kinds)
    add("--feature-transform", action=_More, metavar="NAME=KIND", help="the transform of single features")
    add("--bounds", action=_More, metavar="[NAME=]LOW:HIGH", help="such as 0:30, or 0: with an open end")
    add("--by", metavar="COL", help="groups that each get their own covariance and covariate effects")
    add("--outliers", choices=("auto", "keep"), default="auto", help="keep uses values that are far from the rest")
    add("--noise", choices=("gaussian", "student"), default="gaussian", help="student is for data with outliers")
    add("--period", help="of a cycle: a duration such as 24h, or a number; 24h,168h or 24h, for cycles beside a trend")
    add("--rank", type=int, help="of the smooth core (default: automatic)")
    add("--pseudocount", type=float, help="for clr (default: 0.5, or half the smallest share)")
    add(
        "--min-prevalence",
        type=float,
        metavar="SHARE",
        help="pool rarer features, or for clr drop them (default: 0.1, for compositions only past 200 features)",
    )
    add("--min-depth", type=float, metavar="TOTAL", help="for clr and composition: drop shallower samples")
    add("--rules-off", action=_More, metavar="RULE", help="automatic rules, as the report names them")
    add("--seed", type=int, default=0)
    add("--chains", type=int, default=2)
    add("--warmup", type=int, metavar="SWEEPS")
    add("--draws", type=int, help="in each chain (default: until converged)")
    add("--device", default="auto")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace the results that are in it")
    add("--times", action=_More, default=None, metavar="T", help="output times: a list, START:STOP:STEP, or 'observed'")
    add("--until", metavar="COL", help="the column of --covariates (or --metadata) with each subject's death or exit")
    add("--until-last-visit", action="store_true", help="no cell exists after a subject's last visit")
    add("--imputations", type=int, default=20, metavar="M", help="completed data sets to write (default: 20)")
    add("--format", choices=("csv", "parquet", "biom"), default="csv", help="of the completed data sets")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")


def _add_tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several tables").add_argument
    add("--table", action="append", metavar="[NAME=]FILE", help="a further table of the same subjects")
    add("--tables-by", metavar="COL", help="make a table of each value of this column, such as a body site")
    add("--table-transform", action=_More, metavar="NAME=KIND", help="of a table (further ones: auto)")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--validate", nargs="?", const="visits", choices=HIDING, help="add a held-out check (a second fit)")
    add("--compare", metavar="COL", help="compare these groups, from --covariates, --metadata or the file itself")
    add("--formula", help='regress each feature, as in "value ~ arm * time + age"; columns are found as for --compare')
    add("--family", choices=("gaussian", "binomial", "poisson"), default="gaussian", help="of --formula")
    add("--reference", metavar="GROUP", help="that the others are compared with (default: the first)")
    add("--clusters", metavar="COL", help="sites, families or cages, which are then the independent units")
    add("--depth", type=float, metavar="READS", help="at which a composition's samples are compared; inf for their own")
    add = parser.add_argument_group("sensitivity to dropout, with --compare and --reference").add_argument
    add("--strategy", action=_More, choices=("jump", "copy", "increments"), help="of following the reference")
    add("--tipping-point", metavar="START:STOP:STEP", help="deltas for the other groups; write =-5:0:1 if negative")
    add("--events", type=Path, metavar="FILE", help="subject, time, and optionally strategy, delta and feature")
    add("--endpoint", metavar="FEATURE", help="the feature that is analysed, if there are several")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    first_lines = "\n".join(text.splitlines()[0] for text in EXAMPLES.values())
    parser = argparse.ArgumentParser(
        "bamifun",
        description="Bayesian multiple imputation of sparse curves and functional tensors.",
        epilog=f"examples:\n{first_lines}\n\nexit status: 0 success, 1 the sampler failed, 2 input was refused",
        **style,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        usage = {"predict": "MODEL FILE --out DIR", "impute": "FILE --out DIR", "demo": "", "doctor": ""}.get(
            name, "FILE"
        )
        return commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=f"bamifun {name} {usage} [options]",
            epilog=f"examples:\n{EXAMPLES[name]}",
            **style,
        )

    impute = command("impute", "Impute a file, and write the results and a report.")
    for add in (_add_reading, _add_tables, _add_model, _add_analysis, _add_output):
        add(impute)
    impute.add_argument(
        "--saved-draws", type=int, metavar="N", help="in the model's file (default: about 32 MB of them)"
    )
    impute.add_argument("--event", metavar="COL", help="1 where the time of --until is the event, 0 where censored")
    impute.add_argument("--checkpoint", type=Path, metavar="FILE", help="save progress here; the same command resumes")

    predict = command("predict", "Impute new subjects with a saved model.")
    predict.add_argument("model", type=Path, help="the model.bamifun that impute wrote")
    _add_reading(predict)
    _add_output(predict)
    predict.add_argument("--model-table", metavar="NAME", help="which of a model's several tables")
    predict.add_argument("--device", default="auto")

    validate = command("validate", "Hide some of the data, and see how well it is recovered.")
    _add_reading(validate)
    _add_model(validate)
    validate.add_argument("--hide", choices=HIDING, default="visits")
    validate.add_argument("--share", type=float, default=0.2, help="of the data to hide (default: 0.2)")

    _add_reading(command("inspect", "Show what would be read from a file, and which flag changes it."))

    pool = command("pool", "Combine the analyses of several imputations by Rubin's rules.")
    pool.add_argument("file", type=Path)
    pool.add_argument("--complete-df", type=float, metavar="DF", help="the residual degrees of freedom of one analysis")
    pool.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark in numbers such as 1,234")
    for own in (validate, pool):
        own.add_argument("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")

    command("doctor", "Print the versions, and check and time each device.")

    demo = command("demo", "Hide simulated values, impute them, and draw the result.")
    demo.add_argument("--out", type=Path, metavar="FILE", help="the picture (default: a new bamifun-demo.png)")
    demo.add_argument("--overwrite", action="store_true", help="replace it")
    return parser


def _spread_columns(words: Sequence[str]) -> list[str]:
    """--subject arm id, as two flags; --time and --feature likewise. A file that follows a column stays a file."""
    spread: list[str] = []
    for word in words:
        follows = (
            spread[-2:-1] in (["--subject"], ["--time"], ["--feature"])
            and not word.startswith("-")
            and not Path(word).exists()
        )
        spread += [spread[-2], word] if follows and "." not in word[-5:] else [word]
    return spread


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a label that the console's encoding lacks must not end the run
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(_spread_columns(sys.argv[1:] if argv is None else argv))
    try:
        module = {"inspect": ".inspection", "doctor": ".doctor"}.get(arguments.command, ".commands")
        importlib.import_module(module, __package__).run(arguments)
    except (InputError, ImportError, OSError, NumericalError) as error:
        print(f"bamifun: {error}", file=sys.stderr)
        return 1 if isinstance(error, NumericalError) else 2
    except MemoryError:
        print("bamifun: these data need more memory than there is. Filter them, or use fewer times.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bamifun: interrupted; no results were written.", file=sys.stderr)
        return 130
    return 0
