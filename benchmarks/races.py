"""The models on which speed.py races the peers, and their data.

    races.py save NAME PATH    writes the data
    races.py compile NAME PATH compiles what its fit needs
    races.py fit NAME PATH     times our fit

The column `eta` is the true linear predictor less the random effects.
"""

import json
import statistics
import sys
import time
import warnings
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from outcomes import beta, inflated, negative_binomial, ordinal, tweedie
from scipy import special
from shape_samples import SAMPLES

import mixedsmooth as ms
from mixedsmooth.cli import parse_covariance


@dataclass(frozen=True)
class Race:
    """A model, in parts from which each peer writes its own call.

    Attributes
    ----------
    rows : a number to simulate, or the name of one of lme4's data sets
    groups : those with a random intercept. The first also has any random `slope`.
    errors : "AR1" or "Exchangeable", within `id`
    is_matched : whether we take the first peer's basis and approximation, and not our defaults
    written : our terms and covariance, then the peer's terms and further arguments, for a model
        that the other fields cannot describe. `sample` then names the function that draws its data.
    """

    title: str
    rows: int | str
    peers: tuple[str, ...]
    response: str = "y"
    linear: tuple[str, ...] = ("x1", "x2")
    curves: tuple[str, ...] = ("t",)
    groups: tuple[str, ...] = ()
    family: str = "gaussian"
    slope: str = ""
    by: str = ""
    surface: str = ""
    errors: str = ""
    weights: str = ""
    zero: str = ""
    is_matched: bool = False
    written: tuple[str, ...] = ()
    sample: str = ""

    def call(self) -> tuple[str, dict]:
        """Return our formula and options."""

        if self.written:
            terms, covariance = self.written[:2]
            options = {"covariance": parse_covariance(covariance)} if covariance else {}
            options |= {"cluster": "id", "se": "model"} if "nlme" in self.peers else {}
            return f"y ~ {' + '.join([*self.linear, terms])}", options | {"select": "reml"}
        name, arguments = "s", ["{}", *([f"by={self.by}"] if self.by else [])]
        if self.surface:
            name, arguments = "te", ["{}", self.surface]
        if self.is_matched and self.peers[0] == "bam":
            count = 40 if len(self.curves) == 1 and not self.by else 20
            arguments.append(f"knots={(15, 10) if self.surface else count}")
        elif self.is_matched:
            name, arguments = "bspline", ["{}", "df=15"]  # which counts the constant
        smooth = f"{name}({', '.join(arguments)})"
        effects = [f"(1 | {group})" for group in self.groups]
        if self.slope:
            effects[0] = f"(1 + {self.slope} | {self.groups[0]})"
        terms = [*self.linear, *map(smooth.format, self.curves), *effects]
        options = {"family": self.family, "weights": self.weights or None}
        if self.zero:
            options["zero"] = self.zero
        if self.errors:
            options["covariance"] = ms.AR1("t") if self.errors == "AR1" else ms.Exchangeable()
        if self.errors and not self.groups:
            options["cluster"] = "id"
        elif not self.groups:
            options["select"] = "reml"
        elif self.family != "gaussian" and (self.is_matched or not self.curves):
            options |= {"select": "ml", "quadrature": 1}  # as the peers fit it
        if self.is_matched and self.errors:
            options["select"] = "reml"
        return f"{self.response} ~ {' + '.join(terms)}", options


def curves(count: int) -> tuple[str, ...]:
    return ("t", *(f"u{k}" for k in range(1, count)))


