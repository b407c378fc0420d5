"""A fit as one HTML page, in the order of a paper. It needs no other file, script or network."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference.wald import shown_df
from mixedsmooth.quiet import ignoring
from mixedsmooth.results.methods_text import model_in_words
from mixedsmooth.results.plots.coefficient_plots import about_coefficients, ratio_names, rounded
from mixedsmooth.results.plots.diagnostics import REFITS
from mixedsmooth.results.plots.lettering import shown
from mixedsmooth.results.plots.rootogram import why_not_counts
from mixedsmooth.results.plots.scale_names import ratio_of, scale_of
from mixedsmooth.results.report_page import page, paragraph, picture
from mixedsmooth.results.sections import Section, as_html

_RESIDUALS = (
    "The residuals should show no trend. If the distribution suits the data they follow the "
    "normal plot's line, and if the covariance does, the fitted variogram."
)
_CRITERION = "A flat floor means that the data hardly settle the smoothness."
_MOST_CHANGES = 3  # coefficients in the table of influence


def report(result: Any, fit: Estimate, warnings: Sequence[str], notes: Sequence[str]) -> bytes:
    """Return the encoded page for `result`, which is the `Result` that views `fit`.

    `notes` are those on the reading of a file, which are not warnings.
    """
    heading, *sections = result.summary()._sections
    words = model_in_words(fit, result._reference, heading.fields)
    with ignoring(MixedSmoothWarning):  # the doubts about the tests are among the `warnings`
        tests = "\n".join(_tests_and_estimates(result, fit, sections))
    chapters = {"Model": "\n".join(map(paragraph, words)), "Tests and estimates": tests}
    if fit.design.fixed.curves:
        chapters["Curves"] = "\n".join(_curves(result, fit))
    chapters["Checks"] = "\n".join(_checks(result, fit))
    chapters["Warnings"] = as_html([Section(notes=warnings)]) if warnings else paragraph("None.")
    if notes:
        chapters["Warnings"] += "<h3>Notes on the file</h3>" + as_html([Section(notes=notes)])
    return page(heading.fields["Formula"], _flag(result.converged, len(warnings)), chapters)


def _flag(has_converged: bool, count: int) -> str:
    if has_converged and not count:
        return ""
    failure = "" if has_converged else "<strong>The fit did not converge.</strong> "
    link = "its warning" if count == 1 else f"its {count} warnings"
    return (
        f'<p class="flag">{failure}Read <a href="#warnings">{link}</a> before using this fit.</p>'
    )


def _or_why_not(make: Callable[[], str]) -> str:
    try:
        return make()
    except InputError as refusal:
        return paragraph(str(refusal))


def _titled(title: str, html: str) -> str:
    return f"<h3>{title}</h3>\n{html}"


def _tests_and_estimates(result: Any, fit: Estimate, sections: list[Section]) -> Iterator[str]:
    yield _titled("Tests by term", _or_why_not(partial(_anova, result)))
    for section in sections:
        if section.notes:  # which have a chapter of their own
            continue
        yield as_html([section], heading="h3")
        if section.title.startswith("Coefficients"):
            scales = [
                f"{f'Those in {part}()' if part else 'Coefficients'} are on the scale of "
                f"{scale_of(fit, part)}."
                for part in fit.design.fixed.terms.each
            ]
            remarks = filter(None, [*scales, *about_coefficients(fit, result.params.index)])
            yield paragraph(" ".join(remarks), is_aside=True)
            yield _ratios(result, fit)


def _anova(result: Any) -> str:
    table = result.anova()
    if table.empty:
        return paragraph("The model has no term to test.")
    rows = [["", "F", "df", "denominator df", "p"]]
    for term, statistic, df, denominator, pvalue in table.itertuples(name=None):
        if math.isnan(pvalue):
            rows.append([term, "", "", "", "no test"])
            continue
        ratio = f"{statistic:.2f}" if statistic < 1e5 else f"{statistic:.3g}"
        below = shown_df(denominator) if denominator < 1e6 else "∞"
        rows.append(
            [term, ratio, shown_df(df), below, "<0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"]
        )
    remark = (
        "Type 3 tests: each term is tested with all the others in the model, under sum-to-zero "
        "coding, and with any number that it interacts with at zero. A smooth term's test is that "
        "all its curves are zero, which for a centred curve means flat. A penalised curve's "
        "p-value allows for its estimated smoothness, and its F is the one with that p-value."
    )
    remark += " anova() says why a term has no test." if table["pvalue"].isna().any() else ""
    return as_html([Section(table=rows)]) + paragraph(remark, is_aside=True)


def _ratios(result: Any, fit: Estimate) -> str:
    """Tabulate exp of the mean's coefficients, if the link makes them ratios."""
    ratio, of_mean = ratio_of(fit), fit.design.fixed.terms.each[""].names
    names = [name for name in ratio_names(fit, result.params.index) if name in of_mean]
    if not (ratio and names):
        return ""
    table = result.table(exponentiate=True).loc[names, ["estimate", "lower", "upper"]]
    rows = [["", ratio, "2.5%", "97.5%"]]
    for name, estimate, lower, upper in table.itertuples(name=None):
        rows.append([name, *rounded(estimate, lower, upper, is_ratio=True)])
    return as_html([Section("Coefficients as ratios", table=rows)], heading="h3")


