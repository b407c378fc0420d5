"""Table 1 of Lin and Carroll (2001): profile kernel slopes, with and without the correlation.

The bandwidth is chosen by CV under independence, and undersmoothed for the correlated fit.
"""

from monte_carlo import deviation, mean, run, show

import mixedsmooth as ms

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
    return {
        (method, slope, member): getattr(fits[method], member)[slope]
        for method, slope in PUBLISHED
        for member in ("params", "bse")
    }


if __name__ == "__main__":
    found, rows = run(replicate, 400, __doc__), []
    for key, published in PUBLISHED.items():
        slopes, errors = found[*key, "params"], found[*key, "bse"]
        ours = mean(slopes, 3), deviation(slopes, 3), mean(errors, 3)
        rows.append([*key, *(cell for pair in zip(published, ours, strict=True) for cell in pair)])
    show(
        ["Fit", "Slope", "Mean published", "Ours", "SD published", "Ours", "SE published", "Ours"],
        rows,
    )
