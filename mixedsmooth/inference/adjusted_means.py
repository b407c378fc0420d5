"""Averages of a fit's predictions over a grid of rows, and their slopes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import columns_of
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.linearised import Linearised
from mixedsmooth.inference.points import variance_off_knots
from mixedsmooth.inference.prediction import Prediction
from mixedsmooth.inference.scales import Scale
from mixedsmooth.inference.slope_steps import ends_of_steps
from mixedsmooth.kernels.off_nodes import OffNodes
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.solver.linear_map import LinearMap


class GridPart(NamedTuple):
    """The rows for some of the means, with dates in days, and the matrix that averages them."""

    frame: pd.DataFrame
    averaging: Sparse


class _Loadings(NamedTuple):
    """Some means' weights on the part of a curve, or of its derivative, that has no coefficient."""

    which: tuple[str, int]
    means: Ints
    t: Floats
    weights: Floats


class Averager:
    """What turns a grid into estimates on a `scale`.

    If it `transforms_rows`, each row goes to that scale before the average is taken.
    """

    def __init__(self, fit: Estimate, scale: Scale, transforms_rows: bool) -> None:
        self._fit, self._scale, self._transforms_rows = fit, scale, transforms_rows

    def __call__(self, grid: Iterable[GridPart], slope_of: str | None) -> Linearised:
        """Return the means, or their slopes in a column."""
        parts, loadings, start = [], [], 0
        for part in grid:
            estimates, of_chunk = (
                self._values(*part) if slope_of is None else self._slopes(*part, slope_of)
            )
            loadings += [each._replace(means=start + each.means) for each in of_chunk]
            parts.append(estimates)
            start += len(estimates.values)
        return replace(_stacked(parts), unseen=self._unseen(loadings, start))

    def _values(self, frame: pd.DataFrame, averaging: Sparse) -> tuple[Linearised, list[_Loadings]]:
        prediction = self._predict(frame)
        means, weights = self._means(prediction, averaging)
        by_curve = [
            self._loadings(curve, 0, t, factors, weights[prediction.line_of(curve)])
            for curve, t, factors in prediction.curves
        ]
        return means, by_curve

    def _slopes(
        self, frame: pd.DataFrame, averaging: Sparse, name: str
    ) -> tuple[Linearised, list[_Loadings]]:
        """Take the difference of two means, from rows that are each a step apart."""

        def eta_at(values: Floats) -> Floats:
            return self._predict(frame.assign(**{name: values})).predictors().sum(axis=0)

        above, below = ends_of_steps(self._fit, name, frame[name].to_numpy(), eta_at)
        prediction = self._predict(
            pd.concat([frame.assign(**{name: end}) for end in (above, below)])
        )
        # The rows' steps differ, so each is stretched to one width about its middle.
        widths, count = above - below, len(frame)
        stretch = widths.max() / widths / 2
        ends = []
        for side in (stretch, -stretch):
            shares = [averaging @ sparse.diags_array(0.5 + shift) for shift in (side, -side)]
            ends.append(self._means(prediction, sparse.hstack(shares, "csr")))
        identity = sparse.eye_array(averaging.shape[0]) / widths.max()
        slopes = _stacked([means for means, _ in ends]).combined(
            sparse.hstack([identity, -identity], "csr")
        )
        by_line, loadings = (
            [derivative[:, :count] + derivative[:, count:] for derivative in ends[0][1]],
            [],
        )
        for curve, t, multiplier in prediction.curves:  # by the product rule
            weights = by_line[prediction.line_of(curve)]
            middle, change = (t[:count] + t[count:]) / 2, multiplier[:count] - multiplier[count:]
            loadings.append(self._loadings(curve, 0, middle, change / widths, weights))
            if t.ndim == 1:
                factors = multiplier[:count] * (t[:count] - t[count:]) / widths
                loadings.append(self._loadings(curve, 1, middle, factors, weights))
        return slopes, loadings

    def _predict(self, frame: pd.DataFrame) -> Prediction:
        clocks = {name: clock for name in frame if (clock := self._fit.model.table.clocks[name])}
        dates = {name: clock.display(frame[name].to_numpy()) for name, clock in clocks.items()}
        slopes = [
            source for source in self._fit.model.slope_inputs if {*columns_of([source])} <= {*frame}
        ]
        table = self._fit.predictor.table(
            frame.assign(**dates), slopes * (self._scale.name == "marginal"), self._scale.places
        )
        for name in table.missing_counts:
            raise InputError(f"{name} is missing at some of these values. Give others in at.")
        is_shown = self._scale.name == "link"
        return Prediction(self._fit, table, False, self._scale.places, is_shown)

    def _means(self, prediction: Prediction, averaging: Sparse) -> tuple[Linearised, list[Sparse]]:
        """Return the means, and for each linear predictor their derivatives in each row's η."""
        eta, variance_at = prediction.predictors(), prediction.unknown_effects
        if self._transforms_rows:
            scaled = self._scale.linearised(eta, variance_at)
            values, in_parameters = averaging @ scaled.values, averaging @ scaled.in_parameters
            weights = [averaging @ sparse.diags_array(line) for line in scaled.in_eta]
        else:
            scaled = self._scale.linearised(
                (averaging @ eta.T).T, lambda at: averaging @ variance_at(at)
            )
            values, in_parameters = scaled.values, scaled.in_parameters
            weights = [sparse.diags_array(line) @ averaging for line in scaled.in_eta]
        rows, on_residuals = self._off_nodes(prediction, sparse.hstack(weights, "csr"))
        gaps = self._gaps(prediction, averaging)
        unseen = sparse.csr_array((len(values), 0))
        return Linearised(values, rows, in_parameters, on_residuals, unseen, gaps), weights

    def _gaps(self, prediction: Prediction, averaging: Sparse) -> Floats:
        """Return how far the means depend on what the fit dropped, as aliased or as a level."""
        fixed = self._fit.design.fixed
        dropped, is_linear = np.flatnonzero(~fixed.is_kept), self._scale.name == "link"
        if self._transforms_rows and not is_linear:
            is_broken = abs(averaging) @ fixed.not_estimable(prediction.raw) > 0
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
                added, of_responses = off_nodes.completed(
                    np.zeros((len(places), rows.shape[1])), places
                )
                rows += totals[:, part] @ added
                on_residuals += totals[:, part] @ of_responses.T
        return rows, on_residuals

    def _loadings(
        self, curve: Curve, order: int, t: Floats, factors: Floats, weights: Sparse
    ) -> _Loadings:
        """Return the weights on a spline's derivative of that `order`, off its knots."""
        sizes, entries = np.zeros(len(t)), weights.tocoo()
        if t.ndim == 1 and self._fit.design.penalised_part(curve):
            sizes = factors * np.sqrt(variance_off_knots(self._fit, curve, t, order))
        kept = sizes[entries.col] != 0
        rows, along = entries.col[kept], t.reshape(len(t), -1)[:, 0]
        return _Loadings(
            (curve.label, order), entries.row[kept], along[rows], entries.data[kept] * sizes[rows]
        )

    def _unseen(self, loadings: list[_Loadings], count: int) -> Sparse:
        """Give each curve an independent normal at each t, which errs on the wide side."""
        blocks = [sparse.csr_array((count, 0))]
        for which in dict.fromkeys(loading.which for loading in loadings):
            fields = zip(
                *(loading[1:] for loading in loadings if loading.which == which), strict=True
            )
            means, t, weights = map(np.concatenate, fields)
            points, codes = np.unique(t, return_inverse=True)
            blocks.append(sparse.csr_array((weights, (means, codes)), (count, len(points))))
        return sparse.hstack(blocks, "csr")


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
    """Return the total and the count of the values in each of the model's numeric columns."""
    table, sums = model.table, np.zeros((2, len(model.table.names)))
    for place, name in enumerate(table.names):
        if not table.is_labels(name):
            values = table.numbers(name, "")
            sums[:, place] = np.nansum(values), np.sum(~np.isnan(values))
    return sums
