"""A family with two parameters, added from outside the package by the manual's recipe."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, special, stats
from support import close, green_silverman

import mixedsmooth as ms
from mixedsmooth.cli import main
from mixedsmooth.families import FAMILIES
from mixedsmooth.families.family import Family, Parameter, RowDerivatives
from mixedsmooth.families.links import Identity, Link, Log


class Student(Family):
    """Its log likelihood is not concave, and its η is in the response's units."""

    name, links = "student", (Identity(),)

    def parameters(self, y, weights, eta):
        spread = np.std(y)
        return [
            Parameter("sigma", spread, 1e-6 * spread, 10 * spread),
            Parameter("nu", 8, 2.1, 200),
        ]

    def derivatives(self, y, weights, eta, values):
        sigma, nu, residual = values["sigma"], values["nu"], y - eta
        total = nu * sigma**2 + residual**2
        loglik = nu * np.log(sigma) + nu / 2 * np.log(nu) - (nu + 1) / 2 * np.log(total)
        loglik -= special.betaln(nu / 2, 0.5)
        curvature = (nu + 1) * (total - 2 * residual**2) / total**2
        score = (nu + 1) * residual / total
        return RowDerivatives(weights * loglik, weights * score, weights * curvature)

    def information(self, weights, eta, values):
        nu = values["nu"]
        return weights * (nu + 1) / (nu + 3) / values["sigma"] ** 2 * np.ones(eta.shape)

    def variance(self, weights, eta, values):
        nu = values["nu"]
        return values["sigma"] ** 2 * nu / (nu - 2) / weights * np.ones(eta.shape)


class LocationAndScale(Family):
    """A normal distribution whose log deviation can have a formula."""

    name, links, dispersion = "location_and_scale", (Identity(),), "sigma"

    def parameters(self, y, weights, eta):
        return [Parameter("sigma", np.std(y), 1e-6, 1e6)]

    def derivatives(self, y, weights, eta, values):
        sigma = values["sigma"]
        z = (y - eta) / sigma
        return RowDerivatives(stats.norm.logpdf(y, eta, sigma), z / sigma, 0 * z + sigma**-2)

    def dispersion_information(self, weights, eta, values):
        return np.zeros(eta.shape), np.full(eta.shape, 2.0)

    def information(self, weights, eta, values):
        return np.full(eta.shape, values["sigma"] ** -2)

    def variance(self, weights, eta, values):
        return np.full(eta.shape, values["sigma"] ** 2)


class LogRate(Link):
    name = "log_rate"

    def __call__(self, mean):
        return -np.log(mean)

    def inverse(self, eta):
        return Log().inverse(-eta)

    def derivative(self, eta):
        return -self.inverse(eta)


class Rate(Family):
    """The exponential distribution, whose mean falls as η rises."""

    name, links = "rate", (LogRate(),)

    def derivatives(self, y, weights, eta, values):
        ratio = y / self.mean(eta)
        return RowDerivatives(weights * (eta - ratio), weights * (1 - ratio), weights * ratio)

    def information(self, weights, eta, values):
        return weights * np.ones(eta.shape)

    def variance(self, weights, eta, values):
        return self.mean(eta) ** 2 / weights


@pytest.fixture(autouse=True)
def registered():
    FAMILIES.add(Student)
    FAMILIES.add(LocationAndScale)
    FAMILIES.add(Rate)


def cohort(deviation):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(50), 6)
    data = pd.DataFrame({"id": ids, "t": rng.integers(0, 15, 300) / 3, "x": rng.normal(size=300)})
    noise = rng.normal(0, deviation, 50)[ids] + 0.5 * rng.standard_t(4, 300)
    return data.assign(y=1_000 + 100 * (data["x"] + np.sin(data["t"]) + noise))


def test_a_curve_is_at_the_optimum_of_the_dense_laplace_criterion():
    data = cohort(0.0)
    result = ms.fit("y ~ x + s(t)", data, family="student")
    y, (knots, place) = data["y"].to_numpy(), np.unique(data["t"], return_inverse=True)
    design = np.column_stack([data["x"], np.eye(len(knots))[place]])
    roughness = np.pad(green_silverman(knots), (1, 0))

    def at_mode(logs):
        sigma, nu, lam = np.exp(logs)
        penalty, weights = len(y) * lam * roughness, np.full(len(y), sigma**-2)
        for _ in range(200):  # the EM algorithm
            beta = np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ y)
            weights = (nu + 1) / (nu * sigma**2 + (y - design @ beta) ** 2)
        information = design.T @ design * (nu + 1) / (nu + 3) / sigma**2 + penalty
        value = -2 * stats.t.logpdf(y, nu, design @ beta, sigma).sum() + beta @ penalty @ beta
        return value + np.linalg.slogdet(information)[1] - (len(knots) - 2) * logs[2], beta

    ours = np.log([*result.variance_components[["sigma", "nu"]], result.smoothing["s(t)"]])
    best = optimize.minimize(lambda logs: at_mode(logs)[0], ours + 0.3, method="Nelder-Mead").x
    assert result.converged
    np.testing.assert_allclose(ours, best, atol=2e-3)
    beta = at_mode(ours)[1]
    close(result.fittedvalues, design @ beta, 1e-7)
    close(result.predict({"x": [2.0], "t": knots[3:4]}), [2 * beta[0] + beta[4]], 1e-7)
    drawn = result.plot(ax=Figure()).axes[0].lines[0].get_ydata()
    close(drawn[[0, -1]], beta[[1, -1]] - beta[1:][place].mean(), 1e-6)


