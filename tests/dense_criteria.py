"""Lin and Carroll's equations for any criterion, solved as they are printed."""

import numpy as np
from dense_kernels import KERNELS


def root(function, start):
    at = np.array(start, dtype=float)
    for _ in range(20):
        step = np.linalg.solve(jacobian(function, at), function(at))
        at -= step
        if np.abs(step).max() < 1e-7:
            return at
    raise AssertionError("Newton's method found no root")


def jacobian(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.transpose([(function(at + h) - function(at - h)) / (2 * step) for h in moves])


def local_fit(scores, eta, theta, t, point, h):
    """Equation (4) of their 2006 paper: the line's level and slope, for balanced clusters.

    `scores` takes η of the shape (clusters, rows). Rows of a cluster at one t move together.
    """
    kernel = KERNELS["epanechnikov"]((t - point) / h)

    def equations(line):
        total = np.zeros(2)
        for row in range(t.shape[1]):
            moved = eta + (t == t[:, [row]]) * (line[0] + line[1] * (t - point) - theta)
            own = kernel[:, row] * scores(moved)[:, row]
            total += own.sum(), own @ (t[:, row] - point)
        return total

    return root(equations, [np.average(theta, weights=kernel), 0.0])


def curve_derivatives(scores, base, theta, t, h, parameters, has_level):
    """∂θ̂/∂B at the rows, by the implicit function theorem.

    `scores(eta, parameters)` and `base(parameters)`, the rest of η, say how B enters.
    """
    values, first, codes = np.unique(t, return_index=True, return_inverse=True)
    codes, count = codes.reshape(t.shape), len(values)

    def misses(both):
        curve, own = both[:count], both[count:]
        arguments = (lambda eta: scores(eta, own)), base(own) + curve[codes], curve[codes], t
        gaps = [local_fit(*arguments, point, h)[0] for point in values] - curve
        return gaps if has_level else gaps - gaps.mean() + curve.mean()

    slopes = jacobian(misses, np.append(theta.ravel()[first], parameters))
    return -np.linalg.solve(slopes[:, :count], slopes[:, count:])[codes]
