"""Table 1 of Chen and Jin (2006) at h = 0.1: 100 times the standard deviation of each slope."""

from monte_carlo import deviation, run, show, true_covariance

import mixedsmooth as ms

# The term, whether it knows the covariance, and the published figures for the two slopes.
METHODS = [
    ("piecewise(t, h=0.1)", True, 0.85, 3.41),
    ("piecewise(t, h=0.1)", False, 1.13, 4.44),
    ("sur(t, h=0.1)", True, 0.82, 3.36),
    ("local(t, h=0.1, weighting='symmetric')", True, 1.29, 4.69),
]


def replicate(seed: int) -> dict:
    data, slopes = ms.simulate("chen_jin", seed=seed), {}
    for place, (term, is_known, *_) in enumerate(METHODS):
        covariance = true_covariance(data) if is_known else None
        fit = ms.fit(f"y ~ x1 + x2 + {term}", data, cluster="id", covariance=covariance, se="model")
        slopes |= {(place, name): 100 * fit.params[name] for name in ("x1", "x2")}
    return slopes


if __name__ == "__main__":
    found = run(replicate, 1000, __doc__)
    rows = [
        [
            f"`{term}`",
            "true" if is_known else "identity",
            first,
            deviation(found[place, "x1"], 2),
            second,
            deviation(found[place, "x2"], 2),
        ]
        for place, (term, is_known, first, second) in enumerate(METHODS)
    ]
    show(["Term", "Covariance", "β₁ published", "Ours", "β₂ published", "Ours"], rows)
