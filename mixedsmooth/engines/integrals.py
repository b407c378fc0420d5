"""Laplace's approximation to some clusters' likelihood, with its exact derivatives.

The effects b are standard normal, and Z holds their columns. At their mode, s and w are the rows'
scores and observed information, and D = I + Z'WZ. The approximation is Σℓ_j - b'b/2 - log|D|/2.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.effects import Curvature, Effects
from mixedsmooth.engines.row_likelihood import RowLikelihood
from mixedsmooth.families.family import RowDerivatives
from mixedsmooth.families.parameter import Parameter

_MOST_STEPS = 200
_MOST_HALVINGS = 14  # a step this short fails only where the likelihood has overflowed
# All are changes in η, in its unit.
_SETTLED, _NOISE, _SURELY_DOWNHILL, _LONGEST_STEP = 1e-9, 1e-6, 0.01, 4.0


class Sensitivity(NamedTuple):
    """A function's whole derivative in η, and what it needs for those in the parameters.

    `scores` and `information` are its derivatives in each row's s and w at the mode, for a change
    that does not come through that row's predictor. `equations` is its derivative in Z's - b, which
    the mode makes zero.
    """

    eta: Floats
    scores: Floats
    information: Floats
    equations: Floats


class LowRank(NamedTuple):
    """A matrix with a block for each level: a diagonal, plus each of some vectors' squares.

    Each vector has an entry for each row, and each of `multiples` one for each level.
    """

    diagonal: Floats
    vectors: list[Floats]
    multiples: list[Floats]


class Laplace:
    """The approximation for those `effects` and `loadings`, whose mode is sought from `start`.

    Raises `LinAlgError` if there is no mode.

    Attributes
    ----------
    mode, eta, rows, curvature : b, and the predictor, the rows' derivatives and D there
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        eta: Floats,
        effects: Effects,
        loadings: Floats,
        start: Floats,
    ) -> None:
        self.likelihood, self.effects, self.loadings = likelihood, effects, loadings
        self.mode, self.eta = start, eta + effects.times(loadings, start)
        if not self._is_inside(self.eta):
            self.mode, self.eta = 0 * start, eta
            if not self._is_inside(eta):
                raise np.linalg.LinAlgError("a mean is out of its range")
        self.rows, last = likelihood(self.eta), np.inf
        for _ in range(_MOST_STEPS):
            step, is_concave = self._newton_step()
            change = effects.times(loadings, step)
            size = max(np.abs(change).max() / likelihood.unit, np.abs(step).max(initial=0.0))
            if size < _SETTLED or last / 2 < size < _NOISE:
                break
            self._move(step, change, is_safe=is_concave and size < _SURELY_DOWNHILL)
            last = size
        if not (size < _NOISE and is_concave):
            raise np.linalg.LinAlgError("the random effects have no mode")
        score = self.rows.score - self.rows.information * change  # the last step, to first order
        loglik = self.rows.loglik + self.rows.score * change
        self.mode, self.rows = self.mode + step, self.rows._replace(loglik=loglik, score=score)
        self.eta, self._last_change = self.eta + change, change

    def _is_inside(self, eta: Floats) -> bool:
        link = self.likelihood.family.link
        return not link.is_bounded or bool(link.admits(eta).all())

    def _newton_step(self) -> tuple[Floats, bool]:
        """Factor D, and return the step and whether the log density is concave here."""
        effects, loadings, information = self.effects, self.loadings, self.rows.information
        gradient = effects.transposed_times(loadings, self.rows.score) - self.mode
        try:
            self.curvature = Curvature(effects, loadings, information)
        except np.linalg.LinAlgError:
            return Curvature(effects, loadings, np.abs(information)).solve(gradient), False
        return self.curvature.solve(gradient), True

    def _move(self, step: Floats, change: Floats, is_safe: bool) -> None:
        """Take the step, shortened in each cluster until it raises that cluster's log density."""
        if is_safe and self._is_inside(self.eta + change):
            self.mode, self.eta = self.mode + step, self.eta + change
            self.rows = self.likelihood(self.eta)
            return
        effects, starts = self.effects, self.effects.cluster_starts[:-1]

        def density(mode: Floats, rows: RowDerivatives) -> Floats:
            prior = np.bincount(effects.clusters, mode**2, len(starts)) / 2
            return np.add.reduceat(rows.loglik, starts) - prior

        before, longest = density(self.mode, self.rows), _LONGEST_STEP * self.likelihood.unit
        shares = longest / np.maximum(np.maximum.reduceat(np.abs(change), starts), longest)
        for _ in range(_MOST_HALVINGS):
            mode = self.mode + shares[effects.clusters] * step
            eta = self.eta + shares[effects.row_clusters] * change
            rows = self.likelihood(eta)
            is_better = density(mode, rows) >= before - 1e-9 * (1 + np.abs(before))
            if is_better.all():
                self.mode, self.eta, self.rows = mode, eta, rows
                return
            shares[~is_better] /= 2
        raise np.linalg.LinAlgError("the random effects have no mode")

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """The values of w' and w''."""
        return self.likelihood.information_slopes(self.eta, self.rows)

    def through_mode(
        self, by_information: Floats, by_eta: Floats | float = 0.0, by_mode: Floats | float = 0.0
    ) -> Sensitivity:
        """Follow a function of w, of the predictor at the mode and of b, as the mode moves.

        The arguments are its partial derivatives in those three.
        """
        effects, loadings = self.effects, self.loadings
        direct = by_information * self.slopes[0] + by_eta
        by_equations = self.curvature.solve(effects.transposed_times(loadings, direct) + by_mode)
        by_scores = effects.times(loadings, by_equations)
        return Sensitivity(
            direct - self.rows.information * by_scores, by_scores, by_information, by_equations
        )

    def in_loadings(self, sensitivity: Sensitivity) -> Floats:
        """Return such a function's derivatives in the entries of Z."""
        places = self.effects.places
        through_eta = sensitivity.eta[:, None] * self.mode.take(places)
        return through_eta + self.rows.score[:, None] * sensitivity.equations.take(places)

    def in_family(self, sensitivity: Sensitivity, likelihood: RowLikelihood) -> Floats:
        """Return what moves as such a function does, when `likelihood` has other parameters."""
        rows = likelihood(self.eta)
        return sensitivity.scores * rows.score + sensitivity.information * rows.information

    @property
    def value(self) -> float:
        """The log likelihood, less the family's constant."""
        logdet = self.curvature.logdet
        if self.effects.size:  # D was factored before the last step
            logdet += (self.curvature.variances * self.slopes[0]) @ self._last_change
        return float(self.rows.loglik.sum() - (self.mode @ self.mode + logdet) / 2)

    @cached_property
    def _moving(self) -> Sensitivity:
        """How `value` follows the mode, which it does through log|D|."""
        return self.through_mode(-self.curvature.variances / 2)

    @cached_property
    def gradient(self) -> Floats:
        """The derivative of `value` in η."""
        return self.rows.score + self._moving.eta if self.effects.size else self.rows.score

    def random_part(self) -> Floats:
        """Return ZZ' times `gradient`."""
        effects = self.effects.transposed_times(self.loadings, self.gradient)
        return self.effects.times(self.loadings, effects)

    def loading_gradient(self) -> Floats:
        """Return the derivatives of `value` in the entries of Z."""
        direct = self.rows.score[:, None] * self.mode.take(self.effects.places)
        direct -= self.rows.information[:, None] * self.curvature.inverse_times_rows
        return direct + self.in_loadings(self._moving)

    def _predictors(self) -> Floats:
        """Return η at the points over which the integral is taken, of which Laplace's has one."""
        return self.eta

    def _mean(self, values: Floats) -> Floats:
        """Return the posterior mean of some `values` at those points."""
        return values

    @cached_property
    def _known_scores(self) -> dict[str, Floats]:
        return self.likelihood.parameter_scores(self._predictors(), self._mean)

    def family_scores(self, parameter: Parameter) -> Floats:
        """Return each row's share of the whole log likelihood's derivative in that parameter."""
        known, moving = self._known_scores.get(parameter.name), self._moving

        def share(other: RowLikelihood) -> Floats:
            total = other.constant() + (self.in_family(moving, other) if self.effects.size else 0.0)
            return total + (self._mean(other(self._predictors()).loglik) if known is None else 0.0)

        return self.likelihood.in_parameter(share, parameter) + (0.0 if known is None else known)

    @cached_property
    def part_gradient(self) -> Floats:
        """The derivative of the whole log likelihood in each of the other linear predictors."""
        parts = self.likelihood.parts
        scores = [*map(self.family_scores, parts.parameters)]
        return scores - parts.tether_pull(self.likelihood.part_eta) if parts else np.empty((0, 0))

    def information(self) -> LowRank:
        """Return minus the Hessian of `value` in η, if there is only one grouping."""
        total, whitened = self._of_log_determinant(1.0, 0.0), self.curvature.inner.whitened
        total.vectors.extend((self.rows.information[:, None] * whitened).T)
        total.multiples.extend([-np.ones(len(self.effects.levels.starts) - 1)] * self.effects.count)
        return total._replace(diagonal=total.diagonal + self.rows.information)

    def _after_mode(self, values: Floats) -> Floats:
        """Return M' times a vector, where M = I - ZD⁻¹Z'W takes a move in η to that at the mode."""
        whitened, effects = self.curvature.inner.whitened, self.effects
        totals = effects.level_totals(whitened * values[:, None])[effects.codes]
        return values - self.rows.information * np.einsum("nq,nq->n", whitened, totals)

    def _of_log_determinant(self, multiple: Floats | float, extra: Floats | float) -> LowRank:
        """Return a multiple, by level, of the Hessian of log|D|/2, plus M' diag(extra) M.

        With ZD⁻¹Z' = KK' and u = hw'/2, that Hessian is M'NM. N has the diagonal hw''/2 - w'KK'u,
        less half the square of w'k_a k_b for each pair of K's columns.
        """
        effects, (first, second) = self.effects, self.slopes
        whitened, variances = self.curvature.inner.whitened, self.curvature.variances
        multiple = multiple * np.ones(len(effects.levels.starts) - 1)
        diagonal = variances * second / 2 + first * self.through_mode(-variances / 2).scores
        total = LowRank(multiple[effects.codes] * diagonal + extra, [], [])
        for a, column in enumerate(whitened.T):
            # M' diag(c) M = diag(c) less the symmetric product of WK with the mean of cK and M'cK.
            weighted = total.diagonal * column
            other = (weighted + self._after_mode(weighted)) / 2
            self._add_product(total, -self.rows.information * column, other)
            for b in range(a + 1):
                total.vectors.append(self._after_mode(first * column * whitened[:, b]))
                total.multiples.append(-multiple / (2 if a == b else 1))
        return total

    def _add_product(self, total: LowRank, left: Floats, right: Floats) -> None:
        """Add ab' + ba' to `total`, as a difference of squares of vectors of one size."""
        lengths = [np.sqrt(self.effects.level_totals(v**2)) + 1e-150 for v in (left, right)]
        left, right = left / lengths[0][self.effects.codes], right / lengths[1][self.effects.codes]
        total.vectors.extend([left + right, left - right])
        total.multiples.extend([lengths[0] * lengths[1] / 2, -lengths[0] * lengths[1] / 2])
