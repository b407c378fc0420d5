"""The hat matrix of a linear map, dense or as an operator."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mixedsmooth.arrays import Floats, Ints, Sparse, as_dense, chunks
from mixedsmooth.exceptions import require_room
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.solver.linear_map import LinearMap, Product


def hat_matrix(fit: LinearMap, random_effects: bool) -> Floats:
    """Return H = WA or, with the BLUPs, H + ZGZ'Ṽ⁻¹(I - H), as a dense matrix."""
    count, covariance = fit.design.shape[0], fit.covariance
    advice = "hat_operator() multiplies by it at any size. See also leverage() and hat_rows()."
    require_room(count**2, f"The hat matrix of {count:,} rows", advice)
    matrix = row_weights(fit, fit.design)
    for part in chunks(count, count) if random_effects else ():
        left = np.eye(count, part.stop - part.start, k=-part.start) - matrix[:, part]
        matrix[:, part] += covariance.random_part(covariance.solve(left))
    return matrix


def hat_operator(fit: LinearMap, random_effects: bool) -> LinearOperator:
    """Return H or, with the BLUPs, H + ZGZ'Ṽ⁻¹(I - H), as an operator that is never formed."""
    count, covariance = fit.design.shape[0], fit.covariance

    def forward(responses: Floats) -> Floats:
        fitted = fit.design @ fit.coefficients(responses)
        if random_effects:
            fitted += covariance.random_part(covariance.solve(responses - fitted))
        return fitted

    def backward(values: Floats) -> Floats:
        direct = covariance.solve(covariance.random_part(values)) if random_effects else 0.0
        return direct + fit.weights(fit.design.T @ (values - direct))

    return as_operator((count, count), forward, backward)


def hat_rows(fit: LinearMap, rows: Ints, random_effects: bool) -> Floats:
    """Return those rows of the matrix that `hat_operator` stands for."""
    count, transposed = fit.design.shape[0], hat_operator(fit, random_effects).T
    require_room(len(rows) * count, f"{len(rows):,} rows of the hat matrix", "Ask for fewer.")
    matrix = np.empty((len(rows), count))
    for part in chunks(len(rows), max(fit.design.shape)):
        matrix[part] = (transposed @ (np.arange(count)[:, None] == rows[part])).T
    return matrix


def as_operator(shape: tuple[int, int], times: Product, transposed: Product) -> LinearOperator:
    """Return the operator that has those two products, each of which takes a matrix of floats."""

    def taking_any(product: Product) -> Product:
        def of_any(values: Floats) -> Floats:
            matrix = np.asarray(as_dense(values))
            if np.iscomplexobj(matrix):
                return of_any(matrix.real) + 1j * of_any(matrix.imag)
            with one_thread():
                return product(matrix.astype(float).reshape(len(matrix), -1))

        return of_any

    forward, backward = taking_any(times), taking_any(transposed)
    products = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return LinearOperator(shape, dtype=float, **products)


def row_weights(fit: LinearMap, rows: Sparse) -> Floats:
    """Return `rows` times A, the map from the response to the coefficients, as a dense matrix."""
    count, size = fit.design.shape
    matrix = np.empty((rows.shape[0], count))
    is_tall = rows.shape[0] > size and size * count <= 2**25
    whole = np.ascontiguousarray(fit.weights(np.eye(size)).T) if is_tall else None
    for part in chunks(len(matrix), max(count, size)):
        matrix[part] = rows[part] @ whole if is_tall else fit.weights(rows[part].toarray().T).T
    return matrix
