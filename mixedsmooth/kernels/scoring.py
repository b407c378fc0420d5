"""A kernel curve under a link or a criterion, solved together with the other parameters.

The pilot's working model chooses the bandwidth. The working model at the solution gives the linear
map, and so the hat matrix and the standard errors.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.marginal import MarginalCovariance
from mixedsmooth.engines.criterion import Coupling, CriterionEngine
from mixedsmooth.engines.gee import GeeEngine, Residuals
from mixedsmooth.engines.generalised import GeneralisedEstimate, working_problem
from mixedsmooth.engines.pirls import Engine, FamilyEngine, WorkingModel
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.step_control import MOST_STEPS, UNSETTLED, StepControl
from mixedsmooth.kernels.beside import kernel_curves
from mixedsmooth.kernels.fitting import KernelEstimate, Pilot, estimate_kernel
from mixedsmooth.kernels.local_equations import LocalEquations
from mixedsmooth.kernels.problem import KernelProblem, units_of
from mixedsmooth.kernels.profile import KernelCurve, Profile
from mixedsmooth.kernels.support import support_of
from mixedsmooth.kernels.sur import Unrelated
from mixedsmooth.kernels.sur_equations import UnrelatedEquations
from mixedsmooth.kernels.term import Sur
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model

_WIDER = 1.25
_MOST_WIDENINGS = 12
# In units of η.
_SETTLED = 1e-7
_NUDGE = 3e-5


class Step(NamedTuple):
    """Newton's. `sizes` is that of the parameters, in standard errors."""

    coefficients: Floats
    parameters: Floats
    bends: Floats
    sizes: Floats


@dataclass(frozen=True)
class SolvedKernel(KernelEstimate):
    """One point of the iteration, and at its end the fit.

    Attributes
    ----------
    solved : the coefficients
    reach : for the seemingly unrelated equations, the largest shift that they last needed
    bends : the last value of `_bends`, which each step improves
    """

    engine: Engine
    working: WorkingModel
    solved: Floats
    reach: float
    bends: Floats

    @property
    def profiles(self) -> bool:
        return getattr(self.term, "algorithm", "profile") == "profile"

    @cached_property
    def kernel(self) -> KernelProblem:
        covariance = MarginalCovariance(self.working.layout, self.working.parameters)
        return KernelProblem(support_of(self.curves), self.term, self.parametric, covariance)

    @cached_property
    def linear(self) -> Profile:
        fit = self.kernel.at(self.h, self.nodes)
        vars(fit)["estimate"] = self.solved
        return fit

    @cached_property
    def map(self) -> Profile:
        if self.failure:
            self.linear.nuisance = self.engine.failed_nuisance(self.linear)
        else:
            self.linear.nuisance = self.engine.nuisance(self.working, self.linear, self.profiles)
        return self.linear

    @cached_property
    def coefficients(self) -> Floats:
        return self.solved

    @cached_property
    def equations(self) -> LocalEquations | UnrelatedEquations:
        engine, eta, n_fixed = self.engine, self.working.eta, self.design.n_fixed
        theta, columns = self.solved[n_fixed:], self.design.matrix[:, n_fixed:]
        is_diagonal = self.working.layout.marginal.errors.groups.sizes.max() == 1
        if isinstance(engine, FamilyEngine) and (is_diagonal or not isinstance(self.term, Sur)):
            curves = columns @ theta
            return LocalEquations(engine, self.kernel, self.nodes, self.h, eta - curves, curves)
        assert isinstance(self.term, Sur)
        units = units_of(self.curves[0].t, engine.model.clusters, self.term.ties)
        window, mass = self.linear.smoother.window, columns.T @ self.working.weights
        return UnrelatedEquations(engine, window, columns, units, mass, eta, theta, self.reach)

    @property
    def error_kinds(self) -> tuple[str, ...]:
        return self.engine.error_kinds

    def kernel_curve(self, curve: Curve) -> KernelCurve | None:
        found = super().kernel_curve(curve)
        return found and replace(found, solve=None if self.failure else self.equations.values)

    def moved(self, solved: Floats, engine: Engine) -> "SolvedKernel":
        working = engine.reported(engine.model.offset + self.design.matrix @ solved)
        return replace(
            self,
            problem=working_problem(engine.model, working, self.problem.design),
            parameters=working.parameters,
            parametric=replace(self.parametric, response=working.response),
            modal_scores=working.effect_scores,
            engine=engine,
            working=working,
            solved=solved,
        )

    def step(self) -> Step:
        design, x, equations = self.design, self.parametric.columns, self.equations
        theta, columns = self.solved[design.n_fixed :], design.matrix[:, design.n_fixed :]
        engine, count, updated = self.engine, x.shape[1], equations.update()
        if isinstance(updated, tuple):
            alone, slopes = updated[0] - theta, updated[1]
        else:
            alone, slopes = self._carried(updated - theta), -self.linear.smoother.apply(x)
        directions, coupling = np.vstack([self.parametric.to_fixed, slopes]), None
        if isinstance(engine, CriterionEngine) and len(engine.free):
            assert self.working.expansion
            coupling = Coupling(self.working.expansion, self.linear, self.profiles)
            directions = np.hstack([directions, coupling.on_coefficients[:, engine.free]])
        bends = np.zeros((len(theta), directions.shape[1]))
        if self.profiles and not isinstance(updated, tuple):
            bends = self._bends(updated, directions)

        solve, rough = self.kernel.covariance.solve, x + columns @ slopes
        residuals = self.working.response - design.matrix @ self.solved
        left, extra = solve(rough if self.profiles else x), solve(residuals) @ columns @ bends
        right = left.T @ (residuals - columns @ alone) + extra[:count]
        step = directions[:, :count] @ np.linalg.solve(left.T @ rough, right)
        step[design.n_fixed :] += alone
        if not isinstance(engine, CriterionEngine) or coupling is None:
            return Step(step, np.zeros(len(engine.parameters)), bends, np.empty(0))
        shift = (design.matrix @ step @ coupling.by_eta)[engine.free] + extra[count:]
        own, sizes = engine.newton(coupling, shift)
        return Step(step + coupling.on_coefficients @ own, own, bends, sizes)

    def _carried(self, changes: Floats) -> Floats:
        assert isinstance(self.linear.smoother, Unrelated)
        return self.linear.smoother.carried(changes)

    def _bends(self, updated: Floats, directions: Floats) -> Floats:
        """What the working model misses of the curve's derivative in each direction: (A.15).

        The directions are in the coefficients. The last few each go with a free parameter.
        """
        equations, engine, n_fixed = self.equations, self.engine, self.design.n_fixed
        assert isinstance(equations, UnrelatedEquations)
        bends = self.bends if self.bends.size else np.zeros(directions[n_fixed:].shape)
        defects, count = np.empty(bends.shape), self.parametric.columns.shape[1]
        for place, direction in enumerate((directions + np.pad(bends, ((n_fixed, 0), (0, 0)))).T):
            in_eta, in_parameters = self.design.matrix @ direction, np.zeros(len(engine.parameters))
            size = np.abs(in_eta).max() / engine.unit
            if isinstance(engine, CriterionEngine) and place >= count:
                in_parameters[own := engine.free[place - count]] = 1.0
                size = max(size, 1 / engine.bound.units[1 + own])
            h, in_theta = _NUDGE / size, direction[n_fixed:]
            nudged = engine.with_parameters(engine.parameters + h * in_parameters)
            moved = equations.update_near(nudged, h * in_eta, h * in_theta)
            defects[:, place] = (moved - updated) / h - in_theta
        return bends + self._carried(defects) if defects.size else bends


