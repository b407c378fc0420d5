"""The seemingly unrelated equations by a banded factor and by iteration, against the dense one."""

import dense_kernels as dense
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import OUTCOMES, SMALL, close, fit

import mixedsmooth as ms
from mixedsmooth.kernels import problem, sur_iteration, sur_system
from mixedsmooth.linalg.block_tridiagonal import BlockTridiagonal
from mixedsmooth.linalg.krylov import solve_iteratively

pytestmark = pytest.mark.filterwarnings(
    "ignore::mixedsmooth.SparseDataWarning", "ignore:The groups of"
)


def cohort(sizes, rho=0.6, spread=None, seed=0):
    """Distinct times across all ten years, or within `spread` of each subject's entry."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    t = rng.uniform(0, 10, len(ids))
    if spread:
        t = rng.uniform(0, 10, len(sizes))[ids] + spread * t / 10
    noise = rho**0.5 * rng.normal(size=len(sizes))[ids] + (1 - rho) ** 0.5 * rng.normal(size=len(t))
    x, rater = rng.normal(size=len(t)), rng.integers(0, 5, len(t))
    data = pd.DataFrame({"id": ids, "t": t, "x": x, "arm": ids % 2, "rater": rater})
    return data.assign(y=np.sin(t) + x + noise + rater / 4)


UNEQUAL = np.tile([1, 3, 6, 10], 45)
WIDE, NEAR = cohort(UNEQUAL), cohort(UNEQUAL, spread=0.2)
SERIES = {"cluster": "id", "covariance": ms.AR1("t", 1e-9), "se": "model"}
BANDED = {
    "entry": ("sur(t, h=0.3) + (1 | id)", NEAR, {}),
    "by": ("sur(t, h=0.5, by=C(arm)) + (1 | id)", NEAR, {}),
    "series": ("sur(t, h=0.3)", cohort([400, 500]), SERIES),
}
ITERATED = {
    "intercept": ("sur(t, h=0.5) + (1 | id)", WIDE, {}),
    "strong": ("sur(t, h=0.5) + (1 | id)", cohort([30] * 30, 0.97), {}),
    "large": ("sur(t, h=0.5) + (1 + t | id)", cohort([300, 400, 50, 50, 100]), {}),
    "crossed": ("sur(t, h=0.5) + (1 | id) + (1 | rater)", WIDE, {}),
    "anchor": ("sur(t, h=0.5, anchor=True, degree=2) + (1 | id)", WIDE, {}),
    "one step": ("sur(t, h=0.8, one_step=True) + (1 | id)", WIDE, {}),
    "by": ("sur(t, h=0.8) + sur(t, by=x) + (1 | id)", WIDE, {}),
    "robust": (
        "sur(t, h=0.2, kernel='gaussian')",
        WIDE,
        {"cluster": "id", "covariance": ms.Exchangeable()},
    ),
}


def both_ways(terms, data, options, monkeypatch, route):
    whole = fit(f"y ~ x + {terms}", data, **options)
    monkeypatch.setattr(sur_system, "DENSE_UP_TO", 100)
    monkeypatch.setattr(sur_iteration, "_FEWEST", 10)
    other = fit(f"y ~ x + {terms}", data, **options)
    smoother = other._fit.map.smoother
    assert type(getattr(smoother, "_plain", smoother)._system).__name__ == route
    return whole, other


def same_estimates(whole, other):
    close(other.fittedvalues, whole.fittedvalues, 1e-9)
    close(other.params, whole.params, 1e-9)
    close(other.hat_operator().T @ whole.resid.to_numpy(), whole.resid @ whole.hat_matrix(), 1e-8)
    label = whole.smoothing.index[-1]
    for derivative in (0, 1):
        ours, theirs = (
            r.curve(label, [0.5, 3.3, 9], derivative=derivative) for r in (other, whole)
        )
        close(ours["estimate"], theirs["estimate"], 1e-9)
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=1e-3)
    np.testing.assert_allclose(other.bse, whole.bse, rtol=1e-3)


@pytest.mark.parametrize("case", BANDED)
def test_a_banded_factor_gives_everything_exactly(case, monkeypatch):
    whole, other = both_ways(*BANDED[case], monkeypatch, "Banded")
    same_estimates(whole, other)
    for with_effects in (False, True):
        close(other.leverage(with_effects), np.diag(whole.hat_matrix(with_effects)))
    close(other.edf_terms, whole.edf_terms)
    close(other.cv, whole.cv)


@pytest.mark.parametrize("case", ITERATED)
def test_iteration_gives_the_fit_exactly_and_its_leverages_nearly(case, monkeypatch):
    whole, other = both_ways(*ITERATED[case], monkeypatch, "Iterated")
    same_estimates(whole, other)
    for with_effects in (False, True):
        exact = np.diag(whole.hat_matrix(with_effects))
        assert np.linalg.norm(other.leverage(with_effects) - exact) < 0.02 * np.linalg.norm(exact)
    close(other.edf_terms, whole.edf_terms, 3e-3)
    close(other.leverage().sum(), other.edf)
    close(other.gcv, whole.gcv, 1e-3)
    if whole.n_clusters > 10:
        close(other.cv, whole.cv, 1e-3)


def test_leverages_that_fail_their_check_say_so(monkeypatch):
    monkeypatch.setattr(sur_system, "DENSE_UP_TO", 100)
    monkeypatch.setattr(sur_iteration, "_MOST", 30)
    with pytest.warns(ms.MixedSmoothWarning, match="leverages of sur.t. are approximate"):
        fit("y ~ sur(t, h=0.3)", WIDE, cluster="id", covariance=ms.AR1("t", 0.8))


@pytest.mark.parametrize("family", ["binomial", "conditional_logistic"])
def test_iteration_under_a_link_and_with_no_level(family, monkeypatch):
    options = {"covariance": ms.Exchangeable()} if family == "binomial" else {}
    options |= {"family": family, "cluster": "id"}
    data = OUTCOMES.assign(t=OUTCOMES["t"] + np.arange(len(OUTCOMES)) % 7 / 70)
    whole = fit("event ~ x + sur(t, h=0.8)", data, **options)
    monkeypatch.setattr(sur_system, "DENSE_UP_TO", 10)
    monkeypatch.setattr(sur_iteration, "_FEWEST", 10)
    other = fit("event ~ x + sur(t, h=0.8)", data, **options)
    close(other.params, whole.params, 1e-6)
    close(other.curve(at=[0.5, 1.37]), whole.curve(at=[0.5, 1.37]), 1e-3)
    close(other.edf, whole.edf, 3e-3)


@pytest.mark.parametrize("term", ["sur", "local"])
def test_a_narrow_bandwidth_gets_all_the_nodes_that_it_needs(term, monkeypatch):
    data = cohort([10] * 1_500)
    grid = fit(f"y ~ x + {term}(t, h=0.04) + (1 | id)", data)
    assert grid._fit.nodes.size > 7_000
    monkeypatch.setattr(problem, "EXACT_UP_TO", len(data))
    exact = fit(f"y ~ x + {term}(t, h=0.04) + (1 | id)", data)
    assert exact._fit.nodes.is_exact
    least = exact.curve(at=np.linspace(1, 9, 9), centered=False)["se"].min()
    assert np.abs(grid.fittedvalues - exact.fittedvalues).max() < 0.025 * least
    assert grid.edf == pytest.approx(exact.edf, rel=0.002)


@pytest.mark.parametrize("by", ["sur(t, h=1.6, by=arm)", "sur(t, h=1.6) + sur(t, by=z)"])
def test_sur_with_by_is_equation_a21_for_the_joint_local_fit(by):
    data = SMALL.assign(t=SMALL["t"].groupby(SMALL["visit"] // 2).transform("min"))
    result = fit(f"y ~ x + {by} + (1 | id)", data)
    z = pd.get_dummies(data["arm"]) if "arm" in by else data[["z"]].assign(one=1)[["one", "z"]]
    z, covariance = z.to_numpy(float), result.covariance_matrix().toarray()
    curves = dense.joint_sur(data, z, covariance, data["t"].to_numpy(), 1.6)
    slopes, hat = dense.profile(
        np.einsum("nc,cnm->nm", z, curves), data[["x"]].to_numpy(), covariance
    )
    close(result.hat_matrix(), hat)
    close(result.leverage(), np.diag(hat))
    close(result.edf, np.trace(hat))
    at, partial = np.array([0.77, 3.1]), data["y"] - data["x"] * (slopes @ data["y"])
    for label, weights in zip(
        result.smoothing.index, dense.joint_sur(data, z, covariance, at, 1.6), strict=True
    ):
        close(result.smoother_matrix(label, at), weights)
        close(result.curve(label, at, centered=False)["estimate"], weights @ partial)


@pytest.mark.parametrize("anchor", [False, True])
def test_under_a_link_groups_of_clusters_have_their_separate_fits(anchor):
    options = {"family": "binomial", "cluster": "id", "covariance": ms.Exchangeable(0.3, scale=1.0)}
    joint = fit(f"event ~ sur(t, h=1.1, by=C(arm), anchor={anchor})", OUTCOMES, **options)
    for (_, own), label in zip(OUTCOMES.groupby("arm"), joint.smoothing.index, strict=True):
        alone = fit(f"event ~ sur(t, h=1.1, anchor={anchor})", own, **options)
        close(joint.fittedvalues[own.index], alone.fittedvalues, 1e-6)
        ours, theirs = (
            r.curve(name, [1.37], centered=False) for r, name in ((joint, label), (alone, None))
        )
        close(ours["estimate"], theirs["estimate"], 1e-6)


def test_a_varying_coefficient_of_zeros_and_ones_is_the_difference_of_two_groups():
    options = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable(0.3, scale=1.0)}
    data = OUTCOMES.assign(z=1.0 * (OUTCOMES["visit"] % 2))
    groups = fit("serial ~ x + sur(t, h=1.1, by=C(z))", data, **options)
    varying = fit("serial ~ x + sur(t, h=1.1) + sur(t, by=z)", data, **options)
    close(varying.fittedvalues, groups.fittedvalues, 1e-5)


@pytest.mark.parametrize("size", [37, 40])
def test_block_tridiagonal_factor(size):
    rng, places = np.random.default_rng(0), np.arange(size)
    lags = np.abs(places[:, None] - places)
    matrix, other = rng.normal(size=(2, size, size)) * (lags <= 5)
    matrix += 6 * np.eye(size)
    factor, right = BlockTridiagonal(sparse.csr_array(matrix), 5), rng.normal(size=(size, 3))
    close(factor.solve(right), np.linalg.solve(matrix, right))
    close(factor.solve(right[:, 0], True), np.linalg.solve(matrix.T, right[:, 0]))
    near = factor.near_diagonal(sparse.csr_array(other), 4).toarray()
    close(near, np.linalg.solve(matrix, other) * (lags <= 4))


def test_the_iteration_restarts_and_gives_up():
    rng = np.random.default_rng(0)
    matrix, right = np.diag(np.geomspace(1, 300, 120)), rng.normal(size=(120, 20))
    matrix, right[:, 3] = matrix + rng.normal(0, 0.02, matrix.shape), 0.0
    solved = solve_iteratively(matrix.__matmul__, np.copy, right, 1e-12)
    close(solved, np.linalg.solve(matrix, right))
    with pytest.raises(np.linalg.LinAlgError, match="does not converge"):
        solve_iteratively(lambda x: np.roll(x, 1, axis=0), np.copy, np.eye(120, 1), 1e-12)


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("serial", "poisson")])
@pytest.mark.filterwarnings("ignore:The response varies")
def test_under_a_link_independent_rows_can_be_anchored(response, family):
    formula, data = (
        f"{response} ~ x + sur(t, h=1.1, anchor=True)",
        OUTCOMES.reset_index(names="row"),
    )
    alone, as_gee = (fit(formula, data, family=family, cluster=own) for own in (None, "row"))
    close(alone.fittedvalues, as_gee.fittedvalues, 1e-5)
    assert np.abs(alone.resid @ np.vander(data["t"], 2)).max() < 1e-3
