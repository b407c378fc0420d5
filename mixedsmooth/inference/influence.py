"""What each cluster does to the fit, by the deletion formula or else by refits."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.engine import NO_DELETION
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.estimators.estimator import FitMean
from mixedsmooth.exceptions import InputError, MixedSmoothWarning, require_room
from mixedsmooth.inference.refits import Refitter
from mixedsmooth.progress_bar import counted
from mixedsmooth.solver.deletion import Deletion, why_no_other_clusters
from mixedsmooth.solver.linear_map import LinearMap

_MOST_ROWS, _OVERHEAD = 1_000_000, 1_500  # over all the refits, and what starting one is worth
_FEWEST_REFITS = 5
_MOST_COLUMNS, _PROBES = 5_100, 200  # past the first, Cook's distances come from random probes
_CLOSE = 0.015  # of a column's largest entry


class Influence(NamedTuple):
    """Each cluster's Cook's distance, and the change in each ordinary coefficient without it.

    `is_exact` marks the clusters for which those are not approximations.
    """

    distances: Floats
    changes: Floats
    is_exact: Bools


def influence(fit: Estimate, fit_mean: FitMean, most_refits: int | None) -> Influence:
    """Return what leaving out each cluster does to the fit.

    Cook's distance is the squared change in every fitted value, weighted by Ṽ⁻¹, over the edf.
    """
    if obstacle := why_no_influence(fit):
        raise InputError(f"There is no influence(), because {obstacle}. See leverage().")
    table, clusters = _by_formula(fit), fit.map.covariance.clusters
    if not table.is_exact.all() and (
        diverged := _refit_the_largest(table, fit, fit_mean, most_refits)
    ):
        message = (
            f"Without {_named(clusters, diverged)} the fit has no finite estimate, as when a level "
            "or a window loses its only event. That cluster's figures are the formula's, and "
            "understate its influence."
        )
        warnings.warn(message, MixedSmoothWarning, stacklevel=6)
    if len(failed := np.flatnonzero(np.isnan(table.distances))):
        message = f"Part of the model cannot be estimated without {_named(clusters, failed)}."
        warnings.warn(f"{message} That gives NaN.", MixedSmoothWarning, stacklevel=6)
    return table


def _by_formula(fit: Estimate) -> Influence:
    """Without cluster i the coefficients change by -A_i e_i, for its left-out residuals e_i."""
    linear, clusters, (count, size) = fit.map, fit.map.covariance.clusters, fit.map.design.shape
    contrasts = fit.design.parametric()[1].T.toarray()
    require_room(len(clusters) * contrasts.shape[1], "influence()", "Use fewer terms.")
    deletion = Deletion(linear)
    errors, failed = deletion.residuals()
    failed |= deletion.indispensable() | _holds_a_category(fit)
    errors = np.where(failed[clusters.codes], 0.0, errors)
    sums, distances = clusters.indicator(errors), np.zeros(len(clusters))

    if (changes := _with_parameters(fit, errors, contrasts.T)) is None:
        changes = np.empty((len(clusters), contrasts.shape[1]))
        for part in chunks(contrasts.shape[1], count):
            changes[:, part] = -(sums @ linear.weights(contrasts[:, part]))
    is_small = size <= _MOST_COLUMNS
    changes += _recentring(fit, sums, contrasts.shape[1], is_small)
    left, right = _halves_of_gram(linear) if is_small else _random_halves(linear)
    for part in chunks(left.shape[1], count):
        moves = sums @ linear.weights(left[:, part])
        others = moves if is_small else sums @ linear.weights(right[:, part])
        distances += np.sum(moves * others, axis=1)
    distances = np.maximum(distances, 0.0)
    distances[failed] = changes[failed] = np.nan
    is_exact = np.full(len(clusters), fit.engine.is_linear and linear.is_symmetric and is_small)
    return Influence(distances / linear.edf, changes, is_exact)


def _with_parameters(fit: Estimate, errors: Floats, contrasts: Floats) -> Floats | None:
    """Return the changes where thresholds or a part move with the family's own parameters."""
    linear: Any = fit.map
    if not (fit.design.fixed.thresholds or fit.model.family.parts):
        return None
    in_parameters = np.zeros((len(contrasts), len(fit.engine.parameters)))
    if linear.threshold_slopes is not None:
        in_parameters[: len(linear.threshold_slopes)] = linear.threshold_slopes
    return linear.find_joint.changes(linear, errors, np.hstack([contrasts, in_parameters]))


def _holds_a_category(fit: Estimate) -> Bools:
    """Mark the clusters that have every row of some category, whose threshold goes with them."""
    clusters, y = fit.model.clusters, fit.model.outcome
    holds = np.zeros(len(clusters), dtype=bool)
    for category in np.unique(y) if fit.design.fixed.thresholds else ():
        codes = clusters.codes[y == category]
        holds[codes[0]] |= np.all(codes == codes[0])
    return holds


