"""The two points between which the slope at each row is taken."""

from collections.abc import Callable

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError

_STEP = 1e-5  # of the column's spread, or of a positive value that is smaller than that
_ALIKE, _NEGLIGIBLE = 0.01, 1e-7  # of two changes in η: their ratio less one, and in η's unit


def ends_of_steps(
    fit: Estimate, name: str, values: Floats, eta_at: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return, for each of `values` of the column `name`, the upper and lower end of a short step.

    It is central unless the mean jumps there, or the data end. It is then on the right if it can
    be.
    """
    if np.isnan(values).any():
        raise InputError(f"{name} has gaps, where there is no slope in it. Give its values in at.")
    fitted = fit.model.table.numbers(name, "the variable of a slope")
    fitted = fitted[~np.isnan(fitted)]  # an expression may have filled its gaps
    low, high, spread = fitted.min(), fitted.max(), fitted.std() or 1.0
    is_small = (low > 0) & (values > 0) & (values < spread)  # as under a logarithm
    wanted = values + np.outer([-3, -2, -1, 1, 2, 3], _STEP * np.where(is_small, values, spread))
    points = np.where((low <= values) & (values <= high), wanted.clip(low, high), wanted)
    eta = np.array([*map(eta_at, points)])
    far_left, left, across, right, far_right = np.diff(eta, axis=0)
    noise = _NEGLIGIBLE * fit.engine.unit + 1e-13 * np.abs(eta[0])

    def are_alike(first: Floats, second: Floats) -> Bools:
        return np.abs(first - second) <= _ALIKE * np.abs(first) + noise

    has_left = are_alike(left, far_left) & (points[0] == wanted[0])
    has_right = are_alike(right, far_right) & (points[-1] == wanted[-1])
    for value in values[~(has_left | has_right)][:1]:
        raise InputError(
            f"The fitted mean has no finite slope at {name} = {value:.6g}. Give other values in "
            "at, or take a contrast of means()."
        )
    is_central = has_left & has_right & are_alike(left + right, across)
    lower, rows = np.where(is_central, 2, np.where(has_right, 3, 1)), np.arange(len(values))
    return points[lower + 1, rows], points[lower, rows]
