"""The printed summary. It is plain ASCII apart from the user's own names."""

import contextlib
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.reference import Reference
from mixedsmooth.inference.wald import shown_df
from mixedsmooth.results.sections import Section, Summary

_FEW_CLUSTERS = 20
_KINDS = {"model": "model-based", "robust": "cluster-robust", "cr2": "cluster-robust CR2"}
_KINDS["windmeijer"] = "Newey-Windmeijer"
_PARTS = {"zero": "logit P(extra zero)", "hurdle": "logit P(zero)"}


def summarise(result: Any, fit: Estimate, notes: Sequence[str]) -> Summary:
    """Return the summary of `result`, which is the `Result` that views `fit`."""
    heading, reference = _heading(result, fit), result._reference
    coefficients = _coefficients(result._table(0.95), reference)
    tables = [
        coefficients,
        _smooths(result, fit, reference.uncertainty.kind),
        _components(result, fit),
    ]
    return Summary.of([heading, *tables, _criteria(result, fit), Section("Notes", notes=notes)])


def _heading(result: Any, fit: Estimate) -> Section:
    model = fit.model
    rows = f"{result.nobs:,} used"
    if (tally := model.tally).dropped:
        causes = [f"{name} missing in {n:,}" for name, n in tally.missing.items()]
        if model.idle_sets:
            sets = f"{model.idle_sets:,} sets" if model.idle_sets > 1 else "1 set"
            causes.append(f"{tally.excluded:,} in {sets} with no case or no control")
        elif tally.excluded:
            cause = "weight zero" if model.specification.weights else "no trials"
            causes.append(f"{cause} in {tally.excluded:,}")
        rows += f", {tally.dropped:,} dropped ({'; '.join(causes)})"
    fields = {"Formula": " ".join(model.specification.formula.split())}
    if model.event is not None:
        fields["Event"] = f"{model.response_name} is 1 for {model.event}, otherwise 0"
    for clock in model.table.clocks.values():
        if clock and isinstance(clock.origin, datetime):
            fields["Dates"] = f"count in days from {str(clock.origin).removesuffix(' 00:00:00')}"
    fields |= fit.heading()
    if parts := [_part(fit, *pair) for pair in model.specification.parts.items()]:
        fields["Parts"] = "; ".join(parts)
    if model.specification.weights:
        fields["Weights"] = model.specification.weights
    fields |= {"Rows": rows, "Clusters": _clusters(fit)}
    state = "converged" if result.converged else "DID NOT CONVERGE"
    fields |= {"Method": f"{fit.describe()}; {state}", "Back end": result.backend}
    return Section(fields=fields)


def _part(fit: Estimate, part: str, text: str) -> str:
    modelled = _PARTS.get(part, f"log {fit.model.family.parameter_of(part)}")
    return f"{modelled} ~ {' '.join(text.strip().removeprefix('~').split())}"


def _clusters(fit: Estimate) -> str:
    clusters, tally = fit.model.clusters, fit.model.tally
    least, most = min(tally.sizes), max(tally.sizes)
    if tally.clusters == 1:
        text = "one"
    elif most == 1 and clusters.labels is None:
        text = "none; every row is independent"
    else:
        span = f"{least:,}" + (f" to {most:,}" if most > least else "")
        by = f" by {clusters.name}" if clusters.name else ""
        text = f"{tally.clusters:,}{by}, of {span} rows"
    others = {name: count for name, count in tally.levels.items() if name != clusters.name}
    return "; ".join([text, *(f"{count:,} levels of {name}" for name, count in others.items())])


