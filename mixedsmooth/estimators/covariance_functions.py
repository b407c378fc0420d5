"""The nonparametric covariance, from the residuals of a fit.

These are steps 1 to 6 in section 3.1 of Cheng, Honda and Li (2015, arXiv:1501.00538).
"""

from typing import Any

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.data.columns import core_span
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.estimators.smoothed import BANDWIDTHS, LEAST_NOISE, Smoothed, times_of
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.bandwidth import choose_bandwidth
from mixedsmooth.kernels.local import LocalProblem
from mixedsmooth.kernels.nodes import Nodes
from mixedsmooth.kernels.pairs import RATIO, Pairs
from mixedsmooth.kernels.profile import Parametric, Profile
from mixedsmooth.kernels.support import Support, support_of
from mixedsmooth.kernels.terms import MOST_JOINT_CURVES, Local
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.model import Model
from mixedsmooth.solver.bandwidth_search import BandwidthSearch

_MOST_WITH_GUESSES = 6
_FOLDS = 5
_CELLS, _SEARCH_CELLS = 200, 50
_FEW_CLUSTERS = 30


class SmoothingSteps:
    """The steps for a `Nonparametric`. Each bandwidth is chosen once, and then held."""

    def __init__(self, model: Model, spec: Any) -> None:
        self._model, self._spec = model, spec
        t = times_of(model.rows, spec.time)
        self._times = Support(t, np.ones((len(t), 1)))
        self._h = {name: h for name in BANDWIDTHS if (h := getattr(spec, name))}
        self._notes = self._check()
        self._nodes = self._grid(_CELLS)

    def after(self, fit: Estimate) -> Smoothed:
        """Return the covariance that smooths the residuals of that fit."""
        if fit.engine.is_exact:
            raise InputError("The terms fit the response exactly, which leaves no covariance.")
        residuals = self._residuals(fit) * np.sqrt(self._model.rows.weights)
        variance = self._variance(residuals)
        surface, is_observed = self._surface(residuals, variance)
        shares = self._nodes.evaluate(self._times.t).mean(axis=0)
        values, functions = _components(surface, is_observed, shares, self._spec.min_eigenvalue)
        diagonal = functions**2 @ values
        noise = np.maximum(variance - diagonal, diagonal * LEAST_NOISE / (1 - LEAST_NOISE))
        bandwidths = {name: self._h[name] for name in BANDWIDTHS if name in self._h}
        parts = (self._nodes.values, shares, values, functions, noise, is_observed)
        notes = self._notes + self._residual_notes(residuals)
        return Smoothed(self._spec, *parts, bandwidths, notes)

    def _residuals(self, fit: Estimate) -> Floats:
        """Re-estimate the curves in time by local lines, and take the residuals: steps 2 and 3."""
        design, curves = fit.design, fit.design.fixed.curves_in(self._spec.time)
        if self._spec.residuals == "spline" or not curves:
            return fit.map.residuals
        partial = fit.map.residuals.copy()
        for curve in curves:
            theta = design.to_curve(curve, centered=True) @ fit.coefficients
            partial += curve.multiplier * (design.curve_functions(curve, curve.t, 0) @ theta)
        repeats = redundant_columns(support_of(curves).multipliers)
        support = support_of([c for place, c in enumerate(curves) if place not in repeats])
        problem = self._problem(support, partial, self._model.rows.weights, degree=1)
        edf = sum(fit.edf_terms[curve.label] for curve in curves)
        return self._local_fit("h_mean", problem, edf, share=1.0).residuals

    def _variance(self, residuals: Floats) -> Floats:
        """Smooth the squared residuals at the nodes: step 4.

        A local line can dip below zero, so a local mean in a narrower window gives it a floor.
        """
        squares = residuals**2

        def smooth(degree: int, share: float) -> Floats:
            problem = self._problem(self._times, squares, np.ones(len(squares)), degree)
            fit = self._local_fit("h_variance", problem, edf=0.0, share=share)
            values = fit.smoother.values(self._nodes.values, 0, 0, fit.partial_residuals)
            return values + squares.mean()

        line, nearer_mean = smooth(degree=1, share=1.0), smooth(degree=0, share=0.4)
        return np.maximum(line, np.maximum(nearer_mean / 4, 1e-6 * squares.mean()))

    def _surface(self, residuals: Floats, variance: Floats) -> tuple[Floats, Bools]:
        """Smooth the residuals' products at the nodes, and say where there are data: step 5."""
        if "h_covariance" not in self._h:
            self._h["h_covariance"] = self._choose_for_surface(residuals, variance)
        h, every_row = self._h["h_covariance"], np.ones(len(residuals), dtype=bool)
        pairs = Pairs.of(self._nodes, self._times.t, self._model.clusters, residuals, every_row)
        return pairs.surface(h, variance), pairs.is_observed(h)

    def _choose_for_surface(self, residuals: Floats, variance: Floats) -> float:
        """Choose the surface's bandwidth by cross-validation over folds of clusters."""
        clusters, nodes = self._model.clusters, self._grid(_SEARCH_CELLS)
        # Dealing the clusters out by their residuals frees the folds from the ids' spelling.
        order = np.lexsort((np.bincount(clusters.codes, residuals), clusters.sizes == 1))
        fold = (np.argsort(order) % _FOLDS)[clusters.codes]
        whole = Pairs.of(nodes, self._times.t, clusters, residuals, fold >= 0)
        spacing = np.median(np.diff(nodes.values))
        widest, narrowest = 2 * np.ptp(nodes.values), spacing if nodes.is_exact else 2 * spacing
        candidates = widest / RATIO ** np.arange(np.log(widest / narrowest) / np.log(RATIO))
        errors = np.zeros(len(candidates))
        for number in range(_FOLDS):
            held_out = Pairs.of(nodes, self._times.t, clusters, residuals, fold == number)
            rest = whole - held_out
            surface = rest.level(np.interp(nodes.values, self._nodes.values, variance))
            for place, h in enumerate(candidates):
                surface = rest.plane(h, surface)
                errors[place] += held_out.error(surface)
        return BandwidthSearch.least("cv", dict(zip(candidates.tolist(), errors, strict=True))).best

    def _problem(self, support: Support, y: Floats, weights: Floats, degree: int) -> LocalProblem:
        """Set up the local polynomial fit to `y` under independence."""
        observed = self._model.observed(y, weights)
        errors = Independence(scale=float(np.var(y) * weights.mean()) or 1.0).bind(observed)
        layout = Layout(CovarianceModel(errors, [], observed.clusters))
        covariance = MarginalCovariance(layout, np.empty(0))
        term = Local(self._spec.time, degree=degree)
        return LocalProblem(support, term, Parametric.none(y, support), covariance)

    def _local_fit(self, option: str, problem: LocalProblem, edf: float, share: float) -> Profile:
        """Fit at that `share` of the bandwidth named `option`, choosing it by CV if need be."""
        if option not in self._h:
            what = f"{option} of Nonparametric"
            self._h[option] = choose_bandwidth(problem, "cv", edf, what, "Give it a number").best
        try:
            return problem.roughly(share * self._h[option], per_window=20)
        except np.linalg.LinAlgError as error:
            raise InputError(f"Nonparametric has no fit at this {option}: {error}.") from error

    def _grid(self, cells: int) -> Nodes:
        if len(self._times.distinct) <= cells:
            return self._times.nodes(1)
        tails = min(np.ptp(self._times.t) / core_span(self._times.t), 4.0)
        return self._times.nodes(1, round(cells * tails))

    def _check(self) -> tuple[str, ...]:
        """Refuse data and options that the steps cannot use, and return any warnings."""
        spec, clusters = self._spec, self._model.clusters
        curves, paired = self._model.fixed.curves_in(spec.time), int(np.sum(clusters.sizes > 1))
        if len(self._times.distinct) < 2:
            raise InputError(f"Nonparametric needs {spec.time!r} to vary. Use Exchangeable().")
        if paired < _FOLDS:
            raise InputError(
                f"Nonparametric needs at least {_FOLDS} clusters of two or more rows, and has "
                f"{paired}. Check cluster=, or use AR1({spec.time!r})."
            )
        clusters.require_small("Nonparametric", "Use AR1.")
        if spec.h_mean and (spec.residuals == "spline" or not curves):
            no_curve = f"no curve in {spec.time} suits a local line"
            cause = "residuals='spline'" if curves else no_curve
            raise InputError(f"h_mean has nothing to smooth, because {cause}. Leave it out.")
        if len(curves) > MOST_JOINT_CURVES and spec.residuals == "local":
            raise InputError(
                f"Nonparametric re-estimates up to {MOST_JOINT_CURVES} curves in {spec.time}, not "
                f"{len(curves)}. Give it residuals='spline'."
            )
        note = (
            f"Nonparametric estimates a whole surface from only {paired} clusters. Standard errors "
            "take it as known, and will be too small. A simpler covariance is safer."
        )
        return (note,) if paired < _FEW_CLUSTERS else ()

    def _residual_notes(self, residuals: Floats) -> tuple[str, ...]:
        codes = self._model.clusters.codes
        products = np.bincount(codes, residuals) ** 2 - np.bincount(codes, residuals**2)
        note = (
            "Residuals within clusters are negatively correlated on average, which no smooth "
            "covariance can describe. Model-based standard errors are wrong. Use Exchangeable()."
        )
        return (note,) if products.sum() < -4 * np.linalg.norm(products) else ()


