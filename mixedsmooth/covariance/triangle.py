"""A covariance matrix as LL', with the entries of the lower triangle L as working parameters.

Their signs are free. A singular matrix is then an ordinary smooth minimum and not a corner, and
Newton's method reaches it as fast as any other.
"""

from collections.abc import Iterator

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.box import Box

_NEGLIGIBLE = 1e-6  # an eigenvalue, where a typical one is of order one


class Triangle:
    def __init__(self, size: int) -> None:
        self.size = size
        self._rows, self._columns = np.tril_indices(size)

    def box(self, start: Floats) -> Box:
        """The working parameters, starting from the covariance matrix `start`."""
        return Box.of(self.entries(np.linalg.cholesky(start)), -1e8, 1e8)

    def entries(self, matrix: Floats) -> Floats:
        """From a derivative with respect to L to one with respect to the parameters."""
        return matrix[self._rows, self._columns]

    def root(self, parameters: Floats) -> Floats:
        root = np.zeros((self.size, self.size))
        root[self._rows, self._columns] = parameters
        return root

    def derivatives(self, parameters: Floats) -> Iterator[Floats]:
        """Of LL', one for each parameter."""
        root = self.root(parameters)
        for row, column in zip(self._rows, self._columns, strict=True):
            half = np.zeros_like(root)
            half[row] = root[:, column]
            yield half + half.T

    def curvature(self, slope: Floats) -> Floats:
        """The Hessian in L of a function that is linear in LL', with gradient `slope` there."""
        same_column = self._columns[:, None] == self._columns
        return (slope + slope.T)[np.ix_(self._rows, self._rows)] * same_column

    def at_limit(self, parameters: Floats) -> Floats:
        """The parameters of the same matrix with its negligible eigenvalues made zero."""
        directions, deviations, _ = np.linalg.svd(self.root(parameters))
        kept = deviations**2 > _NEGLIGIBLE
        if kept.all():
            return parameters
        return self.entries(np.linalg.qr((directions * deviations * kept).T).R.T)

    def is_singular(self, parameters: Floats) -> bool:
        return not self.root(parameters).diagonal().all()


class Multiple(Triangle):
    """L as one working parameter times the identity."""

    def box(self, start: Floats) -> Box:
        return Box.of([np.sqrt(start.diagonal().mean())], -1e8, 1e8)

    def entries(self, matrix: Floats) -> Floats:
        return np.array([np.trace(matrix)])

    def root(self, parameters: Floats) -> Floats:
        return parameters[0] * np.eye(self.size)

    def derivatives(self, parameters: Floats) -> Iterator[Floats]:
        yield 2 * self.root(parameters)

    def curvature(self, slope: Floats) -> Floats:
        return np.array([[2 * np.trace(slope)]])

    def at_limit(self, parameters: Floats) -> Floats:
        return parameters * (parameters**2 > _NEGLIGIBLE)


def variances_and_correlations(matrix: Floats, prefix: str, names: list[str]) -> dict[str, float]:
    """Labelled `var(prefix: a)` and `cor(prefix: a, b)`. A zero variance has no correlations."""
    deviations = np.sqrt(matrix.diagonal())
    with np.errstate(invalid="ignore"):
        correlations = np.clip(matrix / np.outer(deviations, deviations), -1, 1)
    named = {f"var({prefix}: {name})": matrix[j, j] for j, name in enumerate(names)}
    for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
        named[f"cor({prefix}: {names[j]}, {names[k]})"] = correlations[j, k]
    return named
