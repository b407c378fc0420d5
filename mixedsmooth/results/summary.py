"""The printed summary. It is plain ASCII apart from the user's own names."""

import contextlib
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from scipy import special

from mixedsmooth.covariance.smoothed import SmoothedErrors
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.generalised import GeneralisedEstimate
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.estimators.measurement_error import CorrectedEstimate
from mixedsmooth.estimators.qif import QuadraticEstimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.fitting import KernelEstimate
from mixedsmooth.kernels.scoring import SolvedKernel
from mixedsmooth.kernels.term import Sur
from mixedsmooth.results.sections import Section, Summary

_FEW_CLUSTERS = 20


def summarise(result: Any, fit: Estimate, se: str, notes: Sequence[str]) -> Summary:
    """`result` is the `Result` that views `fit`."""
    sections = [
        _heading(result, fit),
        _coefficients(result, se),
        _smooths(result, fit, se),
        _components(result, fit),
        _criteria(result, fit),
        Section("Notes", notes=notes),
    ]
    return Summary.of(sections)


def _heading(result: Any, fit: Estimate) -> Section:
    model = fit.problem.model
    rows = f"{result.nobs:,} used"
    if (tally := model.tally).dropped:
        causes = [f"{name} missing in {n:,}" for name, n in tally.missing.items()]
        if model.idle_sets:
            sets = f"{model.idle_sets:,} set{'s' * (model.idle_sets > 1)}"
            causes.append(f"{tally.excluded:,} in {sets} with no case or no control")
        elif tally.excluded:
            causes.append(f"weight zero in {tally.excluded:,}")
        rows += f", {tally.dropped:,} dropped ({'; '.join(causes)})"
    fields = {"Formula": " ".join(model.formula.split())}
    if model.event is not None:
        fields["Event"] = f"{model.response_name} is 1 for {model.event}, otherwise 0"
    origins = [clock.origin for clock in model.table.clocks.values() if clock]
    for origin in (origin for origin in origins if isinstance(origin, datetime)):
        fields["Dates"] = f"count in days from {str(origin).removesuffix(' 00:00:00')}"
    if model.family:
        fields["Family"] = f"{model.family.name.replace('_', ' ')}, {model.family.link} link"
        if fit.problem.layout.marginal.errors.is_by_moments:
            fields["Working"] = model.covariance_name
    elif model.is_matched:
        fields["Family"] = "conditional logistic; the coefficients are log odds ratios"
    elif model.criterion:
        fields["Model"] = f"the criterion {type(model.criterion).__name__}"
    else:
        fields["Errors"] = f"Gaussian, {model.covariance_name}"
    if isinstance(fit, CorrectedEstimate):
        shared = fit.errors.shared
        names = [
            f"{n} (one error for each {shared[n]})" if n in shared else n for n in fit.errors.names
        ]
        fields["Corrects"] = f"the measurement error of {', '.join(names)}"
    if model.weights_column:
        fields["Weights"] = model.weights_column
    fields |= {"Rows": rows, "Clusters": _clusters(fit), "Method": _method(fit)}
    fields["Back end"] = result.backend
    return Section(fields=fields)


def _clusters(fit: Estimate) -> str:
    model = fit.problem.model
    clusters, tally = model.clusters, model.tally
    least, most = min(tally.sizes), max(tally.sizes)
    if tally.clusters == 1:
        text = "one"
    elif most == 1 and clusters.labels is None:
        text = "none; every row is independent"
    else:
        span = f"{least:,}" + (f" to {most:,}" if most > least else "")
        by = f" by {clusters.name}" if clusters.name else ""
        text = f"{tally.clusters:,}{by}, of {span} rows"
    others = dict(tally.levels)
    others.pop(clusters.name, None)
    return "; ".join([text, *(f"{count:,} levels of {name}" for name, count in others.items())])


def _method(fit: Estimate) -> str:
    select = fit.request.select
    text = "ML" if select == "ml" else "REML"
    is_chosen = any(fit.was_chosen(curve.label) for curve in fit.design.fixed.curves)
    if isinstance(fit, GeneralisedEstimate | SolvedKernel):
        text = _generalised_method(fit, text)
        text += f", smoothness by {SELECTORS[select]}" * (
            is_chosen and SELECTORS[select] not in text
        )
    elif isinstance(fit, CorrectedEstimate):
        text = "corrected least squares"
        text += f", smoothness by {SELECTORS[select]} before the correction" * is_chosen
    elif isinstance(fit, QuadraticEstimate):
        text = "quadratic inference functions"
    elif isinstance(fit.problem.layout.marginal.errors, SmoothedErrors):
        text = (
            f"smoothness by {SELECTORS[select]}, " * is_chosen + "covariance by smoothing residuals"
        )
    elif isinstance(fit, KernelEstimate):
        iterates = isinstance(fit.term, Sur) and fit.term.iterate
        source = "the kernel's residuals" if iterates else "a pilot spline"
        text = f"covariance by {text} from {source}" if len(fit.parameters) else "covariance fixed"
        text = f"bandwidth by {SELECTORS[select]}, {text}" if is_chosen else text
    elif is_chosen and select in ("gcv", "cv"):
        text = f"smoothness by {SELECTORS[select]}, covariance by REML"
    return f"{text}; {'converged' if fit.failure is None else 'DID NOT CONVERGE'}"


