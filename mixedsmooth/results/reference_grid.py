"""The rows over which `means` and `slopes` average the fit's predictions."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import (
    InputError,
    MixedSmoothWarning,
    enumerate_few,
    require_room,
    suggest,
)
from mixedsmooth.inference.adjusted_means import GridPart, column_totals

_POINTS = 100  # across the range of a number in `by`


class ReferenceGrid:
    """The cells that `by` and `at` define. Dates and durations are held in days.

    Attributes
    ----------
    axes : the values of each column of `by`, as users see them
    """

    def __init__(self, fit: Estimate, by: Any, at: Any, needs_effects: bool) -> None:
        self._fit, self._table, model = fit, fit.model.table, fit.model
        self._together = [*model.fixed.terms.columns_by_term()]
        self._together += [{*smooth.columns} for smooth in model.smooths]
        self._together += [{*offset.columns} for offset in model.offsets]
        self._together += [set(model.slope_columns)] if needs_effects else []
        used = set().union(*self._together)
        self._columns = [name for name in self._table.names if name in used]
        self._factors = {name for name in used if model.is_factor(name)}

        by = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
        if at is not None and not isinstance(at, Mapping):
            raise InputError(
                f"at must be a dict of values by column, such as {{'t': [0, 8]}}, not {at!r:.60}."
            )
        at = {} if at is None else at
        for name in [*by, *at]:
            self.require_column(name)
        if len(set(by)) < len(by):
            raise InputError(f"by names a column twice: {enumerate_few(by)}. Name each once.")
        self._given = {name: self._values(name, values) for name, values in at.items()}
        self._chosen = set(at)
        self._by = {name: self._given.pop(name, None) for name in by}
        self._by = {
            k: self._span(k) if values is None else values for k, values in self._by.items()
        }
        self.axes = {name: self._shown(name, values) for name, values in self._by.items()}
        count = math.prod(map(len, self._by.values()))
        require_room(
            4 * count * fit.design.size, f"These {count:,} means", "Give fewer values in at."
        )

    def require_column(self, name: Any) -> None:
        """Refuse a name that is not one of the columns on which the means depend."""
        if not isinstance(name, str) or name not in self._columns:
            raise InputError(
                f"The fitted mean does not depend on a column {name!r}. "
                f"{suggest(name, self._columns)}"
            )

    def is_factor(self, name: str) -> bool:
        """Say whether a column's values are levels."""
        return name in self._factors

    def _as_held(self, name: str) -> pd.Series:
        """Return a column of the fit's rows, as numbers unless it is a factor."""
        if name in self._factors and not self._table.clocks[name]:
            return self._table[name]
        return pd.Series(self._table.numbers(name, "a column of the mean"))

    def _span(self, name: str) -> pd.Index:
        """Return all a factor's levels, or points across a number's range."""
        column = self._as_held(name).dropna()
        if name in self._factors:
            return pd.Index(column.drop_duplicates().sort_values())
        return pd.Index(np.unique(np.linspace(column.min(), column.max(), _POINTS)))

    def _values(self, name: str, values: Any) -> pd.Index:
        """Return the values that `at` gives a column, checked."""
        listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        if not listed or any(np.ndim(value) or pd.isna(value) for value in listed):
            raise InputError(
                f"at must give {name!r} a value or a list of values, with none missing."
            )
        given = pd.Index(listed)
        if name not in self._factors or self._table.clocks[name]:
            table = Table(pd.DataFrame({name: given}), [name], memory=self._table.memory)
            given = pd.Index(table.numbers(name, "a value of at"))
        if given.has_duplicates:
            raise InputError(f"at gives {name!r} the same value twice. Give each once.")
        if name not in self._factors:
            return given
        levels = self._span(name)
        return levels[[place_of(value, levels, name) for value in given]]

    def _shown(self, name: str, values: pd.Index) -> pd.Index:
        if clock := self._table.clocks[name]:
            return clock.display(values.to_numpy()).rename(name)
        return pd.Index(values.tolist(), name=name)

    @cached_property
    def _means(self) -> dict[str, float]:
        totals, counts = self._fit.map.sum(column_totals, self._fit.model)
        return dict(zip(self._table.names, totals / np.maximum(counts, 1), strict=True))

    def _balanced(self) -> tuple[pd.DataFrame, Floats]:
        """Return rows and weights that give the equally weighted mean over the other columns.

        Crossing every factor could take too many rows. η is a sum of terms, so it is enough to
        cross those that share a term, with the rest at their first values, by inclusion and
        exclusion.
        """
        others = {}
        for name in (name for name in self._columns if name not in self._by):
            typical = self._span(name) if name in self._factors else pd.Index([self._means[name]])
            others[name] = self._given.get(name, typical)
        varying = [name for name, values in others.items() if len(values) > 1]
        sets = [
            tuple(name for name in varying if name in together)
            for together in [set(), *self._together]
        ]
        counts: Counter[tuple[str, ...]] = Counter()
        for subset in dict.fromkeys(subset for names in sets for subset in _subsets(names)):
            counts.update({part: (-1) ** (len(subset) - len(part)) for part in _subsets(subset)})
        frames, weights = [], []
        for subset, count in counts.items():
            if count:
                frames.append(_crossed({k: v if k in subset else v[:1] for k, v in others.items()}))
                weights.append(np.full(len(frames[-1]), count / len(frames[-1])))
        return pd.concat(frames, ignore_index=True), np.concatenate(weights)

    def _observed(self) -> tuple[pd.DataFrame, Floats]:
        """Return the distinct fitted rows of the other columns, and the share of each."""
        self._fit.model.backend.require_rows("average='observed'", "Use average='balanced'")
        names = [name for name in self._columns if name not in self._by | self._given]
        rows, shares = pd.DataFrame(index=range(1)), np.ones(1)
        if names:
            groups = Groups.of(self._table, names)
            every = pd.DataFrame({name: self._as_held(name) for name in names})
            rows, shares = every.iloc[groups.first_rows], groups.sizes / len(every)
        given = _crossed(self._given)
        return _beside(rows, given), shares.repeat(len(given)) / len(given)

    def parts(self, average: str) -> Iterator[GridPart]:
        """Yield the grid for a few cells at a time."""
        others, weights = self._balanced() if average == "balanced" else self._observed()
        cells = _crossed(self._by)
        for part in chunks(len(cells), 20 * len(others)):
            averaging = sparse.kron(sparse.eye_array(part.stop - part.start), weights[None], "csr")
            yield GridPart(_beside(cells[part], others), averaging)

    def warn_of_gaps(self, average: str) -> None:
        """Warn of a column whose gaps an expression fills, since the grid has no such rows."""
        for name in self._columns:
            is_in_grid = name in self._by or average == "balanced"
            if is_in_grid and name not in self._chosen and self._table[name].hasnans:
                message = (
                    f"An expression fills the gaps in {name}, but these means take only the values "
                    "that it has. Give values with at=, or fill the column before the fit."
                )
                warnings.warn(message, MixedSmoothWarning, stacklevel=4)

    def warn_of_cuts(self) -> None:
        """Warn of a number at its mean that the formula cuts into levels."""
        for name, operand in self._fit.model.fixed.terms.cuts().items():
            if name not in self._factors and name not in self._by | self._given:
                message = (
                    f"{name} is held at its mean, so these are for one level of {operand} alone. "
                    f"To average over the levels, give a value of {name} in each with at=, or make "
                    "the factor a column of its own."
                )
                warnings.warn(message, MixedSmoothWarning, stacklevel=4)

    def given_values(self) -> dict[str, pd.Index]:
        """Return the values that `at` gave each column outside `by`, as users see them."""
        return {name: self._shown(name, values) for name, values in self._given.items()}

    def free_columns(self) -> list[str]:
        """Name the columns of the mean that are in neither `by` nor `at`."""
        return [name for name in self._columns if name not in self._by | self._given]

    def mean_of(self, name: str) -> Any:
        """Return the mean of a column of numbers, dates or durations, as users see it."""
        mean, column = self._means[name], self._as_held(name)
        is_centred = abs(mean) < 1e-7 * (
            float(column.max()) - float(column.min())
        )  # but for rounding
        return self._shown(name, pd.Index([0.0 if is_centred else mean]))[0]


