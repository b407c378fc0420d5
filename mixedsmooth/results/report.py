"""A fit as one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable
from typing import Any

import mixedsmooth
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.results.diagnostics import REFITS
from mixedsmooth.results.panels import size_of
from mixedsmooth.results.rootogram import why_not_counts
from mixedsmooth.results.sections import Section, as_html

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; }}
h1 {{ font-size: 1.35rem; overflow-wrap: anywhere; }}
h2 {{ font-size: 1.1rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.15rem 0.7rem; }}
thead th {{ border-bottom: 1px solid #999; }}
img {{ max-width: 100%; }}
footer {{ margin-top: 2rem; color: #666; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>mixedsmooth {version}</footer>
</body>
</html>
"""
_CURVES = "Each curve with its pointwise 95% band, on the scale of the linear predictor."
_CHECKS = (
    "Residuals about the population mean should show no trend. If the distribution suits the "
    "data they follow the normal plot's line, and if the covariance does, the fitted variogram."
)
_COUNTS = (
    "The number of rows with each count, hanging from the number that the fit expects. If the "
    "family suits the data, every bar ends near zero."
)
_SMOOTHNESS = "The criterion against each smoothing parameter, with the covariance held."


def report(result: Any, fit: Estimate) -> bytes:
    """Return the encoded page for `result`, which is the `Result` that views `fit`."""
    parts = {"Summary": result.summary()._repr_html_}
    if fit.design.fixed.curves:
        parts["Curves"] = lambda: _picture(result.plot, _CURVES)
    parts["Diagnostics"] = lambda: _picture(result.plot_diagnostics, _CHECKS)
    if not why_not_counts(fit):
        parts["Counts"] = lambda: _picture(result.plot_rootogram, _COUNTS) + _count_checks(result)
    parts["Most influential clusters"] = lambda: _influential(result)
    if len(result.smoothing):
        parts["Smoothness"] = lambda: _picture(result.plot_criterion, _SMOOTHNESS)
    body = "\n".join(f"<h2>{title}</h2>\n{_or_why_not(make)}" for title, make in parts.items())
    title, version = html.escape(fit.model.specification.formula), mixedsmooth.__version__
    return _PAGE.format(title=title, body=body, version=version).encode(errors="replace")


def _or_why_not(make: Callable[[], str]) -> str:
    try:
        return make()
    except InputError as refusal:
        return f"<p>{html.escape(str(refusal))}</p>"


def _picture(draw: Callable[..., Any], caption: str) -> str:
    from matplotlib.figure import Figure  # pyplot would open a window, or show it in a notebook

    figure, picture = Figure(layout="constrained"), io.BytesIO()
    draw(ax=figure)
    width, height = size_of(*figure.axes[0].get_gridspec().get_geometry())  # type: ignore[union-attr]
    figure.set_size_inches(width, height)
    figure.savefig(picture, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<p>{caption}</p>\n<img width="{96 * width:.0f}" alt="{caption}" src="{source}">'


def _count_checks(result: Any) -> str:
    rows = [["", "observed", "expected", "ratio", "what to try"]]
    for name, observed, expected, ratio, _, advice in result.check_counts().itertuples(name=None):
        rows.append([name, f"{observed:,.0f}", f"{expected:,.0f}", f"{ratio:.2f}", advice])
    return as_html([Section(table=rows)])


def _influential(result: Any) -> str:
    table = result.influence(refits=REFITS).sort_values(
        "cooks_distance", ascending=False, na_position="first"
    )
    table = table.mask(table.abs() < 1e-9 * table.abs().max(), 0.0)  # rounding error
    heads = [str(table.index.name or ""), "rows", "leverage", "Cook's distance", *table.columns[3:]]
    rows = [heads]
    for label, size, *values in table.head(5).itertuples(name=None):
        rows.append([str(label), f"{size:,.0f}", *(f"{value:.3g}" for value in values)])
    return as_html([Section(table=rows)])
