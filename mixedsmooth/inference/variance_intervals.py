"""Standard errors and intervals for the variance components, by the delta method."""

import numbers
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.families.links import bounded_exp
from mixedsmooth.inference.reference import critical_values

_STEP = 1e-4  # of a central difference, in standard errors


class Component(NamedTuple):
    """A variance component's estimate, standard error and interval."""

    estimate: float
    se: float
    lower: float
    upper: float


def variance_intervals(fit: Estimate, level: float) -> dict[str, Component]:
    """Return each component by name. One that was given has no error, and one at a bound has NaN.

    An interval is Wald's for the log of a variance and for Fisher's z of a correlation, as in nlme.
    Any other component follows the working parameters, whose scale keeps it inside its range.
    """
    intervals = fit.recalled(question_about_variances(level), lambda: _intervals(fit, level))
    return {name: Component(*interval) for name, interval in intervals.items()}


def question_about_variances(level: float) -> str:
    """Return the words by which a fit saved without its rows keeps the intervals at a level."""
    return f"variance_table at the level {level:.12g}"


def _intervals(fit: Estimate, level: float) -> dict[str, Component]:
    engine, root = fit.engine, fit.parameter_root
    critical, estimates = critical_values(level, np.inf), fit.marginal.components(fit.parameters)

    def moved(normals: Floats) -> Floats:
        parameters = engine.parameters + root @ normals
        if len(engine.box):
            parameters = np.clip(parameters, engine.box.lower, engine.box.upper)
        named = engine.components(fit.working, parameters)
        return np.array([named[name] for name in estimates])

    sizes = np.maximum(np.abs(root).max(axis=0, initial=0.0), 1.0)
    slopes = np.zeros((len(estimates), len(sizes)))
    for place, step in enumerate(np.diag(_STEP / sizes)):
        slopes[:, place] = (moved(step) - moved(-step)) / (2 * step[place])
    components, fixed = {}, _given(fit, estimates)
    for place, (name, estimate) in enumerate(estimates.items()):
        se, sides = float(np.linalg.norm(slopes[place])), np.array([-critical, critical])
        if np.isnan(estimate) or (name.startswith("cor(") and abs(estimate) > 1 - 1e-9):
            se, ends = np.nan, np.full(2, np.nan)
        elif not se > 1e-7 * abs(estimate):
            is_fixed = name in fixed
            se, ends = (0.0, np.full(2, estimate)) if is_fixed else (np.nan, np.full(2, np.nan))
        elif name.startswith("var(") or name.split("[")[0] in ("scale", "nugget"):
            ends = estimate * bounded_exp(sides * se / max(estimate, 1e-300))
        elif name.startswith("cor("):
            ends = np.tanh(np.arctanh(estimate) + sides * se / (1 - estimate**2))
        else:
            ends = np.sort([moved(side * slopes[place] / se)[place] for side in sides])
        components[name] = Component(estimate, se, *ends)
    return components


def ignores_clusters(fit: Estimate) -> bool:
    """Say whether the errors come from a likelihood in which a cluster's rows are independent."""
    model = fit.model
    is_independent = not (model.random or model.covariance.correlates_rows())
    return fit.engine.has_likelihood and is_independent and max(model.tally.sizes) > 1


def _given(fit: Estimate, estimates: dict[str, float]) -> set[str]:
    """Return the names of the components that the user fixed, in the call for the covariance."""
    options = vars(fit.model.specification.covariance)
    return {
        name
        for name in estimates
        if isinstance(options.get(name), numbers.Real) and options[name] is not True
    }
