"""Responses that are not Gaussian: agreement with R, with dense formulas, and awkward data."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from dense_criteria import jacobian
from scipy import integrate, special, stats
from support import OUTCOMES, ROOT, close, fit, frozen, green_silverman, real_data, same_fit, shared

import mixedsmooth as ms
from mixedsmooth.cli import main
from mixedsmooth.families import family_named

FROZEN = frozen("families")["cases"]
FEW = OUTCOMES[OUTCOMES["id"] <= 60]
GEE = {"cluster": "id", "covariance": ms.Exchangeable()}


def refit(case, data):
    return fit(case["formula"], data, **eval(f"dict({case['options']})", {"ms": ms}))


@pytest.mark.solver
@pytest.mark.parametrize("name", ["logistic_gee", "logistic_mixed", "matched_pairs"])
def test_peers_on_real_data(name):
    case = json.loads(shared("reference/peers.json").read_text())[name]
    result = refit(case, real_data(case["data"]))
    for label, value in case["params"].items():
        assert abs(result.params[label] - value) < 1e-3 * case["bse"][label]
        assert result.bse[label] == pytest.approx(case["bse"][label], rel=1e-3)
    if fitted := case.get("fittedvalues"):
        close(result.fittedvalues.iloc[fitted["rows"]], fitted["values"], 1e-3)
    if variance := case.get("intercept_variance"):
        assert result.variance_components.iloc[0] == pytest.approx(variance, rel=1e-3)


@pytest.mark.solver
@pytest.mark.filterwarnings("ignore:The response varies")
@pytest.mark.parametrize("name", FROZEN)
def test_frozen_case(name):
    case = FROZEN[name]
    tolerance = 0.03 if case["peer"] == "gamm4" else 1e-4
    result = refit(case, OUTCOMES)
    assert result.converged
    for label, value in case["params"].items():
        assert abs(result.params[label] - value) < tolerance * case["bse"][label]
        assert result.bse[label] == pytest.approx(case["bse"][label], rel=tolerance)
    for label, value in case.get("components", {}).items():
        assert result.variance_components[label] == pytest.approx(value, rel=tolerance)
    deviation = (result.fittedvalues + result.resid).std()
    for key, ours in (
        ("fitted", result.fittedvalues),
        ("conditional", result.fittedvalues_conditional),
    ):
        if case.get(key):
            # gamm4's spline is the joint mode with the intercepts, where ours integrates them out.
            # The two then agree in root mean square; the largest gap is 0.013 deviations.
            gaps = np.abs(ours[case["rows"]] - case[key]) / deviation
            assert (
                np.sqrt(np.mean(gaps**2)) if case["peer"] == "gamm4" else gaps.max()
            ) < tolerance / 3
    if "edf" in case:
        assert result.edf == pytest.approx(case["edf"], rel=tolerance)
    if case.get("llf"):
        assert result.llf == pytest.approx(
            case["llf"], abs=0.1 if case["peer"] == "gamm4" else 1e-4
        )


@pytest.mark.solver
def test_a_penalised_gee_is_its_working_linear_model():
    result = fit("serial ~ x + s(t) + offset(np.log(years))", FEW, family="poisson", **GEE)
    mean, knots, parts = (
        result.fittedvalues.to_numpy(),
        np.unique(FEW["t"]),
        result.variance_components,
    )
    same = np.equal.outer(*[FEW["id"].to_numpy()] * 2)
    pearson = (FEW["serial"].to_numpy() - mean) / np.sqrt(mean)
    close(parts["scale"], np.mean(pearson**2), 1e-4)
    pairs = same & ~np.eye(len(mean), dtype=bool)
    close(parts["rho"], np.outer(pearson, pearson)[pairs].mean() / parts["scale"], 1e-4)

    covariance = (
        parts["scale"] * (np.eye(len(mean)) + parts["rho"] * pairs) / np.sqrt(np.outer(mean, mean))
    )
    design = np.column_stack([FEW["x"], FEW["t"].to_numpy()[:, None] == knots])
    weighted, eta = np.linalg.solve(covariance, design), np.log(mean / FEW["years"]).to_numpy()
    residuals = pearson / np.sqrt(mean)

    def linear_map(lam):
        penalty = 60 * lam * np.pad(green_silverman(knots), (1, 0))
        return np.linalg.solve(design.T @ weighted + penalty, weighted.T)

    def cv(lam):
        hat = design @ linear_map(lam)
        left_out = np.linalg.solve(
            np.eye(len(hat)) - same * hat, eta + residuals - hat @ (eta + residuals)
        )
        return left_out @ np.linalg.solve(covariance, left_out)

    own = linear_map(lam := result.smoothing["s(t)"])
    close(design @ own @ (eta + residuals), eta)
    close(result.hat_matrix(), design @ own)
    close(result.edf, np.trace(design @ own))
    close(result.bse["x"] ** 2, (own[0] * residuals) @ same @ (own[0] * residuals))
    scale = np.exp(np.linalg.slogdet(covariance)[1] / len(mean))
    squares = scale * residuals @ np.linalg.solve(covariance, residuals)
    close(result.gcv, len(mean) * squares / (len(mean) - result.edf) ** 2)
    assert cv(lam) < min(cv(1.02 * lam), cv(lam / 1.02))


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_three_kinds_of_prediction(link):
    result = fit("event ~ x + s(t) + (1 | id)", FEW, family="binomial", link=link)
    mean, new = family_named("binomial", link).mean, FEW.iloc[::90]
    eta, sd = result.predict(new, scale="link"), np.sqrt(result.variance_components.iloc[0])
    effects = result.random_effects["id"].loc[new["id"], "Intercept"].to_numpy()
    close(result.predict(new), mean(eta.to_numpy()))
    close(result.predict(new, random_effects=True), mean(eta.to_numpy() + effects))
    close(result.predict(FEW, random_effects=True), result.fittedvalues_conditional)
    averaged = integrate.quad_vec(
        lambda b: mean(eta.to_numpy() + sd * b) * stats.norm.pdf(b), -9, 9
    )[0]
    close(result.predict(new, scale="marginal"), averaged, 1e-7)
    unknown = new.assign(id=-1)
    close(result.predict(unknown, scale="marginal", random_effects=True), averaged, 1e-7)
    limits = result.predict_interval(new)
    assert (
        (limits["lower"] > 0) & (limits["lower"] < limits["estimate"]) & (limits["upper"] < 1)
    ).all()


def test_a_mixed_spline_maximises_the_integrated_likelihood_less_its_penalty():
    result, knots = fit("event ~ x + s(t) + (1 | id)", FEW, family="binomial"), np.unique(FEW["t"])
    y, eta = (
        np.reshape(own, (-1, 6, 1)) for own in (FEW["event"], result.predict(FEW, scale="link"))
    )
    normals = np.linspace(-8, 8, 161)
    chances = special.expit(eta + np.sqrt(result.variance_components.iloc[0]) * normals)
    shares = special.softmax(
        stats.bernoulli.logpmf(y, chances).sum(axis=1) - normals**2 / 2, axis=1
    )
    scores = np.einsum("nk,njk->nj", shares, y - chances).ravel()
    pull = (
        60 * result.smoothing.iloc[0] * green_silverman(knots) @ result.curve(at=knots)["estimate"]
    )
    assert abs(scores @ FEW["x"]) < 1e-5
    close(scores @ (FEW["t"].to_numpy()[:, None] == knots), pull, 1e-5)


def test_shares_with_trials_are_their_rows():
    events = (FEW["share"] * FEW["trials"]).round()
    rows = FEW.assign(events=events).loc[FEW.index.repeat(FEW["trials"])]
    rows["event"] = rows.groupby(level=0).cumcount() < rows["events"]
    short = fit("share ~ x + s(t) + (1 | id)", FEW, family="binomial", weights="trials")
    long = fit("event ~ x + s(t) + (1 | id)", rows, family="binomial")
    close(short.params["x"], long.params["x"], 1e-5)
    close(short.bse["x"], long.bse["x"], 1e-4)
    close(short.variance_components, long.variance_components, 1e-4)


CASES = {
    "additive": ("event ~ x + s(t)", {"family": "binomial", "link": "probit"}),
    "gee": ("spread ~ x + s(t)", {"family": "negative_binomial", **GEE}),
    "unstructured": (
        "cost ~ x + piecewise(t)",
        {"family": "gamma", "cluster": "id", "covariance": ms.Unstructured("visit")},
    ),
    "sur": (
        "serial ~ x + sur(t)",
        {"family": "poisson", "cluster": "id", "covariance": ms.AR1("visit")},
    ),
    "local": ("event ~ x + local(t)", {"family": "binomial", "cluster": "id"}),
    "gamma local": ("cost ~ x + local(t, h=1)", {"family": "gamma"}),
    "mixed": ("cost ~ x + s(t) + (1 | id)", {"family": "gamma"}),
    "slopes": ("count ~ x + s(t) + offset(np.log(years)) + (1 + x | id)", {"family": "poisson"}),
    "mixed sur": ("event ~ x + sur(t, h=0.8) + (1 | id)", {"family": "binomial"}),
    "matched": ("event ~ x + s(t)", {"family": "conditional_logistic", "cluster": "id"}),
    "matched sur": ("event ~ x + sur(t)", {"family": "conditional_logistic", "cluster": "id"}),
}


@pytest.mark.parametrize("name", CASES)
def test_order_labels_units_and_pickling_change_nothing(name):
    formula, options = CASES[name]
    result = fit(formula, FEW, **options)
    assert result.converged
    assert "converged" in result.summary()
    close(result.leverage(), np.diag(result.hat_matrix()))
    close(result.leverage().sum(), result.edf)
    same_fit(pickle.loads(pickle.dumps(result)), result, 1e-7)

    other = FEW.sample(frac=1, random_state=0)
    other = fit(
        formula, other.assign(id="n" + other["id"].astype(str), x=1e4 * other["x"]), **options
    )
    close(other.fittedvalues.sort_index(), result.fittedvalues, 1e-4)
    close(1e4 * other.bse["x"], result.bse["x"], 1e-4)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        ("+ s(t)", {}),
        ("+ s(t)", GEE),
        ("+ s(t) + (1 | id)", {}),
        ("+ sur(t)", GEE),
        ("+ local(t)", {"cluster": "id"}),
        ("+ piecewise(t)", {"cluster": "id"}),
    ],
)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_named(terms, options, family):
    data = FEW.assign(rare=(FEW["event"] == 0) & (FEW["visit"] == 1))
    with pytest.warns(ms.ConvergenceWarning, match="separation.*'rare'"):
        result = fit(f"event ~ x + rare {terms}", data, family=family, **options)
    assert not result.converged
    assert np.isfinite([*result.params, *result.bse, *result.fittedvalues]).all()
    assert "DID NOT CONVERGE" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    "options", [{"family": "binomial"}, {"family": "conditional_logistic", "cluster": "id"}]
)
def test_complete_separation(options):
    with pytest.warns(ms.ConvergenceWarning, match="separation.*'x'"):
        assert not fit("I(x > 0) ~ x + s(t)", FEW, **options).converged


def test_a_window_with_no_event():
    data = FEW.assign(event=FEW["event"] * (FEW["t"] > 0.7))
    with pytest.warns(ms.ConvergenceWarning, match="window of local"):
        assert not fit("event ~ x + local(t, h=0.5)", data, family="binomial").converged


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
@pytest.mark.parametrize(("terms", "options"), [("+ (1 | id)", {}), ("", GEE)])
def test_clusters_of_zeros(family, terms, options):
    data = FEW.assign(event=FEW["event"] * (FEW["id"] % 3 > 0))
    result = fit(f"event ~ x + s(t) {terms}", data, family=family, **options)
    assert result.converged
    assert (result.bse < 1).all()
    assert (result.fittedvalues_conditional > 0).all()


def test_a_step_that_would_overflow_is_shortened():
    """From the mean, Newton's first step for the largest count is thousands in η."""
    x = np.append(np.linspace(0, 1, 50), 12.0)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).poisson(np.exp(1 + 1.5 * x))})
    result = fit("y ~ x", data, family="poisson")
    assert result.converged
    assert abs(result.resid @ x) < 1e-9 * data["y"].max()
    assert abs(result.params["x"] - 1.5) < 3 * result.bse["x"]


