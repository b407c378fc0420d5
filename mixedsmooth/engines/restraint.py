"""What keeps a modelled dispersion from collapsing where the mean's curve fits a row too well.

The likelihood rises without limit as an interpolated row's variance goes to zero. REML's does not,
since its determinant charges each row for its leverage (Smyth and Verbyla 1999, Environmetrics).
The coefficients therefore maximise the likelihood less each row's own share of that determinant.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.effects import Curvature
from mixedsmooth.engines.engine import Iterate
from mixedsmooth.records import RecordedArguments
from mixedsmooth.solver.reml import Likelihood

_CLOSEST = 1e-12  # that a leverage is taken to come to 0 or 1


@dataclass(frozen=True)
class Restraint(RecordedArguments, kind="restraint"):
    """Half of Σ log(1 + v_j w_j), for row j's weight w_j and its mean's variance v_j without it.

    With v_j held, log(v_j w_j) is a line in the log dispersion, with those `levels` and `slopes`.
    The methods take all the linear predictors, of which the dispersion's is the last.
    """

    recorded = ("levels", "slopes")
    levels: Floats
    slopes: Floats

    @classmethod
    def at(cls, iterate: Iterate, to_fixed: Sparse | None) -> Self:
        """Return the one whose gradient is the determinant's, at that iterate."""
        working, engine = iterate.working, iterate.engine
        rows, dispersion = len(engine.model.outcome), vars(engine)["parts"].parameters[-1]
        weights = working.weights[:rows]

        def of_run(run: Any) -> Floats:
            information = run.likelihood.factors(run.eta)[0, 0]
            slopes = run.likelihood.in_parameter(
                lambda other: np.log(other.factors(run.eta)[0, 0]), dispersion
            )
            has_effects = run.effects.size > 0
            spread = (
                Curvature(run.effects, run.loadings, information).variances
                if has_effects
                else 0 * information
            )
            return np.array([slopes, spread])

        slopes, of_effects = working.integral.at_mode(of_run)
        joint = Likelihood(iterate.solution, to_fixed).gradients.leverage[:rows]
        leverages = np.clip(joint - weights * of_effects, _CLOSEST, 1 - _CLOSEST)
        return cls(special.logit(leverages) - slopes * working.eta[-rows:], slopes)

    def _lines(self, eta: Floats) -> Floats:
        return self.levels + self.slopes * eta[-len(self.slopes) :]

    def loss(self, eta: Floats) -> float:
        """Return what it takes from the log likelihood."""
        return float(np.logaddexp(0, self._lines(eta)).sum() / 2)

    def pull(self, eta: Floats) -> Floats:
        """Return the derivative of `loss`."""
        pulls = self.slopes * special.expit(self._lines(eta)) / 2
        return np.pad(pulls, (len(eta) - len(pulls), 0))
