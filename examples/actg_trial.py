"""Table 3 and Figures 1 and 2 of Cheng, Honda and Li: CD4 counts in the ACTG 193A trial.

The folder holds actg193a_cd4.csv.
"""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from monte_carlo import command_line, save, show

import mixedsmooth as ms

SLOPES = ["t2", "age", "male", "t3:male", "t4:male"]
CURVES = {
    "bspline(week)": "Intercept",
    "bspline(week, by=t3)": "Treatment 3",
    "bspline(week, by=t4)": "Treatment 4",
    "bspline(week, by=t2_male)": "Treatment 2 × male",
}
# The estimates, and then their standard errors.
PUBLISHED = {
    "independent": [
        (0.3614, 0.0946, 0.1704, -0.2922, -0.5321),
        (0.2257, 0.0274, 0.1768, 0.2472, 0.2416),
    ],
    "efficient": [
        (0.4038, 0.0818, 0.2246, -0.2908, -0.5653),
        (0.2027, 0.0245, 0.1587, 0.2209, 0.2146),
    ],
    "quadratic": [
        (0.3532, 0.0882, 0.1187, -0.2625, -0.5580),
        (0.1318, 0.0171, 0.1034, 0.2485, 0.1574),
    ],
}


def coded(data: pd.DataFrame) -> pd.DataFrame:
    indicators = {f"t{k}": 1.0 * (data["treatment"] == k) for k in (2, 3, 4)}
    return data.assign(**indicators, t2_male=indicators["t2"] * data["male"])


def fit_all(data: pd.DataFrame) -> dict[str, ms.Result]:
    """The paper leaves out patients with one visit, and its slope for age is per deviation."""
    data = coded(data[data.groupby("id")["id"].transform("size") > 1])
    data["age"] = (data["age"] - data["age"].mean()) / data["age"].std()
    covariances = [ms.Independence(), ms.Nonparametric("week"), ms.QIF("exchangeable")]
    formula = f"log_cd4 ~ {' + '.join([*SLOPES, *CURVES])}"
    return {
        method: ms.fit(formula, data, cluster="id", covariance=covariance)
        for method, covariance in zip(PUBLISHED, covariances, strict=True)
    }


def papers_errors(method: str, fits: dict[str, ms.Result]) -> np.ndarray:
    """The paper puts the smoothed covariance in the middle of the sandwich, except for QIF."""
    fit, smoothed = fits[method], fits["efficient"].covariance_matrix()
    matrix = fit.cov_params("robust") if method == "quadratic" else fit.cov_params(under=smoothed)
    return np.sqrt(np.diag(matrix.loc[SLOPES, SLOPES]))


def coefficients_figure(fits: dict[str, ms.Result]) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    for ax, (term, title) in zip(figure.subplots(2, 2).flat, CURVES.items(), strict=True):
        for method, dashes in (("efficient", "-"), ("independent", "--")):
            curve = fits[method].curve(term, centered=False, refine=10)
            ax.plot(curve["estimate"], dashes, label=method)
            ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.15)
        ax.set(title=title, xlabel="Week")
    figure.axes[0].legend()
    return figure


def treatments_figure(fits: dict[str, ms.Result]) -> Figure:
    """The mean log count of each arm, at the mean age."""
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    axes, weeks = figure.subplots(3, 2, sharex=True, sharey=True), np.linspace(0, 40, 81)
    panels = product(["efficient", "independent", "quadratic"], ["women", "men"])
    for ax, (method, sex) in zip(axes.flat, panels, strict=True):
        for treatment, dashes in enumerate(["-", "--", "-.", ":"], start=1):
            arm = {"week": weeks, "treatment": treatment, "male": int(sex == "men"), "age": 0.0}
            mean = fits[method].predict(coded(pd.DataFrame(arm)))
            ax.plot(weeks, mean, dashes, label=f"treatment {treatment}")
        ax.set_title(f"{method}, {sex}")
    axes[0, 0].set_ylim(1.9, 3.9)
    figure.supxlabel("Week")
    figure.supylabel("log(CD4 + 1)")
    axes[2, 1].legend(ncols=2)
    return figure


if __name__ == "__main__":
    options = command_line(__doc__, data=True, pictures=True)
    fits, rows = fit_all(pd.read_csv(options.data / "actg193a_cd4.csv")), []
    for method, (estimates, errors) in PUBLISHED.items():
        lines = {
            "published": zip(estimates, errors, strict=True),
            "ours": zip(fits[method].params[SLOPES], papers_errors(method, fits), strict=True),
        }
        for source, line in lines.items():
            rows.append([f"{method}, {source}", *(f"{b:.4f} ({se:.4f})" for b, se in line)])
        rows.append(["our default errors", *(f"({se:.4f})" for se in fits[method].bse[SLOPES])])
    show(["", *SLOPES], rows)
    save(coefficients_figure(fits), "actg_coefficients", options)
    save(treatments_figure(fits), "actg_treatments", options)
