"""Each family's density against SciPy or a direct sum, and its derivatives against differences."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import close

from mixedsmooth.families import FAMILIES, family_named
from mixedsmooth.families.links import Between, Identity, Log
from mixedsmooth.families.negative_binomial import size_information
from mixedsmooth.families.ordinal import Ordinal
from mixedsmooth.families.stirling import log_rising, stirling

WEIGHTS, COUNTS = np.array([5, 1, 2, 5, 3, 1, 4.0]), np.array([1, 0, 3, 0, 2, 1, 4.0])
THRESHOLDS, GAPS = np.array([-0.7, 0, 1.2]), {2: 0.7, 3: 1.2}
VALUES = {"scale": 0.4, "alpha": 0.6, "precision": 7.0, "power": 1.35, "df": 3.5}
VALUES |= {f"The width of category {k}": gap for k, gap in GAPS.items()}
VALUES |= dict.fromkeys(["zero", "hurdle"], np.linspace(-2, 1, 7))
MEANS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "log": np.exp,
    "identity": np.positive,
    "sqrt": np.square,
    "inverse": np.reciprocal,
}
CASES = [
    (name, link.name, part)
    for name, kind in FAMILIES.items()
    for link in kind.links
    for part in ("", *kind.zero_parts)
    if name != "conditional_logistic"
]


def tweedie_logpdf(y, mean, scale, power):
    """By the Poisson mixture of gammas, over far more terms than can matter."""
    rate, shape = mean ** (2 - power) / scale / (2 - power), (2 - power) / (power - 1)
    counts = np.arange(1, 300 + 3 * np.max(rate))[:, None]
    terms = stats.gamma.logpdf(y + (y == 0), counts * shape, scale=mean / rate / shape)
    return np.where(y == 0, -rate, special.logsumexp(terms + stats.poisson.logpmf(counts, rate), 0))


def base_logpdf(name, link, y, w, eta, v):
    """One row's log density, and what multiplies it."""
    m = MEANS[link](eta)
    if name == "ordinal":
        cuts = np.cumsum([0, *(v[f"The width of category {k}"] for k in GAPS)])
        below = MEANS[link](np.subtract.outer(cuts - cuts[1], eta))
        chances = np.diff(below, axis=0, prepend=0, append=1)
        return np.log(np.take_along_axis(chances, y[None].astype(int) - 1, 0)[0]), w
    return {
        "gaussian": lambda: (stats.norm.logpdf(y, m, np.sqrt(v["scale"] / w)), 1),
        "student_t": lambda: (stats.t.logpdf(y, v["df"], m, np.sqrt(v["scale"] / w)), 1),
        "binomial": lambda: (stats.binom.logpmf(np.rint(w * y), w, m), 1),
        "gamma": lambda: (stats.gamma.logpdf(y, w / v["scale"], scale=m * v["scale"] / w), 1),
        "tweedie": lambda: (tweedie_logpdf(y, m, v["scale"] / w, v["power"]), 1),
        "beta": lambda: (stats.beta.logpdf(y, v["precision"] * m, v["precision"] * (1 - m)), w),
        "poisson": lambda: (stats.poisson.logpmf(y, m), w),
        "negative_binomial": lambda: (
            stats.nbinom.logpmf(y, 1 / v["alpha"], 1 / (1 + v["alpha"] * m)),
            w,
        ),
        "negative_binomial_1": lambda: (
            stats.nbinom.logpmf(y, m / v["alpha"], 1 / (1 + v["alpha"])),
            w,
        ),
    }[name]()


def logpdf(case, y, w, eta, v):
    name, link, part = case
    is_discrete = FAMILIES[name].measure == "probability"
    inside = y if is_discrete or not part else np.where(y == 0, 0.5, y)
    logs, multiple = base_logpdf(name, link, inside, w, eta, v)
    if part:
        chance = special.expit(v[part])
        at_zero = np.exp(base_logpdf(name, link, 0 * y, w, eta, v)[0]) if is_discrete else 0
        if part == "zero":
            logs = np.where(
                y == 0, np.log(chance + (1 - chance) * at_zero), np.log1p(-chance) + logs
            )
        else:
            logs = np.where(y == 0, np.log(chance), np.log((1 - chance) / (1 - at_zero)) + logs)
    return multiple * logs


