"""Laplace's approximation to the integral over the penalised coefficients, with its derivatives.

As in Wood (2011, JRSS B), it is V = deviance + β'Sβ + log|C| - log|S|₊ at the coefficients β that
minimise the first two terms. S is the weighted sum of the penalties, and ML takes the determinant
of C's random block alone. C has the working weights, which move with β and so with every parameter.
"""

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.triangle import in_square
from mixedsmooth.engines.engine import Iterate, WorkingModel
from mixedsmooth.linalg.assembly import crossprod
from mixedsmooth.solver.penalised_map import PenalisedMap, map_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.sums import Derivatives, no_derivatives

_STEP = 1e-5  # of a difference, in η's unit or in a working parameter
_EXACT, _NEARLY_EXACT = 1e-6, 1e-4  # in standard errors
_MOST_STEPS = 30
_SMALL_PIVOT = 1e-5
_NEARLY_RIGID = 25.0


class ApproximateLikelihood:
    """V for an engine with no parameters, whose working model has the true curvature."""

    def __init__(self, iterate: Iterate, to_fixed: Sparse | None) -> None:
        iterate = replace(iterate, coefficients=_exact_where_rigid(iterate))
        self._iterate, self._to_fixed = iterate, to_fixed
        self._working = Likelihood(iterate.solution, to_fixed)
        self._pulls = iterate.solution.each_penalty_times(iterate.coefficients)

    @property
    def _logdets(self) -> float:
        return self._working.logdets - self._iterate.working.logdet

    @property
    def value(self) -> float:
        """The value of V."""
        return self._iterate.penalised_deviance + self._logdets

    def _in_weights(self) -> Floats:
        """Return the derivatives in the log weights, with the coefficients held."""
        iterate = self._iterate
        return (
            iterate.solution.penalty_squares(iterate.coefficients)
            + self._working.logdets_in_weights
        )

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives, with a difference of log|C| along each λ's move in the coefficients."""
        iterate, gradient = self._iterate, self._in_weights()
        for index, move in enumerate(-iterate.solution.bread(self._pulls).T):
            if step := small_step(iterate, move):
                ends = [iterate.coefficients + h * move for h in (step, -step)]
                moved = [
                    iterate.at(iterate.engine, end, iterate.solution.log_weights) for end in ends
                ]
                above, below = (
                    ApproximateLikelihood(end, self._to_fixed)._logdets for end in moved
                )
                gradient[index] += (above - below) / (2 * step)
        return gradient, *self._working.with_weights(None)[1:]


def _exact_where_rigid(iterate: Iterate) -> Floats:
    """Return the coefficients, with the solution's own for any curve that is all but straight.

    Those are too small to move η, or to survive a step's rounding. Yet they decide whether the
    curve should leave its bound.
    """
    solution, coefficients = iterate.solution, iterate.coefficients.copy()
    if not solution.system.penalties:
        return coefficients
    is_rigid = solution.finite_log_weights > solution.equations.ranges.stiff + _NEARLY_RIGID
    for penalty in compress(solution.system.penalties, is_rigid):
        if penalty.basis.has_exact_limits and iterate.slack is not None:
            rigid = np.flatnonzero(penalty.is_penalised) + penalty.columns.start
            coefficients[rigid] = solution.coefficients[rigid]
    return coefficients


