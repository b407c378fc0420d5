"""The family's parameters that have a formula, as a likelihood meets them.

A chance of an extra zero, or a negative binomial's α, can be best at zero, which is minus infinity
on its link's scale. So each such predictor has a tether: a slight pull towards its start, which
stops it where the rest of the fit has reached that limit. It moves any other estimate by under a
thousandth of a standard error, and is no part of the likelihood that is reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.covariance.base import Observed, Rows
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import BoundaryWarning
from mixedsmooth.families.parameter import Parameter
from mixedsmooth.model.model import Model

_PULL = 1e-3  # of a tether on all the rows together, in log likelihood for each unit of η
_FAR, _UNKNOWN = 3.0, 250.0  # a predictor this far from its start, with this variance, has run off
_COLLAPSED = 23.0  # a log dispersion this far from the rest is ten billion times smaller


@dataclass(frozen=True)
class Parts:
    """The `parameters` that have a formula, in a model with that many `rows`."""

    parameters: tuple[Parameter, ...] = ()
    rows: int = 1

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def starts(self) -> Floats:
        """Where each predictor starts, as a column."""
        return np.array([parameter.link(parameter.start) for parameter in self.parameters])[:, None]

    def values(self, eta: Floats) -> dict[str, Floats]:
        """Return each parameter in each row, given a line of `eta` for each."""
        pairs = zip(self.parameters, eta, strict=True)
        return {parameter.name: parameter.link.inverse(predictor) for parameter, predictor in pairs}

    @property
    def strengths(self) -> Floats:
        """Each tether's pull on a row that is far out, which is also its curvature at the limit."""
        return np.array(
            [_PULL / self.rows if parameter.vanished else 0.0 for parameter in self.parameters]
        )

    def tether_loss(self, eta: Floats) -> float:
        """Return what the tethers take from the log likelihood."""
        return float(self.strengths @ np.hypot(1, eta - self.starts).sum(axis=1)) if self else 0.0

    def tether_pull(self, eta: Floats) -> Floats:
        """Return the derivative of `tether_loss`."""
        return self.strengths[:, None] * (eta - self.starts) / np.hypot(1, eta - self.starts)

    def is_far(self, eta: Floats) -> Bools:
        """Mark the predictors that a tether may be holding."""
        return (np.abs(eta - self.starts) > _FAR) & (self.strengths[:, None] > 0)

    def collapse(self, eta: Floats) -> str | None:
        """Say why there is no fit, if the dispersion, which is last in `eta`, has run off."""
        log_dispersion = eta[-self.rows :]
        is_off = np.abs(log_dispersion - np.median(log_dispersion)) > _COLLAPSED
        is_off |= np.abs(log_dispersion - self.starts[-1]) > 2 * _COLLAPSED
        if self.strengths[-1] or not is_off.any():
            return None
        return (
            f"dispersion= leaves {is_off.sum():,} of the rows no variance, since the mean fits "
            "them exactly. Merge rare levels, or give it or the mean fewer terms"
        )

    def warnings(self, fit: Any) -> Iterator[BoundaryWarning]:
        """Warn of each part of an `Estimate` that has run to a limit in some rows."""
        eta = fit.predictors(conditional=False)[1:]
        if not self.is_far(eta).any():
            return
        variances = (fit.map.leverage(False) / fit.working.weights).reshape(-1, self.rows)[1:]
        has_run_off, is_low = self.is_far(eta) & (variances > _UNKNOWN), eta < self.starts
        each = zip(fit.model.family.parts, self.parameters, has_run_off, is_low, strict=True)
        for part, parameter, is_off, is_down in each:
            if (is_off & is_down).all():
                yield BoundaryWarning(
                    f"{part}= is at its bound: {parameter.vanished}. Its coefficients and their "
                    f"errors mean nothing, and the rest is the fit at that limit. Leave it out."
                )
            elif is_off.any():
                has_vanished = is_off & is_down
                is_off = has_vanished if has_vanished.any() else is_off
                cause = parameter.vanished if has_vanished.any() else "it has run off upwards"
                yield BoundaryWarning(
                    f"{part}= is at its bound in {is_off.sum():,} of the rows, where {cause}. Its "
                    "coefficients for those rows are infinite in truth, and their errors mean "
                    "nothing. Merge rare levels, give it fewer terms, or leave it out."
                )


def for_all_predictors(marginal: CovarianceModel, model: Model) -> CovarianceModel:
    """Return the model for Ṽ with a row for each predictor. Only the mean's has random effects."""
    count, rows = 1 + len(model.family.parts), len(model.outcome)

    def repeated(groups: Groups) -> Groups:
        return replace(groups, codes=np.tile(groups.codes, count))

    clusters, ones = repeated(model.clusters), np.ones(count * rows)
    levels = {term.levels: repeated(term.levels) for term in model.random}
    terms = [
        term.on(
            levels[coded.levels], np.pad(coded.matrix, ((0, len(ones) - rows), (0, 0))), clusters
        )
        for term, coded in zip(marginal.terms, model.random, strict=True)
    ]
    unweighted = Rows(model.table, ones, np.empty((len(ones), 0)), ())
    errors = Independence(scale=1.0).bind(Observed(unweighted, clusters, ones, 1.0, len(clusters)))
    return CovarianceModel(errors, terms, clusters)