ID, BAM, BOOST = ("id",), ("bam",), ("gpboost",)
MIXED, LINEAR = (*BOOST, "mixedlm-rs", "LMMsolver"), (*BOOST, "mixedlm-rs", "lme4")
CURVE = Race("A curve and a random intercept", 20_000, MIXED, groups=ID)
PLAIN = Race("Four curves", 400, (*BAM, "LMMsolver"), curves=curves(4))
LOGISTIC = replace(
    CURVE, title="A logistic curve and a random intercept", family="binomial", peers=BOOST
)
LINE = replace(LOGISTIC, linear=("x1", "x2", "t"), curves=(), peers=(*BOOST, "lme4"))
OTHER = replace(CURVE, peers=("glmmTMB", "bam_re"))
RACES = {
    "intercept": CURVE,
    "slope": replace(CURVE, title="And a random slope", slope="t"),
    "four_clustered": replace(CURVE, title="Four curves and a random intercept", curves=curves(4)),
    "ten_clustered": replace(CURVE, title="Ten curves and a random intercept", curves=curves(10)),
    "four_small": PLAIN,
    "ten_small": replace(PLAIN, title="Ten curves", rows=1_500, curves=curves(10)),
    "four_large": replace(PLAIN, rows=100_000),
    "by_twelve": Race("A curve for each of twelve arms", 20_000, BAM, by="arm"),
    "surface": Race("A surface", 20_000, BAM, surface="u1"),
    "wide": Race(
        "300 covariates and a random intercept",
        50_000,
        LINEAR[:2],
        linear=("x1", "x2", "t", *(f"w{k}" for k in range(300))),
        curves=(),
        groups=ID,
    ),
    "logistic_four": replace(
        PLAIN, title="Four logistic curves", rows=20_000, family="binomial", peers=BAM
    ),
    "logistic_intercept": LOGISTIC,
    "logistic_slope": replace(LOGISTIC, title="And a random slope", slope="t"),
    "poisson_slope": replace(LOGISTIC, title="The same for counts", slope="t", family="poisson"),
    "logistic_large": replace(
        LINE, title="Logistic, a random intercept", rows=200_000, peers=BOOST
    ),
    "logistic_crossed": replace(
        LINE, title="Logistic, subjects crossed with items", groups=(*ID, "item")
    ),
    "logistic_gee": Race(
        "A logistic curve in an exchangeable GEE",
        20_000,
        (*BAM, "geeglm"),
        family="binomial",
        errors="Exchangeable",
    ),
    "ordinal": replace(
        OTHER, title="Five ordered categories", family="ordinal", peers=("clmm", "bam_re")
    ),
    "beta": replace(OTHER, title="Beta", family="beta"),
    "tweedie": replace(OTHER, title="Tweedie", family="tweedie"),
    "inflated": replace(
        OTHER,
        title="Zero-inflated negative binomial",
        family="negative_binomial",
        zero="x1",
        peers=("glmmTMB",),
    ),
    "ar1": replace(CURVE, title="A curve, an intercept and AR(1)", errors="AR1", peers=("gamm",)),
    "million": replace(CURVE, rows=1_000_000, peers=(*BAM, *LINEAR[:2])),
    "million_ar1": replace(
        CURVE, title="And AR(1) errors", rows=1_000_000, errors="AR1", peers=BAM
    ),
    "sleepstudy": Race(
        "`sleepstudy`", "sleepstudy", LINEAR, "Reaction", ("Days",), (), ("Subject",), slope="Days"
    ),
    "cbpp": Race(
        "`cbpp`",
        "cbpp",
        ("lme4",),
        "I(incidence / size)",
        ("C(period)",),
        (),
        ("herd",),
        family="binomial",
        weights="size",
    ),
    "verbagg": Race(
        "`VerbAgg`, crossed",
        "VerbAgg",
        LINE.peers,
        "r2",
        ("Anger", "Gender", "btype", "situ"),
        (),
        ("id", "item"),
        family="binomial",
    ),
    "insteval": Race(
        "`InstEval`, crossed", "InstEval", LINE.peers, "y", ("service",), (), ("s", "d", "dept")
    ),
}


def smooth(title: str, sample: str, ours: str, theirs: str, more: str = "") -> Race:
    return Race(title, 20_000, BAM, written=(ours, "", theirs, more), sample=sample)


