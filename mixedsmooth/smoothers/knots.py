"""The placing of a smoothing spline's knots."""

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled

FEWEST_KNOTS = 30
KNOT_AT_EACH_UP_TO = 200
MOST_KNOTS = 5_000  # for which anything may be dense
LARGEST_FACTOR = 40_000_000  # entries, with more knots than that


def too_many_knots(count: int) -> InputError:
    """Return the refusal of a knot at each of so many values."""
    return InputError(
        f"With a knot at each of {count:,} values, the Cholesky factor would have over "
        f"{LARGEST_FACTOR:,} entries. It stays sparse for one curve in memory, unless clusters tie "
        "distant values together. Use knots='auto', which adds knots until the curve stops moving."
    )


def first_count(distinct: int) -> int:
    """Return how many knots to start from. A curve's edf grows as the fifth root of the data."""
    return max(10 * round(0.65 * distinct**0.2), FEWEST_KNOTS)


def at_quantiles(distinct: Floats, count: int) -> Floats:
    """Return `count` knots spread evenly through the sorted distinct values."""
    return np.interp(np.linspace(0, len(distinct) - 1, count), np.arange(len(distinct)), distinct)


def by_resolution(distinct: Floats, count: int, order: int) -> Floats:
    """Return about `count` of the distinct values, spaced as the spline's local bandwidth is.

    That bandwidth goes as the density of t to the power -1/2p. Quantiles would crowd the knots
    where the data are dense, and starve a sparse tail.
    """
    if count >= len(distinct):
        return distinct
    # Measuring the density over a few gaps keeps chance near-ties from steering the knots.
    reach = max(1, len(distinct) // (4 * count))
    stops = np.append(np.arange(0, len(distinct) - 1, reach), len(distinct) - 1)
    mass = np.diff(distinct[stops]) ** (1 - 0.5 / order) * np.diff(stops) ** (0.5 / order)
    _cap(mass, np.diff(stops) / count)
    cumulative = np.concatenate([[0], np.cumsum(mass)])
    places = np.interp(np.linspace(0, cumulative[-1], count), cumulative, stops)
    nearest = np.rint(places).astype(np.int64)
    return distinct[nearest[np.append(True, nearest[1:] > nearest[:-1])]]


@compiled
def _cap(mass: Floats, shares: Floats) -> None:
    """Hold each stretch to the share of the knots that it has values for. The rest take over."""
    for _ in range(50):
        total, is_over = mass.sum(), False
        for stretch in range(len(mass)):
            is_over |= mass[stretch] > shares[stretch] * total * (1 + 1e-12)
            mass[stretch] = min(mass[stretch], shares[stretch] * total)
        if not is_over:
            return
