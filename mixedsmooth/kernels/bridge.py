"""What splines and kernels have in common (Lin, Wang, Welsh and Carroll 2004, Biometrika).

The pseudo-observations are their equation (13), and the spline's equivalent kernel is their (11).
"""

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.functions import KERNELS
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.sur import pseudo_residuals, units_of
from mixedsmooth.kernels.terms import kernel_terms
from mixedsmooth.model.curves import Curve


def pseudo_observations(fit: Estimate) -> tuple[Floats, Floats]:
    """Return θ̂ + D⁻¹E'Ṽ⁻¹r at each row, and the row's share of its unit's weight D."""
    curves = fit.design.fixed.curves
    fit.require("pseudo-observations")
    if len(curves) != 1 or curves[0].smooth.by is not None or curves[0].variables[1:]:
        raise InputError(
            "Pseudo-observations are for a model with one curve, and no by or surface."
        )
    curve, covariance, design = curves[0], fit.map.covariance, fit.design
    kernel, clusters = kernel_terms(fit.model).get(curve), covariance.clusters
    units = (kernel.units if kernel else units_of)(support_of([curve]), clusters)
    if units is None or (kernel and (kernel.one_step or kernel.anchor)):
        raise InputError(
            f"{curve.label} is not an ordinary smoother of its own pseudo-observations. That is "
            "true of s(), and of sur() without one_step or anchor."
        )
    precisions = covariance.unit_precisions(units)
    coefficients = design.to_curve(curve, centered=False) @ fit.coefficients
    values = design.curve_functions(curve, curve.t, 0) @ coefficients
    return values + pseudo_residuals(fit.map, units, precisions), precisions


def equivalent_bandwidth(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """Return the curve's bandwidth at each of `t`.

    A kernel's is its h, widened where it must be. A spline's is (λ / Σ v^jj f_j(t))^(1/2p).
    """
    if kernel := fit.kernel_curve(curve):
        return kernel.place(t)[1].max(axis=0)
    order, covariance = fit.design.bases[curve].equivalent_order, fit.map.covariance
    if order is None:
        raise InputError(f"{curve.label} has no equivalent bandwidth; s(), sur() and local() do.")
    precisions = covariance.unit_precisions(units_of(support_of([curve]), covariance.clusters))
    t = curve.term.fold(t, curve.distinct[0])
    density = _density(curve, curve.multiplier * precisions, t) / len(covariance.clusters)
    log_lambdas = np.log([fit.smoothing[label] for label in curve.penalty_labels])
    with np.errstate(divide="ignore"):
        lam = np.exp(fit.design.bases[curve].log_weight_at(t, log_lambdas))
        return (lam / density) ** (0.5 / order)


def windows(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """Return the ends of the stretch that would hold most of the weight, were rows independent."""
    basis = fit.design.bases[curve]
    if (extents := basis.extents(t)) is not None:
        return extents
    if kernel_curve := fit.kernel_curve(curve):
        centres, widths = kernel_curve.place(t)
        reach = kernel_curve.fit.smoother.joint.window.kernel.reach
        return centres[:, None] + reach * widths.T * [-1, 1]
    half = np.full(len(t), np.ptp(curve.distinct) / basis.size)
    if basis.equivalent_order:
        kernel = KERNELS["laplace" if basis.equivalent_order == 1 else "silverman"]
        half = equivalent_bandwidth(fit, curve, t) * kernel.reach
    return np.column_stack([t - half, t + half])


def _density(curve: Curve, weights: Floats, t: Floats) -> Floats:
    """Estimate a density by a Gaussian kernel and Silverman's rule, scaled up near the ends."""
    nodes, low, high = Nodes(curve.used_t, curve.distinct, 1, 2_048), *curve.distinct[[0, -1]]
    mass = curve.basis_columns(nodes, curve.t, curve.multiplier).T @ weights
    spread = min(curve.used_t.std(), np.ptp(np.quantile(curve.used_t, [0.25, 0.75])) / 1.34)
    width = max(0.9 * spread * len(curve.used_t) ** -0.2, np.median(np.diff(curve.distinct)))
    t, density = np.clip(t, low, high), np.empty(len(t))
    for part in chunks(len(t), nodes.size):
        density[part] = KERNELS["gaussian"].function((t[part, None] - nodes.values) / width) @ mass
    return density / width / (special.ndtr((high - t) / width) - special.ndtr((low - t) / width))
