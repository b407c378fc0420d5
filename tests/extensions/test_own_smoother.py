"""A smoother with two penalties, added from outside the package by the manual's recipe."""

from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special
from scipy.interpolate import BSpline
from support import SMALL, DenseModel, close, fit

import mixedsmooth as ms
from mixedsmooth.smoothers import SMOOTHS
from mixedsmooth.smoothers.basis import PenalisedBasis
from mixedsmooth.smoothers.term import SmoothTerm

COUNT = 14
SLOPES, BENDS = (np.diff(np.eye(COUNT), order, axis=0) for order in (1, 2))
# In the first, one penalty is singular and they overlap. In the second, each has half of t.
PENALTIES = {
    "tension": {"bend": BENDS.T @ BENDS, "slope": SLOPES.T @ SLOPES},
    "halves": {"early": SLOPES[:6].T @ SLOPES[:6], "late": SLOPES[6:].T @ SLOPES[6:]},
    "unsound": {"early": BENDS[:6].T @ BENDS[:6], "late": BENDS[6:].T @ BENDS[6:]},
}


def bsplines(t, low, high):
    knots = low + (high - low) * np.arange(-3, COUNT + 1) / (COUNT - 3)
    return BSpline.design_matrix(t, knots, 3, extrapolate=True)


class PSplines(PenalisedBasis):
    """B-splines less the first, whose place the constant takes."""

    order, degree, size = 1, 0, COUNT - 1

    def __init__(self, low, high, kind):
        self.ends, self.kind = (low, high), kind

    def evaluate(self, t, derivative=0):
        return bsplines(t, *self.ends)[:, 1:]

    @property
    def penalties(self):
        return {name: matrix[1:, 1:] for name, matrix in PENALTIES[self.kind].items()}


@dataclass(frozen=True, eq=False)
class PSpline(SmoothTerm):
    name = "ps"
    kind: str = "tension"

    def basis(self, label, distinct, clusters):
        return PSplines(distinct[0], distinct[-1], self.kind)


@pytest.fixture(autouse=True)
def registered():
    SMOOTHS.add(PSpline)


ENDS = SMALL["t"].min(), SMALL["t"].max()
SAME = np.equal.outer(*[SMALL["id"].to_numpy()] * 2)


def design_of(data):
    return np.column_stack([data["x"], bsplines(np.asarray(data["t"]), *ENDS).toarray()])


def dense(y, kind, lams, between, within):
    """Return the REML criterion, the map to the coefficients, and their covariance."""
    design, pairs = design_of(SMALL), zip(lams, PENALTIES[kind].values(), strict=True)
    penalty = SMALL["id"].nunique() * sum(lam * matrix for lam, matrix in pairs)
    precision = np.linalg.inv(between * SAME + within * np.eye(len(y)))
    bread = np.linalg.inv(design.T @ precision @ design + np.pad(penalty, (1, 0)))
    to_coefficients = bread @ design.T @ precision
    logdets = sum(np.linalg.slogdet(matrix)[1] for matrix in (precision, bread, penalty[1:, 1:]))
    return y @ precision @ (y - design @ to_coefficients @ y) - logdets, to_coefficients, bread


@pytest.mark.solver
@pytest.mark.parametrize("kind", ["tension", "halves"])
def test_it_is_the_dense_reml_fit(kind):
    # A rough part beside the smooth one gives each penalty something to do.
    y = (SMALL["y"] + 0.5 * np.sin(4 * SMALL["t"])).to_numpy()
    result = ms.fit(f"y ~ x + ps(t, kind='{kind}') + (1 | id)", SMALL.assign(y=y))
    assert list(result.smoothing.index) == [f"ps(t)[{name}]" for name in PENALTIES[kind]]
    ours = np.array([*result.smoothing, *result.variance_components])
    value, to_coefficients, bread = dense(y, kind, ours[:2], *ours[2:])

    def criterion(logs):
        return dense(y, kind, np.exp(logs[:2]), *np.exp(logs[2:]))[0]

    assert value < optimize.minimize(criterion, [-3, -3, 0, 0]).fun + 1e-6
    close(result.hat_matrix(), design_of(SMALL) @ to_coefficients)
    close(result.edf, np.trace(design_of(SMALL) @ to_coefficients))
    close(DenseModel(result).hat, result.hat_matrix())
    new = {"x": [0.0, 1.0, -1.0], "t": [0.4, 2.2, 5.1]}
    table, rows = result.predict_interval(new), design_of(new)
    close(table["estimate"], rows @ to_coefficients @ y)
    close(table["se"] ** 2, np.diag(rows @ bread @ rows.T))
    line = result.plot(ax=Figure()).axes[0].lines[0]
    centred = bsplines(line.get_xdata(), *ENDS).toarray() - design_of(SMALL)[:, 1:].mean(axis=0)
    close(line.get_ydata(), centred @ (to_coefficients @ y)[1:])
    assert result.test("ps(t)").pvalue < 1e-6
    assert len(result.plot_criterion(ax=Figure()).axes) == 2


