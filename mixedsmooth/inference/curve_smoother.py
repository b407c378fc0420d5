"""One curve's smoother: the map from y, less the other terms, to the curve at some points.

A spline's is equation (6) of Lin, Wang, Welsh and Carroll (2004, Biometrika).
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.inference.hat import as_operator, row_weights
from mixedsmooth.kernels.profile import KernelCurve
from mixedsmooth.linalg.column_basis import ColumnBasis
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.fixed import curve_columns
from mixedsmooth.solver.linear_map import LinearMap
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.system import Equations, Penalty, Solution, System

_FEWER_POINTS = "Give fewer points in at=, or use smoother_operator()."


def smoother_of(fit: Estimate, curve: Curve, t: Floats) -> "CurveSmoother":
    """Return the curve's smoother at `t`, with Ṽ and the smoothness as they were fitted."""
    if fit.design.fixed.within:
        raise InputError(f"{curve.label} has no level here, and so no smoother. See hat_matrix().")
    if kernel := fit.kernel_curve(curve):
        return _ByKernel(kernel, curve, t)
    if fit.smooths_partial_residuals:
        return _ByBasis(fit, curve, t)
    return _ByMap(fit.map, sparse.csr_array(fit.design.curve_rows(curve, t, 0, False)), curve, t)


class CurveSmoother(ABC):
    """The smoother of a `curve` at `t`, which has a row for each point."""

    def __init__(self, curve: Curve, t: Floats) -> None:
        self._curve, self._t, self._shape = curve, t, (len(t), len(curve.t))

    @abstractmethod
    def _times(self, responses: Floats) -> Floats:
        """Multiply a matrix by the smoother."""

    @abstractmethod
    def _transposed(self, values: Floats) -> Floats:
        """Multiply a matrix by its transpose."""

    @abstractmethod
    def _dense(self) -> Floats:
        """Return the whole matrix."""

    @abstractmethod
    def _sparse(self) -> Sparse | None:
        """Return the whole matrix, if each point's weights stay within a window."""

    def operator(self) -> LinearOperator:
        """Return it as an operator, at any size."""
        return as_operator(self._shape, self._times, self._transposed)

    def matrix(self, is_sparse: bool = False) -> Floats | Sparse:
        """Return it as a matrix, or refuse if that would be too large or is not sparse."""
        if not is_sparse:
            require_room(self._shape[0] * self._shape[1], "The smoother matrix", _FEWER_POINTS)
            return self._dense()
        if (matrix := self._sparse()) is None:
            raise InputError(
                f"The smoother of {self._curve.label} is not sparse: rows far from a point have "
                "weight too. That of local() is, and with independent rows those of piecewise() "
                "and of sur() with no anchor. Leave out sparse, or use smoother_operator()."
            )
        return sparse.csr_array(matrix).sorted_indices()

    def _require_room_within(self, ends: Floats) -> None:
        """Refuse a sparse matrix of the rows between each point's `ends`, if it is too large."""
        first, stop = np.searchsorted(np.sort(self._curve.t), ends)
        require_room(1.5 * np.sum(stop - first), "The sparse smoother matrix", _FEWER_POINTS)


class _ByMap(CurveSmoother):
    """The smoother that is some `rows` times the coefficients of a linear map."""

    def __init__(self, linear: LinearMap, rows: Sparse, curve: Curve, t: Floats) -> None:
        super().__init__(curve, t)
        self._map, self._rows = linear, rows

    def _times(self, responses: Floats) -> Floats:
        return self._rows @ self._map.coefficients(responses)

    def _transposed(self, values: Floats) -> Floats:
        return self._map.weights(self._rows.T @ values)

    def _dense(self) -> Floats:
        return row_weights(self._map, self._rows)

    def _sparse(self) -> Sparse | None:
        return None


class _ByBasis(_ByMap):
    """The smoother of a curve that is fitted alone, with its constant, by penalised GLS."""

    def __init__(self, fit: Estimate, curve: Curve, t: Floats) -> None:
        working, part = fit.working, fit.design.penalised_part(curve)
        raw = curve_columns(curve, curve.t, curve.multiplier)
        transform = ColumnBasis(raw, range(raw.shape[1])).transform
        columns, rows = [raw @ transform], [curve_columns(curve, t, np.ones(len(t))) @ transform]
        penalties, places = [], fit.design.penalties_of(curve)
        if part is not None:
            place = slice(transform.shape[1], transform.shape[1] + part.basis.size)
            penalties = [Penalty(place, part.basis, direction) for direction in range(len(places))]
            columns.append(fit.design.matrix[:, part.columns])
            rows.append(curve.functions(part.basis, t))
        system = System(sparse.hstack(columns, "csr"), penalties, working.layout, working.response)
        equations = Equations(system, fit.parameters, fit.map.covariance)
        alone = PenalisedMap(Solution(equations, fit.log_weights[places]))
        super().__init__(alone, sparse.hstack(rows, "csr"), curve, t)
        self._basis = fit.design.bases[curve]

    def _sparse(self) -> Sparse | None:
        covariance, extents = self._map.covariance, self._basis.extents(self._t)
        if extents is None or covariance.is_correlated():
            return None
        self._require_room_within(extents.T)
        columns = self._basis.in_bins(self._curve.t)
        weighted = columns.T @ sparse.diags_array(1 / covariance.diagonal)
        inverse = splu((weighted @ columns).tocsc()).solve(np.eye(columns.shape[1]))
        return self._basis.in_bins(self._t) @ sparse.csr_array(inverse) @ weighted


class _ByKernel(CurveSmoother):
    """A kernel's smoother, which goes through the nodes where they cover `t`, as the fit does."""

    def __init__(self, kernel: KernelCurve, curve: Curve, t: Floats) -> None:
        super().__init__(curve, t)
        self._smoother, self._nodes, self._which = kernel.fit.smoother, kernel.nodes, kernel.which
        this_curve = sparse.eye_array(1, self._smoother.joint.count, k=kernel.which)
        self._between = kernel.nodes.evaluate(t)
        self._rows = sparse.kron(this_curve, self._between, "csr")
        self._off = np.flatnonzero(~kernel.nodes.covers(t))

    def _times(self, responses: Floats) -> Floats:
        values, t = self._rows @ self._smoother.apply(responses), self._t[self._off]
        for column in range(responses.shape[1] if len(t) else 0):
            values[self._off, column] = self._smoother.values(
                t, 0, self._which, responses[:, column]
            )
        return values

    def _transposed(self, values: Floats) -> Floats:
        weights = self._smoother.transposed(self._rows.T @ values)
        for part in chunks(len(self._off), len(weights)):
            off = self._off[part]
            weights += self._smoother.weights(self._t[off], 0, self._which) @ values[off]
        return weights

    def _dense(self) -> Floats:
        matrix = np.empty(self._shape)
        for part in chunks(len(matrix), max(self._shape[1], self._rows.shape[1])):
            matrix[part] = self._smoother.transposed(self._rows[part].T.toarray()).T
        for part in chunks(len(self._off), self._shape[1]):
            off = self._off[part]
            matrix[off] = self._smoother.weights(self._t[off], 0, self._which).T
        return matrix

    def _sparse(self) -> Sparse | None:
        if not self._smoother.is_sparse:
            return None
        self._require_room_within(self._smoother.joint.window.ends(self._t))
        used, t = np.unique(self._between.indices), self._t[self._off]
        weights = self._smoother.sparse_weights(np.append(self._nodes.values[used], t), self._which)
        picks = sparse.eye_array(self._shape[0], format="csc")[:, self._off]
        return sparse.hstack([self._between[:, used], picks], "csr") @ weights
