"""A mean on the response's scale, or averaged over the random effects, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.families.links import Link

SCALES = ("response", "link", "marginal")
_STEP = 1e-5  # of a central difference, in η's unit or in a working parameter


class Scaled(NamedTuple):
    """Some means, and their derivatives in η and in each of the engine's parameters."""

    values: Floats
    in_eta: Floats
    in_parameters: Floats


def on_scale(
    fit: Estimate, eta: Floats, scale: str, variance_at: Callable[[Floats], Floats]
) -> Scaled:
    """Return the means at η. `variance_at` gives that of the effects, from Ṽ's parameters."""
    link, parameters = fit.predictor.link, fit.parameters
    in_parameters = np.zeros((len(eta), len(fit.engine.parameters)))
    if scale == "link":
        return Scaled(eta, np.ones(len(eta)), in_parameters)
    if scale == "response" or not fit.model.random:
        return Scaled(link.inverse(eta), link.derivative(eta), in_parameters)
    variance, step = variance_at(parameters), _STEP * fit.engine.unit
    for place, move in enumerate(_STEP * np.eye(len(parameters))):
        above, below = (link.averaged(eta, variance_at(parameters + h)) for h in (move, -move))
        in_parameters[:, place] = (above - below) / (2 * _STEP)
    above, below = (link.averaged(eta + h, variance) for h in (step, -step))
    return Scaled(link.averaged(eta, variance), (above - below) / (2 * step), in_parameters)


def limits(link: Link, values: Floats, errors: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """Return the ends of intervals that are symmetric on a link's scale, and so stay in range."""
    centres, rates = on_link(link, values)
    ends = np.sort(
        [link.inverse(centres + side * critical * errors * rates) for side in (-1, 1)], axis=0
    )
    return ends[0], ends[1]


def on_link(link: Link, values: Floats) -> tuple[Floats, Floats]:
    """Return the link of some means, and its derivative there."""
    centres = np.array([link(value) for value in values.tolist()])
    return centres, 1 / np.where(np.isinf(centres), np.inf, link.derivative(np.nan_to_num(centres)))
