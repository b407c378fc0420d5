"""Local polynomials through a curve's partial residuals.

That is equation (8) of Chen and Jin (2006, JASA) and, for varying coefficients, which are fitted
together, step 7 of Cheng, Honda and Li (2015, arXiv:1501.00538).

Those weigh only the rows in the window, so a cluster's other rows cannot tell whether it is a high
or a low one. Where the low ones drop out, the curve follows the fit under independence, whatever
the bandwidth. The efficient second stage smooths the pseudo-observations, which do tell.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.bandwidth import choose_bandwidth, without_spikes
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.joint import JointWindow
from mixedsmooth.kernels.local import LocalProblem, within
from mixedsmooth.kernels.local_polynomial import Window
from mixedsmooth.kernels.moments import Moments
from mixedsmooth.kernels.profile import Parametric
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.sur import units_of
from mixedsmooth.kernels.terms import MOST_JOINT_CURVES, Local
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.curves import Curve


class SecondStage:
    """The local polynomials that refine some `curves` of a fit together.

    Attributes
    ----------
    functions : the curves' basis functions on the rows, times their multipliers
    to_curves : the map from the fit's coefficients to those of `functions`
    fitted : the curves on the rows
    """

    def __init__(self, fit: Estimate, curves: tuple[Curve, ...]) -> None:
        self.fit, self.curves, self.support = fit, curves, support_of(curves)
        degrees = [curve.term.refining_degree for curve in curves]
        self.degree = next((degree for degree in degrees if degree is not None), 1)
        self._last: tuple[object, Floats] | None = None
        design = fit.design
        self.functions = sparse.hstack(
            [sparse.diags_array(c.multiplier) @ design.curve_functions(c, c.t, 0) for c in curves]
        )
        self.to_curves = sparse.vstack([design.to_curve(c, centered=False) for c in curves])
        self.fitted = self.functions @ (self.to_curves @ fit.coefficients)

    def weights(self, t: Floats, derivative: int, h: float, is_efficient: bool) -> Floats:
        """Return the weights on the partial residuals, as (curves, points, rows).

        If it `is_efficient`, they are on the pseudo-observations instead. The last are kept, since
        each curve will ask in turn.
        """
        key = (t.tobytes(), derivative, h, is_efficient)
        if self._last is None or self._last[0] != key:
            window = Window(KERNELS["epanechnikov"], h, self.degree, self.support.distinct)
            joint = JointWindow(window, self._moments)
            weighting = (
                self._by_precision if is_efficient else partial(within, self.fit.map.covariance)
            )
            try:
                self._last = key, joint.on_rows(t, derivative, weighting)
            except np.linalg.LinAlgError as error:
                raise InputError(f"Cannot refine {self.curves[0].label}: {error}.") from error
        return self._last[1]

    def on_residuals(self, weights: Floats, is_efficient: bool) -> Floats:
        """Return the weights on r, given one curve's `weights` as columns.

        A pseudo-observation is the curve plus D⁻¹Ṽ⁻¹r.
        """
        if not is_efficient:
            return weights
        return self.fit.map.covariance.solve(weights / self._precisions[:, None])

    @cached_property
    def _precisions(self) -> Floats:
        covariance = self.fit.map.covariance
        return covariance.unit_precisions(units_of(self.support, covariance.clusters))

    def _by_precision(self, kernel: Floats, design: Floats) -> Floats:
        return (kernel * self._precisions)[:, None] * design

    @cached_property
    def bandwidth(self) -> float:
        """The h that CV picks for the ordinary local fit, whose error is equal to first order."""
        support, covariance = self.support, self.fit.map.covariance
        term = Local(self.curves[0].term.variable, degree=self.degree)
        parametric = Parametric.none(self.fitted + self.fit.map.residuals, support)
        problem = LocalProblem(support, term, parametric, covariance)
        clusters = np.unique(covariance.clusters.codes[support.multipliers.any(axis=1)])
        select = "cv" if len(clusters) > 1 else "gcv"
        edf = sum(self.fit.edf_terms[curve.label] for curve in self.curves)
        search = choose_bandwidth(problem, select, edf, "refine", "Give it a number")
        return without_spikes(problem, search).best

    @cached_property
    def _moments(self) -> Moments:
        nodes = self.support.nodes(self.degree)
        return Moments(self.support, nodes, 1 / self.fit.map.covariance.diagonal)


def refined_with(fit: Estimate, curve: Curve) -> tuple[Curve, ...]:
    """Return the curves to refine together with `curve`, itself included.

    They are all those in its variable, unless it has rows to itself or they cannot be told apart.
    """
    alike = fit.design.fixed.curves_in(curve.smooth.variable.name)
    if curve not in alike:
        raise InputError(f"refine is not for a surface or a cyclic curve, as {curve.label} is.")
    fit.require("refine", curve.term.variable)
    if len(alike) > MOST_JOINT_CURVES:
        return (curve,)
    multipliers = support_of(alike).multipliers
    is_apart = np.count_nonzero(multipliers[curve.multiplier != 0], axis=1).max() == 1
    return (curve,) if is_apart or redundant_columns(multipliers) else alike
