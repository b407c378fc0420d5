"""The `mixedsmooth` command."""

import argparse
import ast
import contextlib
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import mixedsmooth as ms
from mixedsmooth import _public  # noqa: F401, which fills the registries
from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.covariance.base import Dependence
from mixedsmooth.data.frames import labels_for
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.exceptions import suggest
from mixedsmooth.families import FAMILIES, PARTS
from mixedsmooth.files.formats import File
from mixedsmooth.files.writing import as_csv, require_writable, whole_file
from mixedsmooth.inference.choice import REFERENCES
from mixedsmooth.inference.scales import SCALES
from mixedsmooth.results.saving import file_bytes
from mixedsmooth.solver.sandwiches import EVERY_KIND

_FOR_FITTING = (
    "family",
    "link",
    *PARTS,
    "quadrature",
    "weights",
    "select",
    "se",
    "df",
    "missing",
)
_FOR_READING = ("sheet", "header_line", "decimal", "date_order", "encoding")
_OUTPUTS = {"report": ".html", "fitted": ".csv", "hat": ".npy", "save": ".fit", "out": ".csv"}
_OTHER_FORMATS = {".dta", ".docx", ".json", ".parquet", ".pdf", ".png", ".tsv", ".xls", ".xlsx"}
_EXAMPLES = """examples:
  mixedsmooth fit data.csv "y ~ x + s(time) + (1 + time | id)"
  mixedsmooth fit data.csv "y ~ s(time) + (1 | id)" --covariance "AR1('time', nugget=True)"
  mixedsmooth fit data.csv "y ~ arm + s(time, by=arm)" --cluster id --json
  mixedsmooth fit data.csv "event ~ x + s(age) + (1 | id)" --family binomial
  mixedsmooth fit visits.xlsx "y ~ s(date) + (1 | id)" --report fit.html --fitted fit.csv
  mixedsmooth fit data.csv "y ~ x + s(time) + (1 | id)" --save model.fit
  mixedsmooth predict model.fit new.csv --out predictions.csv
"""


