"""Quick checks of a smoothing spline's knots, one curve at a time and with no second design.

They rest on Proposition 3 of Lin, Wang, Welsh and Carroll (2004, Biometrika). With d the diagonal
of Ṽ⁻¹, smoothing the pseudo-observations θ + Ṽ⁻¹r/d with the weights d gives back the curve θ. On
more knots it gives a step towards their fit. The step is nearly the whole way, because in what
the old knots lack, the penalty far outweighs the data.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.assembly import crossprod, from_dense, side_by_side
from mixedsmooth.linalg.cholesky import Analysis
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.linalg.pattern import Pattern, lower_entries
from mixedsmooth.linalg.window import compressed, on_pattern
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.smoothers.bspline import intervals_of
from mixedsmooth.smoothers.knots import KNOT_AT_EACH_UP_TO, by_resolution
from mixedsmooth.solver.coupling import uncoupled_scores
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
        basis, standard = design.bases[every[which]], scores / np.sqrt(np.maximum(weights, 1e-300))
        powers = fft.dct(standard, norm="ortho") ** 2
        # If the scale is held, any variance beyond it is there for a rough curve to take.
        noise = min(np.median(powers) / _MEDIAN_OF_CHI_SQUARE, 1.0)
        parts = np.array_split(standard, basis.stretches) if basis.stretches > 1 else []
        spectra = [powers, *(fft.dct(part, norm="ortho") ** 2 for part in parts)]
        if any(
            _has_waves(spectrum, noise, tempting, basis.size * len(spectrum) // len(powers))
            for spectrum in spectra
        ):
            hiding.append(every[which])
    return hiding


def _has_waves(powers: Floats, noise: float, tempting: float, functions: int) -> bool:
    """Say whether the first cosines, more than so many `functions` can follow, are tempting."""
    counts = np.arange(1, len(powers) + 1)
    needed = np.maximum(tempting, 1 + 3 * np.sqrt(2 / counts)) * counts * noise
    return bool((np.cumsum(powers) > needed)[functions // 2 :].any())


def _binned_scores(
    fit: PenalisedMap, model: Model, edges: Mapping[int, Floats]
) -> tuple[Floats, ...]:
    """Return, for some curves by their places, each bin's totals of Ṽ⁻¹r and of d."""
    totals = []
    for which, lefts in edges.items():
        t, *values = _of_rows(fit, model.fixed.curves[which], lefts[0])
        bins = intervals_of(np.append(lefts, np.inf), t)
        totals.append(np.array([np.bincount(bins, value, len(lefts)) for value in values]))
    return tuple(totals)


def moves_on(
    model: Model, design: Design, solution: Solution, choices: Mapping[Curve, Sequence[Basis]]
) -> dict[tuple[Curve, Basis], Floats]:
    """Return about how far a curve would move on each finer basis that has a `grid`.

    The moves are at that basis's check points.
    """
    offered = {
        (c, basis): basis.grid(c.distinct) for c, bases in choices.items() for basis in bases
    }
    grids = {pair: axes for pair, axes in offered.items() if axes}
    wanted = [(design.fixed.curves.index(curve), axes) for (curve, _), axes in grids.items()]
    sums = map_of(solution).sum(_scores_on_grids, model, wanted) if grids else ()
    return {
        pair: _move(*pair, _nodes(axes), totals, design, solution)
        for (pair, axes), totals in zip(grids.items(), sums, strict=True)
    }


def _nodes(axes: Sequence[Floats]) -> Floats:
    """Return the points of a grid, with the first axis the slowest."""
    columns = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    return np.column_stack(columns) if columns[1:] else columns[0]


