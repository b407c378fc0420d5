"""The picture for speed.py. Arguments: JSON of (rows, seconds, MB) by model, and a path."""

import json
import sys

import numpy as np
from matplotlib.figure import Figure

figure = Figure(figsize=(8, 3.4), layout="constrained")
for place, (axes, label) in enumerate(
    zip(figure.subplots(1, 2), ["Seconds", "Peak MB"], strict=True)
):
    for marker, (name, points) in zip("os^v", json.loads(sys.argv[1]).items(), strict=True):
        rows, *measures = np.transpose(points)
        axes.loglog(rows, measures[place], marker=marker, label=name)
    axes.set(xlabel="Rows", ylabel=label)
    axes.grid(alpha=0.3)
figure.axes[0].legend(frameon=False)
figure.savefig(sys.argv[2], dpi=110)
print("{}")
