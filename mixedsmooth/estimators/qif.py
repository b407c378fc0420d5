"""Quadratic inference functions (Qu, Lindsay and Li 2000, Biometrika).

The estimate minimises ḡ'Γ⁺ḡ, starting from a fit under independence. `quadratic` has that criterion
and its linear map.
"""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.box import Box
from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import Request
from mixedsmooth.estimators.estimator import ClusterEstimator, FitMean
from mixedsmooth.estimators.quadratic import QuadraticEstimate, QuadraticForm, Scores
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.model import Model
from mixedsmooth.options import require_choice, require_column_name
from mixedsmooth.solver.deletion import why_not_left_out
from mixedsmooth.solver.newton import minimise

_MOST_STEPS = 500


@COVARIANCES.add
@dataclass(frozen=True, repr=False)
class QIF(ClusterEstimator):
    """Quadratic inference functions, which use the correlation without estimating it.

    They serve a Gaussian response with `cluster` and no random term, and unpenalised terms:
    ordinary ones, `bspline`, and `piecewise` with its h given. Each coefficient has two scores,
    whose weights are estimated. The default standard errors, `se="windmeijer"`, allow for that.

    Parameters
    ----------
    basis : {"exchangeable", "ar1"}
        The basis matrix that joins the identity. "exchangeable" links every two rows of a cluster,
        and "ar1" links each row and the next.
    time : str, optional
        The column that puts a cluster's rows in order. "ar1" needs it, and "exchangeable" takes
        none, which is the default.

    Raises
    ------
    InputError
        If `basis` is unknown, or `time` does not suit it.

    Notes
    -----
    The t of "windmeijer" has the clusters less the scores as its degrees of freedom. "robust" and
    "model" are too small with under 20 clusters for each score, and the fit then warns of them.
    "jackknife" errs on the wide side. The summary has the test of lack of fit.

    With few clusters for each score, the criterion can keep falling as a coefficient runs off. The
    fit then warns, and gives the point where Qu, Lindsay and Li's iteration comes to rest.
    `covariance_matrix()`, `gcv` and `cv` use the variance under independence, and the hat matrix
    holds the weights on the scores at their final values.

    References
    ----------
    Qu, Lindsay and Li (2000). Improving generalised estimating equations using quadratic inference
    functions. Biometrika.

    Newey and Windmeijer (2009). Generalized method of moments with many weak moment conditions.
    Econometrica.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("cheng_honda_li", seed=0)
    >>> formula = "y ~ x1 + x2 + x3 + x4 + t"
    >>> fit = ms.fit(formula, data, cluster="id", covariance=ms.QIF("ar1", "t"))
    >>> fit.params[["x1", "x3"]].round(1).to_dict()  # the true slopes are 5 and -5
    {'x1': 4.9, 'x3': -5.0}
    """

    basis: str
    time: str | None = None

    def __post_init__(self) -> None:
        require_choice("basis", self.basis, ["ar1", "exchangeable"])
        if self.time is not None:
            require_column_name("time", self.time)
        if self.basis == "ar1" and self.time is None:
            raise InputError("QIF needs the order of the rows for 'ar1'. Write QIF('ar1', 'time').")
        if self.basis == "exchangeable" and self.time is not None:
            raise InputError("QIF('exchangeable') has no use for time. Leave it out.")

    def columns(self) -> tuple[str, ...]:
        return () if self.time is None else (self.time,)

    def estimate(self, model: Model, request: Request, fit_mean: FitMean) -> Estimate:
        """Start from the fit under independence, and keep its variance."""
        self.require_suits(model)
        for curve in model.fixed.curves:
            if curve.penalty_labels or curve.term.stand_in(curve.distinct):
                raise InputError(
                    f"QIF has no way to set the smoothness of {curve.label}. Use "
                    f"bspline({curve.term.variable}), or piecewise() with h, or another covariance."
                )
        first = fit_mean(model.with_covariance(Independence()), request)
        _require_enough(first, scores := Scores(first.working, self.linked))
        try:
            # Far from its minimum the criterion is flat. Steps with Γ held go straight there.
            start = _with_weights_held(scores, first.map.coefficients(scores.response), 2)[0]
            minimum = _minimum_near(scores, start)
            remainder, converged = minimum, True
            if remainder is None:
                remainder, converged = _with_weights_held(scores, start, _MOST_STEPS)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "QIF cannot weigh its scores, because some rest on very few clusters. Use fewer "
                "terms, or Exchangeable or AR1."
            ) from error
        failure = None if converged else "QIF did not settle. It needs fewer terms or more clusters"
        common = first.working, first.request, first.design, first.log_weights, failure, None
        return QuadraticEstimate(*common, self.linked, remainder, minimum is not None)

    def linked(self, table: Table, clusters: Groups, matrix: Floats) -> Floats:
        """Return the basis matrix that is not the identity, times `matrix`."""
        if self.time is None:
            return (clusters.indicator() @ matrix)[clusters.codes] - matrix
        times = merge_close(table.numbers(self.time, "the time of QIF"))
        rows, _ = clusters.ordered(np.ones(len(times), dtype=bool), times)
        follows = np.flatnonzero(np.diff(clusters.codes[rows]) == 0)
        earlier, later = rows[follows], rows[follows + 1]
        for row in later[times[later] == times[earlier]]:
            raise InputError(
                f"Two rows of {clusters.describe(row)} are both at "
                f"{table.describe(self.time, row)}, so QIF cannot put them in order. Average "
                "them, or use QIF('exchangeable')."
            )
        product = np.zeros(matrix.shape)
        product[earlier] += matrix[later]
        product[later] += matrix[earlier]
        return product


def _require_enough(independent: Estimate, scores: Scores) -> None:
    """Refuse data that cannot estimate the covariance Γ of the scores."""
    count, size = len(scores.clusters), scores.design.shape[1]
    obstacle = why_not_left_out(independent.map)
    if independent.engine.is_exact:
        obstacle = "the terms fit the response exactly"
    elif scores.clusters.sizes.max() == 1:
        obstacle = "every cluster has one row"
    elif scores.instruments.shape[1] >= count:
        obstacle = f"it has up to {2 * size} scores to weigh, and only {count:,} clusters"
    if obstacle:
        raise InputError(f"QIF is impossible, because {obstacle}. Use another covariance.")


def _with_weights_held(scores: Scores, start: Floats, most: int) -> tuple[Floats, bool]:
    """Run Qu, Lindsay and Li's iteration, and return where it ends and whether it came to rest."""
    for _ in range(most):
        point = QuadraticForm(scores, start)
        start = start + point.step()
        if np.linalg.norm(point.jacobian() @ point.step()) < 1e-8:
            return start, True
    return start, False


def _minimum_near(scores: Scores, start: Floats) -> Floats | None:
    """Return the criterion's minimum, or None if it falls for further than chance could explain.

    A bad fit inflates Γ, so a coefficient that few clusters bear on can lower the criterion by
    running off.
    """
    steps = np.linalg.cholesky(QuadraticForm(scores, start).covariance())
    farthest = 3 + np.sqrt(len(start))  # standard errors, over all the coefficients
    box = Box.of(np.zeros(len(start)), -farthest, farthest)
    best = minimise(lambda x: QuadraticForm(scores, start + steps @ x, steps), box, 1e-9)
    distance = np.linalg.norm(np.linalg.solve(steps, best.point.coefficients - start))
    return best.point.coefficients if best.converged and distance < 0.99 * farthest else None
