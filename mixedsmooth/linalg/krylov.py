"""An iterative solver for many right-hand sides at once, which SciPy's GMRES takes singly."""

from collections.abc import Callable

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.linalg.threads import in_threads
from mixedsmooth.progress_bar import tick

_MEMORY = 40  # directions, after which it starts afresh
_MOST_STEPS = 400
_TOGETHER = 16  # columns


def solve_iteratively(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
) -> Floats:
    """Solve Ax = `right` by generalised conjugate residuals, whose iterates are those of GMRES.

    `times` multiplies a matrix by A, and `precondition` by nearly its inverse. Each column's
    residual ends within `tolerance` times its right side, or else it raises `LinAlgError`.
    """
    matrix = right.reshape(len(right), -1)
    parts = [matrix[:, k : k + _TOGETHER] for k in range(0, max(matrix.shape[1], 1), _TOGETHER)]
    solved = in_threads(lambda part: _solve(times, precondition, part.copy(), tolerance), parts)
    return np.hstack([*solved]).reshape(right.shape)


def _solve(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    residuals: Floats,
    tolerance: float,
) -> Floats:
    solution, enough = np.zeros(residuals.shape), tolerance**2 * _inner(residuals, residuals)
    earlier: list[tuple[Floats, Floats]] = []
    for _ in range(_MOST_STEPS):
        is_active = ~(_inner(residuals, residuals) <= enough)
        if not is_active.any():
            return solution
        tick()
        direction = precondition(residuals)
        image = times(direction)
        for old_direction, old_image in earlier:
            overlap = _inner(image, old_image)
            direction -= overlap * old_direction
            image -= overlap * old_image
        lengths = np.sqrt(_inner(image, image))
        unit = np.divide(1, lengths, out=np.zeros(len(lengths)), where=is_active & (lengths > 0))
        direction *= unit
        image *= unit
        step = _inner(residuals, image)
        solution += step * direction
        residuals -= step * image
        earlier = [*earlier, (direction, image)] if len(earlier) < _MEMORY else []
    raise np.linalg.LinAlgError("the iteration for its equations does not converge")


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("uk,uk->k", left, right)