def place_of(value: Any, values: pd.Index, name: str) -> int:
    """Return the place of a value among those of the column `name`, or refuse it."""
    for spelling in (lambda same: same, str):
        for place, candidate in enumerate(values.tolist()):
            if np.ndim(value) == 0 and spelling(candidate) == spelling(value):
                return place
    if values.dtype.kind in "mM" and isinstance(value, str):
        with suppress(KeyError, TypeError, ValueError):
            return int(values.get_loc(type(values[0])(value)))
    raise InputError(f"{name!r} has no value {value!r} here. Use {enumerate_few(values.tolist())}.")


def _subsets(names: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    return (subset for size in range(len(names) + 1) for subset in combinations(names, size))


def _crossed(values: Mapping[str, pd.Index]) -> pd.DataFrame:
    """Return every combination of some columns' values, with the first changing slowest."""
    frame = pd.DataFrame(index=range(1))
    for name, column in values.items():
        frame = _beside(frame, pd.DataFrame({name: column}))
    return frame


def _beside(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    """Return each row of one frame beside each row of another."""
    left, right = np.divmod(np.arange(len(slow) * len(fast)), len(fast))
    columns = {name: slow[name].array[left] for name in slow}
    columns |= {name: fast[name].array[right] for name in fast}
    return pd.DataFrame(columns, index=range(len(left)))
