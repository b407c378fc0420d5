"""Refusing a model that is too large for memory, by the name of the term at fault."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.columns import distinct_values
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import MAX_DENSE_BYTES, InputError, require_room
from mixedsmooth.linalg.fill import factor_entries
from mixedsmooth.model.random_effects import RandomColumns
from mixedsmooth.smoothers.knots import LARGEST_FACTOR, MOST_KNOTS, too_many_knots

_FIRST_SAMPLE = 300_000  # rows
_FAR, _COLUMNS_IN_A_ROW = 50, 12  # knots between the rows of a cluster; functions that meet a row
_ADVICE = "Leave out one of them, merge its levels, or fit a part of the data."


class OutOfMemoryError(InputError, MemoryError):
    """The memory ran out during a fit."""


def require_room_to_cross(random: Sequence[RandomColumns], clusters: Groups) -> None:
    """Refuse crossed effects whose Cholesky factor would be too large."""
    groupings = _by_grouping(random)
    effects = [sum(len(term.names) for term in terms) for terms in groupings]
    outer = sum(map(_columns, groupings[1:]))
    if 4 * min(outer, int(clusters.sizes.max()) * sum(effects[1:])) ** 2 <= MAX_DENSE_BYTES:
        return
    # Fewer rows only make the factor smaller, and a few can be ordered much more quickly.
    rows, count = np.random.default_rng(0).permutation(len(clusters.codes)), 0
    while count < len(rows):
        count = max(count * 3 // 2, _FIRST_SAMPLE)
        entries = factor_entries(
            [terms[0].levels.codes[rows[:count]] for terms in groupings], effects
        )
        what = f"The factor for the crossed effects {_written(groupings)}"
        require_room(
            entries, what + (" on some of the rows alone" if count < len(rows) else ""), _ADVICE
        )


def require_room_to_tie(t: Floats, clusters: Groups) -> None:
    """Refuse a knot at every value, before any is placed, if correlated clusters tie too many.

    The solver counts the factor's entries for whatever this lets pass.
    """
    if (count := len(distinct_values(t))) <= MOST_KNOTS:
        return
    (rows, starts), sizes = clusters.runs, clusters.sizes
    spans = np.maximum.reduceat(t[rows], starts[:-1]) - np.minimum.reduceat(t[rows], starts[:-1])
    is_wide = spans > _FAR * sizes * np.ptp(t) / count
    if np.sum((_COLUMNS_IN_A_ROW * sizes[is_wide]) ** 2.0) * (count / len(t)) ** 2 > LARGEST_FACTOR:
        raise too_many_knots(count)


@contextmanager
def naming_the_largest_term(model: Any) -> Iterator[None]:
    """If the memory runs out during the block, say which term of a `Model` takes the most."""
    try:
        yield
    except MemoryError as error:
        fixed, groupings = model.fixed, _by_grouping(model.random)
        sizes = {repr(term): len(columns) for term, columns in fixed.terms.slices.items()}
        sizes |= {curve.label: curve.first_basis.size for curve in fixed.curves}
        # The largest grouping's effects are eliminated a level at a time, and take little room.
        sizes |= {_written(groupings): sum(map(_columns, groupings[1:]))} if groupings[1:] else {}
        name, size = max(sizes.items(), key=lambda item: item[1], default=(_written(groupings), 0))
        raise OutOfMemoryError(
            f"The memory ran out in fitting {model.tally.rows:,} rows. The most columns of the "
            f"equations, {size:,}, belong to {name}. Use fewer levels or knots there, or "
            "fit a part of the data."
        ) from error


def _by_grouping(random: Sequence[RandomColumns]) -> list[list[RandomColumns]]:
    """Gather the terms on each grouping, with the one that has the most effects first."""
    groupings = defaultdict(list)
    for term in random:
        groupings[term.levels.name].append(term)
    return sorted(groupings.values(), key=_columns, reverse=True)


def _columns(terms: Sequence[RandomColumns]) -> int:
    return sum(len(term.levels) * len(term.names) for term in terms)


def _written(groupings: list[list[RandomColumns]]) -> str:
    return " and ".join(term.written for terms in groupings for term in terms)