def _curves(result: Any, fit: Estimate) -> Iterator[str]:
    """Yield a picture of each smooth term, so that each has a caption of its own."""
    for label in dict.fromkeys(curve.smooth.label for curve in fit.design.fixed.curves):
        yield _or_why_not(partial(picture, partial(result.plot, label), f"The curve of {label}"))


def _checks(result: Any, fit: Estimate) -> Iterator[str]:
    try:
        fit.model.backend.require_rows("A check of the residuals or of influence")
    except InputError as refusal:
        yield paragraph(str(refusal))
    else:
        draw = partial(picture, result.plot_diagnostics, "Four diagnostic plots", _RESIDUALS)
        yield _titled("Residuals", _or_why_not(draw))
        if not why_not_counts(fit):
            yield _titled("Counts", _or_why_not(partial(_counts, result)))
        yield _titled("Most influential clusters", _or_why_not(partial(_influential, result)))
    if len(result.smoothing):
        draw = partial(picture, result.plot_criterion, "Each smoothing criterion", _CRITERION)
        yield _titled("Smoothness", _or_why_not(draw))


def _counts(result: Any) -> str:
    rows, remedies = [["", "observed", "expected", "ratio"]], []
    for name, observed, expected, ratio, _, advice in result.check_counts().itertuples(name=None):
        rows.append([name, f"{observed:,.0f}", f"{expected:,.0f}", f"{ratio:.2f}"])
        remedies += [f"For the {name}: {advice}"] if advice else []
    checks = as_html([Section(table=rows, notes=remedies)])
    return picture(result.plot_rootogram, "A hanging rootogram") + checks


def _influential(result: Any) -> str:
    table = result.influence(refits=REFITS).sort_values(
        "cooks_distance", ascending=False, na_position="first"
    )
    table = table.mask(table.abs() < 1e-9 * table.abs().max(), 0.0)  # rounding error
    table, changes = table.head(5), table.columns[3:]
    # A page has room for a few: those that move most, for their standard errors.
    moves = table[changes].abs().max().to_numpy() / result.bse.to_numpy().clip(1e-300)
    changes = changes[sorted((-moves).argsort(kind="stable")[:_MOST_CHANGES])]
    heads = [f"change in {name.removeprefix('change(')[:-1]}" for name in changes]
    rows = [[str(table.index.name or ""), "rows", "leverage", "Cook's distance", *heads]]
    for label, size, *values in table[[*table.columns[:3], *changes]].itertuples(name=None):
        rows.append([shown(label), f"{size:,.0f}", *(f"{value:.3g}" for value in values)])
    remark = "A change is a coefficient without that cluster, less the coefficient with it."
    if len(moves) > _MOST_CHANGES:
        remark += " Those shown move most for their standard errors."
    return as_html([Section(table=rows)]) + (paragraph(remark, is_aside=True) if len(moves) else "")