def _refit_the_largest(
    table: Influence, fit: Estimate, fit_mean: FitMean, most: int | None
) -> list[int]:
    """Put refits in the table, from the most influential cluster down. Return those that diverge.

    By default they stop at a limit on their work, or once the first few show the formula close.
    """
    try:
        refitter = Refitter(fit, fit_mean)
    except InputError:
        return []
    sizes = np.abs(np.column_stack([np.sqrt(table.distances), table.changes]))
    largest = np.max(np.nan_to_num(sizes), axis=0) + 1e-300
    order = np.argsort(-np.nan_to_num(sizes / largest, nan=np.inf).max(axis=1), kind="stable")
    affordable = max(_MOST_ROWS // _cost_of_refit(fit), _FEWEST_REFITS)
    chosen, error, diverged = order[: affordable if most is None else most], 0.0, []
    for count, cluster in enumerate(counted(chosen, len(chosen), "Leaving out clusters"), 1):
        change = refitter(cluster)
        if change and np.isnan(change.squares):
            diverged.append(cluster)
        elif change:
            distance = change.squares / fit.map.edf
            gaps = np.append(
                distance**0.5 - sizes[cluster, 0], change.coefficients - table.changes[cluster]
            )
            error = max(error, np.nan_to_num(np.abs(gaps / largest), nan=np.inf).max())
            table.distances[cluster], table.changes[cluster] = distance, change.coefficients
            table.is_exact[cluster] = True
        if most is None and count == _FEWEST_REFITS and error < _CLOSE:
            break
    return [cluster for cluster in diverged if not np.isnan(table.distances[cluster])]


def _cost_of_refit(fit: Estimate) -> int:
    """Return it in rows. A kernel beside random effects under a link integrates at every step."""
    integrates = not fit.engine.is_linear and fit.model.random
    is_slow = integrates and any(map(fit.kernel_curve, fit.design.fixed.curves))
    return (len(fit.model.table) + _OVERHEAD) * (10 if is_slow else 1)


def _named(clusters: Groups, which: Sequence[int] | Ints) -> str:
    first = clusters.describe(clusters.first_rows[which[0]])
    return first + (f", or without another ({len(which)} in all)" if len(which) > 1 else "")


def why_no_influence(fit: Estimate) -> str | None:
    """Return the reason that the fit has no `influence`, or None if it has."""
    if not fit.is_least_squares or fit.why_not("influence"):
        return NO_DELETION
    if fit.has_diverged:
        return "the fit did not converge"
    return why_no_other_clusters(fit.map)


def _recentring(fit: Estimate, sums: Sparse, count: int, is_whole: bool) -> Floats:
    """Return the changes that arise because a refit centres each curve over the rows left.

    Unless it `is_whole`, it leaves out the small part that comes from the change in the curve.
    """
    design, clusters = fit.design, fit.model.clusters
    changes = np.zeros((len(clusters), count))
    for curve in design.fixed.curves:
        if not (carriers := design.carriers(curve)).any():
            continue
        members = clusters.indicator(None if curve.level is None else curve.multiplier)
        totals = (members @ design.curve_functions(curve, curve.t, 0)).tocsc()
        to_curve = design.to_curve(curve, centered=True)
        # The sum over each cluster's rows, of the curve that is fitted without them.
        lost = totals @ (to_curve @ fit.coefficients)
        for part in chunks(to_curve.shape[0] if is_whole else 0, sums.shape[1]):
            moves = sums @ fit.map.weights(to_curve[part].T.toarray())
            lost -= np.einsum("ck,ck->c", totals[:, part].toarray(), moves)
        changes -= np.outer(lost / np.maximum(members.sum() - members.sum(axis=1), 1), carriers)
    return changes


def _halves_of_gram(fit: LinearMap) -> tuple[Floats, Floats]:
    """Return R twice, where RR' is W'Ṽ⁻¹W. That may be singular, with columns of any scale."""
    gram = fit.covariance.gram(fit.design)
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    root = scales[:, None] * vectors[:, values > 0] * np.sqrt(values[values > 0])
    return root, root


def _random_halves(fit: LinearMap) -> tuple[Floats, Floats]:
    """Return L and R with few columns, for which LR' is W'Ṽ⁻¹W on average over random signs."""
    (count, size), design, covariance = fit.design.shape, fit.design, fit.covariance
    rng, scales = np.random.default_rng(0), np.sqrt(np.abs(covariance.diagonal))[:, None]
    left, right = np.empty((2, size, _PROBES))
    for part in chunks(_PROBES, count):
        signs = rng.choice([-1, 1], (count, part.stop - part.start)) / np.sqrt(_PROBES)
        left[:, part] = design.T @ (signs / scales)
        right[:, part] = design.T @ covariance.solve(signs * scales)
    return left, right
