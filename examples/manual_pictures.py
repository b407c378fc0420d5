"""Draws the pictures of the README and the manual into docs/.

A picture is the figure that its page's code holds in a variable of the same name.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import mixedsmooth as ms

root = Path(__file__).resolve().parent.parent


def save(figure, name, dpi=80):
    """Write a figure with a small palette, which takes a third of the space."""
    figure.savefig(content := io.BytesIO(), dpi=dpi)
    picture = Image.open(content).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(root / "docs" / f"{name}.png", optimize=True)
    pyplot.close(figure)


def draw(page, dpi=80):
    """Run a page's code in a folder of its own, and save the figures that the page shows."""
    text, variables = page.read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("examples").symlink_to(root / "examples")
        exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), variables)
    for name in re.findall(r'(?:\]\(|src="docs/)(\w+)\.png', text):
        save(variables[name], name, dpi)


draw(root / "README.md", dpi=120)
for name in ("tutorial", "binary", "matrices", "pictures"):
    draw(root / "docs" / f"{name}.md")

data = ms.read(root / "examples" / "data" / "macs_cd4_percent.csv")
formula = "cd4_percent ~ s(time, by=C(smoker)) + (1 + time | id)"
fit = ms.fit(formula, data, covariance=ms.AR1("time", nugget=True))
save(fit.plot(centered=False, trajectories=True), "cd4", dpi=120)
