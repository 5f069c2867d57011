"""The command line's flags."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import saeframe
from saeframe.cli.job import job_arguments

DIRECT_FLAGS = {
    "y": "the outcomes' columns; without them, columns named like these flags take their roles",
    "domain": "the domain's column or columns",
    "variance": "the sampling variances, if the rows are direct estimates",
    "se": "their standard errors, in place of --variance",
    "moe": "their margins of error, in place of --variance",
    "moe_level": "the level of those margins, such as 0.9",
    "n": "their sample sizes; alone, for shares with binomial variances",
    "denominator": "a column, for the ratio of two totals",
    "weight": "the survey weights",
    "strata": "the strata",
    "cluster": "the first-stage units",
    "fpc": "each stratum's population count of first-stage units",
    "stages": "CLUSTER=FPC for each stage of sampling, in place of those two",
    "replicate_weights": "their columns, or one regular expression for their names",
    "lonely": "for a stratum of one unit: raise, certainty, adjust or average",
    "statistic": "mean, total, median, a quantile such as 0.9, or gini",
    "calibrate": "a formula, for GREG estimates against --population",
    "calibration": "domain, overall or common-slopes",
    "arm": "the column that tells a parallel run's arms apart",
    "regular": "the regular arm's label",
    "also": "more outcomes of the regular arm, as covariates regular_NAME",
    "period": "the edition or year",
    "period_step": "one lag, such as 1 or 3M",
    "autocorrelation": "the sampling errors' correlations at lag 1, 2, ...",
    "covariance": "a file with the domain columns, then two periods and their covariance",
    "covariate_variance": "COVARIATE=COLUMN, for a covariate with a sampling variance",
    "areas": "a file with covariates, a row per domain (and period)",
    "population": "a file with a row per population unit",
    "count": "the column of --population that makes each row a cell",
    "size": "the column with each domain's population size",
}
_REPLICATE_FLAGS = {
    "replicate_method": "brr, fay, sdr, jackknife, jk2, jkn or bootstrap",
    "replicate_rho": "Fay's coefficient",
    "replicate_scale": "one number, or one for each replicate, in place of the method's",
    "replicate_centre": "estimate or replicates",
}
READING_FLAGS = {
    "text": "columns to keep as text",
    "numeric": "columns that must be numbers",
    "missing": "more spellings of a missing value, or value labels",
    "decimal": "the decimal mark",
    "thousands": "the thousands separator",
    "separator": "the character between fields",
    "encoding": "such as cp1250",
    "header": "the number of the row with the column names in FILE, from 1",
    "sheet": "the sheet of FILE",
}
_STEP_FLAGS = {
    "smooth": "pooled, blended, gvf or none",
    "smooth_arms": "the arms to smooth: labels, or both",
    "select": "a selector, such as cAIC",
    "candidates": "the covariates to choose from",
    "keep": "covariates that every choice must have",
    "select_model": "the model that scores the candidates (default: hb)",
    "components": "choose among so many principal components",
    "fit": "a model, such as hb",
    "formula": "its right-hand side, which is run as code",
    "formula_for": "OUTCOME=FORMULA, for each of several outcomes",
    "mse": "an MSE estimator; it and --benchmark run in the order given",
    "benchmark": "a benchmarker, such as lagrange",
    "target": "its target: a number, or a file with the --by and period columns and 'target'",
    "by": "the column of the regions to benchmark within",
    "benchmark_mse": "bias, keep or exact",
    "discontinuity": "the arm from which the other is subtracted, such as regular",
    "discontinuity_variance": "conservative, model, design, bootstrap or posterior",
    "option": "STEP.NAME=VALUE for the method of select, fit, mse, benchmark or discontinuity, "
    "as in fit.method=ml; @FILE as the value reads a table",
    "seed": "for every method that takes one",
    "replicates": "for every method that takes them",
    "n_jobs": "the workers for replicates; -1 for all cores",
}
_TABLE_FLAGS = {
    "contrast": "PERIOD=WEIGHT: a combination of periods, in place of the estimates",
    "adjust": "a file of figures to put on the level of --discontinuity, in place of the estimates",
    "adjust_value": "their column",
    "adjust_method": "additive or ratio",
    "adjust_variance": "the column of their variances",
    "adjust_period": "the period of the parallel run to use",
    "plan": "sizes of the small arm: the precision of such runs, in place of the estimates",
    "power": "with which --plan detects a discontinuity (default: 0.8)",
    "shapes": "a GeoPackage, GeoJSON or shapefile of the domains, for maps in an HTML report",
    "level": "of the intervals (default: 0.95)",
    "cv_threshold": "flag estimates above this CV in Excel and HTML (default: 0.2)",
}
_LISTS = {"domain", "strata", "cluster", "also", "autocorrelation", "covariate_variance", "text"}
_LISTS |= {"numeric", "missing", "smooth_arms", "candidates", "keep", "by", "option", "contrast"}
# These once took a single value, which FILE could follow.
OUTCOME_LISTS = ("y", "variance", "se", "n", "statistic")
_LISTS |= {*OUTCOME_LISTS, "moe", "denominator", "stages", "replicate_weights", "replicate_scale"}
_LISTS |= {"formula_for", "missing_in", "plan"}
_TYPES: dict[str, Any] = dict.fromkeys(
    ("header", "components", "seed", "replicates", "n_jobs", "plan"), int
)
_TYPES |= dict.fromkeys(("level", "power", "cv_threshold", "autocorrelation"), float)
_TYPES |= dict.fromkeys(("moe_level", "replicate_rho", "replicate_scale"), float)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"saeframe: error: {message}. See '{self.prog} --help'.\n")


class _InOrder(Action):
    """Stores the value, and remembers which of such flags came first."""

    def __call__(self, _: ArgumentParser, args: Namespace, value: Any, flag: Any = None) -> None:
        setattr(args, self.dest, value)
        args.order = list(dict.fromkeys([*args.order, self.dest]))


def parsed(arguments: Sequence[str] | None) -> Namespace:
    """The flags, over those of the job file if FILE is one."""
    top = parser()
    args = top.parse_args(arguments)
    if args.command != "run":
        return args
    if args.file is None:
        lists: list[list[str]] = [getattr(args, name) or [] for name in OUTCOME_LISTS]
        longer = [values for values in lists if len(values) > 1]
        holders = [values for values in longer if Path(values[-1]).expanduser().exists()] or longer
        if not holders:
            top.error("run needs a FILE")
        args.file = holders[0].pop()
    args.job = None
    if not args.file.lower().endswith(".toml"):
        return args
    settings = vars(args).keys() - {"command", "traceback", "order", "job"}
    job = top.parse_args(["run", *job_arguments(Path(args.file).expanduser(), sorted(settings))])
    given = {name: value for name, value in vars(args).items() if value is not None}
    order = list(dict.fromkeys([*job.order, *args.order]))
    return Namespace(**vars(job) | given | {"file": job.file, "job": args.file, "order": order})


def parser() -> ArgumentParser:
    top = _Parser(prog="saeframe", description="Small area estimation.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"saeframe {saeframe.__version__}")
    top.add_argument("--traceback", action="store_true", help="show where an error arose")
    commands = top.add_subparsers(dest="command", required=True)

    about = "Run a chain on a file: CSV, Excel, Parquet, SPSS, Stata, SAS or R, or a job in TOML."
    run = commands.add_parser("run", help=about, description=about, allow_abbrev=False)
    run.set_defaults(order=[])
    run.add_argument("file", nargs="?", metavar="FILE", help="the data, or a job's .toml file")
    run.add_argument(
        "-o", "--output", metavar="OUT",
        help="a .csv, .xlsx, .parquet or .html file, or - to print CSV (default: print a summary)",
    )  # fmt: skip
    groups = {
        "direct estimates": DIRECT_FLAGS,
        "replicate weights": _REPLICATE_FLAGS,
        "steps": _STEP_FLAGS,
        "reading files": READING_FLAGS | {"missing_in": "COLUMN=VALUE, for one column only"},
        "the table": _TABLE_FLAGS,
    }
    for title, flags in groups.items():
        group = run.add_argument_group(title)
        for name, help_text in flags.items():
            how: dict[str, Any] = {"nargs": "+", "action": "extend"} if name in _LISTS else {}
            how |= {"action": _InOrder} if name in ("mse", "benchmark") else {}
            flag = f"--{name.replace('_', '-')}"
            group.add_argument(flag, type=_TYPES.get(name, str), metavar="X", help=help_text, **how)
    group.add_argument(
        "--aggregate", nargs="*", action="extend", metavar="BY", help="regions, or else the nation"
    )
    group.add_argument("--totals", action="store_const", const=True, help="means times sizes")
    group.add_argument("--change", nargs="?", const=1, type=int, metavar="LAG", help="changes")

    demo = commands.add_parser("demo", help="Run the chain on a simulated survey redesign.")
    demo.add_argument("-o", "--output", default="saeframe-demo.html", help="the report's file")
    demo.add_argument("--seed", type=int, default=0, help="of the simulated survey")
    commands.add_parser("plugins", help="List the methods, and the state of each plugin.")
    return top