def small_step(iterate: Iterate, move: Floats) -> float:
    """Return the multiple of a move in the coefficients that suits a difference, or 0 for none.

    A row of little weight may move further, or it would leave the others' moves to rounding error.
    """
    units = iterate.engine.units
    weights = iterate.working.weights * units**2
    shares = np.sqrt(np.clip(weights / np.median(weights[:: 1 + len(weights) // 500]), 1e-5, 1.0))
    size = np.abs(shares * (iterate.design.matrix @ move) / units).max()
    return 10 * _STEP / size if size > 1e-100 else 0.0


class _Sums(NamedTuple):
    """Sums over the clusters at fixed coefficients.

    Attributes
    ----------
    scores, in_coefficients : the derivatives of the log likelihood and of log|C| in β
    in_parameters : those of the deviance plus log|C|, in each L and then in the family's parameters
    working : the working model's `Derivatives`
    """

    scores: Floats
    in_coefficients: Floats
    in_parameters: tuple[Floats, ...]
    working: tuple[Floats, ...]


class IntegratedLikelihood(ApproximateLikelihood):
    """V for a `LaplaceEngine`, whose deviance has the random effects integrated out.

    Let H be the true information about β, with the penalty, and let a solve Ha = (∂V/∂β)/2. Then
    the whole derivative of V in any parameter is the direct one, less 2a' times that of the
    penalised deviance's half gradient. This also allows for a PIRLS that has stopped short.
    """

    @property
    def _engine(self) -> Any:
        return self._iterate.engine

    @cached_property
    def _sums(self) -> _Sums:
        working = self._iterate.working
        return _Sums(*map_of(self._iterate.solution).sum(_direct_sums, working, self._to_fixed))

    @cached_property
    def in_coefficients(self) -> Floats:
        """Half the derivative of V in β."""
        return self._pulls.sum(axis=1) - self._sums.scores + self._sums.in_coefficients / 2

    @cached_property
    def _adjoint(self) -> tuple[Floats, list[Floats]]:
        """The vector a, and the derivative along it of the log likelihood's parameter gradient.

        C is close to H, so conjugate gradients find it in a product or two.
        """
        iterate, solution, left = self._iterate, self._iterate.solution, self.in_coefficients
        adjoint, along = np.zeros(len(left)), [0 * part for part in self._sums.in_parameters]
        direction = ahead = solution.bread(left)
        enough = max(0.03 * (iterate.slack or 0.0), _EXACT) ** 2
        if not len(self._engine.box) and self._engine.weighs_by_observed:  # then H is C
            enough = np.inf
        for _ in range(_MOST_STEPS):
            if (size := left @ ahead) <= enough or not (step := small_step(iterate, direction)):
                break
            changes = self._changes_along(direction, step)
            product = solution.penalty_times(direction) - changes[0]
            if not (curvature := direction @ product) > 0:
                break
            share = size / curvature
            adjoint, left = adjoint + share * direction, left - share * product
            along = [a + share * change for a, change in zip(along, changes[1:], strict=True)]
            ahead = solution.bread(left)
            direction = ahead + (left @ ahead) / size * direction
        return adjoint + ahead, along

    def _changes_along(self, direction: Floats, step: float) -> list[Floats]:
        """Return `gradient_changes` per unit of `direction`, centrally if near convergence."""
        iterate = self._iterate
        task = partial(map_of(iterate.solution).sum, gradient_changes, iterate.working)
        if (iterate.slack or 0.0) > _NEARLY_EXACT:
            return [change / step for change in task(step * direction, 0.0)]
        ends = zip(task(5 * step * direction, 0.0), task(-5 * step * direction, 0.0), strict=True)
        return [(above - below) / (10 * step) for above, below in ends]

    @cached_property
    def value(self) -> float:
        if (self._iterate.slack or 0.0) <= _EXACT:
            return super().value
        gradient = self._pulls.sum(axis=1) - self._sums.scores
        to_come = gradient @ (2 * self._adjoint[0] - self._iterate.solution.bread(gradient))
        return super().value - float(to_come)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The exact gradient, and the working model's second derivatives."""
        engine, (adjoint, along) = self._engine, self._adjoint
        whole = [
            direct + 2 * moved
            for direct, moved in zip(self._sums.in_parameters, along, strict=True)
        ]
        gradient = np.append(
            engine.in_parameters(whole), self._in_weights() - 2 * adjoint @ self._pulls
        )

        working = Derivatives(*self._sums.working)
        marginal = engine.marginal
        by_term = zip(marginal.terms, marginal.term_slices, _roots(engine), whole, strict=False)
        for term, part, root, in_root in by_term:
            if _is_regular(root):
                working.curvature[part, part] = term.triangle.curvature(in_square(root, in_root))
        information, curvature = self._working.with_weights(working)[1:]
        if not engine.estimated:
            return gradient, information, curvature
        return gradient, *self._with_family(information, curvature, working.cross)

    def _with_family(
        self, information: Floats, curvature: Floats, cross: Floats
    ) -> tuple[Floats, Floats]:
        """Add the family's parameters to the second derivatives, by differences of the gradient."""
        iterate, solution, engine = self._iterate, self._iterate.solution, self._engine
        family = np.arange(engine.count, len(engine.parameters))
        before = np.full(len(family), engine.count)
        information, curvature = (
            np.insert(np.insert(matrix, before, 0, axis=0), before, 0, axis=1)
            for matrix in (information, curvature)
        )
        in_scores, in_parameters = map_of(solution).sum(parameter_changes, iterate.working, family)
        moves = [
            solution.factor.solve(cross)[: len(in_scores)],
            solution.bread(np.hstack([-in_scores, self._pulls])),
        ]
        rows = 2 * in_scores.T @ np.hstack(moves)
        rows[:, : len(engine.parameters)] -= 2 * in_parameters.T
        curvature[family], curvature[:, family] = rows, rows.T
        information[family, family] = np.maximum(np.abs(rows[:, family].diagonal()), 1e-10)
        curvature[family, family] -= information[family, family]
        return information, (curvature + curvature.T) / 2


def _roots(engine: Any) -> list[Floats]:
    return [term.root(phi) for term, phi in engine.marginal.each_term(engine.parameters)]


def _is_regular(root: Floats) -> bool:
    return bool(np.abs(root.diagonal()).min() > _SMALL_PIVOT)


def _direct_sums(
    fit: PenalisedMap, working: WorkingModel, to_fixed: Sparse | None
) -> tuple[Any, ...]:
    """Return the fields of `_Sums`."""
    engine: Any = working.engine
    likelihood, integral = Likelihood(fit.solution, to_fixed), working.integral
    in_parameters = [-2 * part for part in integral.parameter_gradient]
    in_coefficients = np.zeros(fit.design.shape[1])
    system = fit.solution.system
    if to_fixed is None or to_fixed.shape[0] < system.n_mean:  # otherwise there is no determinant
        by_term, layout = likelihood.in_loadings(), working.layout
        in_loadings = np.hstack(
            [np.empty((len(working.eta), 0)), *(by_term[k][1] for k in layout.inner + layout.outer)]
        )
        in_factors = _in_factors(likelihood, working)
        arguments = working.weights, in_factors, in_loadings, engine.weighs_by_observed
        in_eta, of_determinant = integral.determinant_gradient(*arguments)
        in_coefficients = _in_coefficients(fit, in_eta - 2 * engine.restraint_pull(working.eta))
        in_parameters = [a + b for a, b in zip(in_parameters, of_determinant, strict=True)]
    likelihood.is_for_information = all(map(_is_regular, _roots(engine)))
    derivatives = system.sums.derivatives(likelihood) if engine.count else no_derivatives(system)
    return (
        _in_coefficients(fit, integral.gradient),
        in_coefficients,
        tuple(in_parameters),
        tuple(derivatives),
    )


def _in_factors(likelihood: Likelihood, working: WorkingModel) -> Floats:
    """Return the derivatives of the joint equations' log determinant in the rows' `factors`."""
    gradients = likelihood.gradients
    in_weights = gradients.leverage / working.weights
    if working.factors is None:
        return in_weights[None, None]
    in_factors = likelihood.system.in_factors(2 * gradients.weighted_product)
    np.einsum("jjn->jn", in_factors)[:] = in_weights.reshape(len(in_factors), -1)
    return in_factors


def _in_coefficients(fit: PenalisedMap, in_eta: Floats) -> Floats:
    """Take derivatives in η to those in the coefficients."""
    return crossprod(fit.solution.system.plain_design, in_eta)


def gradient_changes(
    fit: PenalisedMap, working: WorkingModel, in_coefficients: Floats, in_parameters: Floats | float
) -> tuple[Floats, ...]:
    """Return a move's change in the log likelihood's gradient: in β, each L, and the family."""
    engine: Any = working.engine.with_parameters(working.engine.parameters + in_parameters)
    here, before = working.integral, working.integral.parameter_gradient
    moved = engine.integral(working.eta + fit.solution.system.plain_design @ in_coefficients)
    pairs = zip(moved.parameter_gradient, before, strict=True)
    return _in_coefficients(fit, moved.gradient - here.gradient), *(a - b for a, b in pairs)


def parameter_changes(
    fit: PenalisedMap, working: WorkingModel, places: Ints
) -> tuple[Floats, Floats]:
    """Return the log likelihood's Hessian for some parameters: with β, and with them all."""
    engine: Any = working.engine
    still = np.zeros(fit.design.shape[1])
    in_scores, in_parameters = (
        np.empty((len(still), len(places))),
        np.empty((len(engine.parameters), len(places))),
    )
    for column, move in enumerate(_STEP * np.eye(len(engine.parameters))[places]):
        in_scores[:, column], *changes = gradient_changes(fit, working, still, move)
        in_parameters[:, column] = engine.in_parameters(changes)
    return in_scores / _STEP, in_parameters / _STEP
