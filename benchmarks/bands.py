"""How often 95% bands cover the true curve, in percent."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from trial import curve, trial, with_errors

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, run, show

AT = np.linspace(0, 10, 41)
PAIRS = np.reshape(np.meshgrid(*[np.linspace(0, 0.96, 8)] * 2), (2, -1)).T


def surface(u, v):
    return 2 * np.exp(-((u - 0.3) ** 2 + (v - 0.6) ** 2) / 0.1)


def coverage(band: pd.DataFrame, truth) -> np.ndarray:
    """At each point, whether the band holds the truth."""
    return ((band["lower"] - 1e-12 <= truth) & (truth <= band["upper"] + 1e-12)).to_numpy()


def replicate(seed: int) -> dict:
    found = {}

    def record(name, fit, kinds, truth, read):
        for se in kinds:
            with_se = with_errors(fit, se)
            key = name, fit.n_clusters, se
            found[*key, 0] = coverage(read(with_se, "pointwise"), truth).mean()
            found[*key, 1] = coverage(read(with_se, "simultaneous"), truth).all()

    def one_curve(name, terms, n, kinds, shape=curve, errors="intercept", refine=False, **options):
        data = trial(n, seed, errors)
        data["y"] = 0.5 * data["x1"] + shape(data["t"]) + data["noise"]
        fit = ms.fit(f"y ~ x1 + {terms}", data, se="model", **options)

        def read(result, band):
            return result.curve(at=AT, band=band, centered=False, refine=refine)

        record(name, fit, kinds, shape(AT), read)

    both, few = ["model", "robust"], ["model", "jackknife"]
    unruly = {"errors": "unruly", "cluster": "id"}
    one_curve("`s`", "s(t) + (1 | id)", 100, both)
    one_curve("`s`", "s(t) + (1 | id)", 20, few)
    one_curve("`s`, a slight bend", "s(t) + (1 | id)", 100, both, lambda t: ((t - 5) / 12) ** 2)
    one_curve("`s`, cyclic", "s(t, period=2 * np.pi, knots=25) + (1 | id)", 100, both, np.sin)
    one_curve(
        "`s`, wrong `Exchangeable`", "s(t)", 100, both, covariance=ms.Exchangeable(), **unruly
    )
    one_curve("`s`, wrong `Independence`", "s(t)", 100, ["robust"], **unruly)
    one_curve("`s`, `Nonparametric`", "s(t)", 100, both, covariance=ms.Nonparametric("t"), **unruly)
    one_curve("`bspline(df=15)`", "bspline(t, df=15) + (1 | id)", 100, both)
    one_curve("`bspline`, refined", "bspline(t) + (1 | id)", 100, both, refine=True)

    data = trial(100, seed)
    gap, t = lambda t: 0.5 + np.sin(t / 2), data["t"]
    data["y"] = curve(t) + gap(t) * (data["arm"] == "b") + np.cos(t / 2) * data["z"] + data["noise"]
    fit = ms.fit("y ~ s(t, by=arm) + s(t, by=z) + (1 | id)", data)
    record(
        "`s`, a difference",
        fit,
        both,
        gap(AT),
        lambda f, band: f.difference("b", "a", AT, band=band),
    )
    record(
        "`s`, a coefficient",
        fit,
        both,
        np.cos(AT / 2),
        lambda f, band: f.curve("s(t, by=z)", AT, band=band),
    )

    data["y"] = surface(data["u"], data["v"]) + data["noise"]
    fit = ms.fit("y ~ te(u, v) + (1 | id)", data)
    truth = surface(*PAIRS.T) - surface(data["u"], data["v"]).mean()
    record("`te`, centred", fit, both, truth, lambda f, band: f.curve(at=PAIRS, band=band))
    return found


if __name__ == "__main__":
    found = run(replicate, 400, __doc__)
    settings = dict.fromkeys(key[:3] for key in found)
    rows = [[*key, *(mean(100 * found[*key, band], 1) for band in (0, 1))] for key in settings]
    show(["Curve", "Clusters", "`se`", "Pointwise", "Simultaneous"], rows)
