"""The algebra that any set of penalties gets, against high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
from support import close

from mixedsmooth.smoothers.basis import PenalisedBasis

SLOPES, BENDS = (np.diff(np.eye(10), order, axis=0)[:, 1:] for order in (1, 2))
ROOTS = {"early": BENDS[:5], "late": BENDS[3:], "slope": SLOPES}


class Overlapping(PenalisedBasis):
    order, degree, size = 1, 0, 9

    def evaluate(self, t, derivative=0):
        raise AssertionError("the penalties alone are tested")

    @property
    def penalties(self):
        return {name: root.T @ root for name, root in ROOTS.items()}


@pytest.mark.parametrize("log_weights", [(0, 0, 0), (30, 0, -10), (-20, 25, 3), (28, 28, -8)])
def test_three_penalties_at_weights_far_apart(log_weights):
    basis, coefficients = Overlapping(), np.sin(np.arange(9.0))
    with mpmath.workdps(60):
        pairs = zip(log_weights, basis.penalties.values(), strict=True)
        weighted = [mpmath.exp(weight) * mpmath.matrix(matrix) for weight, matrix in pairs]
        total = sum(weighted[1:], weighted[0])
        logdet, inverse = float(mpmath.log(mpmath.det(total))), total**-1
        parts = [[*(inverse * matrix * mpmath.matrix(coefficients))] for matrix in weighted]
    log_weights = np.array(log_weights, dtype=float)
    mixes, variances = basis.independent(log_weights)
    assert not basis.has_exact_limits
    close(basis.log_determinant(log_weights), logdet, 1e-10)
    close(basis.split(log_weights, coefficients), parts, 1e-7)
    close(mixes * variances @ mixes.T, inverse.tolist())
