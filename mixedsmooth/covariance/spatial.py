"""Correlation that decays with the distance between two rows, in any number of coordinates."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Dependence, Errors, Observed, WithDerivatives
from mixedsmooth.covariance.correlation import Correlation, split
from mixedsmooth.covariance.scaled import ScaledErrors, check_nugget, check_variance_options
from mixedsmooth.covariance.serial import doubts_about_nesting
from mixedsmooth.data.columns import doubts_about_units, merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.compiled import compiled
from mixedsmooth.options import column_names, require_choice, require_column_name

_LONGEST_RANGE = 100.0  # widths of the field
_FADED = 1e-6  # a correlation between the two closest rows that counts as none
_FAR = 200.0  # ranges, past which a correlation would only slow the arithmetic by underflow
_ROOT_3, _ROOT_5 = math.sqrt(3), math.sqrt(5)


class _Model(NamedTuple):
    """A correlation as a function of u, the distance over the range.

    Attributes
    ----------
    change : its derivative in the log of the range
    order : the power of u by which it falls near zero
    reach : the u at which it has faded
    stride : in the log of the range, between the points of a scan
    last : the u past which it is held, being zero there or about to underflow
    stretch : how many times longer than usual its range starts
    """

    at: Callable[[Floats], Floats]
    change: Callable[[Floats], Floats]
    order: int
    reach: float
    stride: float = 0.7
    last: float = _FAR / 2
    stretch: float = 1.0


_MODELS = {
    "exponential": _Model(lambda u: np.exp(-u), lambda u: u * np.exp(-u), 1, 16.0),
    "gaussian": _Model(
        lambda u: np.exp(-u * u),
        lambda u: 2 * u * u * np.exp(-u * u),
        order=2,
        reach=4.0,
        stride=0.35,
        last=math.sqrt(_FAR),
    ),
    "spherical": _Model(
        lambda u: (1 - u) ** 2 * (1 + u / 2),
        lambda u: 1.5 * u * (1 - u * u),
        order=1,
        reach=1.0,
        stride=0.12,
        last=1.0,
        stretch=2.5,
    ),
    "matern32": _Model(
        lambda u: (1 + _ROOT_3 * u) * np.exp(-_ROOT_3 * u),
        lambda u: 3 * u * u * np.exp(-_ROOT_3 * u),
        2,
        11.0,
    ),
    "matern52": _Model(
        lambda u: (1 + u * (_ROOT_5 + 5 / 3 * u)) * np.exp(-_ROOT_5 * u),
        lambda u: 5 / 3 * u * u * (1 + _ROOT_5 * u) * np.exp(-_ROOT_5 * u),
        2,
        9.5,
    ),
}


@dataclass(frozen=True, repr=False)
class Spatial(Covariance):
    """Errors whose correlation falls with the Euclidean distance between two rows of a cluster.

    Without `cluster` or a random term, the data are one field. A field may have 5,000 rows.

    Parameters
    ----------
    coordinates : str or list of str
        The columns that place a row, all in one unit. Project longitudes and latitudes first.
    model : {"exponential", "gaussian", "spherical", "matern32", "matern52"}, default "exponential"
        With u the distance over the estimated `range`, the correlation is exp(-u); exp(-u²);
        1 - 1.5u + 0.5u³ up to u = 1; (1 + √3u) exp(-√3u); or (1 + √5u + 5u²/3) exp(-√5u).
    nugget : bool or float, default False
        White noise added to the field: True estimates its variance, a number fixes it, and False
        leaves it out. A field with two rows at one place needs it.
    within : str, optional
        A column whose levels split each cluster into independent fields, such as years. By default
        a cluster is one field.
    variance : str, optional
        A formula for the log variance. With a nugget it describes the spatial part alone. By
        default the variance is constant.
    scale : float, optional
        The variance where the `variance` terms are zero, without any nugget. By default it is
        estimated.
    power : bool or float, optional
        Makes the error's standard deviation proportional to |fitted value|^power. True estimates
        the power, and a number fixes it.

    Notes
    -----
    The likelihood can have several maxima in the range. So a Gaussian fit scans it, from the
    spacing of the points to twice the field's width, and climbs from up to four other peaks that
    come within 6 in -2 log likelihood. A range that runs to infinity is held at 100 widths, with a
    warning. Contrasts are then sound, but `scale` and the intercept's standard error grow with that
    bound.

    A field is a dense block, whose time grows as the cube of its rows. For a larger one, put `tp(x,
    y)` in the formula. Predictions leave out the field, so use `tp` for a map too.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("cohort", 100, seed=0, model="ar1")
    >>> errors = ms.Spatial("t", model="matern32", nugget=True)
    >>> fit = ms.fit("y ~ x1 + s(t)", data, cluster="id", covariance=errors)
    >>> list(fit.variance_components.index)
    ['scale', 'range', 'nugget']
    """

    is_stationary, always_shown = True, ("model",)
    coordinates: str | Sequence[str]
    model: str = "exponential"
    nugget: bool | float | None = False
    _: KW_ONLY
    within: str | None = None
    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "coordinates", column_names("coordinates", self.coordinates))
        if isinstance(self.model, str) and self.model not in _MODELS and not self.coordinates[1:]:
            raise InputError(
                f"model={self.model!r} is not available. Use {', '.join(map(repr, _MODELS))}. "
                f"Several coordinates go in a list, as in Spatial({[*self.coordinates, 'y']})."
            )
        require_choice("model", self.model, list(_MODELS))
        if self.model == "spherical" and len(self.coordinates) > 3:
            raise InputError(
                "The spherical model is a correlation in up to three coordinates only."
            )
        if self.within is not None:
            require_column_name("within", self.within)
        check_nugget(self)
        check_variance_options(self)

    def columns(self) -> tuple[str, ...]:
        return (*self.coordinates, *filter(None, [self.within]))

    def positions(self) -> tuple[str, ...]:
        return tuple(self.coordinates)

    def default_clusters(self, table: Table) -> Groups:
        return Groups.single(len(table))

    def estimates_variance(self) -> bool:
        return self.scale is None or self.nugget is True

    def for_rows(self, frame: pd.DataFrame, table: Table, clusters: Groups) -> Dependence:
        """Refuse a field that is too large, before anything is fitted."""
        names = ", ".join(self.coordinates)
        smooth = (
            f"tp({names})" if len(self.coordinates) == 2 else "a smooth term, such as tp(x, y),"
        )
        advice = (
            f"Put {smooth} in the formula instead, or split the field with cluster= or within=."
        )
        if len(self.coordinates) == 1:
            advice += f" Along one coordinate, AR1({names!r}) has no limit."
        split(clusters, table, self.within).require_small("Spatial", advice, clusters)
        return self

    def doubts(self, errors: Errors, groupings: Sequence[Groups], clusters: Groups) -> list[str]:
        return (
            [] if self.within else doubts_about_nesting(self, "field", errors, groupings, clusters)
        )

    def bind(self, observed: Observed) -> Errors:
        field = _Field(self, observed)
        return ScaledErrors(observed, field, self.scale, self.nugget or False, not field.has_ties)


class _Field(Correlation):
    """A spatial correlation. Its parameter is the log range, in distances to a neighbour."""

    def __init__(self, spec: Spatial, observed: Observed) -> None:
        table, clusters = observed.rows.table, observed.clusters
        self._spec, self.groups = spec, split(clusters, table, spec.within)
        columns = [merge_close(table.numbers(name, "a coordinate")) for name in spec.coordinates]
        points = np.column_stack(columns)
        centres = self.groups.indicator() @ points / self.groups.sizes[:, None]
        self._points = points - centres[self.groups.codes]
        self.order = columns[0]
        self.notes = doubts_about_units("Spatial", self._points.std(axis=0), "convert them")
        rows, starts = self.groups.runs
        nearest, tied = _neighbours(self._points[rows], starts)
        self.has_ties = tied >= 0
        if self.has_ties and not spec.nugget:
            raise self._tie(table, clusters, rows[tied])
        if not len(nearest := nearest[np.isfinite(nearest)]):
            raise InputError(
                "Spatial cannot estimate its range: no field has rows at two different places. "
                "Check cluster= and within=, or use Independence()."
            )
        self._unit = float(np.median(nearest))
        self._points /= self._unit
        self._shortest = float(nearest.min()) / self._unit
        self._width = 2 * float(np.linalg.norm(self._points, axis=1).max())
        # With no nugget, a long range could make a smooth model singular at the start.
        start = (
            3.0 if spec.nugget else 1.0 if self._model.order == 1 else min(1, 30 * self._shortest)
        )
        lowest, highest = self._shortest / self._model.reach, _LONGEST_RANGE * self._width
        start *= self._model.stretch
        self.box = Box.of([math.log(start)], math.log(lowest), math.log(highest))

    @property
    def _model(self) -> _Model:
        return _MODELS[self._spec.model]

    def _tie(self, table: Table, clusters: Groups, row: int) -> InputError:
        place = " and ".join(table.describe(name, row) for name in self._spec.coordinates)
        option = "cluster= or within=" if clusters.labels is None else "within="
        return InputError(
            f"Two rows of {clusters.describe(row)} are both at {place}, where Spatial would make "
            f"their errors equal. Add nugget=True to allow that, or {option} if they belong to "
            "separate fields, such as years."
        )

    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        points = self._points[rows]
        if self.is_white(parameters):  # exactly, and not only nearly
            alike = 1.0 * (_distances(points, 1.0) == 0)
            return alike, iter([0 * alike])
        if (points == points[0]).all():  # as when every cluster is measured at the same places
            points = points[:1]
        u = _distances(points * math.exp(-parameters[0]), self._model.last)
        return self._model.at(u), (self._model.change(u) for _ in parameters)

    def components(self, parameters: Floats) -> dict[str, float]:
        return {"range": 0.0 if self.is_white(parameters) else self._unit * math.exp(parameters[0])}

    def scans(self, parameters: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield ranges from the spacing to twice the width: at one sill, then at one roughness."""
        here, stride = parameters[0], self._model.stride
        low, high = math.log(min(1.0, 3 / self._model.reach)), math.log(2 * self._width)
        grid = np.union1d(np.arange(low, high + stride, stride), [here, self.box.upper[0]])
        # The data fix how fast the variogram rises near zero far better than its range.
        yield grid[:, None], self._model.order * (grid - here)
        if self._spec.nugget:
            yield grid[:, None], np.zeros(len(grid))

    def at_limit(self, parameters: Floats) -> Floats:
        u = min(self._shortest * math.exp(-parameters[0]), self._model.reach)
        return self.box.lower.copy() if self._model.at(np.array(u)) < _FADED else parameters

    def is_white(self, parameters: Floats) -> bool:
        return bool(parameters[0] <= self.box.lower[0])

    def limits(self, parameters: Floats) -> list[str]:
        if self.is_white(parameters):
            return ["The range is at its bound, zero: rows at different places are uncorrelated."]
        if parameters[0] < self.box.upper[0]:
            return []
        return [
            f"The range runs to infinity, and is held at its bound, {_LONGEST_RANGE:g} widths of "
            "the field. The variogram has no sill, so neither the range, the scale nor the "
            "intercept's standard error has a meaning alone. The mean may lack a trend."
        ]


@compiled
def _distances(points: Floats, most: float) -> Floats:
    """Return the distances within each line of `points`, held to `most`."""
    count, size, coordinates = points.shape
    distances = np.empty((count, size, size))
    for index in range(count):
        for j in range(size):
            for k in range(size):
                total = 0.0
                for c in range(coordinates):
                    total += (points[index, j, c] - points[index, k, c]) ** 2
                distances[index, j, k] = min(math.sqrt(total), most)
    return distances


@compiled
def _neighbours(points: Floats, starts: Ints) -> tuple[Floats, int]:
    """Return each row's distance to the nearest other place in its field, and a tied row or -1."""
    nearest, tied = np.full(len(points), np.inf), -1
    for field in range(len(starts) - 1):
        for j in range(starts[field], starts[field + 1]):
            for k in range(starts[field], j):
                total = 0.0
                for c in range(points.shape[1]):
                    total += (points[j, c] - points[k, c]) ** 2
                if total > 0:
                    nearest[j], nearest[k] = min(nearest[j], total), min(nearest[k], total)
                elif tied < 0:
                    tied = j
    return np.sqrt(nearest), tied
