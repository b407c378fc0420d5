"""Models drawn at random with their data, and the judgement of a fit to one. sweep.py runs them."""

import time
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from outcomes import OUTCOMES
from scipy import special, stats

import mixedsmooth as ms

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma"]
STRUCTURES = ["none", "intercept", "intercept", "slope", "crossed", "marginal", "marginal"]
# Each takes a covariate, spread from about 0 to 1.
SHAPES = {
    "flat": lambda u, rng: 0 * u,
    "gentle": lambda u, rng: 0.7 * np.sin(rng.uniform(3, 9) * u + rng.uniform(0, 6)),
    "steep": lambda u, rng: 2.5 * np.tanh(rng.uniform(4, 25) * (u - rng.uniform(0.3, 0.7))),
    "spiky": lambda u, rng: 3 * np.exp(-(((u - rng.uniform(0.2, 0.8)) / 0.04) ** 2)),
}
TERMS = {"intercept": "(1 | id)", "slope": "(1 + x | id)", "crossed": "(1 | id) + (1 | rater)"}
REFUSALS = ("No level of", "in every row", "has no zeros", "must estimate")  # of sparse responses


@dataclass
class Case:
    """A model and its data. The column `eta` is the true predictor less the random effects."""

    seed: int
    family: str
    link: str | None
    structure: str
    curves: list[str]
    correlation: str | None
    data: pd.DataFrame
    parts: dict[str, str] = field(default_factory=dict)

    def formula(self, terms: list[str] | None = None) -> str:
        terms = terms or [f"s({name})" for name in self.curves]
        random = [TERMS[self.structure]] if self.structure in TERMS else []
        return " + ".join(["y ~ x", *terms, *random])

    def fit(self, terms: list[str] | None = None, **options: object) -> ms.Result:
        if self.correlation:
            arguments = ["visit"] * (self.correlation == "AR1")
            options |= {"cluster": "id", "covariance": getattr(ms, self.correlation)(*arguments)}
        options |= self.parts
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ms.MixedSmoothWarning)
            return ms.fit(
                self.formula(terms), self.data, family=self.family, link=self.link, **options
            )

    def __str__(self) -> str:
        words = [self.family, self.link, self.correlation or self.structure]
        words += [f"{part}={text!r}" for part, text in self.parts.items()]
        sizes = f"{len(self.curves)} curves, {len(self.data)} rows, {self.data['id'].nunique()} ids"
        return f"{self.seed}: {' '.join(filter(None, words))}, {sizes}"


