"""What the papers' scripts share: running replications, and printing figures with errors."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import mixedsmooth as ms


def _quietly(replicate: Callable[[int], dict], seed: int) -> dict:
    with warnings.catch_warnings():
        # Widened windows and bandwidths at a bound are part of what is being measured.
        warnings.simplefilter("ignore", ms.MixedSmoothWarning)
        return replicate(seed)


def command_line(
    description: str, *, replications: int = 0, data: bool = False, pictures: bool = False
) -> argparse.Namespace:
    """The options of a script that simulates, reads a study's data, or draws."""
    parser = argparse.ArgumentParser(description=description)
    if replications:
        parser.add_argument("--replications", type=int, default=replications)
        parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    if data:
        parser.add_argument("data", type=Path, help="the folder that holds the study's CSV file")
    if pictures:
        parser.add_argument("--pictures", type=Path, help="a folder to save the figures in")
    return parser.parse_args()


def run(replicate: Callable[[int], dict], replications: int, description: str) -> pd.DataFrame:
    """One row for each seed from zero. The command line can change how many."""
    return repeat(replicate, command_line(description, replications=replications))


def repeat(replicate: Callable[[int], dict], options: argparse.Namespace) -> pd.DataFrame:
    work, seeds = partial(_quietly, replicate), range(options.replications)
    print(f"{options.replications} replications; Monte Carlo standard errors in brackets\n")
    if options.jobs == 1:
        return pd.DataFrame(map(work, seeds))
    with ProcessPoolExecutor(options.jobs) as pool:
        return pd.DataFrame(pool.map(work, seeds))


def save(figure, name: str, options: argparse.Namespace) -> None:
    if options.pictures:
        figure.savefig(options.pictures / f"{name}.png", dpi=90)


def true_covariance(data: pd.DataFrame) -> ms.Known:
    return ms.Known(sparse.kron(sparse.eye_array(data["id"].nunique()), data.attrs["covariance"]))


def curve_error(fit: ms.Result, data: pd.DataFrame) -> float:
    """The mean squared error of the curve at the rows."""
    curve = fit.curve(at=data["t"], centered=False)["estimate"].to_numpy()
    return float(np.mean((curve - data["theta"]) ** 2))


def mean(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def deviation(values: pd.Series, digits: int) -> str:
    squares = (values - values.mean()) ** 2
    return f"{values.std():.{digits}f} ({squares.sem() / (2 * values.std()):.{digits}f})"


def ratio(top: pd.Series, bottom: pd.Series) -> str:
    """Of two means from the same replications, with its error by the delta method."""
    value = top.mean() / bottom.mean()
    return f"{value:.2f} ({(top - value * bottom).sem() / bottom.mean():.2f})"


def show(header: list[str], rows: list[list]) -> None:
    """As a Markdown table."""
    for cells in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, cells))} |")
    print()
