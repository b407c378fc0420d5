"""A sandwich's degrees of freedom, from its mean and variance under the working covariance.

For one estimate they are those of Bell and McCaffrey (2002), and for several they give the
approximate Hotelling's test, HTZ, of Pustejovsky and Tipton (2018, JBES). An estimate's sandwich
is Σ s_i², where cluster i has the score s_i = a_i'T_i r_i. The scores are normal, so all follows
from their covariance Ω. That is a diagonal, less a matrix of low rank that comes from fitting.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Ints, Sparse, as_dense, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.reference import JointReference, Reference, degrees_of_freedom
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.linalg.symmetric import inverse_root

# The low rank is left out where it is both dear and slight: past this work, and these df.
_MOST_WORK, _PLENTY = 2e6, 100
_CROWDED = 0.1  # coefficients for each cluster, past which it is worth ten times that work
_MOST_ESTIMATES, _FEWEST_ESTIMATES, _MOST_WEIGHTS = 400, 24, 2**24


@dataclass(frozen=True)
class ScoreWeights:
    """The weights T'a of some estimates as columns, and Ṽ times them, at the rows of `design`.

    Each of the `clusters` stands for `copies` of them, which is one unless they are a sample.
    """

    weights: Floats
    weighted: Floats
    design: Sparse
    clusters: Groups
    copies: Floats

    def __matmul__(self, mixes: Floats) -> "ScoreWeights":
        return replace(self, weights=self.weights @ mixes, weighted=self.weighted @ mixes)

    def diagonal(self, first: int, second: int) -> Floats:
        """Return the covariance of two estimates' scores in each cluster, with no fitting."""
        return np.bincount(self.clusters.codes, self.weights[:, first] * self.weighted[:, second])

    def sampling_error(self, values: Floats) -> float:
        """Return the standard error of the total of some values, one for each cluster."""
        return float(np.sqrt(values**2 @ (self.copies * (self.copies - 1))))


