"""Conditional logistic regression."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import OUTCOMES, close, fit, green_silverman

import mixedsmooth as ms
from mixedsmooth.criteria.matched import ConditionalLogistic
from mixedsmooth.criteria.protocol import Clusters

SETS = {"family": "conditional_logistic", "cluster": "id"}
CASES = OUTCOMES.groupby("id")["event"].transform("sum")
DATA = OUTCOMES[CASES.between(1, 5)]


def enumerated(y, eta):
    """One set's log likelihood, and the mean and covariance of its cases."""
    ways = (
        np.array([np.isin(range(len(y)), own) for own in combinations(range(len(y)), int(y.sum()))])
        * 1.0
    )
    chances = special.softmax(ways @ eta)
    return (
        y @ eta - special.logsumexp(ways @ eta),
        chances @ ways,
        np.cov(ways.T, aweights=chances, ddof=0),
    )


@pytest.mark.parametrize("spread", [1, 30])
def test_the_recursion_is_the_sum_over_all_ways(spread):
    eta, y = np.random.default_rng(0).normal(500, spread, (6, 7)), np.tri(6, 7)
    values, means, covariances = zip(*map(enumerated, y, eta), strict=True)
    criterion, arguments = ConditionalLogistic(), (Clusters(y, {}), eta, {})
    close(criterion.value(*arguments), values)
    close(criterion.gradient(*arguments), y - means)
    close(criterion.hessian(*arguments), -np.array(covariances))


def test_large_sets_give_the_conditional_odds_ratio():
    table = np.array([[130, 70], [90, 110]])
    y, x = np.repeat([1, 1, 0, 0], table.ravel()), np.repeat([1, 0, 1, 0], table.ravel())
    result = ms.fit("y ~ x", pd.DataFrame({"y": y, "x": x, "id": 1}), **SETS)
    close(np.exp(result.params["x"]), stats.contingency.odds_ratio(table).statistic, 1e-6)


@pytest.mark.solver
def test_a_spline_maximises_the_penalised_likelihood():
    result, knots = fit("event ~ x + s(t)", DATA, **SETS), np.unique(DATA["t"])
    y, eta = (
        np.reshape(own, (-1, 6)) for own in (DATA["event"], result.predict(DATA, scale="link"))
    )
    _, means, covariances = map(np.array, zip(*map(enumerated, y, eta), strict=True))
    close(result.fittedvalues, means.ravel())
    close(result.predict(DATA), means.ravel())

    incidence = 1.0 * (DATA["t"].to_numpy()[:, None] == knots)
    centring = (np.eye(len(knots)) - incidence.mean(axis=0))[:, 1:]
    design = np.column_stack([DATA["x"], incidence @ centring]).reshape(len(y), 6, -1)
    roughness = np.pad(centring.T @ green_silverman(knots) @ centring, (1, 0)) * len(y)
    curve = result.curve(at=knots)
    coefficients = np.append(result.params, curve["estimate"].iloc[1:] - curve["estimate"].iloc[0])
    penalty = result.smoothing["s(t)"] * roughness
    close(design @ coefficients, eta)
    close(np.einsum("nj,njp->p", y - means, design), penalty @ coefficients, 1e-6)

    information = np.einsum("njp,njk,nkq->pq", design, covariances, design)
    bread = np.linalg.inv(information + penalty)
    close(result.bse["x"] ** 2, bread[0, 0])
    close(curve["se"] ** 2, np.diag(centring @ bread[1:, 1:] @ centring.T))
    close(result.edf, np.trace(bread @ information))
    scores = np.einsum("nj,njp->np", y - means, design) @ bread[0]
    close(result.cov_params("robust"), [[scores @ scores]])


def test_idle_sets_are_dropped_and_counted():
    result = fit("event ~ x + s(t)", OUTCOMES, **SETS)
    idle = OUTCOMES.index.difference(DATA.index)
    assert result.dropped.equals(idle)
    assert f"{len(idle)} in {len(idle) // 6} sets with no case or no control" in " ".join(
        result.summary().split()
    )
    close(result.params, fit("event ~ x + s(t)", DATA, **SETS).params)


def test_what_is_constant_within_sets_is_named():
    with pytest.warns(ms.MixedSmoothWarning, match="Not estimable.*'arm'"):
        result = ms.fit("event ~ x * arm", DATA, **SETS)
    assert result.params.index.tolist() == ["x", "x:arm"]
    for term in ("s", "sur", "bspline"):
        with pytest.raises(ms.InputError, match=rf"{term}\(u\) is not estimable"):
            ms.fit(f"event ~ x + {term}(u)", DATA.assign(u=DATA["id"] % 9), **SETS)


def test_a_matching_variable_can_modify_an_exposure():
    data = DATA.assign(u=DATA["id"] % 9)
    curve = fit("event ~ s(u, by=x, edf=2)", data, **SETS).curve(at=[0, 1], centered=False)
    with pytest.raises(ms.InputError, match="Only differences"):
        ms.fit("event ~ s(u, by=C(visit))", data, **SETS)
    line = fit("event ~ x + x:u", data, **SETS).params
    close(curve["estimate"], [line.iloc[0], line.sum()], 1e-6)


def test_predictions_are_within_sets():
    result, new = fit("event ~ x + s(t)", DATA, **SETS), DATA.head(12).drop(columns="event")
    eta = result.predict(new.drop(columns="id"), scale="link").to_numpy().reshape(2, 6)
    close(result.predict(new), special.softmax(eta, axis=1).ravel())
    for call, message in [
        (lambda: result.predict(new.drop(columns="id")), "scale='link'"),
        (lambda: result.predict_interval(new), "no interval"),
        (lambda: result.curve(centered=False), "up to a constant"),
        (lambda: result.smoother_matrix(), "no level"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            call()


def test_the_jackknife_is_close_to_real_refits():
    data = DATA[DATA["id"] <= 70]
    result = fit("event ~ x + t", data, **SETS)
    changes = [
        fit("event ~ x + t", data[data["id"] != own], **SETS).params - result.params
        for own in data["id"].unique()
    ]
    expected = np.sum(np.square(changes), axis=0) * (1 - 1 / len(changes))
    np.testing.assert_allclose(np.diag(result.cov_params("jackknife")), expected, rtol=0.06)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("event ~ x", {"cluster": None}, "needs cluster="),
        ("event ~ x", {"weights": "years"}, "no weights"),
        ("event ~ x", {"covariance": ms.Exchangeable()}, "no covariance"),
        ("event ~ x + (1 | id)", {}, "no random term"),
        ("count ~ x", {}, "1 for a case"),
        ("arm ~ x", {}, "both a case and a control"),
        ("event ~ 1", {}, "no term"),
        ("event ~ local(t)", {}, r"sur\(t\)"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(formula, DATA, **SETS | options)