def errors(title: str, sample: str, ours: str, theirs: str, terms: str = "t") -> Race:
    return Race(title, 20_000, ("nlme",), written=(terms, ours, "t", theirs), sample=sample)


IN_VISITS = "form = ~ visit | id"
SHAPES = {
    "ti": smooth(
        "`ti` beside its main effects",
        "surface",
        "s(t) + s(u) + ti(t, u)",
        "s(t, bs = 'cr', k = 20) + s(u, bs = 'cr', k = 20) + ti(t, u, k = c(15, 10))",
    ),
    "tp": smooth("`tp`", "surface", "tp(t, u)", "s(t, u, k = 150)"),
    "adaptive": smooth("Adaptive", "doppler", "s(t, adaptive=True)", "s(t, bs = 'ad', k = 100)"),
    "shrink": smooth(
        "Four shrinking curves, two of them null",
        "nulls",
        " + ".join(f"s({t}, shrink=True)" for t in "tuvw"),
        " + ".join(f"s({t}, bs = 'cr', k = 20)" for t in "tuvw"),
        "select = TRUE",
    ),
    "arma": errors(
        "ARMA(1, 1) in 10 visits",
        "visits",
        "ARMA('visit', 1, 1)",
        f"correlation = corARMA({IN_VISITS}, p = 1, q = 1)",
    ),
    "arma_long": errors(
        "ARMA(2, 1) in series of 100",
        "series",
        "ARMA('visit', 2, 1)",
        f"correlation = corARMA({IN_VISITS}, p = 2, q = 1)",
    ),
    "toeplitz": errors(
        "Toeplitz in 10 visits",
        "visits",
        "Toeplitz('visit')",
        f"correlation = corARMA({IN_VISITS}, p = 9)",
    ),
    "same_variance": errors(
        "Unstructured with one variance, 10 visits",
        "visits",
        "Unstructured('visit', same_variance=True)",
        f"correlation = corSymm({IN_VISITS})",
    ),
    "exponential": errors(
        "Exponential, 500 fields",
        "fields",
        "Spatial(['t', 'u'], nugget=True)",
        "correlation = corExp(form = ~ t + u | id, nugget = TRUE)",
    ),
    "spherical": errors(
        "Spherical, 500 fields",
        "fields",
        "Spatial(['t', 'u'], 'spherical', nugget=True)",
        "correlation = corSpher(form = ~ t + u | id, nugget = TRUE)",
    ),
    "power": errors(
        "`power` and a random intercept",
        "growing",
        "Independence(power=True)",
        "random = ~ 1 | id, weights = varPower()",
        "t + (1 | id)",
    ),
    "power_alone": errors(
        "`power` alone", "growing", "Independence(power=True)", "weights = varPower()"
    ),
}
RACES |= SHAPES
OUTCOMES = ["ordinal", "beta", "tweedie", "inflated"]
MATCHED = [
    *("slope", "four_small", "ten_small", "four_large", "by_twelve", "surface"),
    *("logistic_four", "logistic_intercept", "logistic_gee"),
]
# Away from its neighbour in the first table, this one needs its whole title.
APART = RACES | {"slope": replace(RACES["slope"], title="A curve, a random intercept and a slope")}
RACES |= {f"{name}_matched": replace(APART[name], is_matched=True) for name in MATCHED}
MILLIONS = ["slope", "logistic_intercept", "logistic_gee"]
RACES |= {f"{name}_million": replace(APART[name], rows=10**6, peers=()) for name in MILLIONS}
RACES |= {f"curves_{n}": replace(CURVE, curves=curves(n), peers=()) for n in (1, 2, 4, 8, 16)}