class BellMcCaffrey(Reference):
    """The reference that allows for the noise in a sandwich.

    If the rows are not at hand, the coefficients' `ScoreWeights` must have been `kept`.
    """

    name, _joint_name = "Bell-McCaffrey", "HTZ"

    def __init__(self, fit: Estimate, uncertainty: Uncertainty, kept: Any = None) -> None:
        super().__init__(fit, uncertainty)
        self._map, self._kept = fit.map, kept or fit.model.backend.score_weights

    def score_weights(self, rows: Floats | Sparse, on_residuals: Floats | None) -> ScoreWeights:
        """Return the weights of some estimates on the residuals, before those are adjusted."""
        if self._kept is not None:
            return self._kept @ as_dense(rows).T
        fit, clusters = self._map, self._map.marginal.clusters
        weights = self.uncertainty.sandwich.on_residuals(
            self.uncertainty.weights(rows, on_residuals)
        )
        weighted = fit.covariance.times(weights)
        return ScoreWeights(weights, weighted, fit.design, clusters, np.ones(len(clusters)))

    def of_each(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        most = _MOST_WEIGHTS // self.uncertainty.shape[0]
        most = int(np.clip(most, _FEWEST_ESTIMATES, _MOST_ESTIMATES))
        if rows.shape[0] <= most or on_residuals is not None:
            return self._df_and_means(rows, on_residuals)[0]
        chosen, nearest = self._representatives(rows, most)
        return self._df_and_means(rows[chosen], None)[0, nearest]

    @cached_property
    def _for_params(self) -> Floats:
        return self._df_and_means(self._fit.design.parametric()[1], None)

    @cached_property
    def of_params(self) -> Floats:
        """A criterion's own parameters get one less than the number of clusters."""
        df, count = self._for_params[0], len(self._fit.named()[0])
        return np.append(df, np.full(count - len(df), self._map.n_clusters - 1.0))

    def expected_shares(self) -> Floats:
        contrasts = self._fit.design.parametric()[1].T.toarray()
        product = self._map.model_covariance(contrasts) - self._map.bias_covariance(contrasts)
        return self._for_params[1] / np.einsum("jq,jq->q", contrasts, product)

    def _df_and_means(self, rows: Floats | Sparse, on_residuals: Floats | None) -> Floats:
        """Return each estimate's degrees of freedom, and the expectation of its Σ s_i².

        From a sample of the clusters that is an upper limit, so that chance raises no warning.
        """
        means, noises, variances, margins = np.empty((4, rows.shape[0]))
        for part in chunks(len(means), self.uncertainty.shape[0]):
            of_part = None if on_residuals is None else on_residuals[:, part]
            scores = self.score_weights(rows[part], of_part)
            for column, place in enumerate(range(part.start, part.stop)):
                omega = self._covariance(scores, [column])
                means[place], noises[place] = omega.mean()[0, 0], omega.total_variance()
                variances[place] = omega.diagonals[0, 0] @ scores.copies
                margins[place] = 4 * scores.sampling_error(omega.diagonals[0, 0])
        is_seen = means > 1e-9 * variances  # or else fitting leaves it only rounding error
        df = np.where(is_seen | (variances == 0), degrees_of_freedom(means, noises), 1.0)
        shares = np.divide(means, variances, out=np.ones(len(df)), where=is_seen)
        return np.array([self._given_fitting(df.clip(1), shares, 1), means + margins])

    def joint(
        self, rows: Floats, on_residuals: Floats | None, covariance: Floats
    ) -> JointReference:
        """Match a Wishart distribution's total variance, once the sandwich's mean is made I."""
        count = len(rows)
        if self._map.nuisance and on_residuals is None and redundant_columns(rows.T):
            return super().joint(rows, on_residuals, covariance)  # a criterion's own are tested
        omega = self._covariance(self.score_weights(rows, on_residuals), [*range(count)])
        white = inverse_root(omega.mean(), 1e-12)
        if white.shape[1] < count:
            return JointReference(0.0, 0.0, self._joint_name)
        df = count * (count + 1) / omega.mixed(white).total_variance()
        share = count / np.trace(white.T @ (omega.diagonals @ omega.copies) @ white)
        df = float(self._given_fitting(df, share, count))
        return JointReference(df - count + 1, (df - count + 1) / df, self._joint_name)

    def _given_fitting(self, df: Any, shares: Any, count: int) -> Any:
        """Return the df for `count` estimates, if fitting leaves those `shares` of the sandwich."""
        return df

    def _covariance(self, scores: ScoreWeights, columns: list[int]) -> "_ScoreCovariance":
        fit, count, size = self._map, len(scores.copies), scores.design.shape[1]
        diagonals = np.array([[scores.diagonal(j, k) for k in columns] for j in columns])
        nothing = np.empty((len(columns), count, 0))
        omega = _ScoreCovariance(diagonals, nothing, nothing, scores.copies)
        work = len(columns) * count * size * min(count, size)
        is_crowded = self._fit.design.n_fixed > _CROWDED * fit.n_clusters
        most_work = 10 * _MOST_WORK if is_crowded else _MOST_WORK if fit.is_symmetric else 0
        if work > most_work:
            variances = np.einsum("jjn->jn", diagonals)
            rough = degrees_of_freedom(variances @ scores.copies, 2 * variances**2 @ scores.copies)
            if rough.min() > _PLENTY:
                return omega
        combinations = [scores.clusters.indicator(scores.weights[:, j]).tocsr() for j in columns]
        totals = np.array([(summing @ scores.design).toarray() for summing in combinations])
        absorbed = np.array([*map(fit.absorbed, combinations, totals)])
        return replace(omega, totals=totals, absorbed=absorbed)

    def _representatives(self, rows: Floats | Sparse, most: int) -> tuple[list[int], Ints]:
        """Choose a few estimates, and give each of the rest the one most correlated with it."""
        uncertainty = self.uncertainty
        errors = np.sqrt(np.maximum(uncertainty.variances(rows), 1e-300))
        chosen: list[int] = []
        closeness, nearest = np.where(errors > 1e-150, -1.0, 1.0), np.zeros(len(errors), dtype=int)
        while not chosen or (len(chosen) < most and closeness.min() < 1 - 1e-10):
            place = int(np.argmin(closeness))
            covariances = rows @ uncertainty.times_with_bias(as_dense(rows[[place]]).T)[:, 0]
            correlations = np.abs(covariances) / errors / errors[place]
            nearest[correlations > closeness] = len(chosen)
            closeness = np.maximum(closeness, correlations)
            chosen.append(place)
        return chosen, nearest


class BiasAdjusted(BellMcCaffrey):
    """The same for the plain sandwich, which is too small because the fit follows the data.

    If the sandwich for q estimates has η degrees of freedom and a mean that is the share s of their
    covariance, then Wald's statistic has the mean q / (s (1 - (q + 1)/η)). The adjusted degrees of
    freedom give an unbiased sandwich that same mean.

    The jackknife is too large, but gets no such adjustment: more degrees of freedom would make the
    tail too thin for a family of tests.
    """

    name, _joint_name = "bias-adjusted Bell-McCaffrey", "bias-adjusted HTZ"

    def _given_fitting(self, df: Any, shares: Any, count: int) -> Any:
        # It only ever lowers them, and with q + 1 or fewer there is no mean.
        added = np.maximum(1 - shares, 0) * np.maximum(1 / (count + 1) - 1 / df, 0)
        with np.errstate(divide="ignore"):
            return 1 / (1 / df + added)


@dataclass(frozen=True)
class _ScoreCovariance:
    """The covariance of the clusters' scores for estimates j and k: D_jk - X_jF_k' - F_jX_k'.

    `diagonals` holds each D_jk, `totals` each X_j, and `absorbed` each F_j.
    """

    diagonals: Floats
    totals: Floats
    absorbed: Floats
    copies: Floats

    def mixed(self, mixes: Floats) -> "_ScoreCovariance":
        """Return the same for combinations of the estimates."""
        diagonals = np.einsum("jkn,ja,kb->abn", self.diagonals, mixes, mixes, optimize=True)
        totals, absorbed = (np.tensordot(mixes.T, part, 1) for part in (self.totals, self.absorbed))
        return _ScoreCovariance(diagonals, totals, absorbed, self.copies)

    def _taken(self) -> Floats:
        """Return the diagonals of the parts of low rank."""
        half = np.einsum("jnp,knp->jkn", self.totals, self.absorbed)
        return half + half.swapaxes(0, 1)

    def mean(self) -> Floats:
        """Return the expectation of the sandwich."""
        return (self.diagonals - self._taken()) @ self.copies

    def total_variance(self) -> float:
        """Return the sum of the variances of the sandwich's entries, by Isserlis's theorem."""
        diagonals, taken = self.diagonals, self._taken()
        on_diagonal = np.einsum("jkn,jkn->n", diagonals, diagonals - 2 * taken)
        on_diagonal += np.einsum("jjn->n", diagonals) * np.einsum("jjn->n", diagonals - 2 * taken)
        roots = np.sqrt(self.copies)[:, None]
        left = roots * np.concatenate([self.totals, self.absorbed], axis=2)
        right = roots * np.concatenate([self.absorbed, self.totals], axis=2)
        total = on_diagonal @ self.copies
        for j, k in combinations_with_replacement(range(len(left)), 2):
            crossed = _inner(left[j], right[k], left[k], right[j])
            direct = (
                crossed if j == k else 2 * _inner(left[j], right[j], left[k], right[k]) + crossed
            )
            total += crossed + direct
        return float(total)


def _inner(a: Floats, b: Floats, c: Floats, d: Floats) -> float:
    """Return the inner product of the matrices ab' and cd', the cheaper way round."""
    if len(a) < a.shape[1]:
        return float(np.vdot(a @ b.T, c @ d.T))
    return float(np.vdot(a.T @ c, b.T @ d))
