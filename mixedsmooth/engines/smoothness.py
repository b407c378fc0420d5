"""The one search for λ, together with the engine's parameters, on one set of knots."""

from dataclasses import replace

from mixedsmooth.engines.engine import Iterate
from mixedsmooth.engines.likelihood import maximise, onto_limits
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.working_search import CYCLE, WorkingSearch, match_edf
from mixedsmooth.solver.system import Solution

_MOST_ROUNDS = 100
_UNSETTLED = (
    f"the smoothness and the parameters were still changing after {_MOST_ROUNDS} rounds. "
    "Fix lam, or leave edf out and let select='reml' choose it"
)


def choose_smoothness(iterate: Iterate, request: Request, is_resumed: bool = False) -> Iterate:
    """Find every λ and the engine's parameters.

    The likelihood sets all that it can at once. By REML or ML that is everything, so the first
    round does the work and the second finds nothing left to move. Any λ that GCV, CV or a fixed
    edf sets is found on the working model, in turn with the rest. A search `is_resumed` if it
    starts from the answer on other knots.
    """
    design, engine = iterate.design, iterate.engine
    if engine.is_exact:
        return replace(iterate, solution=match_edf(iterate.solution, design, request))
    by_likelihood, to_fixed = engine.by_likelihood(request, design), request.to_fixed(design)
    search = WorkingSearch(request, design, by_likelihood, not engine.is_linear, is_resumed)
    if iterate.doubt == CYCLE:
        search.hold(is_cycling=True)
    for round_ in range(_MOST_ROUNDS):
        if iterate.failure:
            break
        if round_ == engine.rounds_before_holding:
            search.hold()
        # 1. With the working model held, move each λ that the likelihood does not set.
        trial = search.step(iterate.solution, round_)
        if search.is_lost:
            break
        if engine.has_likelihood and round_ > 0 and search.has_settled(engine.tolerance):
            iterate = _last_refit(iterate, trial)
            break
        # 2. Refit there, after a step in any parameters that have no likelihood, as in a GEE.
        iterate, shift = iterate.engine.update(iterate, trial, request)
        search.allow_for(shift, round_)
        # 3. Maximise the likelihood in the parameters and the other λ.
        if engine.has_likelihood and not iterate.failure:
            iterate = maximise(iterate, by_likelihood, to_fixed)
        elif search.has_settled(engine.tolerance):
            if iterate.slack and not iterate.failure:
                iterate = iterate.engine.refit(iterate, trial.log_weights)
            break
    else:
        iterate = replace(iterate, failure=iterate.failure or _UNSETTLED)
    is_judged = len(request.free(design)) > len(by_likelihood) and not iterate.failure
    if is_judged and not search.has_value(iterate.solution):
        failure = f"{request.select.upper()} has no minimum short of interpolating the data"
        if limits := iterate.working.layout.marginal.limits(iterate.working.parameters):
            failure = (
                f"{request.select.upper()} has no value at this covariance, which is all but "
                f"singular: {limits[0]} Use Independence(), or fix the correlation"
            )
        iterate = replace(iterate, failure=failure)
    iterate = iterate if iterate.heading is not None else onto_limits(iterate, to_fixed)
    return replace(iterate, doubt=search.doubt)


def _last_refit(iterate: Iterate, trial: Solution) -> Iterate:
    """Refit at weights that have moved too little to change the parameters or their information."""
    if trial is iterate.solution:
        return iterate
    refitted = iterate.engine.refit(iterate, trial.log_weights)
    return replace(refitted, information=iterate.information)
