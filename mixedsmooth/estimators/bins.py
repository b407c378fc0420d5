"""The width of a piecewise term's bins, chosen in turn with the covariance."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mixedsmooth.data.columns import core_span
from mixedsmooth.engines.gaussian import Problem, system_of, without_baseline
from mixedsmooth.engines.penalised import PenalisedEstimate, estimate
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.piecewise import MOST_PIECEWISE_COLUMNS, PiecewiseTerm
from mixedsmooth.solver.bandwidth_search import Search, plenty_of_edf, search
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.system import Equations, Solution


def estimate_bins(
    pilot: PenalisedEstimate,
    terms: Mapping[str, PiecewiseTerm],
    request: Request,
    prepare: Callable[[Model], Problem],
) -> PenalisedEstimate:
    """In `pilot`, a spline stands in for each of `terms`."""
    fit, wiggles = pilot, pilot.edf_terms
    searches: dict[str, Search] = {}
    seen = set()
    # Two widths can each favour the other's covariance, so any repeat ends the rounds.
    while (state := tuple(found.best for found in searches.values())) not in seen:
        seen.add(state)
        for label, term in terms.items():
            earlier = searches.get(label)
            searches[label] = search_bins(fit, label, term, request.select, wiggles[label])
            if earlier is None or earlier.best != searches[label].best:
                model = fit.problem.model.with_terms({label: replace(term, h=searches[label].best)})
                fit = estimate(prepare(model), request)
    fit.searches.update(searches)
    return fit


def search_bins(
    fit: PenalisedEstimate, label: str, term: PiecewiseTerm, select: str, pilot_edf: float
) -> Search:
    """Over whole numbers of bins, with the covariance and every other curve's smoothness held."""
    design = fit.design
    own = next(curve for curve in design.fixed.curves if curve.label == label)
    distinct = own.distinct
    bases = {curve: basis for curve, basis in design.bases.items() if curve.label != label}
    log_weights = fit.log_weights[[part.curve.label != label for part in design.penalised]]
    span = float(distinct[-1] - distinct[0])

    def fit_at(h: float) -> PenalisedMap:
        model = fit.problem.model.with_terms({label: replace(term, h=h)})
        _, response = without_baseline(model)
        system = system_of(Design(model.fixed, bases), fit.problem.layout, response)
        equations = Equations(system, fit.parameters, fit.map.covariance)
        return PenalisedMap(Solution(equations, log_weights))

    def between(high: float, low: float) -> list[float]:
        fewest, most = round(span / high), round(span / low)
        inside = np.linspace(fewest, most, 9).round()
        return (span / np.setdiff1d(inside, [fewest, most])).tolist()

    most = max(min(len(distinct), MOST_PIECEWISE_COLUMNS // 2) // (term.degree + 1), 1)
    most = round(most * span / core_span(own.own))  # most bins out towards a far value are empty
    counts = np.unique(np.geomspace(1, most, 2 + int(np.log(most) / np.log(1.1))).round())
    plenty = plenty_of_edf(pilot_edf, fit.map.edf - fit.edf_terms[label])
    try:
        return search(select, (span / counts).tolist(), fit_at, plenty, between)
    except np.linalg.LinAlgError as error:
        raise InputError(f"Cannot choose the bins of {label}: {error}. Give h.") from error
