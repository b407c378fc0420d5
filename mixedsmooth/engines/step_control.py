"""The control of an iteration on the linear predictor: when it is over, and how far to step."""

from collections import deque
from collections.abc import Callable

import numpy as np

from mixedsmooth.arrays import Bools, Floats

MOST_STEPS = 200
SEPARATION, UNSETTLED = "separation", "the estimates were still moving"

# All in units of η.
_SETTLED = 1e-9
_NOISE = 1e-5  # accepted once the steps have stopped shrinking
NEARLY_LINEAR = 0.3
LONGEST_STEP = 4.0
_MOST_STRETCH, _FEW_MIXTURES = 30.0, 4


def unsettled(steps: int) -> str:
    """Return the words for an iteration that ran out of steps."""
    return f"{UNSETTLED} after {steps} steps"


class StepControl:
    """The rules for the steps of one iteration, and its memory of the last few.

    Each step comes with the `change` that it makes in the rows, and their `weights`. Scoring
    converges only linearly where its Hessian is approximate. Near the end, Anderson's mixture of
    the last few steps makes up for that. It gives up if `patience` steps do not halve their size.
    """

    def __init__(
        self, settled: float = _SETTLED, longest: float = LONGEST_STEP, patience: int = MOST_STEPS
    ) -> None:
        self.settled, self._longest, self._share = settled, longest, 1.0
        self._patience = patience
        self._last: Floats | None = None
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=6)
        self._sizes: list[float] = []
        self._position: Floats | float = 0.0
        self.failure: str | None = None

    def is_over(self, change: Floats, weights: Floats) -> bool:
        """Say whether the iteration has settled or, setting `failure`, has met separation."""
        size = np.abs(change).max()
        # Separated rows move on at a steady pace while their weights vanish.
        if size > 0.05 and weights @ change**2 < 1e-10 * min(weights.mean(), 1.0) + 1e-11:
            self.failure = SEPARATION
        self._sizes.append(float(size))
        is_only_noise = len(self._sizes) > 6 and min(self._sizes[:-5]) / 2 < size < _NOISE
        return bool(size < self.settled or is_only_noise or self.failure)

    @property
    def is_short(self) -> bool:
        """Whether the last step seen is too short to be a sign of separation."""
        return self._sizes[-1] < NEARLY_LINEAR

    @property
    def steps(self) -> int:
        """The number of steps that it has seen."""
        return len(self._sizes)

    @property
    def is_stuck(self) -> bool:
        """Whether its patience has run out."""
        earlier, recent = self._sizes[: -self._patience], self._sizes[-self._patience :]
        return bool(earlier) and min(recent) > min(earlier) / 2

    def plain(
        self, step: Floats, change: Floats, weights: Floats, rows: Bools | bool = True
    ) -> Floats:
        """Return the step, shortened if it is long in those `rows` or undoes much of the last."""
        if (last := self._last) is not None:
            ratio = (weights * change) @ last / max(weights @ last**2, 1e-300)
            self._share = min(self._share / (1 - ratio), 1.0) if ratio < 0.5 else self._share
        self._last = change
        length = np.max(abs(change), where=rows, initial=1e-300)
        return step * min(self._share, self._longest / length)

    def mixed(
        self,
        step: Floats,
        change: Floats,
        weights: Floats,
        to_gradient: Callable[[Floats], Floats] | None = None,
    ) -> Floats | None:
        """Return Anderson's mixture of the last few steps, or None if they cannot give one.

        It leads to any point where the gradient is zero. If there is a likelihood to judge by, and
        `to_gradient` takes the step to its gradient, a mixture that heads for a saddle is reversed.
        """
        if np.abs(change).max() > NEARLY_LINEAR:
            self._recent.clear()
            return None
        self._recent.append((self._position + step, change))
        if len(self._recent) == 1:
            return None
        targets, changes = (np.diff(part, axis=0).T for part in zip(*self._recent, strict=True))
        roots = np.sqrt(weights)
        lengths = np.maximum(np.linalg.norm(roots[:, None] * changes, axis=0), 1e-300)
        mix = np.linalg.lstsq(roots[:, None] * changes / lengths, roots * change, rcond=1e-8)[0]
        better = step - targets @ (mix / lengths)
        excess = np.linalg.norm(better) / (_MOST_STRETCH * np.linalg.norm(step))
        if to_gradient is None or self.steps <= _FEW_MIXTURES:
            return better if excess < 1 else None
        return (better if better @ to_gradient(step) > 0 else 2 * step - better) / max(excess, 1)

    def took(self, step: Floats) -> None:
        """Record the step that was taken."""
        self._position = self._position + step
