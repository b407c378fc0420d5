"""A mean on the response's scale, or averaged over the random effects, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.families import PARTS
from mixedsmooth.families.family import Family
from mixedsmooth.families.links import Identity, Link
from mixedsmooth.options import require_choice

SCALES = ("response", "link", "marginal")
_STEP = 1e-5  # of a central difference, in η's unit or in a working parameter
# From the parameters of Ṽ to the variance, in each row, of the effects that are averaged over.
VarianceAt: TypeAlias = Callable[[Floats], Floats]


class Scaled(NamedTuple):
    """Some means, and their derivatives in each predictor's η and in the engine's parameters."""

    values: Floats
    in_eta: Floats
    in_parameters: Floats

    @property
    def jacobian(self) -> Sparse:
        """The matrix that takes a change in η, for each predictor in turn, to the means'."""
        return sparse.hstack([sparse.diags_array(line) for line in self.in_eta], "csr")


class Scale:
    """What a prediction is of: the mean or one `part`, on the scale of that `name`.

    Each `eta` that it takes has a line for each of its `places`.

    Attributes
    ----------
    name : that which was asked for, or the plainest one that gives the same
    places : those of the linear predictors on which it depends
    link : on whose scale its intervals are symmetric
    is_overall : whether it is a mean that takes more than the link's inverse to find
    """

    def __init__(self, fit: Estimate, name: str, part: str | None = None) -> None:
        require_choice("scale", name, SCALES)
        self._fit, family = fit, fit.model.family
        if part is not None and not family.parts:
            raise InputError("part is for a fit with zero=, hurdle= or dispersion=. Leave it out.")
        if part is not None and (not isinstance(part, str) or part not in ("mean", *family.parts)):
            parts = enumerate_few(["mean", *family.parts])
            raise InputError(f"This fit has no part {part!r}. It has {parts}.")
        place = ("mean", *family.parts).index(part or "mean")
        self.is_overall = not (part or name == "link" or family.has_plain_mean)
        self.places = (*range(1 + len(family.parts)),) if self.is_overall else (place,)
        self._family = cast(Family, family)
        link = PARTS[str(part)] if place else family.link
        self.link: Link = self._family.mean_link if self.is_overall else link
        if name == "marginal" and (place or not fit.model.random):
            name = "response"
        self.name = "link" if self.link == Identity() else name
        self.of = str(part) if place else ""

    def values(self, eta: Floats, variance_at: VarianceAt) -> Floats:
        """Return the values at `eta`."""
        return self._at(eta, variance_at, self._fit.engine.parameters)

    def _at(self, eta: Floats, variance_at: VarianceAt, parameters: Floats) -> Floats:
        if self.name == "link":
            return eta[0]
        is_marginal = self.name == "marginal"
        variance = variance_at(parameters[: len(self._fit.parameters)]) if is_marginal else None
        if not self.is_overall:
            link = self.link
            return link.inverse(eta[0]) if variance is None else link.averaged(eta[0], variance)
        values = self._fit.engine.with_parameters(parameters).values_given(eta[1:])
        if variance is None:
            return self._family.expectation(eta[0], values)
        return self._family.averaged(eta[0], variance, values)

    def linearised(self, eta: Floats, variance_at: VarianceAt) -> Scaled:
        """Return the `values` with their derivatives."""
        engine, values = self._fit.engine, self.values(eta, variance_at)
        parameters, in_eta = engine.parameters, np.ones(eta.shape)
        in_parameters = np.zeros((len(values), len(parameters)))
        if self.name == "link":
            return Scaled(values, in_eta, in_parameters)
        if self.name == "response" and not self.is_overall:
            return Scaled(values, self.link.derivative(eta), in_parameters)
        moving = len(parameters) if self.is_overall else len(self._fit.parameters)
        for place, move in enumerate(_STEP * np.eye(moving, len(parameters))):
            above, below = (self._at(eta, variance_at, parameters + h) for h in (move, -move))
            in_parameters[:, place] = (above - below) / (2 * _STEP)
        steps = _STEP * np.append(engine.unit, np.ones(len(eta) - 1))
        for place, move in enumerate(np.diag(steps)[:, :, None]):
            above, below = (self.values(eta + h, variance_at) for h in (move, -move))
            in_eta[place] = (above - below) / (2 * steps[place])
        return Scaled(values, in_eta, in_parameters)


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
    slopes = np.where(np.isinf(centres), np.inf, link.derivative(np.nan_to_num(centres)))
    with np.errstate(over="ignore", divide="ignore"):  # under separation a mean is at its limit
        return centres, 1 / slopes
