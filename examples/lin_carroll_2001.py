"""Table 1 and Figures 1 and 2 of Lin and Carroll (2001): profile kernels under correlation.

The bandwidth is chosen by CV under independence, and undersmoothed for the correlated fit.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from monte_carlo import command_line, deviation, mean, repeat, save, show

import mixedsmooth as ms

AT = np.linspace(-1.5, 1.5, 61)
# The mean, the standard deviation, and the mean standard error.
PUBLISHED = {
    ("independence", "x1"): ("1.005", "0.088", "0.084"),
    ("independence", "x2"): ("1.020", "0.160", "0.160"),
    ("correlated", "x1"): ("1.002", "0.075", "0.070"),
    ("correlated", "x2"): ("1.022", "0.161", "0.158"),
}


def replicate(seed: int) -> dict:
    data = ms.simulate("lin_carroll_2001", seed=seed)
    fits = {"independence": ms.fit("y ~ x1 + x2 + local(t)", data, cluster="id")}
    h = fits["independence"].smoothing["local(t)"]
    fits["correlated"] = ms.fit(
        f"y ~ x1 + x2 + local(t, h={h}, undersmooth=True, weighting='symmetric')",
        data,
        cluster="id",
        covariance=ms.Unstructured("visit"),
    )
    curves = {
        (method, "curve", ""): fit.curve(at=AT, centered=False)["estimate"].to_numpy()
        for method, fit in fits.items()
    }
    return curves | {
        (method, slope, member): getattr(fits[method], member)[slope]
        for method, slope in PUBLISHED
        for member in ("params", "bse")
    }


def curves_figure(found: pd.DataFrame) -> Figure:
    """The curves' mean and spread over the replications, the latter with two of its errors."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    means, spreads = figure.subplots(1, 2)
    means.plot(AT, np.sin(2 * AT), color="0.7", linewidth=4, label="true")
    for method, dashes in (("independence", "-"), ("correlated", "--")):
        curves = np.stack(found[method, "curve", ""])
        spread = curves.std(axis=0, ddof=1)
        margin = 2 * spread / np.sqrt(2 * len(curves))
        means.plot(AT, curves.mean(axis=0), dashes, label=method)
        spreads.plot(AT, spread, dashes)
        spreads.fill_between(AT, spread - margin, spread + margin, alpha=0.2)
    means.set(xlabel="t", ylabel="Mean of the estimates")
    spreads.set(xlabel="t", ylabel="Their standard deviation", ylim=(0, None))
    means.legend()
    return figure


if __name__ == "__main__":
    options = command_line(__doc__, replications=400, pictures=True)
    found, rows = repeat(replicate, options), []
    save(curves_figure(found), "lin_carroll_2001", options)
    for key, published in PUBLISHED.items():
        slopes, errors = found[*key, "params"], found[*key, "bse"]
        ours = mean(slopes, 3), deviation(slopes, 3), mean(errors, 3)
        rows.append([*key, *(cell for pair in zip(published, ours, strict=True) for cell in pair)])
    show(
        ["Fit", "Slope", "Mean published", "Ours", "SD published", "Ours", "SE published", "Ours"],
        rows,
    )