def simulated(race: Race) -> pd.DataFrame:
    """Return clusters of 4 to 16 rows at irregular times, with a column for each of the terms."""

    rng, rows = np.random.default_rng(1), race.rows
    if race.sample:
        return SAMPLES[race.sample](rng, rows)
    truth = "ar1" if race.errors == "AR1" else "intercept"
    data = ms.simulate("cohort", rows // 9 + 20, seed=0, model=truth).head(rows)
    t, ids = data["t"].to_numpy(), data["id"].to_numpy()
    eta = 0.5 * data["x1"] - 0.3 * data["x2"]
    eta += np.sin(t) + 2 * np.exp(-((t - 6) ** 2)) if race.curves else 0.1 * t
    if race.errors == "AR1":
        return data.assign(eta=eta)
    columns = {name: rng.random(rows) for name in [*race.curves[1:], race.surface] if name}
    for k, u in enumerate(columns.values()):  # from flat to five half-waves
        eta += (
            (k + 1)
            % 3
            / 2
            * np.cos((k % 5 + 1) * np.pi * u)
            * (np.cos(t / 2) if race.surface else 1)
        )
    for name in race.linear[3:]:
        columns[name] = rng.normal(size=rows).round(4)
        eta += rng.normal(0, 0.05) * columns[name]
    if race.by:
        columns[race.by] = np.char.add("arm ", (ids % 12).astype(str))
        eta += np.cos(t / 2 + ids % 12) / 2
    levels, slopes = rng.normal(size=(2, ids.max() + 1))[:, ids]
    whole = eta + 0.8 * levels * bool(race.groups) + 0.1 * slopes * t * bool(race.slope)
    if "item" in race.groups:
        columns["item"] = rng.integers(500, size=rows)
        whole += rng.normal(0, 0.5, 500)[columns["item"]]
    noise = rng.normal(size=rows)
    if race.errors:  # correlated uniforms leave each row its own marginal mean
        noise = 0.6 * levels + 0.8 * noise
    outcomes = {
        "gaussian": lambda: whole + 0.7 * noise,
        "binomial": lambda: 1 * (special.ndtr(noise) < special.expit(whole)),
        "poisson": lambda: rng.poisson(np.exp(whole)),
        "ordinal": lambda: ordinal(rng, whole.to_numpy(), 0.0),
        "beta": lambda: beta(rng, whole.to_numpy(), 0.0),
        "tweedie": lambda: tweedie(rng, whole.to_numpy(), 0.0),
        "negative_binomial": lambda: inflated(negative_binomial)(rng, whole, 0.5 * data["x1"]),
    }
    data = data.assign(eta=eta, y=outcomes[race.family]())
    return data.join(pd.DataFrame(columns, index=data.index))


def save(name: str, path: str) -> dict:
    simulated(RACES[name]).to_csv(path, index=False)
    return {}


def compile_for(name: str, path: str) -> dict:
    """So that no timed process spends time or memory on compiling."""

    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    formula, options = RACES[name].call()
    return {"se": ms.fit(formula, pd.read_csv(path, nrows=200_000), **options).bse.iloc[0]}


def fit(name: str, path: str) -> dict:
    """The median of as many fits as take two seconds, after a small one that loads the code."""

    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    (formula, options), data, seconds = RACES[name].call(), pd.read_csv(path), []
    ms.fit(formula, data[:25_000], **options).bse  # noqa: B018
    while sum(seconds) < 2:
        result = None  # so that two fits are never in memory together
        start = time.perf_counter()
        result = ms.fit(formula, data, **options)
        assert result.converged
        assert np.isfinite(result.bse).all()
        seconds.append(time.perf_counter() - start)
    report = {"seconds": statistics.median(seconds), "version": f"mixedsmooth {ms.__version__}"}
    if "eta" in data:
        some = data[:20_000]
        report["error"] = float(np.std(result.predict(some, scale="link") - some["eta"]))
    return report


def as_json(race: Race) -> str:
    return json.dumps(asdict(race))


if __name__ == "__main__":
    print(
        json.dumps({"save": save, "compile": compile_for, "fit": fit}[sys.argv[1]](*sys.argv[2:]))
    )
