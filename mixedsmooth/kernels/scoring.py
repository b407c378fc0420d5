"""A kernel curve under a link or a criterion, solved together with the other parameters.

The curve solves equation (4) of Lin and Carroll (2006, JRSS B) for `sur`, or (8) or (9) of Lin and
Carroll (2001, JASA) for `local`. The working model at the solution gives the linear map, and so the
hat matrix and the standard errors.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.criterion import Coupling
from mixedsmooth.engines.estimate import ESTIMATES
from mixedsmooth.engines.family_engine import FamilyEngine
from mixedsmooth.engines.pirls import PirlsEngine
from mixedsmooth.engines.step_control import MOST_STEPS, StepControl, unsettled
from mixedsmooth.kernels.finished import KernelEstimate
from mixedsmooth.kernels.local_equations import LocalEquations
from mixedsmooth.kernels.profile import KernelCurve, Profile
from mixedsmooth.kernels.sur_equations import Sites, SurEquations
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.records import Record

_WIDER = 1.25
_MOST_WIDENINGS = 12
# In units of η.
_SETTLED = 1e-7
_NUDGE = 3e-5
_ITERATED = ("solved", "reach", "corrections", "is_one_step")


def solve_equations(linear: KernelEstimate) -> "SolvedKernel":
    """Iterate from the fit to the pilot's working model, widening a chosen h if it must be."""
    values = {field.name: getattr(linear, field.name) for field in fields(linear)}
    values["parametric"] = linear.parametric.for_whole(linear.working.response)
    first = SolvedKernel(**values, solved=linear.coefficients)
    if first.failure:
        return first
    for count in range(_MOST_WIDENINGS if linear.searches else 1):
        h = linear.h * _WIDER**count
        start = first.problem.at(h, first.nodes).estimate if count else first.solved
        if not (fit := _newton(replace(first, h=h, solved=start))).failure:
            note = (
                f"The bandwidth of {fit.curves[0].smooth.label} was raised from {linear.h:.4g} to "
                f"{h:.4g}, because a narrower window has a local fit with no finite solution."
            )
            return replace(fit, request=fit.request.with_note(note)) if count else fit
    return fit