def _components(
    surface: Floats, is_observed: Bools, shares: Floats, least: float
) -> tuple[Floats, Floats]:
    """Return the eigenvalues above `least` and their functions, over the times' distribution.

    A guess at a pair of times that no cluster spans would bend the rest when negative eigenvalues
    are dropped. So those entries first move, alone, towards a matrix that has none.
    """
    roots = np.sqrt(shares)
    matrix = roots[:, None] * surface * roots
    values, vectors = np.linalg.eigh(matrix)
    # A few components at first, so that the guesses are smooth.
    for rank in () if is_observed.all() else np.repeat([1, 2, 3, 5, len(matrix)], 10):
        leading = vectors[:, -rank:] * np.sqrt(np.maximum(values[-rank:], 0.0))
        matrix = np.where(is_observed, matrix, leading @ leading.T)
        values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > max(least, 1e-10 * np.abs(values).max()))[::-1]
    if shares @ is_observed @ shares < 0.9:  # later components only trace the edge of the guesses
        kept = kept[:_MOST_WITH_GUESSES]
    functions = vectors[:, kept] / roots[:, None]
    # Each is positive on average or, if its average is zero, at the last time.
    signs = np.where(shares @ functions + 1e-3 * functions[-1] < 0, -1.0, 1.0)
    return values[kept], functions * signs
