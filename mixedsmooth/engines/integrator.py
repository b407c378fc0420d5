"""The integrated likelihood of all the rows, by runs of whole clusters on every core."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.random_term import RandomTerm
from mixedsmooth.engines.effects import Curvature, cluster_parcels
from mixedsmooth.engines.integrals import Laplace
from mixedsmooth.engines.quadrature import Quadrature
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.linalg import by_rows
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.linalg.window import compressed, on_pattern
from mixedsmooth.progress_bar import tick

T = TypeVar("T")
_VECTORS_AT_ONCE = 4  # each of which has a total for every level and column
_MOST_EFFECTS = 6  # in a level, for an information whose rank grows as their square


class _Point(NamedTuple):
    """Where an integral is taken, and by how many nodes."""

    likelihood: RowLikelihood
    eta: Floats
    parameters: Floats
    nodes: int


class Integrator:
    """What integrates out the random effects of a layout. Each mode is sought from the last.

    The runs' approximations take some thirty numbers for each row, so only the latest are kept.
    """

    def __init__(self, layout: Layout, y: Floats, weights: Floats) -> None:
        self.marginal, self.order = layout.marginal, layout.inner + layout.outer
        self._parcels = [*cluster_parcels(layout)]
        self.rows = [rows for rows, _ in self._parcels]
        order = np.concatenate(self.rows)
        self._places = None if np.all(order[1:] > order[:-1]) else np.argsort(order)
        self._data = [(y[rows], weights[rows]) for rows in self.rows]
        self._modes = [np.zeros(effects.size) for _, effects in self._parcels]
        self._latest: tuple[_Point, Sequence[Laplace]] | None = None
        self.has_information = (
            not layout.outer and self.marginal.effects(self.order) <= _MOST_EFFECTS
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    @property
    def modes(self) -> Floats:
        """The standardised effects from which the next search for their modes will start."""
        return np.concatenate(self._modes)

    @modes.setter
    def modes(self, modes: Floats) -> None:
        self._modes = np.split(modes, np.cumsum([*map(len, self._modes)])[:-1])

    def __call__(
        self, likelihood: RowLikelihood, eta: Floats, parameters: Floats, nodes: int
    ) -> "Integral":
        """Integrate, at the variances' `parameters`. Raises `LinAlgError` if there is no mode."""
        return Integral(self, _Point(likelihood, eta, parameters, nodes))

    def parts_at(self, point: _Point, modes: list[Floats] | None = None) -> Sequence[Laplace]:
        """Return each run's approximation, starting from its `modes` if they are known."""
        latest = self._latest
        if latest and latest[0] is point:
            return latest[1]
        (likelihood, eta, parameters, nodes), starts = point, modes or self._modes
        self._latest = latest = None

        def integrate(place: int) -> Laplace:
            (rows, effects), (y, weights) = self._parcels[place], self._data[place]
            of_rows = likelihood.on(rows, y, weights)
            loadings = self.marginal.row_loadings(parameters, self.order, rows)
            arguments = of_rows, eta.take(rows), effects, loadings, starts[place]
            part = Laplace(*arguments) if nodes == 1 else Quadrature(*arguments, nodes)
            part.gradient, part.part_gradient  # noqa: B018 (found here, on this thread)
            return part

        tick()
        parts = [*in_threads(integrate, range(len(self.rows)))]
        self._latest, self._modes = (point, parts), [part.mode for part in parts]
        return parts

    def release(self) -> None:
        """Free the latest approximations."""
        self._latest = None

    def gathered(self, parts: Iterable[Floats]) -> Floats:
        """Return values for each row, along the last axis in the data's order, from each run's."""
        values = np.concatenate([*parts], axis=-1)
        return values if self._places is None else values.take(self._places, axis=-1)


