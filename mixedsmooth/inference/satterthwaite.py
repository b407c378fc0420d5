"""Satterthwaite's degrees of freedom for model-based standard errors.

An estimate a'y has the variance ν(φ), whose gradient is g_k = a'Ṽ_k a. If the parameters φ have
the covariance Σ, then ν̂ has the variance g'Σg, and is taken for a multiple of a chi-square on
2ν²/g'Σg. Several estimates are tested together as by Fai and Cornelius (1996).
"""

from functools import cached_property
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats, Sparse, as_dense, chunks
from mixedsmooth.covariance.changes import CovarianceChanges
from mixedsmooth.exceptions import require_room
from mixedsmooth.inference.reference import JointReference, Reference, degrees_of_freedom


class Satterthwaite(Reference):
    """The reference that allows for the error in a fit's variance components."""

    name = "Satterthwaite"

    def of_each(self, rows: Floats | Sparse, on_residuals: Floats | None = None) -> Floats:
        error, (count, size) = self._fit.parameter_error, rows.shape
        if not error.root.size:
            return np.full(count, np.inf)
        by_rows = error.gram_changes is None or on_residuals is not None
        df = np.empty(count)
        for part in chunks(count, self._entries_by_rows if by_rows else size * len(error.root)):
            if by_rows:
                of_part = None if on_residuals is None else on_residuals[:, part]
                variances, slopes = self._from_weights(
                    self.uncertainty.weights(rows[part], of_part)
                )
            elif count > size and not self._fit.solution.system.has_many_knots:
                variances, *changes = (quadratic_forms(rows[part], m) for m in self._matrices)
                slopes = np.array(changes)
            else:
                contrasts = as_dense(rows[part]).T
                solved = self._fit.solution.solve(contrasts)
                variances = np.einsum("jq,jq->q", contrasts, solved[:size])
                slopes = self._from_gram(solved)
            df[part] = degrees_of_freedom(variances, np.sum(slopes**2, axis=0))
        return df

    def variance_matrices(self, rows: Floats, on_residuals: Floats | None) -> list[Floats]:
        """Return the covariance that `of_each` takes for some estimates, and then its changes."""
        error = self._fit.parameter_error
        if error.gram_changes is not None and on_residuals is None:
            return [rows @ matrix @ rows.T for matrix in self._matrices]
        covariance = self._fit.map.covariance
        require_room(
            self._entries_by_rows * len(rows), "Satterthwaite's sums", "Use df='asymptotic'."
        )
        weights, changes = (
            self.uncertainty.weights(rows, on_residuals),
            CovarianceChanges(covariance),
        )
        gradient = weights.T @ changes.times(weights)
        moves = np.tensordot(error.root[: changes.count].T, gradient, 1)
        return [weights.T @ covariance.times(weights), *moves]

    @property
    def _entries_by_rows(self) -> int:
        return self.uncertainty.shape[0] * (1 + len(self._fit.parameters))

    def _from_weights(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return a'Ṽa for each column a, and its change with each normal in the error of φ."""
        covariance = self._fit.map.covariance
        changes = CovarianceChanges(covariance)
        gradient = np.einsum("nq,knq->kq", weights, changes.times(weights))
        variances = np.einsum("nq,nq->q", weights, covariance.times(weights))
        return variances, self._fit.parameter_error.root[: changes.count].T @ gradient

    def _gram_changes_times(self, solved: Floats) -> list[Floats]:
        pattern, changes = self._fit.solution.system.pattern, self._fit.parameter_error.gram_changes
        whole = pattern.dense if pattern.is_complete else pattern.unpack
        return [whole(change) @ solved for change in changes]

    def _from_gram(self, solved: Floats) -> Floats:
        """Return those changes with no pass over the rows, given the columns C⁻¹c."""
        return -np.einsum("jq,rjq->rq", solved, self._gram_changes_times(solved))

    @cached_property
    def _matrices(self) -> list[Floats]:
        """The mean's block of C⁻¹, and then its changes, which serve any number of estimates."""
        size = self.uncertainty.shape[1]
        solved = self._fit.solution.solve(np.eye(size))
        return [solved[:size], *(-solved.T @ moved for moved in self._gram_changes_times(solved))]

    def joint(
        self, rows: Floats, on_residuals: Floats | None, covariance: Floats
    ) -> JointReference:
        vectors = np.linalg.eigh(covariance)[1]
        turned = None if on_residuals is None else on_residuals @ vectors
        return JointReference(
            _pooled(self.of_each(vectors.T @ rows, turned)), 1.0, "Satterthwaite's"
        )

    def for_scores(self, equations: Any, directions: Floats) -> float:
        error = self._fit.parameter_error
        if not (error.root.size and directions.size):
            return np.inf
        if error.gram_changes is not None and equations is self._fit.solution.equations:
            variances = np.einsum("jq,jq->q", directions, equations.gram_matrix @ directions)
            effects = directions[equations.system.n_mean :]
            variances, slopes = variances + np.sum(effects**2, axis=0), self._from_gram(directions)
        else:
            weights = equations.precision.times(equations.design @ directions)
            variances, slopes = self._from_weights(weights)
        return _pooled(degrees_of_freedom(variances, np.sum(slopes**2, axis=0)))


def quadratic_forms(rows: Floats | Sparse, matrix: Floats) -> Floats:
    """Return c'Mc for each row c."""
    return np.asarray((rows * (rows @ matrix)).sum(axis=1)).ravel()


def df_from_matrices(rows: Floats | Sparse, covariance: Floats, changes: Floats) -> Floats:
    """Return each estimate's df, given the covariance and its change with each normal in φ."""
    df = np.empty(rows.shape[0])
    for part in chunks(*rows.shape):
        slopes = [quadratic_forms(rows[part], change) for change in changes]
        noises = sum(map(np.square, slopes), np.zeros(part.stop - part.start))
        df[part] = degrees_of_freedom(quadratic_forms(rows[part], covariance), noises)
    return df


def _pooled(df: Floats) -> float:
    """Return the df of the F whose mean is that of the average of squared t's on those `df`."""
    if df.max() <= 1.001 * df.min():
        return float(df.mean())
    if df.min() <= 2:  # then there is no mean
        return 2.0
    return float(2 + 1 / np.mean(1 / (df - 2)))
