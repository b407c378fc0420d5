"""The terms sur() and local()."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import Engine
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.local import LocalProblem
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.problem import KernelProblem
from mixedsmooth.kernels.random_intercept import require_one_intercept
from mixedsmooth.kernels.support import Support
from mixedsmooth.kernels.sur import SurProblem, units_of
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_choice
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.windowed import Windowed, require_bandwidth

MOST_JOINT_CURVES = 20


def kernel_terms(model: Model) -> dict[Curve, "KernelTerm"]:
    """Return the curves that a kernel estimates, each with its term."""
    return {curve: curve.term for curve in model.fixed.curves if isinstance(curve.term, KernelTerm)}


class _KernelOptions:
    """The defaults of the options that each kernel declares for itself, if it takes them."""

    iterate: bool = False
    one_step: bool | float = False
    anchor: bool = False
    algorithm: str = "profile"
    weighting: str = "independence"
    undersmooth: bool | None = False


@dataclass(frozen=True, eq=False)
class KernelTerm(_KernelOptions, Windowed):
    """What `sur` and `local` share."""

    problem: ClassVar[type[KernelProblem]]
    selectors, takes_by = ("gcv", "cv", "ebbs", "plugin"), True
    kernel: str = "epanechnikov"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kernel", self.kernel, list(KERNELS))
        if KERNELS[self.kernel].is_signed and self.degree:
            raise InputError(
                f"The {self.kernel} kernel has a second moment of zero, so {self.label} needs "
                "degree=0 with it."
            )

    def basis(self, label: str, distinct: Floats, clusters: int) -> Basis:
        self._require_values(label, distinct)
        return Nodes(distinct[[0, -1]], distinct[[0, -1]], self.degree)  # until h is known

    def one_degree_higher(self) -> Self:
        """Return the term for a band that allows for bias. Its degree may even be four."""
        higher = copy.copy(self)
        vars(higher).update(degree=self.degree + 1, iterate=False)
        return higher

    def undersmooths(self) -> bool:
        """Say whether the bandwidth is narrowed to order n^(-1/3)."""
        return bool(self.undersmooth)

    def require_selector(self, select: str) -> None:
        if select == "plugin" and self.by:
            raise InputError("select='plugin' is for one curve with no by. Use 'ebbs' or 'cv'.")
        if select == "plugin" and (self.degree > 1 or KERNELS[self.kernel].is_signed):
            raise InputError(
                f"select='plugin' needs a bias of order h², which {self.label} does not have with "
                f"degree={self.degree} and the {self.kernel} kernel. Use 'ebbs' or 'cv'."
            )

    def describe(self, basis: Basis) -> str:
        note = "undersmoothed" if self.undersmooths() else ""
        parts = [self.kernel, f"degree {self.degree}", note, basis.describe()]
        return ", ".join(filter(None, parts))

    @property
    def backfits(self) -> bool:
        """Whether the slopes are found by backfitting, and not by profiling."""
        return self.algorithm == "backfit"

    @abstractmethod
    def require_suits(self, engine: Engine) -> None:
        """Refuse an engine under which it has no meaning."""

    def units(self, support: Support, clusters: Groups) -> Groups | None:
        """Return the sets of rows that share a pseudo-observation, if it smooths those."""
        return None

    @abstractmethod
    def warnings(self, fit: Any, label: str) -> Iterator[MixedSmoothWarning]:
        """Yield what is peculiar to this kernel in a `KernelEstimate`."""


@SMOOTHS.add
@dataclass(frozen=True, eq=False)
class Sur(KernelTerm):
    """The term sur(t): the seemingly unrelated kernel of Lin and Carroll (2006, JRSS B).

    It uses the correlation for both the curve and the slopes. The covariance is that of `s(t)`
    fitted to the same model by REML, and is then held.

    Parameters
    ----------
    variable : str
        The column or expression t.
    h : float, optional
        The bandwidth in the units of t: the half-width of a compact kernel, or the standard
        deviation of "gaussian". By default it is chosen.
    degree : int, default 1
        The degree of the local polynomials, from 0 to 3. It is also the highest `derivative`.
    kernel : str, default "epanechnikov"
        Or "biweight", "triangular", "uniform", "gaussian", "laplace" or "silverman". The last takes
        negative values, so it needs `degree=0`, and excludes symmetric weighting and the plug-in.
    ties : bool, default True
        Whether the rows of a cluster that share a t are one unit.
    algorithm : {"profile", "backfit"}, default "profile"
        How the slopes are found.
    undersmooth : bool, optional
        Whether h, chosen or given, is multiplied by n^(-2/15). By default it is only with
        backfitting and a chosen h.
    iterate : bool, default False
        Whether to estimate the covariance again from the kernel's residuals, in turn with h.
    one_step : bool or float, default False
        Whether to solve at a narrower bandwidth and take one last step at h, which frees the bias
        from the design. The narrower one is h·n^(-2/15), or the number given. It is for a Gaussian
        response.
    anchor : bool, default False
        Whether to add the generalised least squares polynomial through the residuals, so that the
        level cannot drift. The default is the published estimator.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.

    Notes
    -----
    What follows holds for `local` too.

    **Several curves.** A formula's kernels, up to 20, are fitted together in one window. They need
    the same kind, variable and options, `h` may be given in any one, and the plug-in does not serve
    them. A factor `by` takes no common curve beside it. Where a window cannot determine one curve,
    it widens for that curve until its variance is within ten times what one average row gives.
    Beside a kernel go only terms with no smoothness to choose.

    **Where the data run out.** A window with too few values for its polynomial grows to take in the
    last one needed. Inside a gap wider than h, or 4.5 h for the Gaussian kernel, each side
    stretches to the data on that side, the farther one gradually. Both give a `SparseDataWarning`.
    Beyond the data the window moves out by half its half-width, and from there its polynomial
    carries on.

    **The search.** It runs from twice the range of t downward, and stops once the fit is far
    rougher than the pilot spline and the criterion is rising. A best value at either end gives a
    `BoundaryWarning`. CV is close to that of real refits with ten clusters or more, and too large
    with two or three. With one cluster the default is GCV. Under a link, h is chosen once on the
    pilot's working model, and widened if some window has no finite estimate.

    **Many values.** A fit is exact up to 2,000 distinct values of t, or with several curves 4,000
    over their number. Beyond that it is solved on a grid of at least 32 cells to a window, which
    grows until its estimated error is under 2% of a standard error. That is a stopping rule and not
    a bound: under `AR1` with no nugget, two nearly tied rows can double it. The limit is 33 million
    local weights, and the fit warns if it needs more. Past 400 values the bandwidths are compared
    on coarser grids, so `smoothing_criterion()` differs slightly from `cv`.

    Past 2,500 unknowns, unless the system is banded, `sur` is solved by iteration, and for
    variances to four digits. Its leverages, `edf` and `cv` then come from a coarser grid, with a
    warning if they are over 1% out. Past 4,200, the `variance` of `degrees_of_freedom()` is
    estimated from 512 seeded probes.
    """

    name, problem = "sur", SurProblem
    ties: bool = True
    algorithm: str = "profile"
    undersmooth: bool | None = None
    iterate: bool = False
    one_step: bool | float = False
    anchor: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("algorithm", self.algorithm, ["profile", "backfit"])
        self._require_flag("ties")
        self._require_flag("iterate")
        self._require_flag("anchor")
        if self.undersmooth is not None:
            self._require_flag("undersmooth")
        if not isinstance(self.one_step, bool):
            require_bandwidth(f"one_step of {self.label}, unless True or False,", self.one_step)

    def undersmooths(self) -> bool:
        if self.undersmooth is None:
            return self.backfits and self.h is None
        return self.undersmooth

    def require_suits(self, engine: Engine) -> None:
        for option in ("one_step", "iterate"):
            if getattr(self, option) and option in engine.refusals:
                raise InputError(engine.refusals[option].format(self.label))
        if self.by and engine.model.fixed.within:
            raise InputError(
                f"This model compares rows only within a cluster, so {self.label} cannot have a "
                f"by. Use s({self.variable}, by={self.by})."
            )
        if engine.is_conditional and engine.model.random:
            require_one_intercept(engine, self)
        if not (self.backfits or engine.can_profile):
            raise InputError(
                "Estimating functions give no criterion in which to profile their parameters. "
                f"Use sur({self.variable}, algorithm='backfit'), or s({self.variable})."
            )

    def units(self, support: Support, clusters: Groups) -> Groups | None:
        return units_of(support, clusters, self.ties)

    def warnings(self, fit: Any, label: str) -> Iterator[MixedSmoothWarning]:
        if self.iterate and not len(fit.engine.box):
            yield MixedSmoothWarning(
                "iterate=True has nothing to do: the covariance has no parameter to estimate."
            )
        if (shift := _drift(fit)) and fit.map.covariance.is_correlated():
            yield MixedSmoothWarning(
                f"{label} has drifted about {shift:.2g} from the level of the data, because strong "
                "correlation or large clusters magnify its smoothing error. Intercept, the "
                "uncentred curve and predictions are off by that much. Use anchor=True, a smaller "
                f"h, or s({self.variable})."
            )


@SMOOTHS.add
@dataclass(frozen=True, eq=False)
class Local(KernelTerm):
    """The term local(t): the conventional kernel GEE of Lin and Carroll (2001, JASA).

    Its curve rests on the rows in the window alone. Zeger and Diggle's estimator is `local(t,
    degree=0)`, and Severini and Staniswalis's adds `weighting="asymmetric"`. The notes on `sur`
    hold here too.

    Parameters
    ----------
    variable : str
        The column or expression t.
    h : float, optional
        The bandwidth in the units of t: the half-width of a compact kernel, or the standard
        deviation of "gaussian". By default it is chosen.
    degree : int, default 1
        The degree of the local polynomials, from 0 to 3. It is also the highest `derivative`.
    kernel : str, default "epanechnikov"
        Or "biweight", "triangular", "uniform", "gaussian", "laplace" or "silverman". The last takes
        negative values, so it needs `degree=0`, and excludes symmetric weighting and the plug-in.
    weighting : {"independence", "symmetric", "asymmetric"}, default "independence"
        The curve's working correlation. The slopes use the fit's covariance either way.
    undersmooth : bool, default False
        Whether h, chosen or given, is multiplied by n^(-2/15), which frees the slopes from bias
        when the rows are correlated.
    by : str, optional
        A factor gives each level a curve of its own, and a number a varying coefficient, as for
        `s`.
    """

    name, problem = "local", LocalProblem
    weighting: str = "independence"
    undersmooth: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weighting", self.weighting, ["independence", "symmetric", "asymmetric"])
        self._require_flag("undersmooth")
        if KERNELS[self.kernel].is_signed and self.weighting == "symmetric":
            raise InputError(
                f"The {self.kernel} kernel takes negative values, which have no square root for "
                "symmetric weighting. Use 'independence' or 'asymmetric'."
            )

    def require_suits(self, engine: Engine) -> None:
        if "local" in engine.refusals:
            others = f"s({self.variable})" + ("" if self.by else f" or sur({self.variable})")
            raise InputError(f"{engine.refusals['local'].format(self.label)} Use {others}.")

    def warnings(self, fit: Any, label: str) -> Iterator[MixedSmoothWarning]:
        has_slopes = fit.parametric.slopes_to_fixed.shape[1] > 0
        if has_slopes and not self.undersmooth and fit.map.covariance.is_correlated():
            yield MixedSmoothWarning(
                f"With correlated rows, {label} biases the slopes unless the curve is "
                f"undersmoothed. Use sur({self.variable}), which has no such bias, or "
                "undersmooth=True."
            )


def _drift(fit: Any) -> float:
    """Return the size of the GLS line through the residuals, if it exceeds its standard error.

    For a spline that line is zero. The kernel's equations hold it only weakly.
    """
    if fit.engine.is_exact or fit.design.fixed.within or fit.term.anchor:
        return 0.0
    lines = [c.multiplier[:, None] * c.polynomials.evaluate(c.t)[:, :2] for c in fit.curves]
    line = np.hstack(lines)
    weighted = fit.map.covariance.solve(line)
    scores = weighted.T @ fit.map.residuals
    coefficients = np.linalg.solve(line.T @ weighted, scores)
    has_drifted = scores @ coefficients > len(lines)
    return float(np.sqrt(np.mean((line @ coefficients) ** 2))) if has_drifted else 0.0
