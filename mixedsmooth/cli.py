"""The `mixedsmooth` command."""

import argparse
import ast
import contextlib
import json
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import mixedsmooth as ms
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.estimation.request import SELECTORS
from mixedsmooth.exceptions import suggest
from mixedsmooth.families import FAMILIES, MATCHED
from mixedsmooth.inference.uncertainty import KINDS

_COVARIANCES = {
    kind.__name__: kind
    for kind in (
        ms.Independence,
        ms.Exchangeable,
        ms.AR1,
        ms.Unstructured,
        ms.Nonparametric,
        ms.QIF,
    )
}
_EXAMPLES = """examples:
  mixedsmooth fit data.csv "y ~ x + s(time) + (1 + time | id)"
  mixedsmooth fit data.csv "y ~ s(time) + (1 | id)" --covariance "AR1('time', nugget=True)"
  mixedsmooth fit data.csv "y ~ arm + s(time, by=arm)" --cluster id --json
  mixedsmooth fit data.csv "event ~ x + s(age) + (1 | id)" --family binomial
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mixedsmooth", description=ms.__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {ms.__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a model to a CSV file and print its summary",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    fit.add_argument("file", help="a comma-separated UTF-8 file with a header")
    fit.add_argument("formula", help='such as "y ~ x + s(time) + (1 | id)"; it can run Python')
    fit.add_argument("--cluster", metavar="COL", help="the column whose levels are independent")
    fit.add_argument("--covariance", metavar="SPEC", help=f"one of {', '.join(_COVARIANCES)}")
    fit.add_argument("--family", default="gaussian", help=f"or {', '.join(FAMILIES)}, {MATCHED}")
    fit.add_argument("--link", help="for the binomial: logit, probit or cloglog")
    fit.add_argument("--quadrature", type=int, metavar="N", help="nodes for one random effect")
    fit.add_argument("--weights", metavar="COL", help="a column of precision weights")
    fit.add_argument("--select", choices=list(SELECTORS), help="how smoothness is chosen")
    fit.add_argument("--se", choices=["auto", *KINDS], default="auto", help="standard errors")
    fit.add_argument("--json", action="store_true", help="print JSON and not the summary")
    return parser


def parse_covariance(text: str) -> Covariance:
    """A call such as AR1('time', nugget=True), whose arguments are read and never run."""
    try:
        tree = ast.parse(text.strip().removeprefix("ms."), mode="eval").body
        call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
        name = ast.unparse(call.func)
        if name not in _COVARIANCES:
            raise ms.InputError(f"--covariance has no {name!r}. {suggest(name, _COVARIANCES)}")
        arguments = [ast.literal_eval(argument) for argument in call.args]
        options = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        return _COVARIANCES[name](*arguments, **options)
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

    scalars = ["edf", "gcv", "nobs", "n_clusters", "converged", "backend"]
    series = ["params", "bse", "pvalues", "edf_terms", "smoothing", "variance_components"]
    fields = {name: {k: finite(v) for k, v in getattr(fit, name).items()} for name in series}
    fields |= {name: finite(getattr(fit, name)) for name in scalars}
    fields["pvalues_terms"] = dict.fromkeys(fit.edf_terms.index)
    for term in fit.edf_terms.index:
        with contextlib.suppress(ms.InputError):
            fields["pvalues_terms"][term] = finite(fit.test(term).pvalue)
    try:
        fields["llf"] = finite(fit.llf)
    except ms.InputError:  # not every estimator has a likelihood
        fields["llf"] = finite(math.nan)
    return json.dumps({**fields, "n_dropped": len(fit.dropped), "warnings": notes}, indent=2)


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ms.MixedSmoothWarning)
            fit = ms.fit(
                options.formula,
                options.file,
                cluster=options.cluster,
                covariance=None
                if options.covariance is None
                else parse_covariance(options.covariance),
                family=options.family,
                link=options.link,
                quadrature=options.quadrature,
                weights=options.weights,
                select=options.select,
                se=options.se,
            )
        notes = [str(item.message) for item in caught]
        output = _as_json(fit, notes) if options.json else fit.summary()
    except ms.InputError as error:
        print(f"mixedsmooth: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for item in caught:
        # The summary ends with the library's own warnings.
        if options.json or not issubclass(item.category, ms.MixedSmoothWarning):
            print(f"mixedsmooth: warning: {item.message}", file=sys.stderr)
    print(output)
    return 0
