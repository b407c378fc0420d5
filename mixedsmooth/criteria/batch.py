"""A criterion on clusters of one size, with differences for the derivatives that it lacks."""

import numpy as np

from mixedsmooth.arrays import Floats, Ints, chunks
from mixedsmooth.criteria.protocol import Clusters, Criterion, supplies
from mixedsmooth.exceptions import InputError

# As a share of a unit. A gradient is then good to about ten digits, and a Hessian to five.
_STEP = 1e-3
_STENCIL = (-2, -1, 1, 2)


class Batch:
    """A criterion on some clusters of one size.

    A point, or a direction, is an η of the shape of `rows` together with the parameters. The
    methods' `units` hold the size of a unit of η, and then of each parameter.
    """

    def __init__(self, criterion: Criterion, rows: Ints, data: Clusters) -> None:
        self.criterion, self.rows, self.data = criterion, rows, data
        self._names = list(criterion.parameters)
        self.size = rows.shape[1]
        self._width = self.size + len(self._names)

    def call(self, method: str, eta: Floats, parameters: Floats) -> Floats:
        """Call one of the criterion's methods, and check the shape of its result.

        `eta` may hold several points for each cluster, one set after another.
        """
        named, data = dict(zip(self._names, parameters, strict=True)), self.data
        if (copies := len(eta) // len(self.rows)) > 1:
            columns = {name: np.tile(data.columns[name], (copies, 1)) for name in data.columns}
            data = Clusters(np.tile(data.y, (copies, 1)), columns)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            result = getattr(self.criterion, method)(data, eta.copy(), named)
        shape = (len(eta),) + (self._width,) * ["value", "gradient", "hessian"].index(method)
        if np.shape(result) != shape:
            raise InputError(
                f"{type(self.criterion).__name__}.{method} gave the shape {np.shape(result)} for "
                f"{len(eta)} clusters of {self.size} rows, and must give {shape}. Clusters run "
                "along the first axis, so sum over a cluster's rows with axis=1."
            )
        return np.asarray(result, dtype=float)

    def _moved(self, method: str, eta: Floats, parameters: Floats, steps: Floats) -> Floats:
        """Call `method` after each row of `steps`. Rows with the same parameters share a call."""
        shape = (len(eta), self._width) if method == "gradient" else (len(eta),)
        results = np.empty((len(steps), *shape))
        alike: dict[tuple[float, ...], list[int]] = {}
        for place, step in enumerate(steps[:, self.size :].tolist()):
            alike.setdefault(tuple(step), []).append(place)
        for move, places in alike.items():
            for part in chunks(len(places), 2**7 * eta.size):
                moved = (eta + steps[places[part], None, : self.size]).reshape(-1, self.size)
                values = self.call(method, moved, parameters + move)
                results[places[part]] = values.reshape(-1, *shape)
        return results

    def _steps(self, units: Floats) -> Floats:
        return np.diag(_STEP * np.append(np.full(self.size, units[0]), units[1:]))

    @np.errstate(all="ignore")
    def differences(self, method: str, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        """Return the derivatives of `method` by central differences, along a new last axis."""
        steps = self._steps(units)
        values = self._moved(method, eta, parameters, np.vstack([h * steps for h in _STENCIL]))
        return np.moveaxis(_central_difference(values), 0, -1) / steps.diagonal()

    def unit_of(
        self, place: int, eta: Floats, parameters: Floats, guess: float, decades: int
    ) -> tuple[float, float] | None:
        """Return the unit of η or of a parameter, and the size of a residual in it.

        `place` is zero for η, and counts the parameters from one. The unit is the largest whose
        step finds the same curvature as a step ten times as long. Without any curvature, the
        result is None.
        """
        index = self.size - 1 + place
        direction = np.eye(self._width)[index]
        method = "value" if supplies(self.criterion, "value") else "gradient"
        centre = self.call(method, eta, parameters)
        steps = _STEP * guess * 10.0 ** np.arange(-decades, decades + 2)
        h = steps[:, None]
        up, down = (self._moved(method, eta, parameters, s * direction) for s in (h, -h))
        with np.errstate(all="ignore"):
            if method == "value":
                gradient, hessian = (up - down) / (2 * h), (up + down - 2 * centre) / h**2
            else:
                gradient, hessian = centre[:, index] + 0 * h, (up - down)[:, :, index] / (2 * h)
            sizes = np.abs(hessian[:-1]).mean(axis=1)
            gaps = np.nan_to_num(np.abs(np.diff(hessian, axis=0)).mean(axis=1) / sizes, nan=np.inf)
            residuals = np.maximum(sizes**-0.5, np.abs(gradient[:-1]).mean(axis=1) / sizes)
        gaps[~(steps[:-1] <= residuals)] = np.inf  # a longer step would lose the gradient's digits
        if not gaps.min() < 0.1:
            return None
        best = np.flatnonzero(gaps <= max(1e-3, gaps.min()))[-1]
        return float(steps[best] / _STEP), float(residuals[best])

    def gradient(self, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        """Return each cluster's gradient: the criterion's own, or else by differences."""
        if supplies(self.criterion, "gradient"):
            return self.call("gradient", eta, parameters)
        return self.differences("value", eta, parameters, units)

    def score_of(self, chosen: Floats, eta: Floats, parameters: Floats, unit: float) -> Floats:
        """Return the sum of the scores of each cluster's `chosen` rows. `eta` is as for `call`."""
        if supplies(self.criterion, "gradient"):
            return np.sum(self.call("gradient", eta, parameters)[:, : self.size] * chosen, axis=1)
        step = _STEP * unit
        moved = np.vstack([eta + h * step * chosen for h in _STENCIL])
        return _central_difference(self.call("value", moved, parameters)) / step

    @np.errstate(all="ignore")
    def hessian(self, eta: Floats, parameters: Floats, units: Floats) -> Floats:
        """Return each cluster's Hessian: the criterion's own, or else by differences."""
        if supplies(self.criterion, "hessian"):
            return self.call("hessian", eta, parameters)
        if supplies(self.criterion, "gradient"):
            return self.differences("gradient", eta, parameters, units)
        steps, centre = self._steps(units), self.call("value", eta, parameters)
        first, second = np.triu_indices(self._width, 1)
        moves = np.vstack([steps, steps[first] + steps[second]])
        up, down = np.split(self._moved("value", eta, parameters, np.vstack([moves, -moves])), 2)
        alone, together = np.split((up - centre) + (down - centre), [self._width])
        hessian = np.empty((self._width, self._width, len(eta)))
        hessian[np.diag_indices(self._width)] = alone
        mixed = (together - alone[first] - alone[second]) / 2
        hessian[first, second] = hessian[second, first] = mixed
        return hessian.T / np.outer(steps.diagonal(), steps.diagonal())


def _central_difference(values: Floats) -> Floats:
    """Return the derivative per step, from the values at each point of the stencil in turn."""
    far_down, down, up, far_up = np.split(values, 4)
    return (8 * (up - down) - (far_up - far_down)) / 12