def _generalised_method(fit: GeneralisedEstimate | SolvedKernel, text: str) -> str:
    """`text` names the kind of likelihood."""
    model, nodes = fit.problem.model, getattr(fit.engine, "nodes", 1)
    if fit.problem.layout.marginal.errors.is_by_moments:
        return "GEE, covariance by moments"
    if isinstance(fit, SolvedKernel):
        text = "profile kernel" if fit.profiles else "backfitted kernel"
    elif not fit.engine.has_likelihood:
        text = "the criterion" + " less a penalty" * bool(fit.design.penalised)
    elif nodes == 1 and (fit.parameters.size or fit.design.penalised):
        text += ", by Laplace's approximation"
    return text + f", with {nodes} adaptive quadrature nodes" * bool(nodes > 1 and model.random)


def _coefficients(result: Any, se: str) -> Section:
    params, errors, limits, pvalues = result.params, result.bse, result.conf_int(), result.pvalues
    kind = {
        "model": "model-based standard errors",
        "robust": "cluster-robust standard errors",
        "bootstrap": "cluster bootstrap standard errors",
        "jackknife": f"cluster jackknife standard errors, t on {result.n_clusters - 1} df",
    }[se]
    statistics = params / errors
    rows = [["", "estimate", "se", "t" if se == "jackknife" else "z", "p", "2.5%", "97.5%"]]
    for name in params.index:
        estimate, error, lower, upper = _alike([params[name], errors[name], *limits.loc[name]])
        p = _p(pvalues[name])
        statistic = (
            f"{statistics[name]:.2f}" if abs(statistics[name]) < 1e5 else _number(statistics[name])
        )
        rows.append([name, estimate, error, statistic, p, lower, upper])
    return Section(f"Coefficients ({kind})", table=rows)


def _smooths(result: Any, fit: Estimate, se: str) -> Section:
    edf, smoothing = result.edf_terms, result.smoothing
    rows, kinds = [], set()
    for curve in fit.design.fixed.curves:
        label, basis = curve.label, fit.design.bases[curve]
        names = [name for name in curve.penalty_labels or [label] if name in smoothing]
        tuning = ", ".join(_number(smoothing[name]) for name in names) or "unpenalised"
        if names:
            kinds.add("lambda" if curve.penalty_labels else "h")
            tuning += "" if fit.was_chosen(label) else " (fixed)"
        p = "-"
        with contextlib.suppress(InputError):  # test() says why there is none
            p = _p(result.test(label).pvalue)
        rows.append([label, f"{edf[label]:.2f}", p, tuning, curve.term.describe(basis)])
    rows.insert(0, ["", "edf", "p", " or ".join(sorted(kinds, reverse=True)), ""])
    is_weak = se != "model" and result.n_clusters < _FEW_CLUSTERS
    caveat = ", with little power from so few clusters" * is_weak
    return Section(f"Smooth terms (p tests that the term is zero{caveat})", table=rows)


def _components(result: Any, fit: Estimate) -> Section:
    model = fit.problem.model
    rows = [["", "estimate", "sd" * (model.is_gaussian or bool(model.random))]]
    for name, value in result.variance_components.items():
        is_variance = name.startswith("var(") or (model.is_gaussian and name in ("scale", "nugget"))
        # Over a short unit of time rho is nearly one, and the digits that matter come late.
        text = f"1 - {1 - value:.4g}" if name == "rho" and 0.999 < value < 1 else _number(value)
        rows.append([name, text, _number(math.sqrt(value)) if is_variance else ""])
    title = "Preliminary values" if model.criterion else "Variance components"
    return Section(title, table=rows, lines=_floor(fit))


def _floor(fit: Estimate) -> list[str]:
    errors = fit.problem.layout.marginal.errors
    if not isinstance(errors, SmoothedErrors) or (share := errors.functions.share_at_floor()) < 0.1:
        return []
    return [f"  In {share:.0%} of the rows the nugget is at its floor, a tenth of the variance."]


def _criteria(result: Any, fit: Estimate) -> Section:
    items = [f"Total edf {result.edf:.2f}"]
    with contextlib.suppress(InputError):
        items.append(f"GCV {result.gcv:.6g}")
    if fit.request.select == "cv" and fit.smoothing:
        with contextlib.suppress(InputError):  # a narrow window may rest on one cluster
            items.append(f"CV {result.cv:.6g}")
    if isinstance(fit, QuadraticEstimate) and (spare := fit.map.n_scores - fit.design.size):
        p = _p(special.chdtrc(spare, fit.map.statistic))
        items.append(f"Lack of fit Q {fit.map.statistic:.2f} on {spare} df, p {p}")
    if not fit.problem.is_exact and not fit.why_no_likelihood:
        name = "Log likelihood" if fit.request.select == "ml" else "REML log likelihood"
        items.append(f"{name} {result.llf:.2f}")
    return Section(lines=["    ".join(items)])


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def _alike(values: Sequence[float]) -> list[str]:
    """An estimate, its standard error and limits, to the place of the error's third digit."""
    error = values[1]
    if not 1e-6 < error < 1e7 or abs(values[0]) > 1e10:
        return [f"{value:.5g}" for value in values]
    places = max(0, 2 - math.floor(math.log10(error)))
    return [f"{value:.{places}f}" for value in values]