def test_a_mixed_model_maximises_the_integrated_likelihood():
    data = cohort(0.6)
    result = ms.fit("y ~ x + t + (1 | id)", data, family="student", select="ml", quadrature=40)
    y, design = data["y"].to_numpy().reshape(50, 6), np.column_stack([data["x"], data["t"]])
    normals = np.linspace(-7, 7, 281)[:, None, None]

    def loglik(point):
        eta, (sd, sigma, nu) = (point[0] + design @ point[1:3]).reshape(50, 6), np.exp(point[3:])
        given = stats.t.pdf(y, nu, eta + sd * normals, sigma).prod(axis=2)
        integrals = integrate.trapezoid(given * stats.norm.pdf(normals[:, 0]), dx=0.05, axis=0)
        return np.log(integrals).sum()

    variance, sigma, nu = result.variance_components
    point = np.array([*result.params, np.log(variance) / 2, np.log(sigma), np.log(nu)])
    steps = np.diag(0.02 * np.array([*result.bse, 0.1, 0.1, 0.3]))
    gradient = np.array([loglik(point + h) - loglik(point - h) for h in steps]) / 2
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(a * b * loglik(point + a * h + b * k) for a, b in signs) / 4 for k in steps]
        for h in steps
    ]
    covariance = -np.linalg.inv(hessian)
    assert result.llf == pytest.approx(loglik(point), abs=1e-3)
    assert gradient @ covariance @ gradient < 1e-4  # within 0.01 standard errors of the maximum
    errors = np.sqrt(covariance.diagonal()) * steps.diagonal()
    np.testing.assert_allclose(result.bse, errors[:3], rtol=5e-3)


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(t) + (1 + x | id)", {}),
        ("s(t)", {"cluster": "id", "covariance": ms.Exchangeable()}),
        ("sur(t, h=1.2)", {"cluster": "id", "covariance": ms.Exchangeable()}),
        ("local(t, h=1.2)", {"cluster": "id"}),
    ],
)
def test_every_engine_serves_it(terms, options):
    result = ms.fit(f"y ~ x + {terms}", cohort(0.6), family="student", **options)
    assert result.converged
    assert abs(result.params["x"] - 100) < 3 * result.bse["x"] < 20
    assert "nu" in result.summary()
    assert len(result.plot_diagnostics(ax=Figure()).axes) == 4


@pytest.mark.filterwarnings("ignore::mixedsmooth.BoundaryWarning")
def test_a_gee_takes_only_the_mean_and_the_variance():
    data, options = cohort(0.6), {"cluster": "id", "se": "robust"}
    ours = ms.fit("y ~ x + t", data, family="student", **options)
    least_squares = ms.fit("y ~ x + t", data, **options)
    close(ours.params, least_squares.params)
    close(ours.bse, least_squares.bse)


def test_a_gee_estimates_the_shape_with_the_dispersion_free():
    class Dispersed(Student):
        name = "dispersed"

        def parameters(self, y, weights, eta):
            sigma, nu = super().parameters(y, weights, eta)
            return [replace(sigma, is_dispersion=True), nu]

    FAMILIES.add(Dispersed)
    data = cohort(0.0)
    result = ms.fit("y ~ x + bspline(t, df=5)", data, family="dispersed", cluster="id")
    nu = stats.t.fit(data["y"] - result.fittedvalues, floc=0)[0]
    assert result.variance_components["nu"] == pytest.approx(nu, rel=1e-3)


def test_a_decreasing_link_gives_the_same_means_and_intervals():
    data, options = cohort(0.6), {"cluster": "id", "covariance": ms.Exchangeable()}
    ours, gamma = (ms.fit("y ~ x + t", data, family=f, **options) for f in ("rate", "gamma"))
    close(ours.params, -gamma.params, 1e-6)
    close(ours.predict_interval(data[:5]), gamma.predict_interval(data[:5]), 1e-6)


def test_a_kernel_beside_a_random_term_needs_a_concave_likelihood():
    with pytest.raises(ms.InputError, match="needs a log likelihood that is concave"):
        ms.fit("y ~ sur(t) + (1 | id)", cohort(0.6), family="student")


def test_a_family_that_names_its_dispersion_takes_a_formula_for_it():
    data, formula = cohort(0.6), "y ~ x + t + (1 | id)"
    ours = ms.fit(formula, data, family="location_and_scale", dispersion="t", select="ml")
    gaussian = ms.fit(formula, data, covariance=ms.Independence(variance="t"), select="ml")
    close(ours.params[:3], gaussian.params, 1e-5)
    close(ours.llf, gaussian.llf, 1e-7)
    close(2 * ours.params["dispersion(t)"], gaussian.variance_components["log_variance(t)"], 1e-3)


def test_the_command_knows_it(tmp_path, capsys):
    cohort(0.0).to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["fit", str(path), "y ~ x + s(t)", "--family", "student"]) == 0
    assert "student, identity link" in capsys.readouterr().out


def test_it_cannot_take_the_name_of_another():
    with pytest.raises(ms.InputError, match="'gamma' is taken"):
        FAMILIES.add(type("Mine", (Student,), {"name": "gamma", "__module__": __name__}))
