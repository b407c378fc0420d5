"""Draws the pictures of the README and the manual into docs/. Run it from the project's root."""

import io
import re
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import mixedsmooth as ms

root = Path(__file__).parent.parent


def save(figure, name, dpi=80):
    """Write a figure with a small palette, which takes a third of the space."""
    figure.savefig(content := io.BytesIO(), dpi=dpi)
    picture = Image.open(content).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(root / "docs" / f"{name}.png", optimize=True)
    pyplot.close(figure)


def run(page):
    """Run the code of a page of the manual, and return its text and its variables."""
    text, names = (root / "docs" / page).read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return text, names


data = ms.read(root / "examples" / "data" / "macs_cd4_percent.csv")
formula = "cd4_percent ~ s(time, by=C(smoker)) + (1 + time | id)"
fit = ms.fit(formula, data, covariance=ms.AR1("time", nugget=True))
save(fit.plot(centered=False, trajectories=True), "cd4", dpi=120)

first = ms.fit("cd4_percent ~ smoker + age + pre_cd4_percent + s(time) + (1 | id)", data)
save(first.plot_diagnostics(), "diagnostics", dpi=85)

_, names = run("matrices.md")
save(names["equivalent"], "equivalent_kernel", dpi=90)
save(names["paths"], "smoothing_paths", dpi=90)

text, names = run("pictures.md")
for name in re.findall(r"\(plot_(\w+)\.png\)", text):
    save(names[name], f"plot_{name}")
