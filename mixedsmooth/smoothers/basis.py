"""The protocols that a basis for one curve follows, with or without penalties."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, eigh, solve_triangular

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.records import Recorded
from mixedsmooth.smoothers.knots import by_resolution

SETTLED = 0.02  # of the curve's standard error
_SETTLED_ON_AVERAGE = 0.1  # of it, as a root mean square
# An infinite weight is this far, in logarithms, above the data's: it zeroes the coefficients.
_RIGID = 90.0
# Any further, and rounding error in a singular penalty would reach what it leaves free.
_STIFF = 18.0
_POINTS_PER_KNOT = 8
_LIMIT_SHAPES = {1: "a constant", 2: "a straight line", 3: "a parabola"}


class Polynomials(Recorded, kind="polynomials"):
    """The powers of t below `order`: standardised and, after the constant, centred over `t`.

    If it `is_centred`, so is the whole curve, whose mean goes to the intercept.
    """

    recorded: ClassVar[tuple[str, ...]] = ("order", "_centre", "_deviation", "_means")
    is_centred = True
    names: tuple[str, ...] = (
        "constant",
        "linear part",
        "quadratic part",
        "cubic part",
        "quartic part",
    )

    def __init__(self, t: Floats, order: int) -> None:
        self.order = order
        self._centre, self._deviation = t.mean(axis=0), t.std(axis=0)
        self._means = np.zeros(order)
        self._means[1:] = self.evaluate(t)[:, 1:].mean(axis=0)

    def centre_on(self, means: Floats) -> None:
        """Move the centring to other rows, over which the functions now have these means."""
        self._means[1:] += means[1:]

    def powers(self, t: Floats) -> Floats:
        """Return functions with the same span, in the user's own units and origin."""
        powers = np.ones((self.order, len(t)))
        for power in range(1, self.order):
            powers[power] = powers[power - 1] * t
        return powers.T

    def log_scales(self) -> Floats:
        """Return the log of how much larger each of `powers` is than its standardised form."""
        return np.log(self.powers(self._deviation[None])[0])

    def evaluate(self, t: Floats, derivative: int = 0) -> Floats:
        """Return the standardised functions or their derivatives at `t`, as (points, order)."""
        values = self.powers((t - self._centre) / self._deviation)
        if not derivative:
            return values - self._means
        factors = [math.perm(power, derivative) for power in range(self.order)]
        return np.roll(values, derivative, axis=1) * factors / self._deviation**derivative


