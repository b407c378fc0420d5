"""The model in a few sentences, as the methods section of a paper would give it."""

from collections.abc import Iterator, Mapping

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import SELECTORS
from mixedsmooth.inference.reference import Reference
from mixedsmooth.model.curves import Smooth
from mixedsmooth.results.plots.lettering import at_value, listed
from mixedsmooth.results.plots.scale_names import response_of, scale_of

_ERRORS = {
    "model": "model-based",
    "robust": "cluster-robust (the sandwich)",
    "cr2": "cluster-robust (the bias-reduced sandwich, CR2)",
    "jackknife": "from the jackknife that leaves out one cluster at a time",
    "windmeijer": "corrected by the method of Newey and Windmeijer",
    "bootstrap": "from a bootstrap of the clusters",
}


def model_in_words(fit: Estimate, reference: Reference, fields: Mapping[str, str]) -> list[str]:
    """Return paragraphs on the model, its fitting and its data. `fields` head the summary."""
    paragraphs = _model(fit), _fitting(fit, reference), _data(fit, fields)
    return [" ".join(sentences) for sentences in paragraphs]


def _model(fit: Estimate) -> Iterator[str]:
    model, heading = fit.model, fit.heading()
    if "Model" in heading:
        yield f"The model is defined by {heading['Model']}."
    else:
        family = heading.get("Family", "Gaussian, identity link").replace("gaussian", "Gaussian")
        yield f"The response is {response_of(fit)}, and its family is {_with_link(family)}."
    for predictor in model.predictors:
        terms = listed([*_terms(fit, predictor.name)], 99) or "no term"
        yield f"The model for the {scale_of(fit, predictor.name)} has {terms}."
        if model.random and not predictor.name:
            yield f"It also has {listed([*_random_terms(fit)], 99)}."
            yield "Random effects are normal, with mean zero."
    covariance = model.specification.covariance
    if "Working" in heading:
        yield f"It is a marginal model, with the working covariance {heading['Working']}."
    elif "Errors" in heading and repr(covariance) == "Independence()":
        yield f"The errors are independent{', with one variance' if not model.weights else ''}."
    elif "Errors" in heading:
        yield f"The errors' covariance is {covariance!r}."
    if model.specification.weights:
        yield f"The rows are weighted by {model.specification.weights}."
    if "Corrects" in heading:
        yield f"The fit corrects for {heading['Corrects']}."


def _with_link(family: str) -> str:
    name, _, link = family.rpartition(", ")
    return f"{name}, with the {link}" if name and link.endswith(" link") else family


def _terms(fit: Estimate, part: str) -> Iterator[str]:
    """Yield a phrase for each kind of term in one linear predictor."""
    fixed = fit.design.fixed
    terms, place = fixed.terms.each[part], [*fixed.terms.each].index(part)
    is_kept = fixed.is_kept[: len(fixed.terms.names)][fixed.terms.places == place]
    kept = [term for term, columns in terms.slices.items() if is_kept[columns].any()]
    if fixed.thresholds:
        yield "thresholds between the categories"
    elif "Intercept" in kept:
        yield "an intercept"
    if ordinary := [term for term in kept if term != "Intercept"]:
        yield f"the term{'s' if len(ordinary) > 1 else ''} {' + '.join(ordinary)}"
    predictor = fit.model.predictors[place]
    yield from map(_smooth, predictor.smooths)
    yield from (f"the offset {offset.name}" for offset in predictor.offsets)


def _smooth(smooth: Smooth) -> str:
    variables = " and ".join(variable.name for variable in smooth.variables)
    kind = "surface" if smooth.variables[1:] else "curve"
    if smooth.levels:
        meet = "" if smooth.meet is None else f", equal at {at_value(smooth.variable, smooth.meet)}"
        return (
            f"a {kind} in {variables} for each level of {smooth.levels.name}{meet} [{smooth.label}]"
        )
    if smooth.by:
        return f"a coefficient of {smooth.by.name} that varies with {variables} [{smooth.label}]"
    return f"a {kind} in {variables} [{smooth.label}]"


def _random_terms(fit: Estimate) -> Iterator[str]:
    for term in fit.model.random:
        names = ["intercept" if name == "Intercept" else f"effect of {name}" for name in term.names]
        effects = f"curve {term.curve}" if term.curve else listed(names, 99)
        correlated = "correlated " if len(names) > 1 and not term.curve else ""
        yield f"a {correlated}random {effects} for each level of {term.levels.name}"


def _fitting(fit: Estimate, reference: Reference) -> Iterator[str]:
    yield f"Method of estimation: {fit.describe()}."
    smoothing, curves = fit.smoothing, fit.design.fixed.curves
    tuned = [c for c in curves if any(name in smoothing for name in c.penalty_labels or [c.label])]
    if given := [curve.label for curve in tuned if not fit.was_chosen(curve.label)]:
        yield f"The smoothness of {listed(given)} was fixed."
    if chosen := [curve.label for curve in tuned if fit.was_chosen(curve.label)]:
        which = f"That of {listed(chosen)}" if given else "The smoothness"
        if given or not any(word in fit.describe() for word in ("smoothness", "bandwidth")):
            yield f"{which} was chosen by {SELECTORS[fit.request.select]}."
    if unpenalised := [curve.label for curve in curves if curve not in tuned]:
        yield f"There is no penalty on {listed(unpenalised)}."
    kind, df = reference.uncertainty.kind, reference.uncertainty.df
    tests = "the normal distribution"
    if reference.name:
        tests = f"t with {reference.name} degrees of freedom"
    elif df < float("inf"):
        tests = f"t on {df:,.0f} degrees of freedom"
    yield f"Standard errors are {_ERRORS.get(kind, kind)}, and the coefficients' tests use {tests}."
    if fit.failure:
        yield "The fit did not converge."


def _data(fit: Estimate, fields: Mapping[str, str]) -> Iterator[str]:
    tally, name = fit.model.tally, fit.model.clusters.name
    least, most = min(tally.sizes), max(tally.sizes)
    rows = f"The fit uses {tally.rows:,} rows"
    if tally.clusters == 1:
        yield f"{rows}, which make one cluster."
    elif most == 1:
        yield f"{rows}, which it takes as independent."
    else:
        sizes = f"{least:,}" + (f" to {most:,}" if most > least else "")
        by = f" by {name}" if name else ""
        yield f"{rows} in {tally.clusters:,} clusters{by}, of {sizes} rows each."
    if levels := [f"{n:,} levels of {other}" for other, n in tally.levels.items() if other != name]:
        yield f"There are {listed(levels)}."
    causes = fields["Rows"].partition(" dropped ")[2]
    if tally.dropped:
        yield f"It drops {tally.dropped:,} more {causes}."
    else:
        yield "No row was dropped."
    if "Dates" in fields:
        yield f"Dates {fields['Dates']}."
