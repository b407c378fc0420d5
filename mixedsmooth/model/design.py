"""The design W = [fixed columns, the curves' other columns], and what its coefficients mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, Ints, Sparse, as_dense
from mixedsmooth.linalg.assembly import from_dense, row_range, side_by_side, stacked
from mixedsmooth.linalg.cholesky import factor_once
from mixedsmooth.linalg.pattern import LARGEST_MADE_DENSE
from mixedsmooth.linalg.threads import in_threads, row_parcels
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.fixed import FixedPart
from mixedsmooth.model.parts import labelled
from mixedsmooth.smoothers.basis import Basis
from mixedsmooth.solver.penalty import Penalty


class Design:
    """The columns of a model, given a basis for each curve.

    To stay sparse, a curve's basis functions enter as they are. What users see has each one's
    nearest polynomial moved to the fixed part, which centres the curves and makes the random
    part of the mixed model orthogonal to the fixed. That is a linear map of the coefficients.
    """

    def __init__(self, fixed: FixedPart, bases: Mapping[Curve, Basis] | None = None) -> None:
        self.fixed = fixed
        self.bases: dict[Curve, Any] = {curve: curve.first_basis for curve in fixed.curves}
        self.bases.update(bases or {})
        self.n_fixed = size = fixed.matrix.shape[1]
        self.penalised: list[Penalised] = []
        self._columns: dict[Curve, slice] = {}
        self._places: dict[Curve, Ints] = {}
        for curve, basis in self.bases.items():
            if not basis.is_fixed:
                self._columns[curve] = slice(size, size + basis.size)
                size += basis.size
            self._places[curve] = len(self.penalised) + np.arange(len(basis.penalty_names))
            for place in range(len(basis.penalty_names)):
                self.penalised.append(Penalised(self._columns[curve], basis, place, curve))
        self.size = size
        self._raw = dict(zip(fixed.curves, fixed.of_curve, strict=True))

    def with_bases(self, bases: Mapping[Curve, Basis]) -> "Design":
        """Return the design with those bases for some of its curves."""
        if all(basis is self.bases[curve] for curve, basis in bases.items()):
            return self
        return Design(self.fixed, self.bases | dict(bases))

    def carried_from(self, other: "Design", coefficients: Floats) -> Floats:
        """Return the coefficients that give nearly the same curves as those of another design."""
        carried = np.pad(coefficients[: self.n_fixed], (0, self.size - self.n_fixed))
        for curve, columns in self._columns.items():
            basis, old = self.bases[curve], coefficients[other._columns[curve]]
            if basis is other.bases[curve]:
                carried[columns] = old
                continue
            t = basis.check_points(curve.distinct)
            functions = self.curve_functions(curve, t, 0)
            gram, of_basis = (functions.T @ functions).tocsr(), slice(basis.order, None)
            place = sparse.eye_array(basis.size, gram.shape[0], k=basis.order)
            for penalty in basis.matrices:  # a trace of each settles what the points leave free
                gram += 1e-6 * gram.trace() / penalty.trace() * (place.T @ penalty @ place)
            gram += sparse.diags_array(1e-12 * gram.diagonal())
            right = functions.T @ (curve.functions(other.bases[curve], t) @ old)
            is_large = basis.size > LARGEST_MADE_DENSE
            fitted = (
                factor_once(gram).solve(right)
                if is_large
                else np.linalg.solve(gram.toarray(), right)
            )
            carried[columns] = fitted[of_basis]
            carried[: self.n_fixed] += self._polynomial_coordinates(curve) @ fitted[: basis.order]
        return carried

    @cached_property
    def matrix(self) -> Sparse:
        """The design W at the fit's rows, for each linear predictor in turn."""
        height = self.fixed.matrix.shape[0] // len(self.fixed.terms)

        def parcel(task: tuple[int, slice]) -> Sparse:
            place, (start, stop, _) = task[0], task[1].indices(height)
            shifted, rows = slice(place * height + start, place * height + stop), task[1]
            parts = [row_range(self.fixed.matrix, shifted)]
            for c in self._columns:
                if c.smooth.place == place:
                    parts.append(c.basis_columns(self.bases[c], c.t[rows], c.multiplier[rows]))
                else:
                    parts.append(sparse.csr_array((stop - start, self.bases[c].size)))
            return side_by_side(parts)

        if not self._columns:
            return self.fixed.matrix
        tasks = [*product(range(len(self.fixed.terms)), row_parcels(height))]
        return stacked(in_threads(parcel, tasks), len(tasks))

    @cached_property
    def places(self) -> Ints:
        """The place of each column's linear predictor."""
        of_curves = [np.full(self.bases[c].size, c.smooth.place) for c in self._columns]
        return np.concatenate([self.fixed.basis_places, *of_curves])

    def free_matrix(self) -> None:
        """Release the memory of `matrix`, which is built again if it is wanted."""
        vars(self).pop("matrix", None)

    @cached_property
    def projections(self) -> dict[Curve, Floats]:
        """For each curve, the polynomials nearest to its basis functions."""
        return {curve: curve.projection(basis) for curve, basis in self.bases.items()}

    def _polynomial_coordinates(self, curve: Curve) -> Floats:
        """Return the fixed coefficients that give each of the curve's polynomials, as columns."""
        return self.fixed.basis.dense_coordinates[:, self._raw[curve][: curve.first_basis.order]]

    def _moved(self, curve: Curve) -> Floats:
        """Return the fixed coefficients that the curve's basis functions hand over."""
        return self._polynomial_coordinates(curve) @ self.projections[curve]

    def _to_fixed(self) -> Floats:
        return np.hstack([np.eye(self.n_fixed), *map(self._moved, self._columns)])

    @cached_property
    def to_fixed(self) -> Sparse:
        """The map from the coefficients to the mixed model's fixed effects, on `fixed.matrix`."""
        return from_dense(self._to_fixed())

    @cached_property
    def to_parts(self) -> Sparse | None:
        """The rows of `to_fixed` for the predictors besides the mean's, if there are any."""
        rows = np.flatnonzero(self.fixed.basis_places)
        return self.to_fixed[rows] if len(rows) else None

    @cached_property
    def to_raw(self) -> Sparse:
        """The map from the coefficients to those of the raw columns, with every curve centred."""
        transform = self.fixed.basis.transform
        raw = transform @ self._to_fixed()
        for curve, basis in self.bases.items():
            if basis.is_fixed:
                raw += transform @ self._moved(curve) @ raw[self._raw[curve][basis.order :]]
        return from_dense(raw)

    def parametric(self) -> tuple[list[str], Sparse]:
        """Return the names of the params, and the map from the coefficients to them."""
        return self._parametric

    @cached_property
    def _parametric(self) -> tuple[list[str], Sparse]:
        names, to_params = self.fixed.to_params()
        rows = row_range(self.to_raw, slice(to_params.shape[1]))
        return names, rows if names == self.fixed.terms.names else to_params @ rows

    @cached_property
    def origin(self) -> Floats:
        """The contrast that users' η leaves out: the intercept, if thresholds hold it."""
        if not self.fixed.thresholds:
            return np.zeros(self.size)
        return -self.parametric()[1][[0]].toarray()[0]

    def carriers(self, curve: Curve) -> Floats:
        """Return the change in the `parametric` coefficients per unit of the curve's level."""
        basis, to_params = self.fixed.basis, self.fixed.to_params()[1]
        raw = (basis.transform @ basis.coordinates[:, self._raw[curve][:1]]).toarray()
        return to_params @ raw[: to_params.shape[1], 0]

    def penalised_part(self, curve: Curve) -> "Penalised | None":
        """Return the curve's first penalty, or None if it is unpenalised."""
        return next((part for part in self.penalised if part.curve is curve), None)

    def penalties_of(self, curve: Curve) -> Ints:
        """Return the places of the curve's penalties in `penalised`."""
        return self._places[curve]

    def curve_functions(self, curve: Curve, t: Floats, derivative: int) -> Sparse:
        """Return the curve's polynomials and then its basis functions, at `t`."""
        polynomials = from_dense(curve.polynomials.evaluate(t, derivative))
        return side_by_side([polynomials, curve.functions(self.bases[curve], t, derivative)])

    def to_curve(self, curve: Curve, centered: bool) -> Sparse:
        """Return the map from the coefficients to those of `curve_functions`."""
        basis = self.bases[curve]
        raw = self.to_raw[self._raw[curve]].toarray()
        if basis.is_fixed:
            functions = from_dense(raw[basis.order :])
        else:
            places = np.arange(basis.size + 1)
            parts = (np.ones(basis.size), places[:-1] + self._columns[curve].start, places)
            functions = sparse.csr_array(parts, shape=(basis.size, self.size))
        powers = raw[: basis.order] - self.projections[curve] @ functions
        powers[0] += 0.0 if centered else self.level(curve)
        return stacked([from_dense(powers), functions], 2)

    def columns_of(self, curve: Curve) -> slice:
        """Return the columns of a penalised curve's basis functions."""
        return self._columns[curve]

    def to_polynomials(self, curve: Curve) -> tuple[Floats, Bools]:
        """Return the map from the coefficients to those of a curve's polynomials, uncentred.

        The mask marks the polynomials that are its own, and were not dropped as aliased.
        """
        raw = self._raw[curve]
        powers = np.zeros((len(raw), self.size))
        powers[:, : self.n_fixed] = self.fixed.basis.transform.toarray()[raw]
        return powers, self.fixed.is_kept[raw]

    def curve_rows(self, curve: Curve, t: Floats, derivative: int, centered: bool) -> Floats:
        """Return the dense matrix that takes the coefficients to the curve at `t`."""
        functions, to_curve = (
            self.curve_functions(curve, t, derivative),
            self.to_curve(curve, centered),
        )
        return as_dense(functions @ (to_curve if self.size > len(t) else to_curve.toarray()))

    def level(self, curve: Curve) -> Floats:
        """Return the contrast for what centring took: the intercept and any `by`'s main effect."""
        return self.level_weights(curve) @ self.to_raw

    def level_weights(self, curve: Curve) -> Floats:
        """Return the same contrast, as weights on the raw columns' coefficients."""
        terms, smooth = self.fixed.terms, curve.smooth
        weights = np.zeros(len(self.fixed.names))
        if smooth.by is not None and smooth.levels is None:
            weights[terms.slices.get(labelled(smooth.part, smooth.by.name), [])] = 1.0
            return weights
        main = self.fixed.main_effect(curve)
        row = int(np.argmax(curve.multiplier))
        weights[main] = (np.eye(1, len(curve.t), row) @ self.fixed.raw)[0, main]
        carrier = None if self.fixed.thresholds else self._carriers[smooth.place]
        if carrier not in (None, self._raw[curve][0], *main):
            weights[carrier] = 1.0
        return weights

    @cached_property
    def _carriers(self) -> list[int | None]:
        return [*map(self._carrier, range(len(self.fixed.terms)))]

    def _carrier(self, place: int) -> int | None:
        """Return the raw column of a predictor's intercept, or of whatever stands in for it.

        That is the first level of a factor or, failing that, the constant of a curve.
        """
        fixed = self.fixed
        for columns in fixed.terms.slices.values():
            is_own = columns and fixed.places[columns[0]] == place
            if is_own and np.all(fixed.raw[:, columns].sum(axis=1) == 1):
                return columns[0]
        whole = [c for c in fixed.curves if c.smooth.by is None or c.meet is not None]
        constants = [self._raw[curve][0] for curve in whole if curve.smooth.place == place]
        return next((column for column in constants if fixed.is_kept[column]), None)


@dataclass(frozen=True, eq=False)
class Penalised(Penalty):
    """A penalty of the design, and the curve that it belongs to."""

    curve: Curve

    @property
    def label(self) -> str:
        """The name of this penalty's λ."""
        return self.curve.penalty_labels[self.place]
