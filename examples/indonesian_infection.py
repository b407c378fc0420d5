"""Respiratory infection and vitamin A: Table 2 and Figures 3 and 4 of Lin and Carroll (2001)."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from monte_carlo import command_line, save, show

import mixedsmooth as ms

# The estimate and its standard error, with the kernel and then with a quadratic in age.
PUBLISHED = {
    "xerophthalmia": ["0.611 (0.529)", "0.629 (0.413)"],
    "cosine": ["-0.587 (0.210)", "-0.590 (0.172)"],
    "sine": ["-0.161 (0.183)", "-0.170 (0.148)"],
    "female": ["-0.508 (0.295)", "-0.485 (0.240)"],
    "height_for_age": ["-0.026 (0.035)", "-0.030 (0.029)"],
    "stunted": ["0.463 (0.525)", "not legible (0.417)"],
}
DATA = pd.read_csv(Path(__file__).parent / "data" / "indonesian_respiratory.csv")
DATA["age"] = DATA["age_months_centred"] + 36


def fit_with(age: str, **options) -> ms.Result:
    formula = f"infection ~ {' + '.join(PUBLISHED)} + {age}"
    return ms.fit(formula, DATA, family="binomial", cluster="id", **options)


def age_figure(kernel: ms.Result, quadratic: ms.Result) -> Figure:
    """The log odds of infection by age, with every other covariate at zero."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    curve = kernel.curve(centered=False, bias_correction=False)
    ages = pd.DataFrame({"age": curve.index, **dict.fromkeys(PUBLISHED, 0.0)})
    left.plot(curve["estimate"])
    left.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.2)
    left.plot(DATA["age"], np.where(DATA["infection"], 0, -7), "k|", alpha=0.3)
    right.plot(curve["estimate"], label="kernel")
    right.plot(curve.index, quadratic.predict(ages, scale="link"), "--", label="quadratic")
    left.set(xlabel="Age in months", ylabel="Log odds of infection")
    right.set(xlabel="Age in months")
    right.legend()
    return figure


if __name__ == "__main__":
    options = command_line(__doc__, pictures=True)
    fits = fit_with("local(age, h=18)"), fit_with("age + I(age**2)")
    rows = []
    for name, published in PUBLISHED.items():
        ours = [f"{fit.params[name]:.3f} ({fit.bse[name]:.3f})" for fit in fits]
        rows.append([name, published[0], ours[0], published[1], ours[1]])
    show(["", "Kernel, published", "Ours", "Quadratic, published", "Ours"], rows)
    cubic = fit_with("age + I(age**2) + I(age**3)")
    print(f"A cubic term has p = {cubic.pvalues['I(age ** 3)']:.3f}; the paper has 0.02.")
    save(age_figure(*fits), "indonesian_infection", options)