def setting(case, dispersion=False):
    """The family, and some responses and predictors that suit it."""
    name, link, part = case
    family = family_named(name, link, [part] * bool(part) + ["dispersion"] * dispersion)
    if name == "ordinal":
        family = Ordinal(family.link, (1, 2, 3, 4), (1.0, 2.0, 3.0, 4.0), (True,) * 4, anchor=1)
    low, high = family.link.bounds
    eta = np.linspace(max(low + 0.2, -2), min(high - 0.2, 1), 7)
    y = {
        "binomial": np.minimum(COUNTS, WEIGHTS) / WEIGHTS,
        "ordinal": np.maximum(COUNTS, 1),
        "gamma": COUNTS + 0.5 * (not part),
        "beta": (COUNTS + 0.5 * (not part)) / 5,
    }.get(name, COUNTS)
    return family, y, eta


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_density_and_its_derivatives(case):
    family, y, eta = setting(case)
    rows = family.derivatives(y, WEIGHTS, eta, VALUES)
    up, here, down = (logpdf(case, y, WEIGHTS, eta + h, VALUES) for h in (1e-4, 0, -1e-4))
    close(family.mean(eta), MEANS[case[1]](eta))
    close(rows.loglik + family.constant(y, WEIGHTS, VALUES), here)
    close(rows.score, (up - down) / 2e-4, 1e-6)
    close(rows.information, (2 * here - up - down) / 1e-8, 1e-5)
    assert not family.is_log_concave or rows.information.min() > 0

    at_nodes = family.derivatives(y, WEIGHTS, eta + np.array([[1e-3], [0], [-1e-3]]), VALUES)
    close(np.array(at_nodes)[:, 1], np.array(rows), 1e-13)
    if slopes := family.information_slopes(y, WEIGHTS, eta, VALUES, rows):
        up, here, down = at_nodes.information
        close(np.array(slopes), np.array([(up - down) / 2e-3, (up - 2 * here + down) / 1e-6]), 1e-6)
    for name, score in family.parameter_scores(y, WEIGHTS, eta, VALUES, np.positive).items():
        link = {case[2]: Identity(), "power": Between(1, 2)}.get(name, Log())
        moves = [link.inverse(link(VALUES[name]) + h) for h in (1e-5, -1e-5)]
        up, down = (family.derivatives(y, WEIGHTS, eta, VALUES | {name: v}).loglik for v in moves)
        close(score, (up - down) / 2e-5, 1e-7)


def support_of(name, part):
    """Points and their masses, over which a density is summed or integrated."""
    if FAMILIES[name].measure == "probability":
        points = {"binomial": np.arange(5) / 4, "ordinal": np.arange(1.0, 5)}.get(
            name, np.arange(150.0)
        )
        return points, np.ones(len(points))
    x, step = np.linspace(-25, 14, 1_300, retstep=True)
    points, rates = {
        "beta": (special.expit(x), special.expit(x) * special.expit(-x)),
        "gamma": (np.exp(x), np.exp(x)),
        "tweedie": (np.exp(x / 2 - 2), np.exp(x / 2 - 2) / 2),
    }.get(name, (np.sinh(x / 1.5), np.cosh(x / 1.5) / 1.5))
    has_zero = bool(part) or name == "tweedie"
    return np.append([0.0] * has_zero, points), np.append([1.0] * has_zero, step * rates)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_moments_the_distribution_function_and_the_expected_information(case):
    name, _, part = case
    family, _, eta = setting(case, dispersion=bool(FAMILIES[name].dispersion))
    y, masses = support_of(name, part)
    weights, eta = np.full(len(y), 4.0 if name == "binomial" else 1.0), np.full(len(y), eta[5])
    values = VALUES | ({part: np.full(len(y), -0.6)} if part else {})

    def logs(moves):
        moved = dict(values)
        for which, move in zip(family.parts, moves[1:], strict=True):
            key = family.parameter_of(which)
            moved[key] = moved[key] * np.exp(move) if which == "dispersion" else moved[key] + move
        return logpdf(case, y, weights, eta + moves[0], moved)

    steps = 1e-5 * np.eye(1 + len(family.parts))
    chances = masses * np.exp(logs(0 * steps[0]))
    mean = chances @ y
    close(chances.sum(), 1.0, 1e-7)
    close(family.expectation(eta, values)[0], mean, 1e-6)
    close(family.variance(weights, eta, values)[0], chances @ (y - mean) ** 2, 1e-4)

    scores = np.array([(logs(step) - logs(-step)) / 2e-5 for step in steps])
    ours = family.joint_information(y, weights, eta, values) @ chances
    np.testing.assert_allclose(ours, scores * chances @ scores.T, rtol=2e-3, atol=2e-5)

    below, up_to = family.chances(y, weights, eta, values)
    is_atom = masses == 1
    close((up_to - below)[is_atom], chances[is_atom], 1e-7) if is_atom.any() else None
    np.testing.assert_allclose((below + up_to) / 2, np.cumsum(chances) - chances / 2, atol=1e-3)


