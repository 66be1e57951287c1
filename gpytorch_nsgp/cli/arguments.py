"""The command line. A config's keys are the same options, so they are defined once, here."""

import argparse
import math
import re
from typing import TYPE_CHECKING, Any, NoReturn

from .. import __version__
from ..choices import FIELDS, LIKELIHOODS, MEANS, METHODS, PROCESSES, TRANSFORMS, suggest

if TYPE_CHECKING:
    from ..kernels.correlations import Correlation

MOST_VALUES = 20_000_000
MOST_RESULTS, MOST_SAMPLES = 200_000_000, 100_000  # numbers in one output, and joint draws
MOST_POINTS = {"exact": 15_000, "local": 500_000, "vecchia": 5_000_000}

_CORRELATIONS = "matern", "powered-exponential", "rational-quadratic", "exponential", "squared-exponential"
_GIVEN = "values of other realizations, such as new subjects, to take the place of the fitted ones"
_FILES = (
    "a grid (NetCDF, Zarr, GRIB, GeoTIFF, ESRI, Surfer, GSLIB), a table with a row for each value (text, a workbook, "
    "Parquet) or points (GeoPackage, GeoJSON, a shapefile, GeoParquet)"
)


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e30 is no option either

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")

    @property
    def flags(self) -> list[str]:
        return [flag for flag in self._option_string_actions if flag.startswith("--")]


def correlation(text: str) -> "Correlation":
    """From ``NAME``, ``NAME:SHAPE`` or ``NAME:learn``."""
    from ..kernels import correlations  # It imports PyTorch, which --help does not wait for.

    name, _, shape = text.lower().replace("_", "-").partition(":")
    if name not in _CORRELATIONS:
        raise argparse.ArgumentTypeError(f"{name!r} is not known. {suggest(name, _CORRELATIONS)}")
    kind: Any = getattr(correlations, name.title().replace("-", ""), lambda: correlations.Matern(0.5))
    try:
        return kind(learnable=True) if shape == "learn" else kind(*([float(shape)] if shape else []))
    except TypeError:
        raise argparse.ArgumentTypeError(f"{name} has no shape parameter") from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name, value


def count_or_auto(text: str) -> int | str:
    return text if text == "auto" else int(text)


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def number_or_name(text: str) -> float | str:
    try:
        return number if math.isfinite(number := float(text)) else text
    except ValueError:
        return text


def _add_reading_options(parser: Parser) -> None:
    group = parser.add_argument_group("reading files", "These are found from the file unless it is ambiguous.")
    group.add_argument("--encoding", help="such as utf-8 or cp1250")
    group.add_argument("--delimiter", help="one character, or tab")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    group.add_argument("--date-format", help="such as %%d/%%m/%%Y")
    group.add_argument(
        "--missing", nargs="+", action="extend", default=[], metavar="TEXT", help="further words or numbers for a gap"
    )
    group.add_argument(
        "--not-missing", nargs="+", action="extend", type=float, default=[], metavar="NUMBER", help="a real 9999 or -99"
    )
    group.add_argument("--sheet", "--layer", metavar="NAME", help="of a workbook or a GeoPackage")
    group.add_argument("--crs", help="the coordinate system of a file that states none, such as EPSG:32632")
    group.add_argument("--ignore-valid-range", action="store_true", help="keep values outside a stale valid_range")


def _add_report_options(parser: Parser) -> None:
    parser.add_argument(
        "--mask",
        action=argparse.BooleanOptionalAction,
        help="leave the report's maps blank where the data have no value (default if several realizations lack it)",
    )


