"""Quick checks of a smoothing spline's knots, one curve at a time and with no second design.

They rest on Proposition 3 of Lin, Wang, Welsh and Carroll (2004, Biometrika). With d the diagonal
of Ṽ⁻¹, smoothing the pseudo-observations θ + Ṽ⁻¹r/d with the weights d gives back the curve θ. On
more knots it gives a step towards their fit. The step is nearly the whole way, because in what
the old knots lack, the penalty far outweighs the data.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.assembly import from_dense, side_by_side
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.pattern import Pattern, lower_entries
from mixedsmooth.linalg.threads import in_threads, row_parcels
from mixedsmooth.linalg.window import compressed, on_pattern
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.bspline import intervals_of
from mixedsmooth.smoothers.knots import KNOT_AT_EACH_UP_TO, by_resolution
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of
from mixedsmooth.solver.system import Solution

_BINS = 512
_MEDIAN_OF_CHI_SQUARE = 0.455


def hiding_detail(
    model: Model, design: Design, solution: Solution, curves: Sequence[Curve], tempting: float
) -> list[Curve]:
    """List those of `curves` whose residuals show waves too short for their knots.

    In bins that are spaced as the knots are, the spline's eigenfunctions are nearly cosines. So the
    cosine transform of the bins' scores says what a much smaller λ would gain. That is worth a
    trial if the first cosines' mean power is `tempting` times the noise, and more than chance.
    """
    every, edges = design.fixed.curves, {}
    for curve in curves:
        if design.bases[curve].equivalent_order and design.bases[curve].size < KNOT_AT_EACH_UP_TO:
            edges[every.index(curve)] = by_resolution(
                curve.distinct, _BINS, design.bases[curve].equivalent_order
            )
    hiding = []
    sums = map_of(solution).sum(_binned_scores, model, edges) if edges else ()
    for which, (scores, weights) in zip(edges, sums, strict=True):
        powers = fft.dct(scores / np.sqrt(np.maximum(weights, 1e-300)), norm="ortho") ** 2
        # If the scale is held, any variance beyond it is there for a rough curve to take.
        noise = min(np.median(powers) / _MEDIAN_OF_CHI_SQUARE, 1.0)
        counts = np.arange(1, len(powers) + 1)
        needed = np.maximum(tempting, 1 + 3 * np.sqrt(2 / counts)) * counts * noise
        if (np.cumsum(powers) > needed)[design.bases[every[which]].size // 2 :].any():
            hiding.append(every[which])
    return hiding


def _binned_scores(
    fit: PenalisedMap, model: Model, edges: Mapping[int, Floats]
) -> tuple[Floats, ...]:
    """Return, for some curves by their places, each bin's totals of Ṽ⁻¹r and of d."""
    totals = []
    for which, lefts in edges.items():
        curve = model.fixed.curves[which]
        rows, bounds = curve.rows, np.append(lefts, np.inf)
        bins, by = (
            intervals_of(bounds, curve.term.fold(curve.t[rows], lefts[0])),
            curve.multiplier[rows],
        )
        values = by * fit.weighted_residuals[rows], by**2 * fit.precisions[rows]
        totals.append(np.array([np.bincount(bins, value, len(lefts)) for value in values]))
    return tuple(totals)


class _Change(NamedTuple):
    """A curve by its place, its present basis and coefficients, and the basis to try."""

    which: int
    old: Basis
    coefficients: Floats
    new: Basis


def moves_on(
    model: Model, design: Design, solution: Solution, bases: Mapping[Curve, Basis]
) -> dict[Curve, Floats]:
    """Return about how far each curve would move on a finer basis, at that basis's check points."""
    parts = {
        part.curve: (k, part) for k, part in enumerate(design.penalised) if part.curve in bases
    }
    changes = [
        _Change(
            design.fixed.curves.index(curve),
            part.basis,
            solution.coefficients[part.columns],
            bases[curve],
        )
        for curve, (_, part) in parts.items()
    ]
    moves, diagonal = {}, solution.equations.gram[solution.system.pattern.diagonal]
    sums = map_of(solution).sum(_smoother_sums, model, changes) if changes else ()
    for (curve, (index, part)), change, its_sums in zip(parts.items(), changes, sums, strict=True):
        (gram, of_curve, of_residuals, squares), new = its_sums, bases[curve]
        # Scale d to the information that the curve really has, as when t is constant in a cluster.
        share = diagonal[part.columns].sum() / squares
        pattern, values = Pattern.complete(new.order + new.size), share * gram
        rows, columns, entries = lower_entries(sum(new.penalties.values()), new.order)
        values[pattern.locate(rows, columns)] += solution.weights[index] * entries
        t = new.check_points(curve.distinct)
        try:
            fine = Analysis(pattern).factor(values).solve(share * of_curve + of_residuals)
            moves[curve] = (
                _functions(curve, new, t) @ fine - change.old.evaluate(t) @ change.coefficients
            )
        except np.linalg.LinAlgError:
            moves[curve] = np.full(len(t), np.inf)
    return moves


def _functions(curve: Curve, basis: Basis, t: Floats) -> Sparse:
    functions = side_by_side([from_dense(curve.polynomials.evaluate(t)), basis.evaluate(t)])
    functions.sum_duplicates()
    return functions


def _smoother_sums(
    fit: PenalisedMap, model: Model, changes: Sequence[_Change]
) -> tuple[tuple[Floats, ...], ...]:
    """Return F'dF, F'dθ and F'Ṽ⁻¹r for each new basis F, and the trace of B'dB for the old one."""
    scores, precisions = fit.weighted_residuals, fit.precisions

    def of_parcel(task: tuple[_Change, slice]) -> tuple[Floats, ...]:
        change, parcel = task
        curve = model.fixed.curves[change.which]
        t, by, score, precision = (
            values[curve.rows][parcel] for values in (curve.t, curve.multiplier, scores, precisions)
        )
        old, new, weights = (
            change.old.evaluate(t),
            _functions(curve, change.new, t),
            by**2 * precision,
        )
        pattern = Pattern.complete(new.shape[1])
        gram = on_pattern(pattern, np.zeros(len(pattern)))
        by_rows.add_gram(compressed(new), np.arange(len(t), dtype=np.int32), weights, gram)
        right = new.T @ np.column_stack([weights * (old @ change.coefficients), by * score])
        return gram.data, *right.T, np.repeat(weights, np.diff(old.indptr)) @ old.data**2

    sums = []
    for change in changes:
        parcels = row_parcels(len(model.fixed.curves[change.which].used_t))
        shares = in_threads(of_parcel, [(change, parcel) for parcel in parcels])
        sums.append(reduce(lambda total, share: tuple(map(np.add, total, share)), shares))
    return tuple(sums)
