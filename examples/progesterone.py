"""Table 2 of Chen and Jin (2006), and the three-level model of Lin and Carroll (2006).

The folder holds progesterone.csv and progesterone_brumback_rice.csv.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from monte_carlo import command_line, save, show

import mixedsmooth as ms

SLOPES = ["age", "bmi"]
# By bandwidth, then slope: the estimate and its error under independence, then the covariance.
PUBLISHED = {
    0.1: [(1.2009, 2.1864, 0.9840, 1.9122), (-2.4408, 2.6287, -2.7183, 2.3562)],
    0.2: [(1.5179, 2.0751, 1.0252, 1.9070), (-2.6882, 2.5001, -2.7502, 2.3532)],
    0.3: [(1.6404, 2.0179, 1.0652, 1.9040), (-2.9303, 2.4404, -2.9062, 2.3513)],
    0.4: [(1.7165, 2.0057, 1.1243, 1.9034), (-2.7863, 2.4455, -2.8150, 2.3514)],
    0.5: [(1.7898, 2.0006, 1.1631, 1.9032), (-2.8327, 2.4303, -2.8577, 2.3511)],
}


def chen_jin_table(data: pd.DataFrame) -> pd.DataFrame:
    """Our figures in the order of the published ones, by bandwidth and slope."""
    data = data.eval("t = (day - 14) / 10\nage = (age - 36) / 100\nbmi = (bmi - 26) / 100")
    process = ms.AR1("t", variance="t + I(t**2)", nugget=True)
    mixed = ms.fit("log_progesterone ~ age + bmi + s(t) + (1 | id)", data, covariance=process)
    covariance, rows = mixed.covariance_matrix(), {}
    for h in PUBLISHED:
        formula = f"log_progesterone ~ age + bmi + piecewise(t, h={h})"
        columns = []
        for working in (ms.Independence(), ms.Known(covariance)):
            fit = ms.fit(formula, data, cluster="id", covariance=working, se="model")
            errors = np.sqrt(np.diag(fit.cov_params(under=covariance).loc[SLOPES, SLOPES]))
            columns += [fit.params[SLOPES], errors]
        rows |= dict(zip([(h, slope) for slope in SLOPES], np.transpose(columns), strict=True))
    return pd.DataFrame(rows).T


def three_level_fits(data: pd.DataFrame) -> dict[str, ms.Result]:
    """Women stand for families, cycles for children, and days after ovulation for visits.

    The curve is in a cycle's mean level before ovulation, which all its days share. CV would
    make it a straight line, on which the ties have no bearing, so h is given.
    """
    before = data[data["day"] < -2].groupby(["id", "cycle"])["log_progesterone"].mean()
    data = data[data["day"] >= 0].join(before.rename("baseline"), on=["id", "cycle"]).dropna()
    data = data.assign(late=np.maximum(data["day"] - 7, 0))
    data["late_conceptive"] = data["late"] * (data["group"] == "conceptive")
    formula = "log_progesterone ~ day + late + late_conceptive + "
    serial = ms.AR1("day", within="cycle", nugget=True)
    fits = {"`local(baseline, h=1)`": ms.fit(formula + "local(baseline, h=1)", data, cluster="id")}
    for term in ("sur(baseline, h=1, ties=False)", "sur(baseline, h=1)"):
        fits[f"`{term}`"] = ms.fit(f"{formula}{term} + (1 | id)", data, covariance=serial)
    return fits


def baseline_figure(fits: dict[str, ms.Result]) -> Figure:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.subplots()
    for (name, fit), dashes in zip(fits.items(), [":", "--", "-"], strict=True):
        ax.plot(fit.curve(centered=False)["estimate"], dashes, label=name.strip("`"))
    ax.set(xlabel="Log progesterone before ovulation", ylabel="At ovulation")
    ax.legend()
    return figure


if __name__ == "__main__":
    options = command_line(__doc__, data=True, pictures=True)
    table = chen_jin_table(pd.read_csv(options.data / "progesterone.csv"))
    rows = [
        [
            h,
            slope,
            *(f"{a:.4f} / {b:.4f}" for a, b in zip(published, table.loc[h, slope], strict=True)),
        ]
        for h, both in PUBLISHED.items()
        for slope, published in zip(SLOPES, both, strict=True)
    ]
    show(["h", "Slope", "Identity", "SE", "Estimated covariance", "SE"], rows)

    fits = three_level_fits(pd.read_csv(options.data / "progesterone_brumback_rice.csv"))
    names = ["day", "late", "late_conceptive"]
    rows = [
        [
            term,
            *(f"{fit.params[name]:.3f} ({fit.bse[name]:.3f})" for name in names),
            f"{fit.edf_terms.iloc[-1]:.1f}",
        ]
        for term, fit in fits.items()
    ]
    show(["Term", *names, "The curve's edf"], rows)
    save(baseline_figure(fits), "progesterone", options)