def _coefficients(table: pd.DataFrame, reference: Reference) -> Section:
    se, is_t = reference.uncertainty.kind, bool(np.isfinite(table["df"].to_numpy()).any())
    shows_df = is_t and bool(reference.name)
    of_test = [*(["df"] if shows_df else []), "t" if is_t else "z", "p"]
    rows = [["", "estimate", "se", *of_test, "2.5%", "97.5%"]]
    for name, line in zip(table.index, table.to_numpy().tolist(), strict=True):
        estimate, error, df, ratio, pvalue, lower, upper = line
        estimate, error, lower, upper = _alike([estimate, error, lower, upper])
        statistic = f"{ratio:.2f}" if abs(ratio) < 1e5 else _number(ratio)
        freedom = [shown_df(df) if df < 1e6 else ">1e6"] if shows_df else []
        rows.append([name, estimate, error, *freedom, statistic, _p(pvalue), lower, upper])
    kind = _KINDS.get(se, f"cluster {se}")
    on = f", t on {reference.uncertainty.df:.0f} df" if is_t else ""
    on = f", {reference.name} df" if shows_df else on
    return Section(f"Coefficients ({kind} standard errors{on})", table=rows)


def _smooths(result: Any, fit: Estimate, se: str) -> Section:
    edf, smoothing = result.edf_terms, result.smoothing
    rows, kinds = [], set()
    for curve in fit.design.fixed.curves:
        label, basis = curve.label, fit.design.bases[curve]
        names = [name for name in curve.penalty_labels or [label] if name in smoothing]
        values = [_number(smoothing[name]) for name in names]
        if tied := smoothing[names[: basis.tied]].tolist():
            values[: basis.tied] = [
                " to ".join(dict.fromkeys(map(_number, [min(tied), max(tied)])))
            ]
        tuning = ", ".join(values) or "unpenalised"
        if names:
            kinds.add("lambda" if curve.penalty_labels else "h")
            tuning += "" if fit.was_chosen(label) else " (fixed)"
        p = "-"
        with contextlib.suppress(InputError):
            p = _p(result.test(label).pvalue)
        rows.append([label, f"{edf[label]:.2f}", p, tuning, curve.term.describe(basis)])
    rows.insert(0, ["", "edf", "p", " or ".join(sorted(kinds, reverse=True)), ""])
    is_weak = se != "model" and result.n_clusters < _FEW_CLUSTERS
    caveat = ", with little power from so few clusters" if is_weak else ""
    untested = [label for label, _, p, *_ in rows if p == "-"]
    why = [f"  A term with a dash has no test, and test({label!r}) says why." for label in untested]
    title = f"Smooth terms (p tests that the term is zero{caveat})"
    return Section(title, table=rows, lines=why[:1])


def _components(result: Any, fit: Estimate) -> Section:
    model = fit.model
    rows = [["", "estimate", "sd" if model.family.variance_names or model.random else ""]]
    for name, value in result.variance_components.items():
        is_variance = name.startswith("var(") or name.split("[")[0] in model.family.variance_names
        # Over a short unit of time rho is nearly one, and the digits that matter come late.
        text = f"1 - {1 - value:.4g}" if name == "rho" and 0.999 < value < 1 else _number(value)
        rows.append([name, text, _number(math.sqrt(value)) if is_variance else ""])
    return Section(model.family.components_title, table=rows, lines=fit.marginal.errors.remarks())


def _criteria(result: Any, fit: Estimate) -> Section:
    items = [f"Total edf {result.edf:.2f}"]
    with contextlib.suppress(InputError):
        items.append(f"GCV {result.gcv:.6g}")
    if fit.request.select == "cv" and fit.smoothing:
        with contextlib.suppress(InputError):  # a narrow window may rest on one cluster
            items.append(f"CV {result.cv:.6g}")
    if test := fit.lack_of_fit():
        statistic, df = test
        p = _p(special.chdtrc(df, statistic))
        items.append(f"Lack of fit Q {statistic:.2f} on {df} df, p {p}")
    if not fit.engine.is_exact and not fit.why_no_likelihood:
        name = "Log likelihood" if fit.request.select == "ml" else "REML log likelihood"
        items.append(f"{name} {result.llf:.2f}")
    return Section(lines=["    ".join(items)])


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def _alike(values: Sequence[float]) -> list[str]:
    """Format an estimate, its standard error and limits to the error's third digit."""
    error = values[1]
    if not 1e-6 < error < 1e7 or abs(values[0]) > 1e10:
        return [f"{value:.5g}" for value in values]
    places = max(0, 2 - math.floor(math.log10(error)))
    return [f"{value:.{places}f}" for value in values]