@pytest.mark.parametrize("lams", [(0.5, 0.01), (1e-9, 3.0), (1e3, 1e-9)])
def test_given_lambdas_may_be_far_apart(lams):
    held = dict(zip(["ps(t)[bend]", "ps(t)[slope]"], lams, strict=True))
    result, y = fit("y ~ x + ps(t) + (1 | id)", SMALL, smoothing=held), SMALL["y"].to_numpy()
    to_coefficients = dense(y, "tension", lams, *result.variance_components)[1]
    close(result.fittedvalues, design_of(SMALL) @ to_coefficients @ y, 1e-7)


def test_a_singular_penalty_reaches_its_limit_where_a_spline_does():
    """The truth is a line, so in most samples both find no bend."""
    straight = 0
    for noise in np.random.default_rng(0).normal(0, 0.1, (10, len(SMALL))):
        data = SMALL.assign(y=SMALL["t"] + noise)
        ours, spline = fit("y ~ ps(t)", data), fit("y ~ s(t)", data)
        assert ours.converged
        if spline.smoothing["s(t)"] == np.inf:
            straight += 1
            assert "as smooth as its penalty 'bend' can make it" in ours.summary()
            close(ours.fittedvalues, spline.fittedvalues, 1e-3)
    assert straight > 3


# On these data the GEE's CV goes round in a cycle, so REML takes over and the fit says so.
@pytest.mark.filterwarnings("ignore:Smoothness was chosen by REML", "ignore:Residuals within")
@pytest.mark.parametrize("options", [{}, {"cluster": "id"}], ids=["likelihood", "gee"])
def test_under_a_link_it_solves_the_penalised_equations(options):
    data = SMALL.assign(event=1.0 * (SMALL["y"] > 1))
    result = fit("event ~ x + ps(t, kind='halves')", data, family="binomial", **options)
    design, eta = design_of(data), result.predict(data, scale="link")
    pairs = zip(result.smoothing, PENALTIES["halves"].values(), strict=True)
    penalty = np.pad(result.n_clusters * sum(lam * matrix for lam, matrix in pairs), (1, 0))
    scores = design.T @ (data["event"] - special.expit(eta))
    scale = result.variance_components.get("scale", 1.0)
    close(scores / scale, penalty @ np.linalg.lstsq(design, eta, rcond=None)[0], 1e-5)


def test_it_takes_by_and_reaches_other_processes():
    result = fit("y ~ ps(t, by=arm) + (1 | id)", SMALL)
    assert len(result.smoothing) == 6
    alone, apart = (result.bootstrap(2, seed=0, jobs=jobs).params for jobs in (1, 2))
    close(apart, alone)


def test_penalties_that_leave_a_direction_free_are_refused():
    with pytest.raises(ms.InputError, match="leave some combination of its functions unpenalised"):
        ms.fit("y ~ ps(t, kind='unsound')", SMALL)


@pytest.mark.parametrize(
    ("owner", "option", "value", "message"),
    [
        (PSpline, "edf", 5, "several penalties, which one edf cannot set"),
        (PSpline, "lam", -1, "lam of .* a positive number"),
        (PSplines, "order", 0, "needs an order of at least 1"),
    ],
)
def test_options_that_make_no_sense_are_refused(monkeypatch, owner, option, value, message):
    monkeypatch.setattr(owner, option, property(lambda _: value, lambda *_: None), raising=False)
    with pytest.raises(ms.InputError, match=message):
        ms.fit("y ~ ps(t)", SMALL)
