"""Section 5.1.1 of Lin and Carroll (2006): the SUR kernel's efficiency over independence.

Each member of a family has one t and three visits. As in the paper, independence takes the
plug-in bandwidth, and the SUR kernel an estimated covariance and an empirical-bias bandwidth.
"""

import numpy as np
from monte_carlo import curve_error, ratio, run, show

import mixedsmooth as ms

PUBLISHED = {"ties=False": ("over 1.7", 1.35), "ties=True": ("over 1.7", 1.65)}


def replicate(seed: int) -> dict:
    data = ms.simulate("lin_carroll_2006", seed=seed)
    fits = {"independence": ms.fit("y ~ x1 + x2 + local(t)", data, cluster="id", select="plugin")}
    options = {"cluster": "id", "covariance": ms.Unstructured("visit"), "select": "ebbs"}
    fits |= {ties: ms.fit(f"y ~ x1 + x2 + sur(t, {ties})", data, **options) for ties in PUBLISHED}
    errors = {(name, "curve"): curve_error(fit, data) for name, fit in fits.items()}
    return errors | {
        (name, "slopes"): np.mean((fit.params[1:] - 1) ** 2) for name, fit in fits.items()
    }


if __name__ == "__main__":
    found = run(replicate, 400, __doc__)
    rows = [
        [
            f"`sur(t, {ties})`",
            slopes,
            ratio(found["independence", "slopes"], found[ties, "slopes"]),
            curve,
            ratio(found["independence", "curve"], found[ties, "curve"]),
        ]
        for ties, (slopes, curve) in PUBLISHED.items()
    ]
    show(["Term", "β published", "Ours", "θ published", "Ours"], rows)