def _newton(fit: "SolvedKernel") -> "SolvedKernel":
    """Take Newton's steps at one bandwidth until the fit settles, or say why it failed."""
    control, engine, label = StepControl(_SETTLED), fit.engine, fit.curves[0].smooth.label
    with suppress(np.linalg.LinAlgError):
        fit = fit.moved(fit.solved, engine)
        for _ in range(MOST_STEPS // 2):
            step, in_parameters, corrections, sizes = fit.step()
            change = np.append(fit.design.matrix @ step / engine.unit, sizes / 10)
            weights = np.append(fit.working.weights * engine.unit**2, np.full(len(sizes), 100.0))
            if control.is_over(change, weights):
                if control.failure:
                    break
                try:
                    fit.map  # noqa: B018
                except np.linalg.LinAlgError as error:
                    return replace(fit, failure=str(error))
                return fit
            whole = np.concatenate([step, in_parameters, (corrections - fit.corrections).ravel()])
            plain = control.plain(whole, change, weights)
            mixed = control.mixed(whole, change, weights)
            control.took(taken := plain if mixed is None else mixed)
            step, in_parameters, rest = np.split(taken, [len(step), len(step) + len(in_parameters)])
            engine = engine.with_parameters(engine.parameters + in_parameters)
            solved = fit.solved + step
            if fit.term.iterate:
                eta = fit.model.offset + fit.design.matrix @ solved
                engine = engine.with_moments(replace(fit.working, eta=eta))
            corrections = fit.corrections + rest.reshape(corrections.shape)
            fit = fit.moved(solved, engine, reach=fit.equations.reach, corrections=corrections)
        else:
            return replace(
                fit, failure=f"{unsettled(MOST_STEPS // 2)}. Give {label} a larger h, or use s()"
            )
    failure = (
        f"there is separation in some window of {label}, whose local fit has no finite solution. "
        "Use a larger h, degree=0, or s()"
    )
    return replace(fit, failure=failure)


@ESTIMATES.add
@dataclass(frozen=True)
class SolvedKernel(KernelEstimate):
    """One point of the iteration, and at its end the fit.

    Attributes
    ----------
    solved : the coefficients
    reach : for the seemingly unrelated equations, the largest shift that they last needed
    corrections : the last value of `_corrections`, which each step improves
    is_one_step : whether the coefficients are only the working model's
    """

    name = "solved kernel"
    solved: Floats
    reach: float = 0.0
    corrections: Floats | float = 0.0
    is_one_step: bool = False

    def record(self) -> Record:
        return super().record() | {name: getattr(self, name) for name in _ITERATED}

    @classmethod
    def _fields_of(cls, model: Model, record: Record) -> Record:
        fields = super()._fields_of(model, record) | {name: record[name] for name in _ITERATED}
        return fields | {"parametric": fields["parametric"].for_whole(fields["working"].response)}

    @property
    def engine(self) -> Any:
        return self.working.engine

    @cached_property
    def linear(self) -> Profile:
        """The linear map of this point's working model."""
        fit = self.problem.at(self.h, self.nodes)
        vars(fit)["estimate"] = self.solved
        return fit

    @cached_property
    def map(self) -> Profile:
        fit, profiles = self.linear, not self.term.backfits
        fit.nuisance = self.engine.nuisance(self.working, fit, profiles, bool(self.failure))
        return fit

    @cached_property
    def coefficients(self) -> Floats:
        return self.solved

    @cached_property
    def equations(self) -> LocalEquations | SurEquations:
        """The curve's local estimating equations at this point."""
        engine, eta, n_fixed = self.engine, self.working.eta, self.design.n_fixed
        theta, columns = self.solved[n_fixed:], self.design.matrix[:, n_fixed:]
        units = self.term.units(self.problem.support, self.model.clusters)
        # With independent rows the two kernels are one, and local fits to the rows are exact.
        has_family = isinstance(engine, FamilyEngine)
        is_independent = has_family and self.marginal.errors.groups.sizes.max() == 1
        if units is None or (is_independent and not self.term.anchor):
            curves = columns @ theta
            return LocalEquations(engine, self.problem, self.nodes, self.h, eta - curves, curves)
        sites = Sites.of(self.problem.support, self.nodes, columns, self.working.weights)
        smoothed, reach = self.linear.smoothed_columns, self.reach or engine.unit / 2
        return SurEquations(engine, self.linear.smoother, smoothed, sites, units, eta, theta, reach)

    def kernel_curve(self, curve: Curve) -> KernelCurve | None:
        linear = super().kernel_curve(curve)
        if linear is None or self.failure or self.is_one_step:
            return linear
        return replace(linear, solve=self.equations.values)

    def at_smoothness(self, label: str, value: float) -> tuple[Profile, None]:
        """Return the working model's fit, plus what the linearisation misses at the fit's own h."""
        if value == self.h:
            return self.map, None
        fit = self.problem.closely(value, False)[1]
        vars(fit)["residuals"] = fit.residuals + self._missed_by_linearising
        return fit, None

    @cached_property
    def _missed_by_linearising(self) -> Floats:
        return self.linear.residuals - self.problem.at(self.h, self.nodes).residuals

    def settled(self) -> "SolvedKernel":
        """If some window has no finite solution, take the working model's, which is one step."""
        start = replace(self, solved=self.problem.at(self.h, self.nodes).estimate, corrections=0.0)
        if not (self.failure or (fit := _newton(start)).failure):
            return fit
        (fit := replace(start, is_one_step=True)).map  # noqa: B018
        return fit

    def describe(self) -> str:
        method = "backfitted kernel" if self.term.backfits else "profile kernel"
        return self.engine.describe(method, self._how_chosen())

    def moved(self, solved: Floats, engine: PirlsEngine, **changes: Any) -> "SolvedKernel":
        """Return the point with those coefficients and that engine's parameters."""
        working = engine.reported(self.model.offset + self.design.matrix @ solved)
        parametric = replace(self.parametric, response=working.response)
        return replace(self, working=working, parametric=parametric, solved=solved, **changes)

    def step(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return Newton's step in the coefficients, and that in any parameters of a criterion.

        After them come the new `corrections`, and the second step's sizes in standard errors.
        """
        design, engine = self.design, self.engine
        x, profiles = self.parametric.columns, not self.term.backfits
        theta, columns = self.solved[design.n_fixed :], design.matrix[:, design.n_fixed :]
        residuals = self.working.response - design.matrix @ self.solved
        updated, in_theta, theta_by_beta = self.equations.update(theta, residuals)
        directions, coupling = np.vstack([self.parametric.slopes_to_fixed, theta_by_beta]), None
        if len(engine.free):
            assert self.working.expansion
            coupling = Coupling(self.working.expansion, self.linear, profiles)
            directions = np.hstack([directions, coupling.on_coefficients[:, engine.free]])
        corrections, count = np.zeros((len(theta), directions.shape[1])), x.shape[1]
        if profiles and isinstance(self.equations, SurEquations):
            corrections = self._corrections(self.equations, updated, directions)

        solve, rough = self.problem.covariance.solve, x + columns @ theta_by_beta
        left, extra = solve(rough if profiles else x), solve(residuals) @ columns @ corrections
        right = left.T @ (residuals - columns @ in_theta) + extra[:count]
        step = directions[:, :count] @ np.linalg.solve(left.T @ rough, right)
        step[design.n_fixed :] += in_theta
        if coupling is None:
            return step, np.zeros(len(engine.parameters)), corrections, np.empty(0)
        shift = (design.matrix @ step @ coupling.by_eta)[engine.free] + extra[count:]
        in_parameters, sizes = engine.newton(coupling, shift)
        step += coupling.on_coefficients @ in_parameters
        return step, in_parameters, corrections, sizes

    def _corrections(self, equations: SurEquations, updated: Floats, directions: Floats) -> Floats:
        """Return what the working model misses of the curve's derivative in each direction: (A.15).

        The directions are in the coefficients. The last few each go with a free parameter.
        """
        engine, n_fixed = self.engine, self.design.n_fixed
        corrected = directions.copy()
        corrected[n_fixed:] += self.corrections
        defects, count = np.empty_like(corrected[n_fixed:]), self.parametric.columns.shape[1]
        for place, direction in enumerate(corrected.T):
            in_eta, in_parameters = self.design.matrix @ direction, np.zeros(len(engine.parameters))
            size = np.abs(in_eta).max() / engine.unit
            if place >= count:
                in_parameters[free := engine.free[place - count]] = 1.0
                size = max(size, 1 / engine.bound.units[1 + free])
            h, in_theta = _NUDGE / size, direction[n_fixed:]
            nudged = engine.with_parameters(engine.parameters + h * in_parameters)
            moved = equations.update_near(nudged, h * in_eta, h * in_theta)
            defects[:, place] = (moved - updated) / h - in_theta
        return self.corrections + equations.smoother.carried(defects) if defects.size else defects
