"""Smooth terms, their bases and their penalties. `kernels` adds its terms to `SMOOTHS`."""

from mixedsmooth.registry import Registry
from mixedsmooth.smoothers.bspline import BSpline
from mixedsmooth.smoothers.interaction import Interaction
from mixedsmooth.smoothers.piecewise import PiecewiseTerm
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.smoothers.tensor import Tensor
from mixedsmooth.smoothers.term import SmoothTerm
from mixedsmooth.smoothers.thin_plate import ThinPlate

SMOOTHS: Registry[type[SmoothTerm]] = Registry(
    Spline, Tensor, Interaction, ThinPlate, BSpline, PiecewiseTerm
)
