"""How fast does the CD4 percentage fall after HIV infection, and does the covariance matter?

./run python examples/cd4_decline.py [picture.png]
"""

import sys
from pathlib import Path

import pandas as pd

import mixedsmooth as ms

data = pd.read_csv(Path(__file__).parent / "data" / "macs_cd4_percent.csv")
mean = "cd4_percent ~ smoker + age + pre_cd4_percent + s(time)"
fits = {
    "independence": ms.fit(mean, data, cluster="id"),
    "intercept": ms.fit(f"{mean} + (1 | id)", data),
    "intercept, slope": ms.fit(f"{mean} + (1 + time | id)", data),
    "AR(1), nugget": ms.fit(mean, data, cluster="id", covariance=ms.AR1("time", nugget=True)),
}
comparison = {
    name: {"edf of s(time)": fit.edf_terms["s(time)"], "GCV": fit.gcv, "AIC": fit.aic}
    for name, fit in fits.items()
}
print(pd.DataFrame(comparison).T.round(2), end="\n\n")

best = min(fits.values(), key=lambda fit: fit.aic)
print(best.summary(), end="\n\n")
print("Change in the CD4 percentage each year")
print(best.curve("s(time)", at=[0.5, 1, 2, 3, 4, 5], derivative=1).round(2))
if len(sys.argv) > 1:
    best.plot().savefig(sys.argv[1])
