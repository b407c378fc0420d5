"""The kernel estimators as their papers state them, in dense NumPy."""

import math

import numpy as np
from numpy.polynomial import polynomial

KERNELS = {
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (abs(u) < 1),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2 * (abs(u) < 1),
    "triangular": lambda u: (1 - abs(u)) * (abs(u) < 1),
    "uniform": lambda u: 0.5 * (abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "laplace": lambda u: np.exp(-abs(u)) / 2,
    "silverman": lambda u: np.exp(-abs(u) / 2**0.5) * np.sin(abs(u) / 2**0.5 + np.pi / 4) / 2,
}


def incidence(data, ties=True):
    """E, and the units' values of t."""
    units = (
        data.groupby(["cluster" if "cluster" in data else "id", "t"]).ngroup().to_numpy()
        if ties
        else np.arange(len(data))
    )
    matrix = np.eye(units.max() + 1)[units]
    return matrix, data["t"].to_numpy()[matrix.argmax(axis=0)]


def unit_weights(at, t, d, h, degree=1, kernel="epanechnikov", derivative=0):
    """k(t₀)' = e'(G'KDG)⁻¹G'K for each of `at`."""
    rows = []
    for point in at:
        design = np.vander(t - point, degree + 1, increasing=True)
        left = design.T * KERNELS[kernel]((t - point) / h)
        rows.append(np.linalg.solve(left * d @ design, left)[derivative])
    return math.factorial(derivative) * np.array(rows)


def sur(data, covariance, at, h, ties=True, derivative=0, first=None, **window):
    """Equation (A.21), then one step of the iteration to `at`."""
    e, t = incidence(data, ties)
    scores = np.linalg.solve(covariance, e).T
    m = scores @ e
    d, off = np.diag(m), m - np.diag(np.diag(m))
    k = unit_weights(t, t, d, first or h, **window)
    at_units = np.linalg.solve(np.eye(len(t)) + k @ off, k @ scores)
    return unit_weights(at, t, d, h, derivative=derivative, **window) @ (scores - off @ at_units)


def anchored(smoother_at, covariance, at, t, degree=1, derivative=0):
    """The map `smoother_at(points, derivative)`, plus the GLS polynomial through its residuals."""
    polynomials, origin = np.vander(t, degree + 1, increasing=True), np.eye(degree + 1)
    weighted = np.linalg.solve(covariance, polynomials).T
    added = np.linalg.solve(weighted @ polynomials, weighted @ (np.eye(len(t)) - smoother_at(t, 0)))
    on_points = polynomial.polyval(np.asarray(at), polynomial.polyder(origin, derivative)).T
    return smoother_at(at, derivative) + on_points @ added


def joint_sur(data, z, covariance, at, h):
    """Equation (A.21) for several varying coefficients, as (curves, points, rows)."""
    keys = np.column_stack([data["id"], data["t"], z])
    keys, units = np.unique(keys, axis=0, return_inverse=True)
    e, t, z = np.eye(len(keys))[units.ravel()], keys[:, 1], keys[:, 2:]
    scores = np.linalg.solve(covariance, e).T
    d = np.diag(scores @ e)
    off = scores @ e - np.diag(d)

    def local_fits(points):
        return joint_local(t, z, np.diag(1 / d), points, h) / d

    k = np.einsum("uc,cuv->uv", z, local_fits(t))
    return local_fits(at) @ (scores - off @ np.linalg.solve(np.eye(len(t)) + k @ off, k @ scores))


def local(
    data, covariance, at, h, weighting="independence", degree=1, kernel="epanechnikov", derivative=0
):
    t, inverse, rows = data["t"].to_numpy(), np.linalg.inv(covariance), []
    for point in at:
        k = KERNELS[kernel]((t - point) / h)
        if weighting == "independence":
            w = np.diag(k / np.diag(covariance))
        elif weighting == "asymmetric":
            w = inverse * k
        elif weighting == "symmetric":
            w = inverse * np.sqrt(np.outer(k, k))
        else:  # Chen and Jin: the inverse of the block inside the window
            w = np.linalg.pinv(covariance * np.outer(k > 0, k > 0), hermitian=True)
            w *= np.sqrt(np.outer(k, k))
        design = np.vander(t - point, degree + 1, increasing=True)
        rows.append(np.linalg.solve(design.T @ w @ design, design.T @ w)[derivative])
    return math.factorial(derivative) * np.array(rows)


def profile(smoother, x, covariance, backfit=False):
    """The maps from y to the slopes and to the fitted values."""
    rough = np.eye(len(x)) - smoother
    left = np.linalg.solve(covariance, x - x.mean(axis=0) if backfit else rough @ x).T
    slopes = np.linalg.solve(left @ rough @ x, left @ rough)
    return slopes, smoother + rough @ x @ slopes


def bins(t, h, degree):
    """The piecewise design, when no bin is short of values."""
    own = np.minimum((t - t.min()) / h + 1e-9, np.floor(np.ptp(t) / h + 1e-9) - 1).astype(int)
    return np.hstack(
        [np.vander(t - t[own == k].mean(), degree + 1) * (own == k)[:, None] for k in set(own)]
    )


def joint_local(t, z, covariance, at, h, weighting="independence", degree=1, derivative=0):
    """The weights of each varying coefficient, as (curves, points, rows)."""
    (points, place), whole, rows = np.unique(at, return_inverse=True), np.linalg.inv(covariance), []
    for point in points:
        k = KERNELS["epanechnikov"]((t - point) / h)
        inside, inverse = np.ix_(k > 0, k > 0), whole.copy()
        if weighting == "independence":
            inverse = np.diag(1 / np.diag(covariance))
        elif weighting == "within":
            inverse[inside] = np.linalg.inv(covariance[inside])
        w = inverse * (k if weighting == "asymmetric" else np.sqrt(np.outer(k, k)))
        design = np.hstack([z * (t[:, None] - point) ** power for power in range(degree + 1)])
        solved = np.linalg.solve(design.T @ w @ design, design.T @ w)
        rows.append(solved.reshape(degree + 1, -1, len(t))[derivative])
    return math.factorial(derivative) * np.stack(rows, axis=1)[:, place]
