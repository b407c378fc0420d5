"""The width of a piecewise term's bins, by CV or GCV, as in Chen and Jin (2006, JASA).

The fit on given bins is their GLS, equations (3) and (4), or (12) and (13) under a link.
"""

from typing import Any

import numpy as np

from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.columns import core_span
from mixedsmooth.engines.engine import Engine
from mixedsmooth.engines.penalised import PenalisedEstimate, fit_penalised, fit_pilot
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.piecewise import MOST_PIECEWISE_COLUMNS
from mixedsmooth.solver.bandwidth_search import BandwidthSearch, plenty_of_edf, search_bandwidths
from mixedsmooth.solver.linear_map import LinearMap


def fit_bins(model: Model, engine: Engine, request: Request) -> PenalisedEstimate:
    """Choose the bins in turn with the covariance. In the engine's model splines stand for them."""
    terms = {c.label: c.term for c in model.fixed.curves if c.term.stand_in(c.distinct)}
    fit = pilot = fit_pilot(engine, request)
    searches: dict[str, BandwidthSearch] = {}
    seen = set()

    def refit() -> PenalisedEstimate:
        chosen = {label: terms[label].holding(search.best) for label, search in searches.items()}
        restarted = pilot.engine.restarted(pilot.model.with_terms(chosen), pilot.working.eta)
        return fit_penalised(restarted, request)

    # Two widths can each favour the other's covariance, so any repeat ends the rounds.
    while (widths := tuple(search.best for search in searches.values())) not in seen:
        seen.add(widths)
        for label, term in terms.items():
            # Under a link the working response moves with the bins, so the pilot's is kept.
            earlier, judge = searches.get(label), fit if engine.is_linear else pilot
            if earlier is None or judge is not pilot:
                pilot_edf = pilot.edf_terms[label]
                searches[label] = _search(judge, label, term, request.select, pilot_edf)
            if earlier is None or earlier.best != searches[label].best:
                fit = refit()
    # Narrow bins often hold no event, so the next best of the wider ones is tried.
    while fit.has_diverged and not pilot.failure:
        wider = {label: rest for label in searches if (rest := searches[label].without_best())}
        if not wider:
            break
        searches |= wider
        fit = refit()
    fit.searches.update(searches)
    return fit


def _search(
    fit: PenalisedEstimate, label: str, term: Any, select: str, pilot_edf: float
) -> BandwidthSearch:
    """Try whole numbers of bins, with the covariance and every other curve's smoothness held."""
    design, working = fit.design, fit.engine.for_bandwidth(fit.model, fit.working)
    curve = next(curve for curve in design.fixed.curves if curve.label == label)
    covariance = MarginalCovariance(working.layout, working.parameters)
    span = float(np.ptp(curve.distinct))

    def fit_at(h: float) -> LinearMap:
        return fit.with_term(working, covariance, label, term.holding(h))

    def between(high: float, low: float) -> list[float]:
        fewest, most = round(span / high), round(span / low)
        inside = np.linspace(fewest, most, 9).round()
        return (span / np.setdiff1d(inside, [fewest, most])).tolist()

    most = max(min(len(curve.distinct), MOST_PIECEWISE_COLUMNS // 2) // (term.degree + 1), 1)
    # Most bins out towards a far value are empty.
    most = round(most * span / core_span(curve.used_t))
    counts = np.unique(np.geomspace(1, most, 2 + int(np.log(most) / np.log(1.1))).round())
    plenty = plenty_of_edf(pilot_edf, fit.map.edf - fit.edf_terms[label])
    try:
        return search_bandwidths(select, (span / counts).tolist(), fit_at, plenty, between)
    except np.linalg.LinAlgError as error:
        raise InputError(f"Cannot choose the bins of {label}: {error}. Give h.") from error