def test_limits_are_reached_and_flagged():
    rng = np.random.default_rng(0)
    data = FEW.assign(even=rng.binomial(4, 0.5, len(FEW)), flat=np.tile([0, 1], len(FEW) // 2))
    with pytest.warns(ms.BoundaryWarning, match="alpha is at its bound"):
        result = ms.fit("even ~ x", data, family="negative_binomial")
    close(result.params, ms.fit("even ~ x", data, family="poisson").params, 1e-5)
    for term in ("bspline(t)", "sur(t, h=1)"):
        with pytest.warns(ms.BoundaryWarning, match=r"var\(id: Intercept\) is at its bound"):
            result = ms.fit(f"flat ~ x + {term} + (1 | id)", data, family="binomial")
        assert result.converged
        assert result.variance_components.iloc[0] == 0


@pytest.mark.parametrize(
    "labels", [("control", "case"), ("no", "Yes"), ("survived", "died"), ("a", "b")]
)
def test_the_event_among_two_labels(labels):
    result = fit("event ~ x", FEW.assign(event=np.array(labels)[FEW["event"]]), family="binomial")
    close(result.params, fit("event ~ x", FEW, family="binomial").params)
    assert f"is 1 for {labels[1]}" in result.summary()


def test_huge_counts():
    data = FEW.assign(y=np.round(1e9 * FEW["cost"]))
    counts = fit("y ~ x + s(t) + (1 | id)", data, family="negative_binomial")
    limit = fit("y ~ x + s(t) + (1 | id)", data, family="gamma")
    close(counts.variance_components, limit.variance_components, 1e-3)
    close(counts.params, limit.params, 1e-4)


def test_a_curve_that_separates_ends():
    data = FEW.assign(y=FEW["t"].between(1, 2))
    with pytest.warns(ms.ConvergenceWarning, match="separat"):
        assert not fit("y ~ x + s(t) + (1 | id)", data, family="binomial").converged


def test_a_variance_that_runs_off():
    data = FEW.assign(y=FEW["arm"] * (FEW.index != 7))
    with pytest.warns(ms.ConvergenceWarning):
        assert not fit("y ~ x + (1 | id)", data, family="binomial").converged


def test_a_mixed_model_s_sandwich_allows_for_its_variance():
    result = fit("event ~ x + (1 | id)", FEW, family="binomial", quadrature=25)
    y, x = (FEW[name].to_numpy().reshape(-1, 6, 1) for name in ("event", "x"))
    normals, sd = np.linspace(-8, 8, 161), np.sqrt(result.variance_components.iloc[0])

    def values(own):
        logs = stats.bernoulli.logpmf(y, special.expit(own[0] + own[1] * x + own[2] * normals))
        return special.logsumexp(logs.sum(axis=1) - normals**2 / 2, axis=1)

    at = np.append(result.params, sd)
    hessian = jacobian(lambda own: jacobian(values, own).sum(axis=0), at, 1e-3)
    influence = jacobian(values, at) @ np.linalg.inv(hessian)[:, :2]
    close(result.cov_params("robust"), influence.T @ influence, 1e-4)


def test_different_quadratures_are_not_compared():
    fits = [fit(f"event ~ x + ({own} | id)", FEW, family="binomial") for own in ("1", "1 + x")]
    with pytest.raises(ms.InputError, match="quadrature=1"):
        ms.compare(*fits)


def test_overdispersion_is_pointed_out():
    with pytest.warns(ms.MixedSmoothWarning, match="negative_binomial"):
        ms.fit("spread ~ x + bspline(t)", FEW, family="poisson")


def test_nested_families_are_compared():
    small, large = (
        fit(f"spread ~ x + bspline(t, df=4){term}", FEW, family="negative_binomial", select="ml")
        for term in ("", " + (1 | id)")
    )
    row = ms.compare(small, large).iloc[1]
    close(row["pvalue"], stats.chi2.sf(2 * (large.llf - small.llf), 1) / 2)
    close(large.aic, -2 * large.llf + 2 * 7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "binomial"}, "between 0 and 1"),
        ("share ~ x", {"family": "binomial"}, "trials as weights"),
        ("arm ~ x + (1 | id)", {"family": "binomial"}, "both outcomes"),
        ("arm ~ x", {"family": "binomial", **GEE}, "both outcomes"),
        ("x ~ t", {"family": "poisson"}, "zero or more"),
        ("cost ~ t", {"family": "poisson"}, "not a whole number"),
        ("event ~ t", {"family": "gamma"}, "positive"),
        ("I(0 * event) ~ t", {"family": "poisson"}, "every row"),
        ("event ~ t", {"family": "poisson", "link": "logit"}, "link='logit'"),
        ("event ~ t", {"family": "binomial", "quadrature": 5}, "formula has none"),
        ("event ~ t + (1 + x | id)", {"family": "binomial", "quadrature": 5}, "one random effect"),
        ("event ~ t + (1 | id)", {"quadrature": 5}, "not needed"),
        (
            "event ~ t + (1 | id)",
            {"family": "binomial", "covariance": ms.AR1("visit")},
            "no errors",
        ),
        (
            "event ~ t",
            {"family": "binomial", "cluster": "id", "covariance": ms.Nonparametric("t")},
            "Gaussian",
        ),
        ("event ~ local(t) + (1 | id)", {"family": "binomial"}, r"sur\(t\)"),
        ("event ~ sur(t) + (1 + x | id)", {"family": "binomial"}, "one random intercept"),
        ("event ~ sur(t, one_step=True)", {"family": "binomial"}, "one_step"),
        ("event ~ sur(t) + (1 | id)", {"family": "binomial", "quadrature": 1}, "at least"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(formula, FEW, **options)


def test_a_gee_has_no_likelihood():
    result = fit("event ~ x", FEW, family="binomial", **GEE)
    for member in ("llf", "aic"):
        with pytest.raises(ms.InputError, match="GEE has no likelihood"):
            getattr(result, member)
    with pytest.raises(ms.InputError, match="Gaussian"):
        result.predict_interval(FEW, kind="observation")


def test_the_command(capsys):
    path = str(ROOT / "tests" / "reference" / "outcomes.csv")
    options = ["--family", "binomial", "--link", "probit", "--quadrature", "7", "--json"]
    assert main(["fit", path, "event ~ x + (1 | id)", *options]) == 0
    expected = fit("event ~ x + (1 | id)", OUTCOMES, family="binomial", link="probit", quadrature=7)
    close(json.loads(capsys.readouterr().out)["params"]["x"], expected.params["x"])
