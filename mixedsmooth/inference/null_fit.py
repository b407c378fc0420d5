"""The fit under a null hypothesis about some curves, and what that hypothesis excludes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from mixedsmooth.arrays import Floats, as_dense
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.linalg.assembly import dense_if_full
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.basis import Basis, PenalisedBasis, principal_components
from mixedsmooth.smoothers.knots import MOST_KNOTS
from mixedsmooth.smoothers.spline_term import Spline
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.system import Equations, Solution

SHAPES, COMPARISONS = ("zero", "constant", "straight"), ("parallel", "equal")
_FEWEST_COMPONENTS = 20
_MOST_COMPONENTS = 400


class NullFit:
    """A least-squares fit in which the tested curves have no penalised part.

    `edf` is what they had in the real fit, by label.
    """

    def __init__(self, fit: Estimate, curves: Sequence[Curve], null: str) -> None:
        """Refit at the same covariance, with an infinite λ for each of the `curves`.

        Levels that are to be alike get a common curve, and their own are departures from it.
        """
        edf, design, working = fit.edf_terms, fit.design, fit.working
        self.has_common_curve = needs_common = null in COMPARISONS and not have_one_basis(curves)
        stand_ins = {
            curve.label: _stand_in(curve, design.bases[curve], edf[curve.label], curve in curves)
            for curve in design.fixed.curves
            if fit.kernel_curve(curve)
            or (curve in curves and _needs_spline(curve, null, needs_common))
        }
        tested = {curve.label: edf[curve.label] for curve in curves}
        unpenalised = stand_ins.keys() - tested.keys()
        if isinstance(fit, PenalisedEstimate) and not (stand_ins or needs_common):
            model, equations = fit.model, fit.solution.equations
        else:
            fit.model.backend.require_rows(f"This test of {curves[0].label}", "Use null='constant'")
            model = fit.model.with_terms(stand_ins)
            bases = {c: basis for c, basis in design.bases.items() if c.label not in stand_ins}
            if needs_common:
                common = _common_curve(fit, curves)
                model, unpenalised = model.with_curve(common), {*unpenalised, common.label}
            design, working = Design(model.fixed, bases), fit.engine.with_terms(model, working)
            equations = Equations(working.system(design), fit.parameters, fit.map.covariance)

        held = dict(zip((p.label for p in fit.design.penalised), fit.log_weights, strict=True))
        if unpenalised:
            slack = zip(design.penalised, equations.ranges.slack, strict=True)
            held |= {
                part.label: weight for part, weight in slack if part.curve.label in unpenalised
            }
        weights = [np.inf if p.curve.label in tested else held[p.label] for p in design.penalised]
        self.design, self.edf, self._model, self._map = design, tested, model, fit.map
        self.solution = Solution(equations, np.array(weights))
        self.coefficients = self.solution.coefficients[: design.size].copy()
        self.coefficients[: design.n_fixed] += working.baseline

    def _directions(self, curves: Sequence[Curve]) -> Floats:
        """Return the coefficients of the curves' leading components, scaled by the prior."""
        design, equations = self.design, self.solution.equations
        directions = [np.empty((equations.design.shape[1], 0))]
        for curve in curves:
            if part := design.penalised_part(curve):
                basis: PenalisedBasis = part.basis
                which = design.fixed.curves.index(curve)
                gram, cross = self._map.sum(curve_gram, self._model, which, basis)
                gram = gram - cross @ design.projections[curve]
                count = max(_FEWEST_COMPONENTS * len(basis.units), round(2 * self.edf[curve.label]))
                count = min(count, _MOST_COMPONENTS // len(curves))
                mixes = principal_components(basis, gram, count)
                directions.append(np.zeros((len(directions[0]), mixes.shape[1])))
                directions[-1][part.columns] = mixes
        return np.hstack(directions)

    def penalised_scores(self, curves: Sequence[Curve]) -> tuple[Floats, Floats, Floats]:
        """Return μ and w of `LikelihoodRatio`, and the coefficients of the column each w tests."""
        solution, directions = self.solution, self._directions(curves)
        gram, right = solution.equations.gram_matrix, solution.equations.right
        if not directions.shape[1]:
            return np.empty(0), np.empty(0), directions
        weighted = gram @ directions
        rest = directions - solution.factor.solve(weighted)
        sizes, turn = np.linalg.eigh(weighted.T @ rest)
        # What the other terms absorb leaves only rounding error.
        whole = np.einsum("jk,jk->k", directions @ turn, weighted @ turn)
        kept = np.flatnonzero((sizes > 1e-12 * sizes[-1]) & (sizes > 1e-8 * whole))[::-1]
        turn = turn[:, kept] / np.sqrt(sizes[kept])
        scores = (right @ directions - solution.coefficients @ weighted) @ turn
        return sizes[kept], scores, rest @ turn


def curve_gram(fit: LinearMap, model: Model, which: int, basis: Basis) -> tuple[Floats, Floats]:
    """Return B'B and B'P over a curve's rows, for a basis B and the curve's polynomials P."""
    curve = model.fixed.curves[which]
    values = dense_if_full(curve.functions(basis, curve.used_t))
    return as_dense(values.T @ values), values.T @ curve.polynomials.evaluate(curve.used_t)


def _stand_in(curve: Curve, basis: Basis, edf: float, is_tested: bool) -> Spline:
    """Return a spline for the curve, with room for a good deal more than its `edf`."""
    order = min(2, len(curve.distinct) - 1)
    count = max(2 * _FEWEST_COMPONENTS, 3 * edf) if is_tested else 1.5 * edf + 3
    knots = basis.spread(curve.distinct, min(round(count), 2 * _MOST_COMPONENTS), order)
    if curve.first_basis.size > MOST_KNOTS:  # the same spline, of which a test uses little
        return replace(cast(Spline, curve.term), knots=knots)
    return Spline(curve.term.variable, order=order, knots=knots)


def have_one_basis(curves: Sequence[Curve]) -> bool:
    """Say whether some levels' curves are unpenalised splines on the same knots."""
    spans = {(c.first_basis.size, c.distinct.min(), c.distinct.max()) for c in curves}
    return curves[0].first_basis.is_fixed and not curves[0].term.has_bandwidth and len(spans) == 1


def _common_curve(fit: Estimate, curves: Sequence[Curve]) -> Curve:
    """Return a curve over the data of all those levels, with room for what they share."""
    (first, *others), clusters = curves, len(fit.model.clusters)
    term: Any = first.term.stand_in(first.distinct) or first.term
    common = first.shared_with(others, term, clusters)
    if first.variables[1:]:
        term = term.with_room_for(max(fit.design.bases[curve].size for curve in curves))
    else:
        roughest = max(curves, key=lambda curve: fit.edf_terms[curve.label])
        basis, edf = fit.design.bases[roughest], fit.edf_terms[roughest.label]
        spline = _stand_in(common, basis, edf + 5, is_tested=False)
        term = replace(term, knots=len(spline.knots)) if term.period else spline
    return common.with_term(term, clusters)


def _needs_spline(curve: Curve, null: str, has_common: bool) -> bool:
    basis = curve.first_basis
    has_line = basis.order > 1 or (basis.is_fixed and basis.degree > 0)
    is_unfit = (null == "straight" and not has_line) or (has_common and basis.is_fixed)
    return curve.term.has_bandwidth or is_unfit or basis.size > MOST_KNOTS


def constraints(design: Design, curves: Sequence[Curve], null: str) -> Floats:
    """Return independent contrasts that are zero if the curves' unpenalised parts obey `null`."""
    if null in COMPARISONS:
        parts = _differences(design, curves, null)
    else:
        parts = [_departures(design, curve, null) for curve in curves]
    on_fixed = _row_basis(np.vstack(parts), np.ones(1))
    return np.pad(on_fixed, ((0, 0), (0, design.size - design.n_fixed)))


def _departures(design: Design, curve: Curve, null: str) -> Floats:
    """Return contrasts of the fixed coefficients for one curve's departures from a shape."""
    basis, t = design.bases[curve], curve.distinct[:: 1 + len(curve.distinct) // 20_000]
    count = basis.order + basis.size if basis.is_fixed else basis.order
    values = design.curve_functions(curve, t, 0)[:, :count].toarray()
    line = np.column_stack([np.ones(len(t)), (t - t.mean(axis=0)) / t.std(axis=0)])
    allowed = np.linalg.qr(line[:, : {"zero": 0, "constant": 1, "straight": 3}[null]]).Q
    excluded = _row_basis(values - allowed @ (allowed.T @ values), values)
    to_curve = design.to_curve(curve, centered=True)[:count, : design.n_fixed].toarray()
    return _row_basis(excluded @ to_curve, to_curve)


def _differences(design: Design, curves: Sequence[Curve], null: str) -> list[Floats]:
    """Return such contrasts for each level's difference from the first, or from a parallel."""
    t = np.concatenate([curve.distinct[:: 1 + len(curve.distinct) // 2_000] for curve in curves])
    first, *others = (design.curve_rows(c, t, 0, False)[:, : design.n_fixed] for c in curves)
    gaps = [other - first for other in others]
    return [_row_basis(gap - (null == "parallel") * gap.mean(axis=0), first) for gap in gaps]


def _row_basis(matrix: Floats, source: Floats) -> Floats:
    """Return a basis for the rows, less the directions that are rounding error beside `source`."""
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > 1e-10 * np.linalg.norm(source)]
