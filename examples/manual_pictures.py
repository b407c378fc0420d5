"""Draws the pictures of the README, the tutorial and the page on matrices, into docs/."""

import re
from pathlib import Path

import mixedsmooth as ms

root = Path(__file__).parent.parent
data = ms.read(root / "examples" / "data" / "macs_cd4_percent.csv")

formula = "cd4_percent ~ s(time, by=C(smoker)) + (1 + time | id)"
fit = ms.fit(formula, data, covariance=ms.AR1("time", nugget=True))
fit.plot(centered=False, trajectories=True).savefig(root / "docs" / "cd4.png", dpi=120)

first = ms.fit("cd4_percent ~ smoker + age + pre_cd4_percent + s(time) + (1 | id)", data)
first.plot_diagnostics().savefig(root / "docs" / "diagnostics.png", dpi=85)

page, names = (root / "docs" / "matrices.md").read_text("utf-8"), {}
exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
names["equivalent"].savefig(root / "docs" / "equivalent_kernel.png", dpi=90)
names["paths"].savefig(root / "docs" / "smoothing_paths.png", dpi=90)
