"""A criterion on clusters of one size, with differences for the derivatives that it lacks."""

import numpy as np

from mixedsmooth.arrays import Floats, Ints, chunks
from mixedsmooth.criteria.protocol import Clusters, Criterion, supplies
from mixedsmooth.exceptions import InputError

# Of a unit. A slope is then good to about ten digits, and a second difference to five.
_STEP = 1e-3
_STENCIL = (-2, -1, 1, 2)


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
        """`eta` may hold several points for each cluster, one set after another."""
        named, data = dict(zip(self._names, parameters, strict=True)), self.data
        if (copies := len(eta) // len(self.rows)) > 1:
            columns = {name: np.tile(own, (copies, 1)) for name, own in data.columns.items()}
            data = Clusters(np.tile(data.y, (copies, 1)), columns)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            found = getattr(self.criterion, method)(data, eta.copy(), named)
        shape = (len(eta),) + (self._width,) * ["value", "gradient", "hessian"].index(method)
        if np.shape(found) != shape:
            raise InputError(
                f"{type(self.criterion).__name__}.{method} gave the shape {np.shape(found)} for "
                f"{len(eta)} clusters of {self.size} rows, and must give {shape}. Clusters run "
                "along the first axis, so sum over a cluster's rows with axis=1."
            )
        return np.asarray(found, dtype=float)

    def _moved(self, method: str, eta: Floats, parameters: Floats, steps: Floats) -> Floats:
        """After each row of `steps`. Those with the same parameters share a call."""
        found = np.empty((len(steps), len(eta)) + (self._width,) * (method == "gradient"))
        alike: dict[tuple[float, ...], list[int]] = {}
        for place, own in enumerate(steps[:, self.size :].tolist()):
            alike.setdefault(tuple(own), []).append(place)
        for move, places in alike.items():
            for part in chunks(len(places), 2**7 * eta.size):
                moved = (eta + steps[places[part], None, : self.size]).reshape(-1, self.size)
                values = self.call(method, moved, parameters + move)
                found[places[part]] = values.reshape(-1, *found.shape[1:])
        return found

    def _steps(self, units: Floats) -> Floats:
        return np.diag(_STEP * np.append(np.full(self.size, units[0]), units[1:]))

    @np.errstate(all="ignore")
    def differences(self, method: str, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        """Of that method, by differences, along a new last axis."""
        steps = self._steps(units)
        found = self._moved(method, eta, parameters, np.vstack([h * steps for h in _STENCIL]))
        return np.moveaxis(_slope(found), 0, -1) / steps.diagonal()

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
        method, h = "value" if has_value else "gradient", steps[:, None]
        up, down = (self._moved(method, eta, parameters, s * direction) for s in (h, -h))
        with np.errstate(all="ignore"):
            if has_value:
                slopes, bends = (up - down) / (2 * h), (up + down - 2 * centre) / h**2
            else:
                slopes, bends = centre[:, index] + 0 * h, (up - down)[:, :, index] / (2 * h)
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
        return self.differences("value", eta, parameters, units)

    def score_of(self, chosen: Floats, eta: Floats, parameters: Floats, unit: float) -> Floats:
        """The sum of the scores of each cluster's `chosen` rows, with `eta` as for `call`."""
        if supplies(self.criterion, "gradient"):
            return np.sum(self.call("gradient", eta, parameters)[:, : self.size] * chosen, axis=1)
        step = _STEP * unit
        moved = np.vstack([eta + h * step * chosen for h in _STENCIL])
        return _slope(self.call("value", moved, parameters)) / step

    @np.errstate(all="ignore")
    def hessian(self, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        if supplies(self.criterion, "hessian"):
            return self.call("hessian", eta, parameters)
        if supplies(self.criterion, "gradient"):
            return self.differences("gradient", eta, parameters, units)
        steps, centre = self._steps(units), self.call("value", eta, parameters)
        first, second = np.triu_indices(self._width, 1)
        moves = np.vstack([steps, steps[first] + steps[second]])
        up, down = np.split(self._moved("value", eta, parameters, np.vstack([moves, -moves])), 2)
        alone, together = np.split((up - centre) + (down - centre), [self._width])
        bends = np.empty((self._width, self._width, len(eta)))
        bends[np.diag_indices(self._width)] = alone
        bends[first, second] = bends[second, first] = (together - alone[first] - alone[second]) / 2
        return bends.T / np.outer(steps.diagonal(), steps.diagonal())


def _slope(values: Floats) -> Floats:
    """From the values at each point of the stencil, one set after another."""
    far_down, down, up, far_up = np.split(values, 4)
    return (8 * (up - down) - (far_up - far_down)) / 12
