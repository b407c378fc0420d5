"""Respiratory infection and vitamin A deficiency: Table 2 of Lin and Carroll (2001)."""

from pathlib import Path

import pandas as pd

import mixedsmooth as ms

PUBLISHED = {
    "xerophthalmia": 0.611,
    "cosine": -0.587,
    "sine": -0.161,
    "female": -0.508,
    "height_for_age": -0.026,
    "stunted": 0.463,
}

data = pd.read_csv(Path(__file__).parent / "data" / "indonesian_respiratory.csv")
formula = f"infection ~ {' + '.join(PUBLISHED)} + local(age_months_centred, h=18)"
fit = ms.fit(formula, data, family="binomial", cluster="id")

table = pd.DataFrame({"published": PUBLISHED, "ours": fit.params, "se": fit.bse}).loc[[*PUBLISHED]]
print(fit.summary(), table.round(3), sep="\n\n")
