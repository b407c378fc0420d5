"""Roots and generalised inverses of small symmetric matrices, whatever the units of their rows."""

import numpy as np

from mixedsmooth.arrays import Floats


def _scaled_spectrum(matrix: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """Return the roots of the diagonal, and the positive eigenpairs once it is scaled to ones."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / sizes / sizes[:, None])
    kept = values > tolerance
    return sizes[:, None], values[kept], vectors[:, kept]


def root_of(matrix: Floats, tolerance: float = 1e-14) -> Floats:
    """Return an R of full column rank for which RR' is a positive semidefinite matrix."""
    sizes, values, vectors = _scaled_spectrum(matrix, tolerance)
    return sizes * vectors * np.sqrt(values)


def inverse_root(matrix: Floats, tolerance: float = 1e-9) -> Floats:
    """Return an R for which RR' is a generalised inverse, and R' matrix R is the identity."""
    sizes, values, vectors = _scaled_spectrum(matrix, tolerance)
    return vectors / np.sqrt(values) / sizes
