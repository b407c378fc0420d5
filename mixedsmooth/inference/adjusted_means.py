"""Averages of a fit's predictions over a grid of rows, and their slopes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.linearised import Linearised
from mixedsmooth.inference.points import variance_off_knots
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.scales import on_scale
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.model.model import Model
from mixedsmooth.solver.linear_map import LinearMap


class GridPart(NamedTuple):
    """The rows for some of the means, and the matrix that averages over them.

    For slopes, `frame` is a step above the point, and `below` is `width` lower.
    """

    frame: pd.DataFrame
    averaging: Sparse
    below: pd.DataFrame | None = None
    width: float = 0.0


class _Loadings(NamedTuple):
    """Some means' weights on the part of a curve, or of its derivative, that has no coefficient."""

    which: tuple[int, int]
    means: Ints
    t: Floats
    weights: Floats


class Averager:
    """What turns a grid into estimates on a `scale`.

    If it `transforms_rows`, each row goes to that scale before the average is taken.
    """

    def __init__(self, fit: Estimate, scale: str, transforms_rows: bool) -> None:
        self._fit, self._scale, self._transforms_rows = fit, scale, transforms_rows

    def __call__(self, grid: Iterable[GridPart]) -> Linearised:
        """Return the means, or their slopes if the grid has rows `below`."""
        parts, loadings, start = [], [], 0
        for frame, averaging, below, width in grid:
            prediction = self._predict(frame)
            means, weights = self._means(prediction, averaging)
            lower = None if below is None else self._predict(below)
            if lower is not None:
                means = _slopes(means, self._means(lower, averaging)[0], width)
            for own in self._loadings(prediction, weights, lower, width):
                loadings.append(own._replace(means=start + own.means))
            parts.append(means)
            start += len(means.values)
        return replace(_stacked(parts), unseen=self._unseen(loadings, start))

    def _predict(self, frame: pd.DataFrame) -> Prediction:
        table = self._fit.predictor.table(frame, frame.columns)
        return Prediction(self._fit, table, conditional=False)

    def _means(self, prediction: Prediction, averaging: Sparse) -> tuple[Linearised, Sparse]:
        """Return the means, and their derivatives in each row's η."""
        fit, eta, variance_at = self._fit, prediction.mean(), prediction.unknown_effects
        if self._transforms_rows:
            scaled = on_scale(fit, eta, self._scale, variance_at)
            values, in_parameters = averaging @ scaled.values, averaging @ scaled.in_parameters
            weights = averaging @ sparse.diags_array(scaled.in_eta)
        else:
            scaled = on_scale(
                fit, averaging @ eta, self._scale, lambda at: averaging @ variance_at(at)
            )
            values, in_parameters = scaled.values, scaled.in_parameters
            weights = sparse.diags_array(scaled.in_eta) @ averaging
        rows, on_residuals = self._off_nodes(prediction, weights)
        gaps = self._gaps(prediction, averaging)
        unseen = sparse.csr_array((len(values), 0))
        return Linearised(values, rows, in_parameters, on_residuals, unseen, gaps), weights

    def _gaps(self, prediction: Prediction, averaging: Sparse) -> Floats:
        """Return how far the means depend on what the fit dropped, as aliased or as a level."""
        fixed = self._fit.design.fixed
        dropped, is_linear = np.flatnonzero(~fixed.is_kept), self._scale == "link"
        if self._transforms_rows and not is_linear:
            is_broken = averaging @ fixed.not_estimable(prediction.raw) > 0
            return np.where(is_broken, np.nan, 0.0)[:, None]
        gaps = fixed.gaps((averaging @ prediction.raw).toarray(), dropped)
        if fixed.within:  # no constant is estimable from differences
            gaps = np.column_stack([gaps, np.ones(len(gaps))])
        return gaps if is_linear else np.where(gaps.any(axis=1), np.nan, 0.0)[:, None]

    def _off_nodes(self, prediction: Prediction, weights: Sparse) -> tuple[Floats, Floats]:
        """Return the means' rows and their weights on r, with any kernel's part off its nodes."""
        fit, rows = self._fit, (weights @ prediction.design).toarray()
        on_residuals = np.zeros((len(rows), 0))
        is_off = OffNodes(fit, weights.shape[1], prediction.curves).is_off
        for curve, t, multiplier in prediction.curves if is_off.any() else ():
            if not fit.kernel_curve(curve):
                continue
            points, codes = np.unique(t[is_off], return_inverse=True)
            totals = weights[:, is_off] @ Groups(codes).indicator(multiplier[is_off]).T
            off_nodes = OffNodes(fit, len(points), [(curve, points, np.ones(len(points)))])
            on_residuals = _padded(on_residuals, len(fit.working.response))
            for part in chunks(len(points), on_residuals.shape[1]):
                places = np.arange(part.start, part.stop)
                added, own = off_nodes.completed(np.zeros((len(places), rows.shape[1])), places)
                rows += totals[:, part] @ added
                on_residuals += totals[:, part] @ own.T
        return rows, on_residuals

    def _loadings(
        self, upper: Prediction, weights: Sparse, lower: Prediction | None, width: float
    ) -> Iterator[_Loadings]:
        """Yield the weights on each spline off its knots. A slope's follow by the product rule."""
        entries = weights.tocoo()
        for place, (curve, t, multiplier) in enumerate(upper.curves):
            if t.ndim > 1 or not self._fit.design.penalised_part(curve):
                continue
            by_order = [multiplier]
            if lower is not None:
                _, earlier, before = lower.curves[place]
                by_order = [(multiplier - before) / width, multiplier * (t - earlier) / width]
                t = (t + earlier) / 2
            for order, factors in enumerate(by_order):
                sizes = factors * np.sqrt(variance_off_knots(self._fit, curve, t, order))
                kept = sizes[entries.col] != 0
                means, rows = entries.row[kept], entries.col[kept]
                yield _Loadings((place, order), means, t[rows], entries.data[kept] * sizes[rows])

    def _unseen(self, loadings: list[_Loadings], count: int) -> Sparse:
        """Give each curve an independent normal at each t, which errs on the wide side."""
        blocks = [sparse.csr_array((count, 0))]
        for which in dict.fromkeys(own.which for own in loadings):
            fields = zip(*(own[1:] for own in loadings if own.which == which), strict=True)
            means, t, weights = map(np.concatenate, fields)
            points, codes = np.unique(t, return_inverse=True)
            blocks.append(sparse.csr_array((weights, (means, codes)), (count, len(points))))
        return sparse.hstack(blocks, "csr")


def _slopes(above: Linearised, below: Linearised, width: float) -> Linearised:
    identity = sparse.eye_array(len(above.values)) / width
    return _stacked([above, below]).combined(sparse.hstack([identity, -identity], "csr"))


def _stacked(parts: list[Linearised]) -> Linearised:
    width = max(part.on_residuals.shape[1] for part in parts)
    return Linearised(
        np.concatenate([part.values for part in parts]),
        np.vstack([part.rows for part in parts]),
        np.vstack([part.in_parameters for part in parts]),
        np.vstack([_padded(part.on_residuals, width) for part in parts]),
        sparse.vstack([part.unseen for part in parts], "csr"),
        np.vstack([part.gaps for part in parts]),
    )


def _padded(matrix: Floats, width: int) -> Floats:
    return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))


def column_totals(fit: LinearMap, model: Model) -> Floats:
    """Return the total over the rows of each of the model's columns, or zero for one of labels."""
    table = model.table
    is_number = {name: not table.is_labels(name) for name in table.names}
    return np.array(
        [table.numbers(name, "").sum() if own else 0.0 for name, own in is_number.items()]
    )
