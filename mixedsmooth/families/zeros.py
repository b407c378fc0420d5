"""Families that give the zeros a linear predictor of their own, on top of another family.

Zero inflation (Lambert 1992, Technometrics) adds zeros to those of the base. A hurdle (Mullahy
1986, Journal of Econometrics) decides every zero, and leaves the base the positive responses. Each
has one more parameter, named as its part is, which is the logit ζ of the chance π of its zero.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.families.family import Average, Chances, Family, RowDerivatives
from mixedsmooth.families.links import Identity, Link, Log
from mixedsmooth.families.parameter import Parameter, Values, values_at
from mixedsmooth.families.probability_links import Logit, ProbabilityLink
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.linalg.column_basis import redundant_columns

_STEP = 1e-4  # of a central difference in the log dispersion
_VANISHED = 1e-7  # the base's chance of a positive count
_SHARED = (
    "name",
    "links",
    "wanted",
    "measure",
    "dispersion",
    "has_error_variance",
    "has_trials",
    "is_count",
)
_NO_EXCESS = "there is no chance of an extra zero, since the family gives zeros enough without any"


@dataclass(frozen=True)
class WithZeros(Family):
    """A `base` family, and a `part` for its zeros."""

    part: ClassVar[str]
    has_plain_mean, has_mass_at_zero = False, True
    base: Family

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in _SHARED})

    @classmethod
    def around(cls, base: Family) -> Self:
        """Return that family with this part first among its own."""
        return cls(base.link, base, parts=(cls.part, *base.parts))

    def _weights(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the multiple of each row's log likelihood, and the weights for the base."""
        ones = np.ones(weights.shape)
        return (weights, ones) if self.base.has_case_weights else (ones, weights)

    def level(self, y: Floats, weights: Floats) -> float:
        is_positive = y > 0
        level = self.base.level(y[is_positive], weights[is_positive])
        return (
            level
            if np.isfinite(level) and self.link.admits(np.array(level))
            else super().level(y, weights)
        )

    def unit(self, y: Floats) -> float:
        return self.base.unit(y)

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        of_base = self.base.parameters(y[y > 0], weights[y > 0], eta[y > 0])
        return [*of_base, self._parameter(float(np.mean(y == 0)))]

    @abstractmethod
    def _parameter(self, share: float) -> Parameter:
        """Return ζ, with its start for that share of zeros."""

    def _at_zero(self, inner: Floats, eta: Floats, values: Values) -> RowDerivatives:
        """Return the base's derivatives at y = 0, where its `constant` is zero."""
        return self.base.derivatives(np.zeros(len(inner)), inner, eta, values)

    def _zero_scores(self, inner: Floats, eta: Floats, values: Values) -> tuple[Floats, Floats]:
        """Return the log of the base's chance of a zero, and its derivative in each predictor."""
        log_chance, in_mean, _ = self._at_zero(inner, eta, values)
        if not self.base.parts:
            return log_chance, in_mean[None]
        moved = (
            {**values, self.dispersion: values[self.dispersion] * np.exp(h)}
            for h in (_STEP, -_STEP)
        )
        above, below = (self._at_zero(inner, eta, shifted).loglik for shifted in moved)
        return log_chance, np.array([in_mean, (above - below) / (2 * _STEP)])

    def joint_information(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Floats:
        multiples, inner = self._weights(weights)
        of_base = self.base.joint_information(y, inner, eta, values)
        within, cross, about_zero = self._blocks(of_base, y, inner, eta, values)
        joint = np.insert(
            np.insert(within, 1, cross, axis=1), 1, np.insert(cross, 1, about_zero, axis=0), axis=0
        )
        return multiples * joint

    @abstractmethod
    def _blocks(
        self, of_base: Floats, y: Floats, inner: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        """Return the information about the base's predictors, between those and ζ, and about ζ."""

    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """This is for a row that is not zero."""
        return self.joint_information(np.ones(len(weights)), weights, eta, values)[0, 0]

    @property
    def mean_link(self) -> Link:
        return Logit() if isinstance(self.link, ProbabilityLink) else Log()

    @abstractmethod
    def _multiple(self, inner: Floats, eta: Floats, values: Values) -> Floats:
        """Return the ratio of each positive response's chance to that under the base."""

    def expectation(self, eta: Floats, values: Values) -> Floats:
        return self._multiple(np.ones(eta.shape[-1]), eta, values) * self.mean(
            self.link.inside(eta)
        )

    def averaged(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        return special.expit(-values[self.part]) * self.link.averaged(eta, variance)

    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        multiples, inner = self._weights(weights)
        multiple, within = (
            self._multiple(inner, eta, values),
            self.base.variance(inner, eta, values),
        )
        return multiple * np.maximum(within + (1 - multiple) * self.mean(eta) ** 2, 0.0) / multiples

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        inner, is_zero = self._weights(weights)[1], y == 0
        inside = y if self.measure == "probability" else np.where(is_zero, 0.5, y)
        if (chances := self.base.chances(inside, weights, eta, values)) is None:
            return None
        multiple = self._multiple(inner, eta, values)
        below, up_to = (np.maximum(1 - multiple * (1 - chance), 0.0) for chance in chances)
        if self.measure != "probability":
            up_to = np.where(is_zero, 1 - multiple, up_to)
        return np.where(is_zero, 0.0, below), up_to

    def is_in_range(self, y: Floats) -> Bools:
        return self.base.is_in_range(y) | (y == 0)

    def remedy_for(self, response: float) -> str:
        return self.base.remedy_for(response)

    def require_possible(self, model: Any) -> None:
        self.base.require_possible(model)

    def overdispersion_remedy(self, y: Floats) -> str | None:
        return self.base.overdispersion_remedy(y)

    def bind(self, model: Any) -> ResponseModel:
        super().bind(model)
        if model.outcome.all():
            dropped = len(model.table.dropped)
            left = f" in the rows left after {dropped:,} were dropped" if dropped else ""
            raise InputError(
                f"{model.response_name} has no zeros{left}, so "
                f"there is nothing for {self.part}= to model. Leave it out."
            )
        positive = model.outcome[model.outcome > 0]
        is_binary = np.all(positive == 1) and (
            not self.has_trials or np.all(model.rows.weights == 1)
        )
        if len(positive) and is_binary:
            raise InputError(
                f"{model.response_name} is only 0 or 1, which cannot tell {self.part}= from the "
                "mean. Leave it out, and use family='binomial'."
            )
        return self

    def contains(self, other: ResponseModel, kind: type | None = None) -> bool:
        return self.part in other.parts and self.base.contains(vars(other)["base"])


class ZeroInflated(WithZeros):
    """A zero with the chance π, and otherwise a draw from the base."""

    part = "zero"

    def heading(self, covariance: str) -> dict[str, str]:
        return {"Family": f"zero-inflated {super().heading(covariance)['Family']}"}

    def _parameter(self, share: float) -> Parameter:
        start = float(special.logit(max(share / 2, 0.02)))
        return Parameter(self.part, start, -np.inf, np.inf, Identity(), vanished=_NO_EXCESS)

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        (multiples, inner), zeros = self._weights(weights), np.flatnonzero(y == 0)
        rows, logit = self.base.derivatives(y, inner, eta, values), values["zero"][zeros]
        loglik, score, information = (derivative.take(zeros, axis=-1) for derivative in rows)
        (log_from_base, _, product), (log_extra, from_base, _) = Logit().both(loglik - logit)
        rows = RowDerivatives(*(multiples * derivative for derivative in rows))
        either = np.maximum(loglik, logit) - np.maximum(log_from_base, log_extra)
        rows.loglik[..., zeros] = multiples[zeros] * either
        rows.score[..., zeros] *= from_base
        rows.information[..., zeros] = multiples[zeros] * (
            from_base * information - product * score**2
        )
        return rows

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        (multiples, inner), zeros = self._weights(weights), np.flatnonzero(y == 0)
        at_zeros, extra = values_at(values, zeros), np.zeros(eta.shape)
        loglik = self._at_zero(inner[zeros], eta.take(zeros, axis=-1), at_zeros).loglik
        extra[..., zeros] = special.expit(at_zeros["zero"] - loglik)
        scores = self.base.parameter_scores(
            y, inner, eta, values, lambda of_base: average((1 - extra) * of_base)
        )
        return {
            name: multiples * score for name, score in (scores | {"zero": average(extra)}).items()
        }

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        of_base = self.base.constant(y, weights, values)
        return of_base + self._weights(weights)[0] * special.log_expit(-values["zero"])

    def _blocks(
        self, of_base: Floats, y: Floats, inner: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        (log_chance, scores), logit = self._zero_scores(inner, eta, values), values["zero"]
        rest, extra = special.expit(-logit), special.expit(logit - log_chance)
        shared = rest * np.exp(log_chance) * extra
        about_zero = special.expit(logit) * rest * extra * -np.expm1(log_chance)
        return rest * of_base - shared * scores * scores[:, None], shared * scores, about_zero

    def joint_information(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Floats:
        """What a row says of the mean is in proportion to its chance of being from the base.

        That leaves the expectation as it was, and gives no weight to a zero whose mean is large.
        """
        joint, logit = super().joint_information(y, weights, eta, values), values["zero"]
        log_chance = self._at_zero(self._weights(weights)[1], eta, values).loglik
        from_base = np.where(y == 0, special.log_expit(log_chance - logit), 0.0)
        ratio = np.exp(from_base - special.log_expit(-logit))
        through_mean = joint[0] * (joint[0] / np.maximum(joint[0, 0], 1e-300))[:, None]
        rest = joint - through_mean
        rest[0] = rest[:, 0] = 0.0  # exactly, since the ratio can be far below rounding error
        return rest + ratio * through_mean

    def _multiple(self, inner: Floats, eta: Floats, values: Values) -> Floats:
        return special.expit(-values["zero"])

    def contains(self, other: ResponseModel, kind: type | None = None) -> bool:
        return super().contains(other) or self.base.contains(other)


class Hurdle(WithZeros):
    """A zero with the chance π, and otherwise a draw from the base that is not zero."""

    part = "hurdle"

    def heading(self, covariance: str) -> dict[str, str]:
        return {"Family": f"hurdle {super().heading(covariance)['Family']}"}

    def _parameter(self, share: float) -> Parameter:
        return Parameter(self.part, float(special.logit(share)), -np.inf, np.inf, Identity())

    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        positive, every = np.flatnonzero(y), np.zeros((3, *eta.shape))
        multiples, inner = self._weights(weights[positive])
        eta, values = eta.take(positive, axis=-1), values_at(values, positive)
        loglik, score, information = self.base.derivatives(y[positive], inner, eta, values)
        if self.is_count:
            log_chance, slope, bend = self._at_zero(inner, eta, values)
            clear = _clearing(log_chance)
            odds = np.exp(log_chance) / clear
            loglik, score = loglik - np.log(clear), score + odds * slope
            information = information + odds * (bend - slope**2 / clear)
        for whole, of_positive in zip(every, (loglik, score, information), strict=True):
            whole[..., positive] = multiples * of_positive
        return RowDerivatives(*every)

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        scores = {"hurdle": np.zeros(len(y))}  # since it is all in the constant
        if self.is_count and self.dispersion:  # whose base is truncated by the chance of a zero
            inner, zeros = np.ones(len(y)), np.zeros(len(y))
            log_chance = self._at_zero(inner, self.link.inside(eta), values).loglik
            odds = np.exp(log_chance) / _clearing(log_chance)
            at_y = self.base.parameter_scores(y, inner, eta, values, average)
            at_zero = self.base.parameter_scores(
                zeros, inner, eta, values, lambda derivative: average(odds * derivative)
            )
            scores |= {name: weights * (y > 0) * (at_y[name] + at_zero[name]) for name in at_y}
        return scores

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        positive, logit = np.flatnonzero(y), values["hurdle"]
        constant = self._weights(weights)[0] * special.log_expit(np.where(y > 0, -logit, logit))
        at_positive = values_at(values, positive)
        constant[positive] += self.base.constant(y[positive], weights[positive], at_positive)
        return constant

    def _blocks(
        self, of_base: Floats, y: Floats, inner: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        """The information is that given which rows are zero, which say nothing of the base."""
        if self.is_count:
            log_chance, scores = self._zero_scores(inner, eta, values)
            clear = _clearing(log_chance)
            of_base = (of_base - np.exp(log_chance) / clear * scores * scores[:, None]) / clear
        about_hurdle = Logit().derivative(values["hurdle"])
        return of_base * (y > 0), np.zeros(of_base.shape[1:]), about_hurdle

    def _multiple(self, inner: Floats, eta: Floats, values: Values) -> Floats:
        rest = special.expit(-values["hurdle"])
        if not self.is_count:
            return rest
        return rest / _clearing(self._at_zero(inner, self.link.inside(eta), values).loglik)

    def require_possible(self, model: Any) -> None:
        """Refuse a coefficient of the base that rests on zeros alone, since they say nothing."""
        super().require_possible(model)
        fixed = model.fixed
        columns = np.flatnonzero(fixed.is_kept & (fixed.places != 1))
        is_positive = np.tile(model.outcome > 0, 1 + len(self.parts))
        if lost := redundant_columns(fixed.informative[:, columns].tocsr()[is_positive].tocsc()):
            names = enumerate_few([fixed.names[column] for column in columns[lost]])
            raise InputError(
                f"With hurdle=, the rows where {model.response_name} is positive must estimate "
                f"{names}, and they cannot, as when a level has only zeros. Merge that level with "
                "another, or leave out the term."
            )

    def why_at_limit(self, y: Floats, eta: Floats, values: Values) -> str | None:
        if not self.is_count:
            return None
        log_chance = self._at_zero(np.ones(len(y)), self.link.inside(eta), values).loglik
        if not (count := np.sum((y > 1) & (_clearing(log_chance) < _VANISHED))):
            return None
        return (
            f"the mean of {count:,} or more rows has gone to zero, where the likelihood is flat. "
            f"Their positive counts are as skewed as a truncated {self.name} can be. Use zero= in "
            "place of hurdle=, or another family"
        )

    def averaged(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        return (Family if self.is_count else WithZeros).averaged(self, eta, variance, values)


def _clearing(log_chance: Floats) -> Floats:
    """Return the base's chance of a positive count, given the log of that of a zero."""
    return np.maximum(-np.expm1(log_chance), 1e-100)
