"""The error of ti, tp, and the adaptive and shrinking curves, beside mgcv's on a generous basis.

An error is the root mean square distance of the linear predictor from the truth, over the rows and
the replications. Both sides choose the smoothness by REML.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import command_line, repeat, show

SCRIPT = Path(__file__).with_suffix(".R")


def doppler(d):
    return np.sqrt(d.t * (1 - d.t)) * np.sin(2 * np.pi * 1.125 / (d.t + 0.125))


def spike(d):
    return np.sin(8 * d.t - 4) + 2 * np.exp(-480 * (d.t - 0.5) ** 2)


def needle(d):
    return d.t + np.exp(-(((d.t - 0.37) / 0.008) ** 2))


def hills(d):
    first = 1.2 * np.exp(-(((d.t - 0.2) / 0.3) ** 2) - ((d.u - 0.3) / 0.4) ** 2)
    return first + 0.8 * np.exp(-(((d.t - 0.7) / 0.3) ** 2) - ((d.u - 0.8) / 0.4) ** 2)


def ripples(d):
    return np.cos(14 * np.hypot(d.t - 0.4, d.u - 0.5))


def wave(d):
    return np.sin(2 * np.pi * d.t)


def three_curves(d):
    return wave(d) + (2 * d.u - 1) ** 2 + 0.7 * d.v


class Design(NamedTuple):
    rows: int
    truth: Callable
    noise: float | str  # a deviation, or a family
    ours: str
    theirs: str
    is_clumped: bool = False


TI = "s(t) + s(u) + ti(t, u)", "s(t, bs='cr', k=20) + s(u, bs='cr', k=20) + ti(t, u, k=c(10, 10))"
TP, ADAPTIVE = ("tp(t, u)", "s(t, u, k=200)"), ("s(t, adaptive=True)", "s(t, bs='ad', k=100)")
NULLS = ["w", "z"]
SHRINK = tuple(
    " + ".join(term.format(name) for name in ["t", "u", "v", *NULLS])
    for term in ("s({}, shrink=True)", "s({}, bs='cr', k=20)")
)
DESIGNS = {
    "`ti`: two hills": Design(400, hills, 0.2, *TI),
    "`ti`: no interaction": Design(400, lambda d: wave(d) + d.u**2, 0.5, *TI),
    "`ti`: ripples": Design(2_000, ripples, 0.5, *TI),
    "`ti`: two hills, counts": Design(1_000, lambda d: 2 * hills(d), "poisson", *TI),
    "`tp`: two hills": Design(400, hills, 0.2, *TP),
    "`tp`: ripples": Design(2_000, ripples, 0.5, *TP),
    "`tp`: ripples, most points in one town": Design(1_000, ripples, 0.3, *TP, is_clumped=True),
    "`tp`: two hills, binary": Design(1_000, lambda d: 3 * hills(d) - 2, "binomial", *TP),
    "adaptive: Doppler": Design(400, doppler, 0.1, *ADAPTIVE),
    "adaptive: Doppler, more rows": Design(2_000, doppler, 0.2, *ADAPTIVE),
    "adaptive: a spike on a wave": Design(200, spike, 0.3, *ADAPTIVE),
    "adaptive: a needle on a line": Design(2_000, needle, 0.3, *ADAPTIVE),
    "adaptive: a spike, counts": Design(600, spike, "poisson", *ADAPTIVE),
    "adaptive: a plain wave": Design(400, wave, 0.5, *ADAPTIVE),
    "shrink: three curves and two nulls": Design(400, three_curves, 0.7, *SHRINK),
    "shrink: the same, binary": Design(1_000, three_curves, "binomial", *SHRINK),
}


def sample(design: Design, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng([seed, 1]), design.rows
    data = pd.DataFrame(rng.random((rows, 5)), columns=["t", "u", "v", *NULLS])
    if design.is_clumped:
        data.loc[: 0.7 * rows, ["t", "u"]] = 0.3 + data[["t", "u"]] / 8
    eta = design.truth(data)
    if design.noise == "poisson":
        return data.assign(eta=eta, y=rng.poisson(np.exp(eta)))
    if design.noise == "binomial":
        return data.assign(eta=eta, y=rng.binomial(1, special.expit(eta)))
    return data.assign(eta=eta, y=rng.normal(eta, design.noise))


def family_of(design: Design) -> str:
    return design.noise if isinstance(design.noise, str) else "gaussian"


def ours(design: Design, seed: int) -> dict:
    data = sample(design, seed)
    fit = ms.fit(f"y ~ {design.ours}", data, family=family_of(design))
    band = fit.predict_interval(scale="link")
    figures = {
        "squares": np.mean((band["estimate"] - data["eta"]) ** 2),
        "covers": np.mean((band["lower"] <= data["eta"]) & (data["eta"] <= band["upper"])),
        "failed": not fit.converged,
    }
    if "adaptive" in design.ours:
        plain = ms.fit("y ~ s(t)", data, family=family_of(design))
        figures["plain"] = np.mean((plain.predict(scale="link") - data["eta"]) ** 2)
    if "shrink" in design.ours:
        is_gone = fit.edf_terms.iloc[1:] < 0.5
        figures |= {"nulls gone": is_gone.iloc[3:].mean(), "real gone": is_gone.iloc[:3].mean()}
    return figures


def replicate(seed: int) -> dict:
    return {name: ours(design, seed) for name, design in DESIGNS.items()}


def theirs(design: Design, replications: int) -> np.ndarray:
    """Return mgcv's mean squared error in each replication."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        samples = (sample(design, seed).assign(seed=seed) for seed in range(replications))
        pd.concat(samples).to_csv(file.name, index=False)
        selects = str("shrink" in design.ours).upper()
        command = "Rscript", SCRIPT, file.name, design.theirs, family_of(design), selects
        return np.array(subprocess.check_output(command, text=True).split(), dtype=float)


def line(samples: pd.Series, peer: np.ndarray) -> list[str]:
    each = pd.DataFrame([*samples])
    squares, means = each["squares"].to_numpy(), each.mean()
    ratio = np.sqrt(squares.mean() / peer.mean())
    error = ratio * np.std(squares / squares.mean() - peer / peer.mean()) / 2 / np.sqrt(len(peer))
    note = ""
    if "plain" in each:
        note = f"{np.sqrt(means['squares'] / means['plain']):.2f} of the plain curve's error"
    if "nulls gone" in each:
        note = (
            f"edf under 0.5: {means['nulls gone']:.0%} of nulls, {means['real gone']:.0%} of others"
        )
    cells = f"{np.sqrt(squares.mean()):.4f}", f"{ratio:.2f} ({error:.2f})", f"{means['covers']:.1%}"
    return [*cells, f"{each['failed'].sum()}", note]


if __name__ == "__main__":
    options = command_line(__doc__, replications=40)
    figures = repeat(replicate, options)
    header = ["Design", "Rows", "Error", "Over mgcv's", "Bands cover", "Not converged", ""]
    lines = [
        [name, f"{design.rows:,}", *line(figures[name], theirs(design, options.replications))]
        for name, design in DESIGNS.items()
    ]
    show(header, lines)
