"""The bias-reduced sandwich, CR2, of Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018).

Fitting shrinks the covariance of cluster i's residuals from V to S. CR2 multiplies them by the
symmetric T for which TST = V, so the sandwich is unbiased if the working covariance is right.

That T depends on the rows' units. Rows that share none, as those of several linear predictors do
not, are therefore standardised first.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import require_room
from mixedsmooth.solver.linear_map import LinearMap

_LARGEST_DENSE = 300  # rows of a cluster
_BATCH_ENTRIES = 2**21
_MOST_STEPS = 10
_SINGULAR = 1e-9  # the share of its variance that a combination of the residuals keeps
_WIDEST_RATIO = 1e10  # of two rows' variances, past which T would lose its digits


class BiasReduction:
    """The matrix T of every cluster. For a large one it is the identity plus a low rank."""

    def __init__(self, fit: LinearMap) -> None:
        self._fit, covariance = fit, fit.covariance
        clusters = covariance.clusters
        self._units = _units(fit)
        is_small = (clusters.sizes <= _LARGEST_DENSE)[clusters.codes]
        self._small: list[tuple[Ints, Floats]] = []
        most_rows = max(_BATCH_ENTRIES // fit.design.shape[1], _LARGEST_DENSE)
        for rows in clusters.batches(is_small, min(most_rows, 10_000)):
            design, absorbed = (part.reshape(*rows.shape, -1) for part in self._at(rows.ravel()))
            blocks = covariance.marginal.blocks(covariance.parameters, rows)
            blocks = blocks / self._units[rows] / self._units[rows].swapaxes(1, 2)
            self._small.append((rows, _adjustment(blocks, design @ absorbed.swapaxes(1, 2))))
        members = [rows for batch in clusters.batches(~is_small) for rows in batch]
        self._large = self._projected(members) if members else []

    def times(self, matrix: Floats, is_transposed: bool = False) -> Floats:
        """Return T, or its transpose, times a matrix."""
        units = 1 / self._units if is_transposed else self._units
        product, matrix = np.empty(matrix.shape), matrix / units
        for rows, blocks in self._small:
            product[rows] = (blocks.swapaxes(1, 2) if is_transposed else blocks) @ matrix[rows]
        for rows, basis, change in self._large:
            inside = (change.T if is_transposed else change) @ (basis.T @ matrix[rows])
            product[rows] = matrix[rows] + basis @ inside
        return units * product

    def _covariance_times(self, matrix: Floats) -> Floats:
        return self._fit.covariance.times(matrix / self._units) / self._units

    def _covariance_solve(self, matrix: Floats) -> Floats:
        return self._fit.covariance.solve(matrix * self._units) * self._units

    def _at(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return those rows of X and F, where V - S is XF' + FX'."""
        shape, starts = (len(rows), self._fit.design.shape[0]), np.arange(len(rows) + 1)
        picks = sparse.csr_array((np.ones(len(rows)), rows, starts), shape)
        design = (picks @ self._fit.design).toarray()
        return design / self._units[rows], self._fit.absorbed(picks, design) / self._units[rows]

    def _projected(self, members: list[Ints]) -> list[tuple[Ints, Floats, Floats]]:
        """Return each large cluster's rows, an orthonormal Q, and Q'(T - I)Q.

        Q spans the columns of V - S and their products with powers of V and V⁻¹. With independent
        errors of one variance that space soon closes, and the result is exact. Otherwise each
        power takes a share off the error.
        """
        bases = [_beyond(np.empty((len(rows), 0)), np.hstack(self._at(rows))) for rows in members]
        fronts = [bases, bases]
        for _ in range(_MOST_STEPS):
            for side, product in enumerate([self._covariance_solve, self._covariance_times]):
                images = self._by_cluster(product, members, fronts[side])
                fronts[side] = [*map(_beyond, bases, images)]
                bases = [np.hstack(pair) for pair in zip(bases, fronts[side], strict=True)]
        projected = []
        images = self._by_cluster(self._covariance_times, members, bases)
        for rows, basis, image in zip(members, bases, images, strict=True):
            design, absorbed = (basis.T @ part for part in self._at(rows))
            inside = _adjustment((basis.T @ image)[None], (design @ absorbed.T)[None])[0]
            projected.append((rows, basis, inside - np.eye(len(inside))))
        return projected

    def _by_cluster(
        self, product: Callable[[Floats], Floats], members: list[Ints], matrices: list[Floats]
    ) -> list[Floats]:
        """Apply a product that keeps the clusters apart to a matrix for each, all in one pass."""
        shape = self._fit.design.shape[0], max(matrix.shape[1] for matrix in matrices)
        if not shape[1]:
            return matrices
        require_room(shape[0] * shape[1], "CR2 for such large clusters", "Use se='jackknife'.")
        together, pairs = np.zeros(shape), [*zip(members, matrices, strict=True)]
        for rows, matrix in pairs:
            together[rows, : matrix.shape[1]] = matrix
        together = product(together)
        return [together[rows, : matrix.shape[1]] for rows, matrix in pairs]


def _units(fit: LinearMap) -> Floats:
    """Return, as a column, each row's deviation if the rows are to be standardised, or else one."""
    variances = fit.covariance.diagonal
    are_alike = not fit.has_parts and variances.max() < _WIDEST_RATIO * variances.min()
    return np.ones((len(variances), 1)) if are_alike else np.sqrt(variances)[:, None]


def _beyond(basis: Floats, columns: Floats) -> Floats:
    """Return orthonormal directions for what some columns add to an orthonormal basis."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    for _ in range(2):
        columns = columns - basis @ (basis.T @ columns)
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    directions = directions[:, sizes > 1e-7]
    return directions - basis @ (basis.T @ directions)


def _adjustment(blocks: Floats, half: Floats) -> Floats:
    """Return T for each of some `blocks` V, where V - S is `half` plus its transpose.

    With V = LL' and S = LKL', T is L(L'SL)^(-1/2)L'. That equals LOK^(-1/2)L⁻¹ for the rotation O
    that is nearest to L'LK^(1/2). This form does not square V, and so keeps its digits.
    """
    root = np.linalg.cholesky(blocks)
    inverse = np.linalg.inv(root)
    taken = inverse @ half @ inverse.swapaxes(1, 2)
    shares, vectors = np.linalg.eigh(np.eye(root.shape[1]) - taken - taken.swapaxes(1, 2))
    deviations = np.sqrt(np.where(shares > _SINGULAR, shares, 0.0))[:, None]
    left, _, right = np.linalg.svd(root.swapaxes(1, 2) @ root @ (vectors * deviations))
    scaled = np.divide(vectors, deviations, out=np.zeros(vectors.shape), where=deviations > 0)
    return root @ left @ right @ scaled.swapaxes(1, 2) @ inverse