def _parser() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("mixedsmooth", description=ms.__doc__, formatter_class=raw)
    parser.epilog = f"{_EXAMPLES}\nFor the options, run: mixedsmooth fit --help, or predict --help"
    parser.add_argument("--version", action="version", version=f"%(prog)s {ms.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, add_options, run) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, epilog=_EXAMPLES, formatter_class=raw)
        command.set_defaults(run=run)
        add_options(command)
        _add_reading_options(command)
    return parser


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    families = [f"{name} (the default)" if name == "gaussian" else name for name in FAMILIES]
    links = {name: [link.name for link in kind.links] for name, kind in FAMILIES.items()}
    choices = [f"for the {name}: {', '.join(names)}" for name, names in links.items() if names[1:]]
    fit.add_argument("file", help="a text, Excel, Parquet, Stata, SAS, SPSS or R data file")
    fit.add_argument("formula", help='such as "y ~ x + s(time) + (1 | id)"; it can run Python')
    independent = "the column whose levels are independent, or several, as in site,id"
    fit.add_argument("--cluster", metavar="COL", action="append", help=independent)
    fit.add_argument("--covariance", metavar="SPEC", help=f"one of {', '.join(COVARIANCES)}")
    fit.add_argument("--family", default="gaussian", help=", ".join(families))
    fit.add_argument("--link", help="; ".join(choices))
    fit.add_argument("--zero", metavar="TERMS", help="for the logit of an extra zero, such as 1")
    fit.add_argument("--hurdle", metavar="TERMS", help="for the logit of any zero")
    fit.add_argument("--dispersion", metavar="TERMS", help="for the log of the dispersion")
    fit.add_argument("--quadrature", type=int, metavar="N", help="nodes for one random effect")
    fit.add_argument("--weights", metavar="COL", help="a column of precision weights")
    fit.add_argument("--select", choices=list(SELECTORS), help="how smoothness is chosen")
    fit.add_argument("--se", choices=["auto", *EVERY_KIND], default="auto", help="standard errors")
    fit.add_argument("--df", choices=REFERENCES, default="auto", help="the reference of the tests")
    fit.add_argument("--missing", choices=["drop", "raise"], default="drop", help="incomplete rows")
    add = fit.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON and not the summary")
    add("--report", metavar="OUT.html", help="the summary, curves and diagnostics, as one page")
    add("--fitted", metavar="OUT.csv", help="the data with fitted values, residuals and leverage")
    add("--hat", metavar="OUT.npy", help="the hat matrix of the rows used, in NumPy's format")
    add("--save", metavar="OUT.fit", help="the fit, for predict or for ms.load")
    add("--without-rows", action="store_true", help="leave responses and ids out of that file")


def _add_predict_options(predict: argparse.ArgumentParser) -> None:
    add = predict.add_argument
    add("model", help="a file from fit --save; its formula can run Python")
    add("file", help="the rows to predict, in any format that fit reads")
    add("--scale", choices=SCALES, default="response", help="marginal averages the random effects")
    add("--random-effects", action="store_true", help="use those of the levels that were fitted")
    add("--part", choices=["mean", *PARTS], help="one linear predictor of a fit that has several")
    add("--kind", choices=["mean", "observation"], default="mean", help="what the interval is for")
    add("--level", type=float, default=0.95, help="of the intervals, by default 0.95")
    add("--out", metavar="OUT.csv", help="write the table there, and do not print it")


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading, where a message asks for one of these").add_argument
    add("--sheet", metavar="NAME", help="of an Excel file, or a frame in an R workspace")
    add("--header-line", type=int, metavar="N", help="the line of the names, counted from 1")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 03/04/2020")
    add("--encoding", metavar="NAME", help="such as cp1250")


def parse_covariance(text: str) -> Dependence:
    """Read a call such as AR1('time', nugget=True), without running any of its arguments."""
    try:
        tree = ast.parse(text.strip().removeprefix("ms."), mode="eval").body
        call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
        name = ast.unparse(call.func)
        if name not in COVARIANCES:
            raise ms.InputError(f"--covariance has no {name!r}. {suggest(name, COVARIANCES)}")
        arguments = [ast.literal_eval(argument) for argument in call.args]
        options = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        return COVARIANCES[name](*arguments, **options)
    except ms.InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        cause = str(error).replace(".__init__", "") if isinstance(error, TypeError) else ""
        raise ms.InputError(
            f"Cannot read --covariance {text!r}{': ' if cause else ''}{cause}. Write it as in "
            "Python, with column names quoted: \"AR1('time', nugget=True)\"."
        ) from error


def _as_json(fit: ms.Result, notes: list[str]) -> str:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    scalars = ["edf", "nobs", "n_clusters", "converged", "backend"]
    series = ["params", "bse", "pvalues", "edf_terms", "smoothing", "variance_components"]
    fields = {name: {k: finite(v) for k, v in getattr(fit, name).items()} for name in series}
    fields |= {name: finite(getattr(fit, name)) for name in scalars}
    fields["df"] = {name: finite(df) for name, df in fit.table()["df"].items()}
    fields["pvalues_terms"] = dict.fromkeys(fit.edf_terms.index)
    for term in fit.edf_terms.index:
        with contextlib.suppress(ms.InputError):
            fields["pvalues_terms"][term] = finite(fit.test(term).pvalue)
    for name in ("gcv", "llf"):
        fields[name] = finite(math.nan)
        with contextlib.suppress(ms.InputError):  # not every fit has one
            fields[name] = finite(getattr(fit, name))
    fields["event"] = finite(fit._fit.model.event)
    fields["notes"] = finite([note.text for note in fit._fit.model.file_notes if not note.warns])
    return json.dumps({**fields, "n_dropped": len(fit.dropped), "warnings": notes}, indent=2)


def _with_fitted(fit: ms.Result, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the fit's columns, which are empty in a dropped row, to all of the file's data."""
    added = {"fitted": fit.fittedvalues, "residual": fit.resid, "leverage": fit.leverage()}
    if fit.random_effects:
        added["fitted_conditional"] = fit.fittedvalues_conditional
        added["residual_conditional"] = fit.resid_conditional
    return _beside(frame, added)


def _beside(frame: pd.DataFrame, added: dict[str, pd.Series]) -> pd.DataFrame:
    while not frame.columns.intersection(list(added)).empty:
        added = {f"new_{name}": values for name, values in added.items()}
    return pd.concat([frame, pd.DataFrame(added)], axis=1)


def _output_paths(options: argparse.Namespace) -> dict[str, str]:
    """Return the paths to write by option, refusing any that clashes or has a misleading suffix."""
    given, inputs = vars(options), {"model": "the model", "file": "the data"}
    paths = {name: path for name in _OUTPUTS if (path := given.get(name)) is not None}
    read = {what: os.path.expanduser(given[name]) for name, what in inputs.items() if name in given}
    taken = {os.path.realpath(path): what for what, path in read.items()}
    for name, path in paths.items():
        if (owner := taken.setdefault(str(require_writable(path)), f"--{name}")) != f"--{name}":
            raise ms.InputError(f"--{name} would overwrite {owner}, {path!r}. Name another file.")
        suffix = os.path.splitext(path)[1].lower()
        if suffix != _OUTPUTS[name] and suffix in {*_OTHER_FORMATS, *_OUTPUTS.values()}:
            raise ms.InputError(f"--{name} writes a {_OUTPUTS[name]} file, so rename {path!r}.")
    return paths


def _write(paths: dict[str, str], fit: ms.Result, frame: pd.DataFrame, rows: bool) -> None:
    """Write the outputs. No file takes its place until all have been written."""
    hat = fit.hat_matrix() if "hat" in paths else None  # first, since it may be refused
    contents = {"fitted": as_csv(_with_fitted(fit, frame))} if "fitted" in paths else {}
    contents |= {"report": fit._page()} if "report" in paths else {}
    contents |= {"save": file_bytes(fit, rows)} if "save" in paths else {}
    with contextlib.ExitStack() as drafts:
        for name, path in paths.items():
            file = drafts.enter_context(whole_file(path))
            if name in contents:
                file.write(contents[name])
            else:
                np.save(file, np.asarray(hat))
            file.flush()


def _cluster(given: list[str] | None, frame: pd.DataFrame) -> list[str] | None:
    """Return the columns that the last --cluster names. A column's own name may hold a comma."""
    if not given:
        return None
    if len(set(given)) > 1:
        note = f"only the last --cluster counts. For several columns, write {','.join(given)}."
        print(f"mixedsmooth: warning: {note}", file=sys.stderr)
    text = given[-1]
    return [text] if labels_for(frame, text) else [name.strip() for name in text.split(",")]


def _fit(options: argparse.Namespace) -> str:
    """Fit the model, write the files asked for, and return the text to print."""
    paths, given = _output_paths(options), vars(options)
    if options.without_rows and "save" not in paths:
        raise ms.InputError("--without-rows is for the file of --save. Give that, or leave it out.")
    covariance = None if options.covariance is None else parse_covariance(options.covariance)
    frame = File(options.file, **{name: given[name] for name in _FOR_READING}).frame()
    settings = {name: given[name] for name in _FOR_FITTING}
    settings["cluster"] = _cluster(options.cluster, frame)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MixedSmoothWarning)
        fit = ms.fit(options.formula, frame, covariance=covariance, **settings)
        notes = [*dict.fromkeys([*(str(item.message) for item in caught), *fit._doubts])]
        output = _as_json(fit, notes) if options.json else fit.summary()
        _write(paths, fit, frame, not options.without_rows)
    for message in dict.fromkeys(str(item.message) for item in caught):
        if options.json or message not in fit._all_notes:  # the summary ends with those
            print(f"mixedsmooth: warning: {message}", file=sys.stderr)
    return output


def _predict(options: argparse.Namespace) -> str:
    """Return, or write, the file's rows beside their predictions and intervals."""
    paths, given = _output_paths(options), vars(options)
    settings = {name: given[name] for name in ("scale", "random_effects", "part")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MixedSmoothWarning)
        fit = ms.load(options.model)
        frame = File(options.file, **{name: given[name] for name in _FOR_READING}).frame()
        # A model that compares rows only within a cluster has no intervals.
        if fit._fit.design.fixed.within and (options.kind, options.level) == ("mean", 0.95):
            table = fit.predict(frame, **settings).to_frame()
        else:
            table = fit.predict_interval(frame, level=options.level, kind=options.kind, **settings)
    notes = [str(item.message) for item in caught]
    if not fit.converged:
        notes.append(f"The saved fit did not converge: {fit._fit.failure}.")
    if count := int(table["estimate"].isna().sum()):
        notes.append(
            f"{count:,} of the rows lack a value that the model needs, and are left blank."
        )
    for message in dict.fromkeys(notes):
        print(f"mixedsmooth: warning: {message}", file=sys.stderr)
    text = as_csv(_beside(frame, dict(table.items())))
    if "out" not in paths:
        return text.decode("utf-8-sig").removesuffix("\n")
    with whole_file(paths["out"]) as file:
        file.write(text)
    return f"Wrote {len(table):,} predictions to {paths['out']}."


_COMMANDS = {
    "fit": ("fit a model to a file and print its summary", _add_fit_options, _fit),
    "predict": ("predict a file's rows from a saved fit", _add_predict_options, _predict),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, by default on the process's arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of some label
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(argv)
        print(options.run(options), flush=True)
    except ms.InputError as error:
        print(f"mixedsmooth: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