@pytest.mark.parametrize("power", [1.02, 1.3, 1.7, 1.98])
@pytest.mark.parametrize("scale", [30, 1, 0.01, 0.002])
def test_tweedies_series_from_a_few_terms_to_thousands(power, scale):
    family, values, ones = family_named("tweedie"), {"scale": scale, "power": power}, np.ones(5)
    y = 2 * np.exp(min(np.sqrt(scale), 2) * np.array([-2, -1, 0, 0.5, 1]))
    ours = family.derivatives(y, ones, np.log(2 * ones), values).loglik
    close(ours + family.constant(y, ones, values), tweedie_logpdf(y, 2, scale, power), 1e-9)
    if power > 1.1 and scale < 1:
        shares = family.chances(y, ones, np.log(2 * ones), values)[1]
        grid = np.linspace(y[0], y[-1], 65)
        between = integrate.romb(np.exp(tweedie_logpdf(grid, 2, scale, power)), grid[1] - grid[0])
        close(shares[-1] - shares[0], between, 1e-6)


def test_stirlings_error_on_both_sides_of_its_series():
    x = np.append(np.geomspace(1e-6, 300, 60), [7.999, 8.0])
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    first, second = x * (special.digamma(x) - np.log(x)) + 0.5, x**2 * special.polygamma(1, x)
    np.testing.assert_allclose(stirling(x), [direct, first, second - x - 0.5], atol=1e-12)
    # Γ(r + 3)/Γ(r)r³ is (1 + 1/r)(1 + 2/r), whose digits a difference of log Γ would lose.
    sizes = np.geomspace(1e-3, 1e9, 13)
    exact = np.log1p(1 / sizes) + np.log1p(2 / sizes)
    np.testing.assert_allclose(log_rising(sizes, 3.0)[0], exact, atol=1e-13)


@pytest.mark.parametrize("size", [0.05, 0.7, 10, 300, 5_000])
def test_the_information_about_a_negative_binomials_size(size):
    means, counts = np.array([0.02, 1, 40]), np.arange(40_000)[:, None]
    chances = stats.nbinom.pmf(counts, size, size / (size + means))
    scores = special.digamma(counts + size) - special.digamma(size) - np.log1p(means / size)
    scores = size * (scores + (means - counts) / (size + means))
    exact = np.sum(chances * scores**2, axis=0)
    np.testing.assert_allclose(size_information(means, np.full(3, size)), exact, rtol=5e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_category_far_in_a_tail_keeps_its_digits(link):
    family = setting(("ordinal", link, ""))[0]
    error = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[link]
    eta = np.array([25.0, -5.0])
    ours = family.derivatives(np.array([2.0, 3.0]), np.ones(2), eta, VALUES).loglik
    low = error.cdf(THRESHOLDS[1] - eta[0]) - error.cdf(THRESHOLDS[0] - eta[0])
    high = error.sf(THRESHOLDS[1] - eta[1]) - error.sf(THRESHOLDS[2] - eta[1])
    close(ours, np.log([low, high]), 1e-10)