def draw(seed: int) -> Case:
    """Return the case with that number."""
    rng = np.random.default_rng([seed, 2026])
    family, structure = FAMILIES[seed % len(FAMILIES)], str(rng.choice(STRUCTURES))
    link = (
        str(rng.choice(["logit", "logit", "probit", "cloglog"])) if family == "binomial" else None
    )
    clusters, count = round(5 * 100 ** rng.random()), int(rng.integers(1, 7))
    size = max(rng.integers(3, 12), 50 * count // clusters)
    ids = np.repeat(np.arange(clusters), rng.integers(max(size // 2, 2), 2 * size, clusters))
    rows = len(ids)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=rows), "rater": rng.integers(0, 12, rows)})
    data["visit"] = data.groupby("id").cumcount()
    eta = 0.4 * data["x"].to_numpy()
    for k in range(count):
        data[f"t{k}"], spread = _covariate(rng, rows)
        shape = SHAPES[rng.choice([*SHAPES])](spread, rng)
        eta = eta + (shape - shape.mean()) / count**0.3
    deviation = rng.choice([0, 0.1, 0.5, 1, 3, 1000 if family == "gaussian" else 2])
    effects, normal, correlation = np.zeros(rows), rng.normal(size=rows), None
    if structure in TERMS:
        effects += deviation * rng.normal(size=clusters)[ids]
    if structure == "slope":
        effects += rng.choice([0, 0.3, 0.7]) * rng.normal(size=clusters)[ids] * data["x"]
    if structure == "crossed":
        effects += rng.choice([0, 0.5, 1.5]) * rng.normal(size=12)[data["rater"]]
    if structure == "marginal":  # a copula leaves each row its own marginal mean
        share = rng.choice([0, 0.3, 0.8])
        normal = np.sqrt(share) * rng.normal(size=clusters)[ids] + np.sqrt(1 - share) * normal
        correlation = str(rng.choice(["Independence", "Exchangeable", "AR1"]))
    data["eta"] = eta = eta + rng.uniform(-1, 1)
    data["effects"] = effects
    data["y"] = _response(family, link, np.asarray(eta + effects), normal, rng)
    return Case(seed, family, link, structure, [f"t{k}" for k in range(count)], correlation, data)


def draw_wider(seed: int) -> Case:
    """Return a case with one of the `OUTCOMES`. Any part may be needless, or at its limit."""
    case, rng = draw(5 * seed + 2), np.random.default_rng([seed, 2027])
    family, response, part = [*OUTCOMES.values()][seed % len(OUTCOMES)]
    data, eta = case.data, (case.data["eta"] + case.data["effects"]).to_numpy()
    terms, other = str(rng.choice(["1", "x", "x + s(t0)"])), np.full(len(data), rng.normal())
    if part and terms != "1":
        other += 0.5 * data["x"].to_numpy()
    if part and "s(" in terms:
        other += SHAPES[rng.choice(["flat", "gentle"])](data["t0"].rank(pct=True).to_numpy(), rng)
    if part == "zero" and rng.random() < 0.2:
        other -= 20
    if family == "beta":  # so that no proportion is rounded to 0 or 1
        data["eta"], eta = data["eta"] / 2, eta / 2
    data["y"] = response(rng, eta, other)
    has_gee = not part and family not in ("ordinal", "student_t")
    correlation = case.correlation and (case.correlation if has_gee else "Independence")
    parts = {part: terms} if part else {}
    return replace(case, seed=seed, family=family, correlation=correlation, parts=parts)


def _covariate(rng, rows) -> tuple[np.ndarray, np.ndarray]:
    """Return an even, skewed or clumped covariate, and the scale on which its curve is drawn."""
    kind, even = rng.integers(3), rng.random(rows)
    if kind == 2:
        even = (np.floor(6 * even) + rng.normal(0, 0.08, rows)) / 5
    return np.exp(special.ndtri(even)) if kind == 1 else even, even


def _response(family, link, eta, normal, rng) -> np.ndarray:
    if family == "gaussian":
        return eta + rng.choice([0.01, 0.3, 1, 3]) * normal
    uniform, mean = special.ndtr(normal), np.exp(eta)
    if family == "binomial":
        chances = {"logit": special.expit(eta), "probit": special.ndtr(eta)}
        return 1.0 * (uniform < chances.get(link, -np.expm1(-mean)))
    if family == "poisson":
        return stats.poisson.ppf(uniform, mean)
    shape = rng.choice([0.7, 3, 50])
    if family == "gamma":
        return stats.gamma.ppf(uniform, shape, scale=mean / shape)
    return stats.nbinom.ppf(uniform, shape, shape / (shape + mean))


def outcome(case: Case) -> dict:
    """Fit a case on default options, and say how it ended.

    In nine rows of ten, a sensible fit's centred predictor is within three standard errors of the
    truth, plus half of the truth's own spread for detail that the data do not show.
    """
    start = time.perf_counter()
    try:
        fit = case.fit()
    except ms.InputError as error:
        end = "explained" if any(words in str(error) for words in REFUSALS) else "failed"
        return {"end": end, "message": str(error), "seconds": time.perf_counter() - start}
    errors, seconds = fit.bse.to_numpy(), time.perf_counter() - start
    if not fit.converged:
        end = "explained" if _is_true(fit._fit.failure, fit, case) else "failed"
        return {"end": end, "message": fit._fit.failure, "seconds": seconds}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MixedSmoothWarning)
        gaps = (fit.predict(case.data, scale="link") - case.data["eta"]).to_numpy()
        curves = [fit.curve(f"s({t})", at=case.data[t])["se"] for t in case.curves]
    spreads = np.sqrt(np.sum(np.square(curves), axis=0) + (fit.bse["x"] * case.data["x"]) ** 2)
    allowed = 3 * np.hypot(spreads, np.median(spreads)) + case.data["eta"].std() / 2
    share = np.mean(np.abs(gaps - np.median(gaps)) < allowed)
    end = "sensible" if share >= 0.9 and np.isfinite(errors).all() else "wild"
    return {
        "end": end,
        "message": f"{share:.0%} of the rows are near the truth",
        "seconds": seconds,
    }


def _is_true(failure: str, fit: ms.Result, case: Case) -> bool:
    """Check a failure's stated cause, as far as other evidence can."""
    if "Independence()" in failure:  # the remedy must work
        return replace(case, correlation="Independence").fit().converged
    if "hurdle(" in failure:  # then the zeros alone must be separated
        zeros = replace(case, family="binomial", structure="none", correlation=None, parts={})
        zeros.data = case.data.assign(y=case.data["y"] == 0)
        return not zeros.fit([case.parts["hurdle"]]).converged
    means = fit.fittedvalues_conditional
    is_separated = case.family == "binomial" and np.mean(abs(case.data["y"] - means) > 0.5) < 0.05
    return any(words in failure for words in ("separat", "running off")) and is_separated
