"""A criterion on clusters of one size, with differences for the derivatives that it lacks."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.criteria.protocol import Clusters, Criterion, supplies
from mixedsmooth.exceptions import InputError

# Of a unit. A slope is then good to about ten digits, and a second difference to five.
_STEP = 1e-3


class Batch:
    """A point is η, of the shape of `rows`, with the parameters. So is a direction.

    `units` holds the size of a unit of η, and then of each parameter.
    """

    def __init__(self, criterion: Criterion, rows: Ints, data: Clusters) -> None:
        self.criterion, self.rows, self.data = criterion, rows, data
        self._names = list(criterion.parameters)
        self.size = rows.shape[1]
        self._width = self.size + len(self._names)

    def call(self, method: str, eta: Floats, parameters: Floats) -> Floats:
        named = dict(zip(self._names, parameters, strict=True))
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            found = getattr(self.criterion, method)(self.data, eta.copy(), named)
        shape = (len(eta),) + (self._width,) * ["value", "gradient", "hessian"].index(method)
        if np.shape(found) != shape:
            raise InputError(
                f"{type(self.criterion).__name__}.{method} gave the shape {np.shape(found)} for "
                f"{len(eta)} clusters of {self.size} rows, and must give {shape}. Clusters run "
                "along the first axis, so sum over a cluster's rows with axis=1."
            )
        return np.asarray(found, dtype=float)

    def _moved(self, method: str, eta: Floats, parameters: Floats, step: Floats) -> Floats:
        return self.call(method, eta + step[: self.size], parameters + step[self.size :])

    def _steps(self, units: Floats) -> Floats:
        return np.diag(_STEP * np.append(np.full(self.size, units[0]), units[1:]))

    def slopes(self, method: str, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        """Of that method, by differences, along a new last axis."""

        def along(step: Floats) -> Floats:
            return _slope(lambda h: self._moved(method, eta, parameters, h * step)) / step.sum()

        return np.stack([along(step) for step in self._steps(units)], axis=-1)

    def unit_of(
        self, place: int, eta: Floats, parameters: Floats, guess: float, decades: int
    ) -> tuple[float, float] | None:
        """The unit of η or, counting from one, of a parameter; and the size of a residual in it.

        The unit is the largest whose step finds the same curvature as a step ten times as long.
        None if there is no curvature.
        """
        index = self.size - 1 + place
        direction, has_value = np.eye(self._width)[index], supplies(self.criterion, "value")
        centre = self.call("value" if has_value else "gradient", eta, parameters)
        steps = _STEP * guess * 10.0 ** np.arange(-decades, decades + 2)
        slopes, bends = np.empty((2, len(steps), len(eta)))
        with np.errstate(all="ignore"):
            for k, h in enumerate(steps):
                method = "value" if has_value else "gradient"
                up, down = (self._moved(method, eta, parameters, s * direction) for s in (h, -h))
                if has_value:
                    slopes[k], bends[k] = (up - down) / (2 * h), (up + down - 2 * centre) / h**2
                else:
                    slopes[k], bends[k] = centre[:, index], (up - down)[:, index] / (2 * h)
            sizes = np.abs(bends[:-1]).mean(axis=1)
            gaps = np.nan_to_num(np.abs(np.diff(bends, axis=0)).mean(axis=1) / sizes, nan=np.inf)
            residuals = np.maximum(sizes**-0.5, np.abs(slopes[:-1]).mean(axis=1) / sizes)
        gaps[~(steps[:-1] <= residuals)] = np.inf  # a longer step would lose the slope's digits
        if not gaps.min() < 0.1:
            return None
        best = np.flatnonzero(gaps <= max(1e-3, gaps.min()))[-1]
        return float(steps[best] / _STEP), float(residuals[best])

    def gradient(self, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        if supplies(self.criterion, "gradient"):
            return self.call("gradient", eta, parameters)
        return self.slopes("value", eta, parameters, units)

    def score_of(self, chosen: Floats, eta: Floats, parameters: Floats, unit: float) -> Floats:
        """The sum of the scores of each cluster's `chosen` rows."""
        if supplies(self.criterion, "gradient"):
            return np.sum(self.call("gradient", eta, parameters)[:, : self.size] * chosen, axis=1)
        step = _STEP * unit
        return _slope(lambda h: self.call("value", eta + h * step * chosen, parameters)) / step

    def hessian(self, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        if supplies(self.criterion, "hessian"):
            return self.call("hessian", eta, parameters)
        if supplies(self.criterion, "gradient"):
            return self.slopes("gradient", eta, parameters, units)
        steps, centre = self._steps(units), self.call("value", eta, parameters)

        def bend(step: Floats) -> Floats:
            up, down = (self._moved("value", eta, parameters, h * step) for h in (1, -1))
            return (up - centre) + (down - centre)

        bends = np.empty((len(eta), self._width, self._width))
        for j, step in enumerate(steps):
            bends[:, j, j] = bend(step)
        for j, k in combinations(range(self._width), 2):
            both = bend(steps[j] + steps[k]) - bends[:, j, j] - bends[:, k, k]
            bends[:, j, k] = bends[:, k, j] = both / 2
        return bends / np.outer(steps.diagonal(), steps.diagonal())


def _slope(function: Callable[[float], Floats]) -> Floats:
    """At zero, from steps of one and two."""
    return (8 * (function(1) - function(-1)) - (function(2) - function(-2))) / 12