class Basis(Recorded, ABC):
    """The `size` functions of t that, with the `null_space`, span a curve.

    Only `evaluate` must be written. The other methods suit a basis that never changes its knots.

    Attributes
    ----------
    order : the number of functions in the null space
    degree : the highest derivative that `evaluate` gives
    is_fixed : whether the coefficients are fixed effects, estimated by plain least squares
    equivalent_order : p, if it is a smoothing spline with Silverman's equivalent kernel
    is_isotropic : whether it is a surface whose coordinates are in one unit
    tied : how many of the first penalties are parts of one, and are held together by a `hyperprior`
    stretches : in how many parts of its range it can be rough, each by itself
    suspects : if it was `detailed`, the tied penalties of each stretch, for a trial to lower
    """

    order: int
    degree: int
    size: int
    is_fixed, is_isotropic, tied = True, False, 0
    stretches = 1
    suspects: Sequence[slice] = ()
    equivalent_order: int | None = None
    remedy_for_few_knots = "Give knots="

    @abstractmethod
    def evaluate(self, t: Floats, derivative: int = 0) -> Sparse:
        """Return the functions or their derivatives at `t`, as a (points, size) `csr_array`."""

    @property
    def penalties(self) -> Mapping[str, Sparse]:
        """The roughness penalties by name, each of which gets a λ of its own."""
        return {}

    @property
    def penalty_names(self) -> list[str]:
        """The names of the `penalties`, which a large basis gives without forming them."""
        return [*self.penalties]

    def null_space(self, t: Floats) -> Polynomials:
        """Return the unpenalised functions. The first is the constant, which centres the curve."""
        if self.order < 1:
            raise InputError(
                f"{type(self).__name__} needs an order of at least 1, for the constant."
            )
        return Polynomials(t, self.order)

    def centred_over(self, distinct: Floats) -> "Basis":
        """Return the basis with any centring of its own done over other points."""
        return self

    def describe(self) -> str:
        """Return a few words for the summary."""
        return ""

    def warnings(self, label: str) -> list[MixedSmoothWarning]:
        """Return what the user should know about how it met the data of the curve `label`."""
        return []

    def extents(self, t: Floats) -> Floats | None:
        """Return the first and last data value in the bin of each of `t`, if it has bins."""
        return None

    def variance_off_knots(self, t: Floats, derivative: int = 0, given: bool = False) -> Floats:
        """Return what the prior leaves unknown at `t` given the coefficients, for a weight of 1.

        If the knots were `given`, this basis is the user's model as far as they reach.
        """
        return np.zeros(len(t))

    def log_weight_at(self, t: Floats, log_weights: Floats) -> Floats:
        """Return the log weight of the roughness near each of `t`, given those of its penalties."""
        return np.full(len(t), log_weights[0] if len(log_weights) else np.inf)

    def spread(self, distinct: Floats, count: int, order: int) -> Floats:
        """Return about `count` points, closer where a spline of that order needs more knots."""
        return by_resolution(distinct, count, order)

    def at_weights(self, log_weights: Floats) -> "Basis":
        """Return this basis, knowing the fit's log weights if they say where to add knots."""
        return self

    def coarser(self) -> "Basis":
        """Return a smaller basis with the same penalties, on which a search for λ can start."""
        return self

    def arranged_for(self, edf: float) -> "Basis":
        """Return a basis with the same span, which may be quicker for a curve with that `edf`."""
        return self

    def detailed(self, distinct: Floats, edf: float) -> "Basis":
        """Return a basis for a curve that may have detail far finer than this one can see."""
        return self

    def for_edf(self, distinct: Floats, edf: float, is_sure: bool) -> "Basis":
        """Return the basis to start from, for a curve that is guessed to have that `edf`."""
        return self

    def outgrown(self, distinct: Floats, edf: float) -> "Basis | None":
        """Return a larger basis if this one is plainly too small for `edf`."""
        return None

    def finer(self, distinct: Floats, edf: float) -> Sequence["Basis"]:
        """Return larger bases to try. The fit takes the first that moves the curve."""
        return []

    def has_run_out(self, distinct: Floats) -> bool:
        """Say whether it has reached its largest size while still only an approximation."""
        return False

    def check_points(self, distinct: Floats) -> Floats:
        """Return the points at which to compare its curve with that of a coarser basis."""
        return distinct[:: 1 + len(distinct) // 1_000]

    def grid(self, distinct: Floats) -> list[Floats]:
        """Return the axes of a grid on which the rows can be binned for a quick check, if any."""
        if not self.equivalent_order:
            return []
        return [self.spread(distinct, _POINTS_PER_KNOT * self.size, self.equivalent_order)]

    def has_moved(self, changes: Floats) -> bool:
        """Say whether those changes at the `check_points`, in standard errors, matter."""
        return bool(np.abs(changes).max() >= SETTLED)


class PenalisedBasis(Basis):
    """A basis with any number of `penalties`, whose sum must be positive definite.

    The algebra here is dense, and serves any penalties. A basis may replace it by a closed form.

    Attributes
    ----------
    roughness_order : the derivative that is penalised, which sets the stride of a search in λ
    """

    is_fixed = False
    roughness_order = 2

    @cached_property
    def matrices(self) -> list[Sparse]:
        """The penalties, in order."""
        return [sparse.csr_array(penalty) for penalty in self.penalties.values()]

    @cached_property
    def units(self) -> tuple[float, ...]:
        """The factors that put each penalty's quadratic form in the user's units of roughness."""
        return (1.0,) * len(self.penalties)

    @cached_property
    def _roots(self) -> list[Floats]:
        """A matrix B of full row rank for each penalty S, with B'B = S."""
        roots = [_root(penalty.toarray()) for penalty in self.matrices]
        balanced = [root / abs(root).max() for root in roots]
        if not roots or np.linalg.matrix_rank(np.vstack(balanced)) < self.size:
            raise InputError(
                f"The penalties of {type(self).__name__} leave some combination of its functions "
                "unpenalised. Take that out of the basis, and let `order` supply it."
            )
        return roots

    @cached_property
    def has_exact_limits(self) -> bool:
        """Whether an infinite λ just zeroes some coefficients, and so can be taken literally."""
        pairs = zip(self._roots, self.matrices, strict=True)
        return all(len(root) == np.count_nonzero(penalty.diagonal()) for root, penalty in pairs)

    def rigid(self, balance: Sequence[Floats]) -> Floats:
        """Return the log weights that stand for infinite ones.

        `balance` has the weight at which each penalty matches the data, on each of its columns.
        """
        above = _RIGID if self.has_exact_limits else _STIFF
        return np.log([ratios.max() + 1e-300 for ratios in balance]) + above

    def hyperprior(self, log_weights: Floats) -> tuple[float, Floats, Floats]:
        """Return -2 log prior for its `tied` log weights, with the gradient and the Hessian.

        It must depend only on their differences.
        """
        return 0.0, np.zeros(self.tied), np.zeros((self.tied,) * 2)

    def _graded(self, log_weights: Floats) -> tuple[Floats, list[Floats], Floats]:
        """Return a rotation, the weighted penalties after it, and the Cholesky root of their sum.

        Each penalty in turn, from the heaviest, adds the directions that are new to it, and is
        exactly zero in all later ones. So its rounding error never reaches a lighter one's
        (Wood 2011, JRSS B).
        """
        weights, sizes = np.exp(np.minimum(log_weights, 300)), [np.sum(b**2) for b in self._roots]
        turn, parts = np.empty((self.size, 0)), np.zeros((len(weights), self.size, self.size))
        for place in np.argsort(-weights * sizes):
            root = self._roots[place]
            _, lengths, directions = np.linalg.svd(root - root @ turn @ turn.T, full_matrices=False)
            turn = np.hstack([turn, directions[lengths**2 > 1e-18 * sizes[place]].T])
            turned, count = root @ turn, turn.shape[1]
            parts[place, :count, :count] = weights[place] * turned.T @ turned
        return turn, [*parts], cholesky(parts.sum(axis=0))

    def quadratic_form(self, place: int, coefficients: Floats) -> float:
        """Return one penalty's value, summed over the columns of `coefficients`."""
        if self.has_exact_limits:
            return np.sum(coefficients * (self.matrices[place] @ coefficients))
        # What the penalty leaves free must cancel before it is squared, to keep the digits.
        return np.sum((self._roots[place] @ coefficients) ** 2)

    def log_determinant(self, log_weights: Floats) -> float:
        """Return log|S|, where S is the weighted sum of the penalties."""
        return 2 * float(np.log(self._graded(log_weights)[2].diagonal()).sum())

    def independent(self, log_weights: Floats) -> tuple[Floats, Floats]:
        """Return combinations of the functions that the prior makes independent, and variances."""
        turn, _, root = self._graded(log_weights)
        return turn @ solve_triangular(root, np.eye(self.size)), np.ones(self.size)

    def split(self, log_weights: Floats, coefficients: Floats) -> list[Floats]:
        """Return S⁻¹S_k times a vector or matrix: the part that each penalty answers for."""
        if len(log_weights) == 1:
            return [coefficients]
        turn, parts, root = self._graded(log_weights)
        return [turn @ cho_solve((root, False), part @ turn.T @ coefficients) for part in parts]

    def ranks(self, log_weights: Floats) -> Floats:
        """Return each tr(S⁻¹S_k): the number of functions that each penalty answers for."""
        if len(log_weights) == 1:
            return np.array([float(self.size)])
        return np.array([*map(np.trace, self.split(log_weights, np.eye(self.size)))])

    def limits(self, is_infinite: Sequence[bool]) -> list[str]:
        """Return what the curve is, for each estimated λ that `is_infinite` and deserves a word."""
        pairs = zip(self.penalty_names, is_infinite, strict=True)
        return [self.describe_limit(name) for name, is_at_limit in pairs if is_at_limit]

    def describe_limit(self, penalty: str) -> str:
        """Return what the curve is when that penalty's λ is infinite."""
        if len(self.penalties) > 1:
            return f"as smooth as its penalty {penalty!r} can make it"
        return _LIMIT_SHAPES.get(self.order, "a polynomial")


def moves_on_average(changes: Floats) -> bool:
    """Say whether some changes, in standard errors, matter to a basis that is costly to enlarge."""
    return bool(np.mean(changes**2) >= _SETTLED_ON_AVERAGE**2)


def _root(penalty: Floats) -> Floats:
    # Columns that it does not touch stay exact zeros, which a huge weight cannot leak onto.
    touched = penalty.diagonal() > 0
    scales = np.sqrt(penalty.diagonal()[touched])
    values, vectors = eigh(penalty[np.ix_(touched, touched)] / np.outer(scales, scales))
    kept = values > 1e-13 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scales @ np.eye(len(penalty))[touched]


def principal_components(basis: PenalisedBasis, gram: Floats, count: int | None = None) -> Floats:
    """Return combinations of the functions whose coefficients are N(0, I) in the prior.

    They are orthogonal under `gram`, largest first, and leave out any that it does not see. A
    surface is taken to be equally smooth in both directions.
    """
    mixes, variances = basis.independent(np.zeros(len(basis.units)))
    mixes = mixes * np.sqrt(variances)
    wanted = [basis.size - min(count or basis.size, basis.size), basis.size - 1]
    sizes, turn = eigh(mixes.T @ gram @ mixes, subset_by_index=wanted)
    return (mixes @ turn)[:, sizes > 1e-13 * sizes[-1]][:, ::-1]