def with_kernel(
    pilot: GeneralisedEstimate, model: Model, engine: Engine, request: Request
) -> tuple[SolvedKernel, list[str]]:
    """The fit, and a note if the bandwidth had to grow."""
    curves = kernel_curves(model)
    working = (
        engine.at(pilot.eta) if isinstance(engine, CriterionEngine) else engine.reported(pilot.eta)
    )
    edf = sum(pilot.edf_terms[curve.label] for curve in curves)
    start = Pilot(MarginalCovariance(working.layout, working.parameters), edf)
    linear = estimate_kernel(working_problem(model, working), request, curves, start)
    known = {field.name: getattr(linear, field.name) for field in fields(linear)}
    known["parametric"] = replace(
        linear.parametric, baseline=np.zeros(linear.design.n_fixed), response=working.response
    )
    first = SolvedKernel(
        **known,
        engine=engine,
        working=working,
        solved=linear.coefficients,
        reach=engine.unit / 2,
        bends=np.empty(0),
    )
    if pilot.failure:
        return replace(first, failure=pilot.failure), []
    for count in range(_MOST_WIDENINGS if linear.searches else 1):
        h = linear.h * _WIDER**count
        start_at = replace(first, h=h).kernel.at(h, first.nodes).estimate if count else first.solved
        fit = _solved(replace(first, h=h, solved=start_at))
        if not fit.failure:
            note = (
                f"The bandwidth of {curves[0].smooth.label} was raised from {linear.h:.4g} to "
                f"{h:.4g}, because a narrower window has a local fit with no finite solution."
            )
            return fit, [note] * bool(count)
    return fit, []


def _checked(fit: SolvedKernel) -> SolvedKernel:
    try:
        fit.map  # noqa: B018
    except np.linalg.LinAlgError as error:
        return replace(fit, failure=str(error))
    return fit


def _solved(fit: SolvedKernel) -> SolvedKernel:
    steering, engine, label = StepControl(_SETTLED), fit.engine, fit.curves[0].smooth.label
    iterates = isinstance(engine, GeeEngine) and getattr(fit.term, "iterate", False)
    try:
        fit = fit.moved(fit.solved, engine)
        for _ in range(MOST_STEPS // 2):
            step, own, bends, sizes = fit.step()
            change = np.append(fit.design.matrix @ step / engine.unit, sizes / 10)
            weights = np.append(fit.working.weights * engine.unit**2, np.full(len(sizes), 100.0))
            if steering.is_over(change, weights):
                if not steering.failure:
                    return _checked(fit)
                break
            before = fit.bends if fit.bends.size else np.zeros(bends.shape)
            whole = np.concatenate([step, own, (bends - before).ravel()])
            plain = steering.plain(whole, change, weights)
            mixed = steering.mixed(whole, change, weights)
            steering.took(taken := plain if mixed is None else mixed)
            step, own, rest = np.split(taken, [len(step), len(step) + len(own)])
            engine = engine.with_parameters(engine.parameters + own)
            if iterates and isinstance(engine, GeeEngine):
                eta = engine.model.offset + fit.design.matrix @ (fit.solved + step)
                engine.fit_moments(Residuals(engine, eta))
            reach, bends = (
                getattr(fit.equations, "reach", fit.reach),
                before + rest.reshape(bends.shape),
            )
            fit = replace(fit.moved(fit.solved + step, engine), reach=reach, bends=bends)
        else:
            return replace(fit, failure=f"{UNSETTLED}. Give {label} a larger h, or use s()")
    except np.linalg.LinAlgError:
        pass
    failure = (
        f"there is separation in some window of {label}, whose local fit has no finite solution. "
        "Use a larger h, degree=0, or s()"
    )
    return replace(fit, failure=failure)
