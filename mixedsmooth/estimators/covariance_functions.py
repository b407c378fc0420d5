"""The nonparametric covariance: steps 1 to 6 of Cheng, Honda and Li's section 3.1."""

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
from mixedsmooth.kernels.problem import KernelProblem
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
        self._model, self._spec, self._times = (
            model,
            spec,
            Support.plain(times_of(model.rows, spec.time)),
        )
        self._h = {name: h for name in BANDWIDTHS if (h := getattr(spec, name))}
        self._warnings = self._check()
        self._nodes = self._grid(_CELLS)

    def _check(self) -> tuple[str, ...]:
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
            cause = (
                "residuals='spline'" if curves else f"no curve in {spec.time} suits a local line"
            )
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
        return (note,) * (paired < _FEW_CLUSTERS)

    def _grid(self, cells: int) -> Nodes:
        if len(self._times.distinct) <= cells:
            return self._times.nodes(1)
        tails = min(np.ptp(self._times.t) / core_span(self._times.t), 4.0)
        return self._times.nodes(1, round(cells * tails))

    def after(self, fit: Estimate) -> Smoothed:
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
        return Smoothed(self._spec, *parts, bandwidths, self._warnings + self._about(residuals))

    def _about(self, residuals: Floats) -> tuple[str, ...]:
        codes = self._model.clusters.codes
        products = np.bincount(codes, residuals) ** 2 - np.bincount(codes, residuals**2)
        note = (
            "Residuals within clusters are negatively correlated on average, which no smooth "
            "covariance can describe. Model-based standard errors are wrong. Use Exchangeable()."
        )
        return (note,) * bool(products.sum() < -4 * np.linalg.norm(products))

    def _problem(
        self, support: Support, y: Floats, weights: Floats, degree: int = 1
    ) -> KernelProblem:
        observed = self._model.observed(y, weights)
        errors = Independence(scale=float(np.var(y) * weights.mean()) or 1.0).bind(observed)
        covariance = MarginalCovariance(
            Layout(CovarianceModel(errors, [], observed.clusters)), np.empty(0)
        )
        term = Local(self._spec.time, degree=degree)
        return LocalProblem(support, term, Parametric.none(y, support), covariance)

    def _local_fit(
        self, option: str, problem: KernelProblem, edf: float = 0.0, share: float = 1.0
    ) -> Profile:
        """At that `share` of the bandwidth."""
        if option not in self._h:
            what = f"{option} of Nonparametric"
            self._h[option] = choose_bandwidth(problem, "cv", edf, what, "Give it a number").best
        try:
            return problem.roughly(share * self._h[option], per_window=20)
        except np.linalg.LinAlgError as error:
            raise InputError(f"Nonparametric has no fit at this {option}: {error}.") from error

    def _residuals(self, fit: Estimate) -> Floats:
        """Steps 2 and 3."""
        design, curves = fit.design, fit.design.fixed.curves_in(self._spec.time)
        if self._spec.residuals == "spline" or not curves:
            return fit.map.residuals
        partial = fit.map.residuals.copy()
        for curve in curves:
            own = design.to_curve(curve, centered=True) @ fit.coefficients
            partial += curve.multiplier * (design.curve_functions(curve, curve.t, 0) @ own)
        repeats = redundant_columns(support_of(curves).multipliers)
        support = support_of([c for place, c in enumerate(curves) if place not in repeats])
        problem = self._problem(support, partial, self._model.rows.weights)
        edf = sum(fit.edf_terms[curve.label] for curve in curves)
        return self._local_fit("h_mean", problem, edf).residuals

    def _variance(self, residuals: Floats) -> Floats:
        """Step 4, at the nodes. A line can dip below zero, where a nearer mean cannot."""
        squares, ones, found = residuals**2, np.ones(len(residuals)), []
        for degree, share in ((1, 1.0), (0, 0.4)):
            problem = self._problem(self._times, squares, ones, degree)
            fit = self._local_fit("h_variance", problem, share=share)
            own = fit.smoother.values(self._nodes.values, 0, 0, fit.partial_residuals)
            found.append(own + squares.mean())
        return np.maximum(found[0], np.maximum(found[1] / 4, 1e-6 * squares.mean()))

    def _pairs(self, nodes: Nodes, residuals: Floats, used: Bools) -> Pairs:
        basis = nodes.evaluate(self._times.t)
        return Pairs.of(nodes.values, basis, self._model.clusters, residuals, used)

    def _surface(self, residuals: Floats, variance: Floats) -> tuple[Floats, Bools]:
        """Step 5, at the nodes, and where it has data."""
        if "h_covariance" not in self._h:
            self._h["h_covariance"] = self._choose_for_surface(residuals, variance)
        h = self._h["h_covariance"]
        pairs = self._pairs(self._nodes, residuals, np.ones(len(residuals), dtype=bool))
        return pairs.surface(h, variance), pairs.is_observed(h)

    def _choose_for_surface(self, residuals: Floats, variance: Floats) -> float:
        clusters, nodes = self._model.clusters, self._grid(_SEARCH_CELLS)
        # Dealing the clusters out by their residuals frees the folds from the ids' spelling.
        order = np.lexsort((np.bincount(clusters.codes, residuals), clusters.sizes == 1))
        fold = (np.argsort(order) % _FOLDS)[clusters.codes]
        whole = self._pairs(nodes, residuals, fold >= 0)
        widest, narrowest = 2 * np.ptp(nodes.values), np.median(np.diff(nodes.values))
        narrowest *= 1 if nodes.is_exact else 2
        candidates = widest / RATIO ** np.arange(np.log(widest / narrowest) / np.log(RATIO))
        errors = np.zeros(len(candidates))
        for number in range(_FOLDS):
            held_out = self._pairs(nodes, residuals, fold == number)
            rest = whole - held_out
            surface = rest.level(np.interp(nodes.values, self._nodes.values, variance))
            for place, h in enumerate(candidates):
                surface = rest.plane(h, surface)
                errors[place] += held_out.error(surface)
        return BandwidthSearch.least("cv", dict(zip(candidates.tolist(), errors, strict=True))).best


def _components(
    surface: Floats, is_observed: Bools, shares: Floats, least: float
) -> tuple[Floats, Floats]:
    """The eigenvalues above `least`, and their eigenfunctions, over the distribution of the times.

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
