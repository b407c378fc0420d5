"""How a fit depends on a criterion's parameters: (A.15) of Lin and Carroll (2006, JRSS B)."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.bound import CriterionDerivatives
from mixedsmooth.solver.linear_map import LinearMap


class Coupling:
    """How the fit at fixed parameters depends on them, and they on it.

    Their equations are the sums of `parameter_scores`. Profiling adds the rows' scores along the
    direction in which each parameter moves the fit.

    Attributes
    ----------
    on_rows, on_coefficients, moves : the derivatives of the working response, the coefficients
        and η, with a column for each parameter
    scores, by_eta, jacobian : the equations' terms by cluster, and their derivatives
    """

    def __init__(self, expansion: CriterionDerivatives, fit: LinearMap, profiles: bool) -> None:
        covariance = fit.covariance
        self.on_rows = covariance.times(expansion.across)
        self.on_coefficients = fit.coefficients(self.on_rows)
        self.moves = fit.design @ self.on_coefficients
        self.scores, self.by_eta = expansion.parameter_scores, expansion.back
        self.jacobian = expansion.corner
        if profiles:
            self.scores = self.scores + covariance.clusters.indicator(expansion.scores) @ self.moves
            self.by_eta = self.by_eta - covariance.solve(self.moves)
            self.jacobian = self.jacobian + self.moves.T @ expansion.across
        self.jacobian = self.jacobian + self.by_eta.T @ self.moves


def require_determined(jacobian: Floats, alone: Floats, is_maximum: bool) -> None:
    """Raise `LinAlgError` if the Jacobian is singular or, given `is_maximum`, not that of a peak.

    `alone` is its diagonal before the coefficients take their share.
    """
    sizes = np.sqrt(np.maximum(abs(alone), 1e-300))
    scaled = -jacobian / np.outer(sizes, sizes)
    values = np.linalg.eigvalsh(scaled + scaled.T) if is_maximum else np.linalg.svd(scaled).S
    if values.min(initial=1.0) < 1e-6:
        raise np.linalg.LinAlgError("the criterion is flat in its parameters, or has no maximum")