def _add_map_options(parser: Parser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or the folder that nsgp fit wrote")
    parser.add_argument(
        "points",
        metavar="POINTS",
        nargs="?",
        help="a grid, a table or points with the coordinates; by default the data's own, gaps included",
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .nc, .tif or .csv")
    parser.add_argument(
        "--grid",
        nargs="*",
        metavar="N|NAME=START:STOP:STEP",
        help="a regular grid in place of POINTS; by default 100 points across the data along each coordinate",
    )
    parser.add_argument(
        "--mask", action="store_true", help="leave a grid blank where the data have no value, as on land"
    )
    _add_reading_options(parser)


def _add_fit_options(parser: Parser) -> None:
    parser.add_argument("data", metavar="DATA", nargs="+", help=f"{_FILES}. Several are joined along time")
    parser.add_argument(
        "--value",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the variable or column to model, unless there is only one. Several are modelled jointly",
    )
    parser.add_argument(
        "--coords",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the coordinates; on the sphere, longitude, latitude and any time (default by attributes and names)",
    )
    parser.add_argument(
        "--realization", metavar="NAME", help="what tells independent realizations apart, such as the year"
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for model.nsgp and report.html")
    parser.add_argument("--no-report", action="store_true", help="write the model only")
    _add_report_options(parser)
    data = parser.add_argument_group("preparing the data")
    data.add_argument(
        "--select",
        nargs="+",
        action="extend",
        type=assignment,
        default=[],
        metavar="NAME=VALUE",
        help="use one value or date, a range such as time=2001:2005-06 or lon=-10:30, every Nth value of one "
        "(LOW:HIGH:N), or a list of those such as level=500,850",
    )
    data.add_argument("--covariates", nargs="+", default=[], metavar="NAME", help="further inputs of the fields")
    data.add_argument(
        "--mean-covariates", nargs="+", metavar="NAME", help="further regressors of the mean; text gives categories"
    )
    data.add_argument(
        "--keep",
        nargs="+",
        default=[],
        metavar="NAME",
        help="further columns for the model file to hold, such as names",
    )
    data.add_argument("--known-noise", metavar="NAME", help="the known error variance of each value")
    data.add_argument("--exposure", metavar="NAME", help="what the rate of counts is multiplied by, such as an area")
    for side, example in ("below", "<0.5"), ("above", ">100"):
        data.add_argument(
            f"--censored-{side}",
            type=number_or_name,
            metavar="LIMIT",
            help=f"a number or a name: values at or {side} it are only bounds. A cell may say {example}",
        )
    data.add_argument("--detrend", action="store_true", help="remove each cell's linear trend over the realizations")
    data.add_argument(
        "--standardize", action="store_true", help="give each cell mean 0 and variance 1 over the realizations"
    )
    model = parser.add_argument_group("the model", argument_default=argparse.SUPPRESS)
    model.add_argument(
        "--correlation",
        type=correlation,
        metavar="NAME[:SHAPE]",
        help=f"{', '.join(_CORRELATIONS)}; SHAPE is a number or learn (default matern:learn)",
    )
    model.add_argument(
        "--geometry", choices=["euclidean", "sphere"], help="sphere gives length scales in km, without a seam"
    )
    model.add_argument("--method", choices=METHODS, help="auto is exact up to 3,000 points, then vecchia")
    model.add_argument(
        "--mean",
        choices=MEANS,
        help="field is a curve or surface that realizations share; default that if they do, or else constant",
    )
    model.add_argument("--transform", choices=TRANSFORMS, help="for skewed, positive values")
    model.add_argument("--num-scales", type=count_or_auto, metavar="N", help="kernels in the sum (default auto)")
    model.add_argument(
        "--num-patterns", type=count_or_auto, metavar="N", help="large-scale patterns beside them (default auto)"
    )
    model.add_argument(
        "--cycles", nargs="+", metavar="PERIOD", help="none, or periods such as 12 or, for dates, 7D (default auto)"
    )
    model.add_argument("--time", metavar="NAME", help="the coordinate that cycles run along (default by its name)")
    model.add_argument("--process", choices=PROCESSES, help="student_t gives each realization a random scale")
    model.add_argument(
        "--likelihood", choices=LIKELIHOODS, help="student_t for outliers, bernoulli for presence, poisson for counts"
    )
    model.add_argument("--field", choices=FIELDS, help="default spline, or additive beyond three inputs")
    model.add_argument(
        "--num-basis", type=count_or_auto, metavar="N", help="spline functions in each direction (default auto)"
    )
    model.add_argument(
        "--smoothing", type=number_or_auto, metavar="WEIGHT", help="a fixed roughness penalty in place of the priors"
    )
    model.add_argument("--vary-along", nargs="+", metavar="NAME", help="what the fields depend on (default all)")
    model.add_argument(
        "--periods",
        nargs="+",
        type=assignment,
        metavar="NAME=PERIOD",
        help="make the fields cyclic; dates count in days",
    )
    model.add_argument("--stationary", action="store_true", help="constant fields")
    model.add_argument("--diagonal", action="store_true", help="no interaction between directions")
    model.add_argument(
        "--constant-variance", dest="vary_variance", action="store_false", help="vary the anisotropy only"
    )
    model.add_argument(
        "--vary-noise",
        action=argparse.BooleanOptionalAction,
        help="give the noise variance a field (default unless stationary)",
    )
    model.add_argument(
        "--no-nugget", dest="nugget", action="store_false", help="the values are exact: estimate no noise"
    )
    model.add_argument("--num-neighbors", type=int, metavar="N", help="for vecchia (default 30)")
    model.add_argument("--num-inducing", type=int, metavar="N", help="for variational (default 256)")
    model.add_argument("--radius", type=float, help="for local, in the units of the coordinates")
    model.add_argument("--max-evaluations", type=int, metavar="N", help="of the likelihood (default 2000)")
    model.add_argument("--seed", type=int, help="for subsets and minibatches (default 0)")
    _add_reading_options(parser)


def parsers() -> dict[str, Parser]:
    """The parser of each command, and under ``""`` that of the whole."""
    top = Parser(prog="nsgp", description="Nonstationary Gaussian processes for grids and tables.")
    top.add_argument("--version", action="version", version=f"nsgp {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    info = commands.add_parser(
        "info", help="list what a file holds", description="List what a file holds, and a command that fits it."
    )
    info.add_argument("data", metavar="DATA", nargs="+", help=_FILES)
    info.add_argument("--value", metavar="NAME", help="the variable or column to make the command for")
    _add_reading_options(info)

    limits = "; ".join(f"{count:,} points for {method}" for method, count in MOST_POINTS.items())
    fit = commands.add_parser(
        "fit",
        help="fit a model and write a report",
        description="Fit a model and write a report. If it is killed, the same command resumes it.",
        epilog=f"Limits: {MOST_VALUES:,} values; {limits}.",
    )
    _add_fit_options(fit)

    limits = f"Limits: {MOST_VALUES:,} values of a --grid, in all realizations; {MOST_RESULTS:,} numbers in all"
    predict = commands.add_parser(
        "predict",
        help="predict from a saved model",
        description="Write the mean and variance for each realization.",
        epilog=f"{limits}; {MOST_SAMPLES:,} samples.",
    )
    _add_map_options(predict)
    predict.add_argument(
        "--noise",
        action="store_true",
        help="predict observations rather than the process: for presence and counts, the probability and the rate",
    )
    predict.add_argument(
        "--exposure",
        type=number_or_name,
        metavar="NUMBER|NAME",
        help="of the counts that --noise predicts (default the fit's column if POINTS has it, or else 1)",
    )
    predict.add_argument(
        "--areas",
        metavar="FILE",
        help="polygons in place of POINTS (GeoPackage, GeoJSON or a shapefile): write the average over each, "
        "to .gpkg, .geojson or .csv",
    )
    predict.add_argument(
        "--at",
        nargs="+",
        type=assignment,
        default=[],
        metavar="NAME=VALUE,…",
        help="with --areas, the times to average at (default all the data's)",
    )
    predict.add_argument("--above", type=float, metavar="LIMIT", help="add the probability of a value above it")
    predict.add_argument("--variable", metavar="NAME", help="one of several that were fitted (default all)")
    predict.add_argument("--given", metavar="FILE", help=_GIVEN)
    predict.add_argument("--quantiles", nargs="+", type=float, default=[], metavar="Q", help="such as 0.05 0.95")
    predict.add_argument("--samples", type=int, default=0, metavar="N", help="joint draws from the posterior")
    predict.add_argument("--seed", type=int, help="to repeat those draws")

    fields = commands.add_parser(
        "fields",
        help="map the covariance of a saved model",
        description="Write the fitted length scales, angles, variance and noise.",
        epilog=f"{limits}.",
    )
    _add_map_options(fields)
    fields.add_argument("--level", type=float, help="add the ends of intervals, such as 0.95")

    scores = commands.add_parser(
        "scores",
        help="write each realization's principal component scores",
        description="Write a row for each realization, with its scores and their standard errors.",
    )
    scores.add_argument("model", metavar="MODEL", help="a model file, or the folder that nsgp fit wrote")
    scores.add_argument("--out", required=True, metavar="FILE", help="ending in .csv or .nc")
    scores.add_argument("--num", type=int, default=3, metavar="N", help="of components (default 3)")
    scores.add_argument("--given", metavar="FILE", help=_GIVEN)
    _add_reading_options(scores)

    report = commands.add_parser(
        "report", help="write the report of a saved model", description="Write one self-contained HTML page."
    )
    report.add_argument("model", metavar="MODEL", help="a model file, or the folder that nsgp fit wrote")
    report.add_argument("--out", metavar="FILE", help="by default report.html beside the model")
    _add_report_options(report)

    run = commands.add_parser(
        "run",
        help="run a fit or a simulation study from a config",
        description="A config's keys are the options of nsgp fit, or those of a study.",
    )
    run.add_argument("config", metavar="CONFIG.toml", help="paths in it are relative to it")
    run.add_argument("--data", metavar="FILE", help="in place of the config's")
    run.add_argument("--out", metavar="DIR", help="in place of the config's")
    run.add_argument("--quick", action="store_true", help="apply the config's [quick] table")

    check = commands.add_parser(
        "check-gpu",
        help="check and time the GPU's kernels, and a whole fit",
        description="Check the Triton kernels and a fit of real terrain against the CPU, time them, and print a table "
        "for a bug report. The most important checks come first.",
    )
    check.add_argument("--device", default="cuda", help="such as cuda:1, or cpu for the terrain alone (default cuda)")
    check.add_argument("--minutes", type=float, default=7.5, help="to stop after (default 7.5)")
    check.add_argument("--cells", type=int, default=138_632, metavar="N", help="of the terrain (default all 138,632)")
    check.add_argument(
        "--points",
        type=int,
        default=4000,
        metavar="N",
        help="of a dense matrix; a product has 4 times as many, and a Vecchia step 25 times (default 4000)",
    )
    check.add_argument("--quick", action="store_true", help="check only the kernels of a default model in the plane")

    for command in fit, predict, fields, scores, report, run:
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        command.add_argument("--device", help="such as cuda or cuda:1 (default cpu)")
    for command in info, fit, predict, fields, scores, report, run:
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return {"": top, **commands.choices}


def parse(words: list[str]) -> argparse.Namespace:
    known = parsers()
    if words and words[0] in known:  # A misspelt option would otherwise be reported as another that is missing.
        flags = known[words[0]].flags
        for flag in (word.partition("=")[0] for word in words if word.startswith("--") and word != "--"):
            if flag not in flags:
                raise ValueError(f"There is no option {flag}. {suggest(flag, flags)}")
    elif words and not words[0].startswith("-"):
        raise ValueError(f"There is no command {words[0]!r}. {suggest(words[0], filter(None, known))}")
    return known[""].parse_args(words, argparse.Namespace(words=words))