class Integral:
    """The integrated log likelihood's `value`, less the family's constant, and its derivatives.

    Attributes
    ----------
    gradient : in η, for each linear predictor in turn
    logdet : log|D|
    """

    def __init__(self, integrator: Integrator, point: _Point) -> None:
        self._integrator, self._point, parts = integrator, point, integrator.parts_at(point)
        self._modes = [part.mode for part in parts]
        self.gradient = integrator.gathered(part.gradient for part in parts)
        if point.likelihood.parts:
            in_parts = integrator.gathered(part.part_gradient for part in parts)
            self.gradient = np.append(self.gradient, in_parts)
        self.value = sum(part.value for part in parts)
        self.logdet = sum(part.curvature.logdet for part in parts)

    @property
    def _parts(self) -> Sequence[Laplace]:
        return self._integrator.parts_at(self._point, self._modes)

    def at_mode(self, read: Callable[[Laplace], Floats]) -> Floats:
        """Return something that each run has for its rows, for all the rows."""
        return self._integrator.gathered(map(read, self._parts))

    def _each(self, work: Callable[[Laplace, Ints], T]) -> list[T]:
        pairs = [*zip(self._parts, self._integrator.rows, strict=True)]
        return [*in_threads(lambda pair: work(*pair), pairs)]

    def _by_term(self, in_loadings: Floats) -> list[tuple[RandomTerm, Floats]]:
        """Pair each random term, in the formula's order, with its own of some columns like Z's."""
        terms, order = self._integrator.marginal.terms, list(self._integrator.order)
        stops = np.cumsum([len(terms[place].names) for place in order])
        parts = np.split(in_loadings, stops[:-1], axis=1) if order else []
        return [(term, parts[order.index(place)]) for place, term in enumerate(terms)]

    def _in_roots(self, rows: Ints, in_loadings: Floats) -> list[Floats]:
        """Take derivatives in some rows' entries of Z to those in each random term's L."""
        return [
            term.columns.take(rows, axis=0).T @ slopes
            for term, slopes in self._by_term(in_loadings)
        ]

    @cached_property
    def parameter_gradient(self) -> list[Floats]:
        """The derivatives of the whole log likelihood in each L, and in the family's parameters."""

        def of_part(part: Laplace, rows: Ints) -> list[Floats]:
            in_family = [
                part.family_scores(parameter).sum() for parameter in part.likelihood.estimated
            ]
            return [*self._in_roots(rows, part.loading_gradient()), np.array(in_family)]

        return [np.sum(shares, axis=0) for shares in zip(*self._each(of_part), strict=True)]

    def parameter_scores(self, of_family: bool) -> Floats:
        """Return each row's share of the log likelihood's derivative in each entry of L.

        They are followed by those for the parameters `of_family`, if that is true.
        """
        in_loadings = self.at_mode(lambda part: part.loading_gradient().T).T
        scores = [
            term.triangle.entries(np.einsum("na,nb->abn", term.columns, slopes))
            for term, slopes in self._by_term(in_loadings)
        ]
        for parameter in self._point.likelihood.estimated if of_family else ():
            scores.append(self.at_mode(methodcaller("family_scores", parameter)))
        return np.vstack([np.empty((0, len(in_loadings))), *scores]).T

    def determinant_gradient(
        self, weights: Floats, in_factors: Floats, in_loadings: Floats, is_observed: bool
    ) -> tuple[Floats, list[Floats]]:
        """Return the derivatives of log|C| in η, and in the parameters as `parameter_gradient` has.

        C has the mean's `weights`, which are their observed or expected information at the mode.
        log|C| is the log determinant of the joint equations less that of their D. For those
        equations, `in_factors` is the derivative in each weight and coupling, as `factors` holds
        them, and `in_loadings` is half that in Z.
        """

        def of_part(part: Laplace, rows: Ints) -> tuple[Floats, list[Floats]]:
            row_weights, likelihood = weights[rows], part.likelihood
            curvature = (
                part.curvature
                if is_observed
                else Curvature(part.effects, part.loadings, row_weights)
            )
            by_factors = in_factors.take(rows, axis=2)
            by_factors[0, 0] -= curvature.variances
            direct = 2 * (in_loadings[rows] - row_weights[:, None] * curvature.inverse_times_rows)

            def through_factors(other: RowLikelihood, eta: Floats) -> Floats:
                return np.einsum("jkn,jkn->n", by_factors, other.factors(eta))

            if is_observed:
                moving = part.through_mode(by_factors[0, 0])
            else:
                by_eta = likelihood.in_eta(partial(through_factors, likelihood), part.eta)
                moving = part.through_mode(np.zeros(len(rows)), by_eta)

            def whole(other: RowLikelihood) -> Floats:
                moved = part.in_family(moving, other)
                return moved if is_observed else moved + through_factors(other, part.eta)

            in_parts = [
                likelihood.in_parameter(whole, parameter)
                for parameter in likelihood.parts.parameters
            ]
            in_family = [
                likelihood.in_parameter(whole, parameter).sum()
                for parameter in likelihood.estimated
            ]
            in_roots = self._in_roots(rows, direct + part.in_loadings(moving))
            return np.array([moving.eta, *in_parts]), [*in_roots, np.array(in_family)]

        in_eta, in_parameters = zip(*self._each(of_part), strict=True)
        totals = [np.sum(shares, axis=0) for shares in zip(*in_parameters, strict=True)]
        return self._integrator.gathered(in_eta).ravel(), totals

    def information(self, design: Sparse) -> Floats:
        """Return minus the Hessian in the mean's coefficients, given `has_information`."""
        matrix, pattern = compressed(design), Pattern.complete(design.shape[1])

        def of_part(part: Laplace, rows: Ints) -> Floats:
            diagonal, vectors, multiples = part.information()
            total, starts = on_pattern(pattern, np.zeros(len(pattern))), part.effects.levels.starts
            by_rows.add_gram(matrix, rows, diagonal, total)
            for first in range(0, len(vectors), _VECTORS_AT_ONCE):
                some = slice(first, first + _VECTORS_AT_ONCE)
                columns, weights = np.column_stack(vectors[some]), np.column_stack(multiples[some])
                sums = by_rows.level_totals(matrix, pattern.size, rows, starts, columns)
                by_rows.add_gram(sums, by_rows.every_row(sums), weights.ravel(), total)
            return total.data

        return pattern.dense(np.sum(self._each(of_part), axis=0))
