"""Draws the pictures of the README and the tutorial, into docs/."""

from pathlib import Path

import mixedsmooth as ms

root = Path(__file__).parent.parent
data = ms.read(root / "examples" / "data" / "macs_cd4_percent.csv")

formula = "cd4_percent ~ s(time, by=C(smoker)) + (1 + time | id)"
fit = ms.fit(formula, data, covariance=ms.AR1("time", nugget=True))
fit.plot(centered=False, trajectories=True).savefig(root / "docs" / "cd4.png", dpi=120)

first = ms.fit("cd4_percent ~ smoker + age + pre_cd4_percent + s(time) + (1 | id)", data)
first.plot_diagnostics().savefig(root / "docs" / "diagnostics.png", dpi=85)