def _move(
    curve: Curve,
    new: Basis,
    grid: Floats,
    totals: Floats,
    design: Design,
    solution: Solution,
) -> Floats:
    """Smooth one curve's pseudo-observations on a `new` basis, from their totals on a grid."""
    places = design.penalties_of(curve)
    part, points = (
        design.penalised[places[0]],
        np.concatenate([grid, new.check_points(curve.distinct)]),
    )
    old = part.basis.evaluate(points)
    functions = side_by_side([from_dense(curve.polynomials.evaluate(points)), new.evaluate(points)])
    functions.sum_duplicates()
    before = old @ solution.coefficients[part.columns]
    scores, weights = np.pad(totals, ((0, 0), (0, len(points) - len(grid))))
    # Scale d to the information that the curve really has, as when t is constant in a cluster.
    information = solution.equations.gram[solution.system.pattern.diagonal[part.columns]].sum()
    weights *= information / (np.repeat(weights, np.diff(old.indptr)) @ old.data**2)

    pattern = Pattern.complete(functions.shape[1])
    gram = on_pattern(pattern, np.zeros(len(pattern)))
    by_rows.add_gram(
        compressed(functions), np.arange(len(grid), dtype=np.int32), weights[: len(grid)], gram
    )
    for weight, penalty in zip(solution.weights[places], new.penalties.values(), strict=True):
        rows, columns, entries = lower_entries(penalty, new.order)
        gram.data[pattern.locate(rows, columns)] += weight * entries
    try:
        factor = Analysis(pattern).factor(gram.data)
    except np.linalg.LinAlgError:
        return np.full(len(points) - len(grid), np.inf)
    after = functions @ factor.solve(crossprod(functions, weights * before + scores))
    return (after - before)[len(grid) :]


def _scores_on_grids(
    fit: PenalisedMap, model: Model, grids: Sequence[tuple[int, Sequence[Floats]]]
) -> tuple[Floats, ...]:
    """Do as `_binned_scores` does, but share each row among the nearest points of a grid."""
    totals = []
    for which, axes in grids:
        t, scores, weights = _of_rows(fit, model.fixed.curves[which], axes[0][0])
        places = [_places(axis, x) for axis, x in zip(axes, np.atleast_2d(t.T), strict=True)]
        count = len(axes[1]) if axes[1:] else 1
        second = places[1] if axes[1:] else np.zeros(len(t))
        totals.append(_linear_bins(places[0], second, len(axes[0]), count, scores, weights))
    return tuple(totals)


def _places(axis: Floats, x: Floats) -> Floats:
    """Return where each of `x` lies along an axis, counted in its intervals."""
    lefts = intervals_of(axis, x)
    return lefts + np.clip((x - axis[lefts]) / np.diff(axis)[lefts], 0.0, 1.0)


def _of_rows(fit: PenalisedMap, curve: Curve, origin: float) -> tuple[Floats, Floats, Floats]:
    """Return t, Ṽ⁻¹r and d in a curve's rows, with any multiplier taken into the last two."""
    rows, factors = curve.rows, fit.solution.system.factors
    squares = None if factors is None else factors**2
    scores, weights = (
        uncoupled_scores(coupling, values, 1.0).reshape(-1, len(curve.t))[curve.smooth.place][rows]
        for coupling, values in ((factors, fit.weighted_residuals), (squares, fit.precisions))
    )
    t = curve.t[rows]
    if curve.smooth.by is not None:
        scores, weights = curve.multiplier[rows] * scores, curve.multiplier[rows] ** 2 * weights
    return np.require(curve.term.fold(t, origin), float, ["C", "W"]), scores, weights


@compiled
def _linear_bins(
    first: Floats, second: Floats, height: int, width: int, scores: Floats, weights: Floats
) -> Floats:
    totals = np.zeros((2, height * width))
    for row in range(len(first)):
        down, across = int(first[row]), int(second[row])
        for j in range(down, min(down + 2, height)):
            for k in range(across, min(across + 2, width)):
                part = (1 - abs(first[row] - j)) * (1 - abs(second[row] - k))
                totals[0, j * width + k] += part * scores[row]
                totals[1, j * width + k] += part * weights[row]
    return totals
