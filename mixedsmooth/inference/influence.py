"""What each cluster does to the fit, found without refitting."""

import warnings
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.engines.engine import NO_DELETION
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, require_room
from mixedsmooth.solver.deletion import Deletion, why_no_other_clusters


class Influence(NamedTuple):
    """Each cluster's Cook's distance, and the change in each ordinary coefficient without it."""

    distances: Floats
    changes: Floats


def influence(fit: Estimate) -> Influence:
    """Return what leaving out each cluster does to the fit.

    Without cluster i the coefficients change by -A_i e_i, for its left-out residuals e_i.
    Cook's distance is the squared change in every fitted value, weighted by Ṽ⁻¹, over the edf.
    """
    if obstacle := why_no_influence(fit):
        raise InputError(f"There is no influence(), because {obstacle}. See leverage().")
    linear, clusters, (count, size) = fit.map, fit.map.covariance.clusters, fit.map.design.shape
    require_room(3 * size**2, "Leaving out clusters", "Use fewer knots.")
    contrasts = fit.design.parametric()[1].T.toarray()
    require_room(len(clusters) * contrasts.shape[1], "influence()", "Use fewer terms.")
    deletion = Deletion(linear)
    errors, failed = deletion.residuals()
    failed |= deletion.indispensable()
    sums = clusters.indicator(np.where(failed[clusters.codes], 0.0, errors))

    changes, distances = np.empty((len(clusters), contrasts.shape[1])), np.zeros(len(clusters))
    for part in chunks(contrasts.shape[1], count):
        changes[:, part] = -(sums @ linear.weights(contrasts[:, part]))
    changes += _recentring(fit, sums, contrasts.shape[1])
    root = _root(linear.covariance.gram(linear.design))
    for part in chunks(root.shape[1], count):
        distances += np.sum((sums @ linear.weights(root[:, part])) ** 2, axis=1)

    if failed.any():
        distances[failed] = changes[failed] = np.nan
        first = clusters.describe(clusters.first_rows[np.argmax(failed)])
        others = f", or without any one of {failed.sum() - 1} others" if failed.sum() > 1 else ""
        message = f"Part of the model cannot be estimated without {first}{others}. That gives NaN."
        warnings.warn(message, MixedSmoothWarning, stacklevel=6)
    return Influence(distances / linear.edf, changes)


def why_no_influence(fit: Estimate) -> str | None:
    """Return the reason that the fit has no `influence`, or None if it has."""
    if not fit.is_least_squares or fit.why_not("influence"):
        return NO_DELETION
    if fit.has_diverged:
        return "the fit did not converge"
    return why_no_other_clusters(fit.map)


def _recentring(fit: Estimate, sums: Sparse, count: int) -> Floats:
    """Return the changes that arise because a refit centres each curve over the rows left."""
    design, clusters = fit.design, fit.map.covariance.clusters
    changes = np.zeros((len(clusters), count))
    for curve in design.fixed.curves:
        if not (carriers := design.carriers(curve)).any():
            continue
        members = clusters.indicator(None if curve.level is None else curve.multiplier)
        totals = (members @ design.curve_functions(curve, curve.t, 0)).tocsc()
        to_curve = design.to_curve(curve, centered=True)
        # The sum over each cluster's rows, of the curve that is fitted without them.
        lost = totals @ (to_curve @ fit.coefficients)
        for part in chunks(to_curve.shape[0], len(clusters.codes)):
            moves = sums @ fit.map.weights(to_curve[part].T.toarray())
            lost -= np.einsum("ck,ck->c", totals[:, part].toarray(), moves)
        changes -= np.outer(lost / np.maximum(members.sum() - members.sum(axis=1), 1), carriers)
    return changes


def _root(gram: Floats) -> Floats:
    """Return R with RR' = `gram`, which may be singular, and whose columns may differ in scale."""
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    return scales[:, None] * vectors[:, values > 0] * np.sqrt(values[values > 0])
