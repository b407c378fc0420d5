"""One random term: a few correlated effects for each level of a grouping."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.triangle import Multiple, Triangle, variances_and_correlations
from mixedsmooth.data.groups import Groups
from mixedsmooth.linalg.column_basis import whitening

# A pivot of exactly zero would hide the gradient of the criterion there.
_SMALLEST_PIVOT = 1e-100


class RandomTerm:
    """A term whose effects in each level are `transform` · L · N(0, I), L being a `Triangle`.

    Attributes
    ----------
    columns : (rows, effects), the user's columns times `transform`. They are orthogonal and
        of the residuals' size, which frees L from the units and origins of the data.
    share : a first guess at the part of the residual variance that this term explains
    curve : the label of the curve whose components the effects are, if they share one variance
    """

    def __init__(
        self,
        levels: Groups,
        names: list[str],
        matrix: Floats,
        clusters: Groups,
        residuals: Floats,
        curve: str | None = None,
    ) -> None:
        self.levels, self.names, self.curve = levels, names, curve
        self._splits_clusters = len(levels) > len(clusters)
        self.transform = np.eye(len(names)) if curve else whitening(matrix)
        self.transform *= np.sqrt(np.mean(residuals**2))
        self.columns = matrix @ self.transform
        self.triangle = (Multiple if curve else Triangle)(len(names))
        self._sum_levels = levels.indicator()
        # A curve's first component has most of its variance.
        guess = np.clip(self._moment_variances(residuals)[: 1 if curve else None], 0.02, 1.0)
        self.share = float(guess.sum())
        self.box = self.triangle.box(np.diag(guess))

    def on(self, levels: Groups, matrix: Floats, clusters: Groups) -> "RandomTerm":
        """Return the term for other clusters, with the same working parameters."""
        other = copy.copy(self)
        vars(other).pop("is_cluster_intercept", None)
        other.levels, other._sum_levels = levels, levels.indicator()
        other.columns, other._splits_clusters = matrix @ self.transform, len(levels) > len(clusters)
        return other

    @cached_property
    def is_cluster_intercept(self) -> bool:
        """Whether the term is one random intercept for each cluster."""
        return len(self.names) == 1 and not (self._splits_clusters or np.ptp(self.columns))

    def _moment_variances(self, residuals: Floats) -> Floats:
        """Estimate each effect's variance from products of different rows' residuals in a level."""

        def across_pairs(values: Floats) -> Floats:
            return np.sum((self._sum_levels @ values) ** 2, axis=0) - np.sum(values**2, axis=0)

        size = np.sqrt(np.mean(residuals**2))
        columns = self.columns / size
        pairs = across_pairs(columns**2)
        return across_pairs(columns * residuals[:, None] / size) / np.maximum(pairs, 1.0)

    def root(self, parameters: Floats) -> Floats:
        """Return L, with a tiny number in place of any zero on its diagonal."""
        root = self.triangle.root(parameters)
        pivots = root.diagonal()
        return root if pivots.all() else root + np.diag(_SMALLEST_PIVOT * (pivots == 0))

    def blocks(self, parameters: Floats, rows: Ints) -> Floats:
        """Return this term's covariance for each line of `rows`."""
        if self.is_cluster_intercept:
            shape = (*rows.shape, rows.shape[1])
            return np.broadcast_to((self.columns[0, 0] * parameters[0]) ** 2, shape)
        loadings = self.columns.take(rows, axis=0) @ self.triangle.root(parameters)
        if self.curve:  # many columns, for which BLAS pays
            blocks = loadings @ loadings.transpose(0, 2, 1)
        else:
            blocks = np.einsum("njq,nkq->njk", loadings, loadings)
        return self._within_levels(blocks, rows)

    def loadings(self, parameters: Floats) -> Sparse:
        """Return this term's columns of Z times a root of G, for all the rows."""
        values = self.columns @ self.triangle.root(parameters)
        return by_level(values, self.levels.codes, len(self.levels))

    def contract(self, scores: Floats, rows: Ints) -> Floats:
        """Return the derivative of Σ⟨scores, blocks⟩ with respect to LL'."""
        if self.is_cluster_intercept:
            return np.full((1, 1), self.columns[0, 0] ** 2 * scores.sum())
        columns = self.columns.take(rows, axis=0)
        return np.tensordot(columns, self._within_levels(scores, rows) @ columns, ([0, 1], [0, 1]))

    def _within_levels(self, blocks: Floats, rows: Ints) -> Floats:
        return blocks * self.levels.together(rows) if self._splits_clusters else blocks

    def scores(self, values: Floats) -> Floats:
        """Return Z' times `values`, as (levels, effects)."""
        return self._sum_levels @ (self.columns * values[:, None])

    def effects(self, parameters: Floats, weighted_residuals: Floats) -> Floats:
        """Return the BLUPs GZ'Ṽ⁻¹r in the user's units, as (levels, effects)."""
        root = self.triangle.root(parameters)
        return self.scores(weighted_residuals) @ root @ (self.transform @ root).T

    def covariance(self, parameters: Floats) -> Floats:
        """Return G for one level, in the user's units."""
        root = self.transform @ self.triangle.root(parameters)
        return root @ root.T

    def components(self, parameters: Floats) -> dict[str, float]:
        """Return the effects' variances and correlations, by name."""
        matrix, names = self.covariance(parameters), [self.curve] if self.curve else self.names
        return variances_and_correlations(matrix, self.levels.name, names)

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        """Yield much larger parameters to try, if the effects are a curve's.

        Curves that oscillate fast need a huge variance, and look like noise at a small one.
        """
        for deviation in (5.0, 30.0, 200.0) if self.curve else ():
            if deviation > 2 * abs(parameters[0]):
                yield np.array([deviation])

    def limits(self, parameters: Floats) -> list[str]:
        """Return a sentence if the effects' covariance is singular."""
        if not self.triangle.is_singular(parameters):
            return []
        label = f"{self.levels.name}: {self.curve or ', '.join(self.names)}"
        if not parameters.any():
            return [f"var({label}) is at its bound, zero."]
        if len(self.names) == 2:
            return [f"cor({label}) is at its bound, ±1: the fit is singular."]
        return [f"The covariance of ({label}) is at its bound: the fit is singular."]


def by_level(values: Floats, codes: Ints, levels: int) -> Sparse:
    """Put each row's `values` in the columns of its level. Rows with a code of -1 stay empty."""
    known, width = codes >= 0, values.shape[1]
    indptr = np.concatenate([[0], np.cumsum(known)]) * width
    indices = (codes[known, None] * width + np.arange(width)).ravel()
    shape = (len(codes), levels * width)
    return sparse.csr_array((values[known].ravel(), indices, indptr), shape=shape)
