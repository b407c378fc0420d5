"""How often the kernels' 95% bands cover the true curve, in percent, with h chosen by default.

./run python benchmarks/kernel_bands.py --jobs 2
"""

import sys
from pathlib import Path

import numpy as np
from bands import AT, coverage
from scipy import special
from trial import curve, trial

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, run, show

PEAK = np.argmin(np.abs(AT - 6))
BANDS = ("pointwise", "simultaneous")
GEE = {"cluster": "id", "covariance": ms.Exchangeable()}
# The response, the terms after the covariate, and the options.
FITS = [
    ("Gaussian", "sur(t) + (1 | id)", {}),
    ("Gaussian", "sur(t, anchor=True) + (1 | id)", {}),
    ("Gaussian", "local(t)", {"cluster": "id"}),
    ("logistic", "sur(t)", {"family": "binomial", **GEE}),
    ("logistic", "local(t)", {"family": "binomial", "cluster": "id"}),
]


def replicate(seed: int) -> dict:
    data, found = trial(100, seed), {}
    eta = 0.5 * data["x1"] + curve(data["t"]) - 0.5
    # Correlated uniforms leave each row its own marginal distribution.
    uniforms = special.ndtr(data["noise"] / data["noise"].std())
    responses = {"Gaussian": eta + data["noise"], "logistic": uniforms < special.expit(eta)}
    truth = curve(AT) - 0.5
    for response, terms, options in FITS:
        fit = ms.fit(f"y ~ x1 + {terms}", data.assign(y=responses[response]), **options)
        for is_corrected in (True, False):
            pointwise, simultaneous = (
                fit.curve(at=AT, band=band, centered=False, bias_correction=is_corrected)
                for band in BANDS
            )
            covers = coverage(pointwise, truth)
            key = response, terms, is_corrected
            found[*key, "Pointwise"] = 100 * covers.mean()
            found[*key, "At the peak"] = 100.0 * covers[PEAK]
            found[*key, "Simultaneous"] = 100.0 * coverage(simultaneous, truth).all()
    return found


if __name__ == "__main__":
    found, columns = run(replicate, 400, __doc__), ["Pointwise", "At the peak", "Simultaneous"]
    rows = [
        [response, f"`{terms.split(' + ')[0]}`", is_corrected]
        + [mean(found[response, terms, is_corrected, column], 1) for column in columns]
        for response, terms, _ in FITS
        for is_corrected in (True, False)
    ]
    show(["Response", "Term", "`bias_correction`", *columns], rows)
