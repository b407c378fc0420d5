"""Kernels under a link or a criterion, against the papers' equations solved densely."""

from itertools import product

import numpy as np
import pytest
from dense_criteria import curve_derivatives, jacobian, local_fit
from scipy import special
from support import OUTCOMES, close, fit

import mixedsmooth as ms

DATA = OUTCOMES[OUTCOMES["visit"] <= 4].assign(t=lambda data: data["t"] // 0.39 * 0.4)
T, X, Y = (DATA[name].to_numpy(dtype=float).reshape(-1, 4) for name in ("t", "x", "event"))
H, RHO = 1.1, 0.3
INVERSE = np.linalg.inv(RHO + (1 - RHO) * np.eye(4))
HELD = {"family": "binomial", "cluster": "id", "covariance": ms.Exchangeable(RHO, scale=1.0)}


def pearson(eta):
    roots = np.sqrt(special.expit(eta) * special.expit(-eta))
    return (Y - special.expit(eta)) / roots, roots


def gee_scores(eta):
    residuals, roots = pearson(eta)
    return roots * (residuals @ INVERSE)


def curve_of(result, t=T, **options):
    return result.curve(at=t.ravel(), **options)["estimate"].to_numpy().reshape(t.shape)


def test_joint_local_fits_by_group_are_the_separate_ones():
    joint = fit(f"event ~ local(t, h={H}, by=C(arm))", DATA, family="binomial", cluster="id")
    for _, own in DATA.groupby("arm"):
        alone = fit(f"event ~ local(t, h={H})", own, family="binomial", cluster="id")
        close(joint.fittedvalues[own.index], alone.fittedvalues, 1e-6)


WAYS = np.array(list(product([0.0, 1.0], repeat=4)))
IS_POSSIBLE = np.equal.outer(Y.sum(axis=1), WAYS.sum(axis=1))


def matched_scores(eta):
    odds = np.exp(eta @ WAYS.T) * IS_POSSIBLE
    return Y - odds @ WAYS / odds.sum(axis=1, keepdims=True)


NODES, MASSES = special.roots_hermitenorm(30)


def posterior(eta, sd):
    chances = special.expit(eta[:, :, None] + sd * NODES)
    joint = np.where(Y[:, :, None], chances, 1 - chances).prod(axis=1) * MASSES
    return joint, Y[:, :, None] - chances


def mixed_scores(eta, sd):
    joint, scores = posterior(eta, sd)
    return np.einsum("nk,njk->nj", joint / joint.sum(axis=1, keepdims=True), scores)


@pytest.mark.parametrize("model", ["gee", "matched", "mixed"])
@pytest.mark.parametrize("algorithm", ["profile", "backfit"])
def test_sur_solves_equation_4_and_those_of_the_parameters(model, algorithm):
    formula, centred = f"event ~ x + sur(t, h={H}, algorithm='{algorithm}')", model == "matched"
    if model == "mixed":
        result = fit(formula + " + (1 | id)", DATA, family="binomial", quadrature=30)
    else:
        matched = {"family": "conditional_logistic", "cluster": "id"}
        result = fit(formula, DATA, **(matched if centred else HELD))
    ours = np.append(result.params["x"], np.sqrt(result.variance_components.filter(like="var(")))
    family = {"gee": gee_scores, "matched": matched_scores, "mixed": mixed_scores}[model]

    def scores(eta, own=ours):
        return family(eta, *own[1:])

    theta = curve_of(result, centered=centred)
    eta, points = ours[0] * X + theta, np.append(np.unique(T), 1.37)
    lines = np.array([local_fit(scores, eta, theta, T, point, H) for point in points])
    misses = lines[:, 0] - curve_of(result, points, centered=centred)
    assert np.abs(misses - misses[0] * centred).max() < 1e-5
    close(curve_of(result, points, derivative=1), lines[:, 1], 1e-5)

    totals = np.array([np.sum((X - X.mean() * (algorithm == "backfit")) * scores(eta))])
    if model == "mixed":
        by_sd = jacobian(lambda sd: np.log(posterior(eta, sd)[0].sum(axis=1)), ours[1:])
        totals = np.append(totals, by_sd.sum())
    if algorithm == "profile":
        moves = curve_derivatives(scores, lambda own: own[0] * X, theta, T, H, ours, not centred)
        totals += np.einsum("nj,njp->p", scores(eta), moves)
    assert np.abs(totals).max() < 1e-3  # each has a standard deviation of five or more


def by_arm(deviations):
    return np.asarray(deviations)[DATA["arm"].to_numpy()[::4].astype(int), None, None]


@pytest.mark.filterwarnings(
    "ignore:The data do not identify", "ignore:There is no interval for .cor"
)
@pytest.mark.slow
def test_the_intercepts_variance_may_differ_by_group():
    formula = f"event ~ x + sur(t, h={H}) + "
    result = fit(formula + "(0 + C(arm) || id)", DATA, family="binomial")
    ours = np.append(result.params["x"], np.sqrt(result.variance_components))

    def scores(eta, own=ours):
        return mixed_scores(eta, by_arm(own[1:]))

    theta = curve_of(result, centered=False)
    eta, points = ours[0] * X + theta, np.unique(T)
    lines = np.array([local_fit(scores, eta, theta, T, point, H) for point in points])
    close(curve_of(result, points, centered=False), lines[:, 0], 1e-4)
    by_sd = jacobian(lambda sd: np.log(posterior(eta, by_arm(sd))[0].sum(axis=1)), ours[1:])
    moves = curve_derivatives(scores, lambda own: own[0] * X, theta, T, H, ours, True)
    totals = np.append(np.sum(X * scores(eta)), by_sd.sum(axis=0))
    assert np.abs(totals + np.einsum("nj,njp->p", scores(eta), moves)).max() < 3e-3

    low, high = np.argsort(ours[1:])
    table, data = result.variance_table(), DATA.assign(wide=1.0 * (DATA["arm"] == high))
    correlated = fit(formula + "(0 + C(arm) | id)", DATA, family="binomial")
    added = fit(formula + "(1 | id) + (0 + wide | id)", data, family="binomial")
    for other in (correlated, added):
        close(other.params, result.params, 1e-4)
    close(correlated.bse, result.bse, 1e-3)
    # Result 5 omits the curve's second derivative, and so depends a little on the parameters.
    close(added.bse, result.bse, 0.02)
    close(correlated.variance_table().iloc[:2], table, 1e-3)
    close(added.variance_components.iloc[0], table["estimate"].iloc[low], 1e-4)
    close(added.variance_components.sum(), table["estimate"].iloc[high], 1e-4)
    with pytest.raises(ms.InputError, match=r"as in \(0 \+ sex \|\| id\)"):
        fit(formula + "(1 + t | id)", DATA, family="binomial")


def test_under_a_link_the_anchored_scores_are_orthogonal_to_lines():
    result = fit(f"event ~ x + sur(t, h={H}, anchor=True)", DATA, **HELD)
    theta = curve_of(result, centered=False)
    scores = gee_scores(result.params["x"] * X + theta)
    assert max(abs(scores.sum()), abs(np.sum(T * scores))) < 1e-4
    points = np.unique(T)
    close(
        curve_of(result, points + 1e-6, centered=False),
        curve_of(result, points, centered=False),
        1e-4,
    )


def test_under_independence_sur_is_local():
    first, second = (
        fit(f"serial ~ x + {name}(t, h={H})", DATA, family="poisson", cluster="id")
        for name in ("sur", "local")
    )
    close(first.fittedvalues, second.fittedvalues)
    close(first.bse, second.bse)


def test_iterating_takes_the_moments_from_the_kernel():
    options = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}
    with pytest.warns(ms.MixedSmoothWarning, match="drifted"):
        result = ms.fit("serial ~ x + sur(t, h=2, iterate=True)", DATA, **options)
    close(result.variance_components["scale"], np.mean(result.resid**2 / result.fittedvalues), 1e-3)


@pytest.mark.parametrize("term", ["sur", "local"])
def test_a_grid_is_close_to_the_exact_fit(term, monkeypatch):
    data = OUTCOMES.assign(
        t=OUTCOMES["t"] + np.random.default_rng(0).uniform(0, 0.2, len(OUTCOMES))
    )
    exact = fit(f"event ~ x + {term}(t, h=0.8)", data, **HELD).curve(at=[0.3, 1.5, 2.7])
    monkeypatch.setattr("mixedsmooth.kernels.problem.EXACT_UP_TO", 100)
    result = fit(f"event ~ x + {term}(t, h=0.8)", data, **HELD)
    assert "grid of" in result.summary()
    assert (
        abs(result.curve(at=exact.index)["estimate"] - exact["estimate"]) < 0.02 * exact["se"]
    ).all()
