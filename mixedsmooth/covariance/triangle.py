"""A covariance matrix as LL', with the entries of the lower triangle L as working parameters.

Their signs are free. A singular matrix is then an ordinary smooth minimum and not a corner, and
Newton's method reaches it as fast as any other.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.box import Box

_NEGLIGIBLE = 1e-6  # an eigenvalue, where a typical one is of order one


class Triangle:
    """The lower triangle L of a covariance matrix LL', with a working parameter for each entry."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._rows, self._columns = np.tril_indices(size)

    def box(self, start: Floats) -> Box:
        """Return the working parameters, starting from the covariance matrix `start`."""
        return Box.of(self.entries(np.linalg.cholesky(start)), -1e8, 1e8)

    def entries(self, matrix: Floats) -> Floats:
        """Take a derivative with respect to L to one with respect to the parameters."""
        return matrix[self._rows, self._columns]

    def root(self, parameters: Floats) -> Floats:
        """Return L."""
        root = np.zeros((self.size, self.size))
        root[self._rows, self._columns] = parameters
        return root

    def derivatives(self, parameters: Floats) -> Iterator[Floats]:
        """Yield the derivative of LL' in each parameter."""
        root = self.root(parameters)
        for row, column in zip(self._rows, self._columns, strict=True):
            half = np.zeros_like(root)
            half[row] = root[:, column]
            yield half + half.T

    def curvature(self, gradient: Floats) -> Floats:
        """Return the Hessian in L of a function that is linear in LL', given its gradient there."""
        same_column = self._columns[:, None] == self._columns
        return (gradient + gradient.T)[np.ix_(self._rows, self._rows)] * same_column

    def at_limit(self, parameters: Floats) -> Floats:
        """Return the parameters of the same matrix with its negligible eigenvalues made zero."""
        directions, deviations, _ = np.linalg.svd(self.root(parameters))
        kept = deviations**2 > _NEGLIGIBLE
        if kept.all():
            return parameters
        return self.entries(np.linalg.qr((directions * deviations * kept).T).R.T)

    def is_singular(self, parameters: Floats) -> bool:
        """Say whether LL' is exactly singular."""
        return not self.root(parameters).diagonal().all()

    def is_idle(self, parameters: Floats) -> Bools:
        """Mark the parameters in which LL' has no derivative, being in a column of zeros."""
        return np.array([not change.any() for change in self.derivatives(parameters)])


class Multiple(Triangle):
    """A triangle L that is one working parameter times the identity."""

    def box(self, start: Floats) -> Box:
        return Box.of([np.sqrt(start.diagonal().mean())], -1e8, 1e8)

    def entries(self, matrix: Floats) -> Floats:
        return np.array([np.trace(matrix)])

    def root(self, parameters: Floats) -> Floats:
        return parameters[0] * np.eye(self.size)

    def derivatives(self, parameters: Floats) -> Iterator[Floats]:
        yield 2 * self.root(parameters)

    def curvature(self, gradient: Floats) -> Floats:
        return np.array([[2 * np.trace(gradient)]])

    def at_limit(self, parameters: Floats) -> Floats:
        return parameters * (parameters**2 > _NEGLIGIBLE)


def variances_and_correlations(matrix: Floats, prefix: str, names: list[str]) -> dict[str, float]:
    """Return a covariance matrix as the entries `var(prefix: a)` and `cor(prefix: a, b)`.

    The correlations of anything with a variance of zero are NaN.
    """
    deviations = np.sqrt(matrix.diagonal())
    with np.errstate(invalid="ignore"):
        correlations = np.clip(matrix / np.outer(deviations, deviations), -1, 1)
    named = {f"var({prefix}: {name})": matrix[j, j] for j, name in enumerate(names)}
    for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
        named[f"cor({prefix}: {names[j]}, {names[k]})"] = correlations[j, k]
    return named


def in_square(root: Floats, in_root: Floats) -> Floats:
    """Take a derivative in every entry of a triangle L to that in LL'."""
    return lapack.dtrtrs(root, in_root.T, lower=True, trans=True)[0].T / 2
