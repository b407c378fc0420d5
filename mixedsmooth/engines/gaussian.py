"""The Gaussian model with the identity link, which is its own working model.

Its fit is penalised generalised least squares, equation (6) of Lin, Wang, Welsh and Carroll (2004,
Biometrika), and its likelihood is that of the spline's mixed model.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.covariance.covariance_model import CovarianceModel
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.covariance.power import PowerErrors
from mixedsmooth.engines.engine import ENGINES, Engine, Iterate, MarginalLikelihood, WorkingModel
from mixedsmooth.engines.head_start import has_long_passes, starts_for
from mixedsmooth.engines.likelihood import (
    climb,
    maximise,
    onto_limits,
    searched_value,
)
from mixedsmooth.engines.peaks import other_peak, peaks_of_scans, rescaled
from mixedsmooth.engines.refinement import coarse_design, first_design
from mixedsmooth.engines.request import Request
from mixedsmooth.engines.rough_fit import first_guesses, independent_errors, pair_sums, rough_fit
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model, covariance_on, random_terms
from mixedsmooth.records import Record
from mixedsmooth.solver.descent import descend
from mixedsmooth.solver.line_search import LIKELIHOOD_MARGIN
from mixedsmooth.solver.penalised_map import map_of
from mixedsmooth.solver.reml import Likelihood
from mixedsmooth.solver.system import Equations, Solution


@ENGINES.add
class GaussianEngine(Engine):
    """The engine for a linear model, whose parameters are those of the errors and random terms.

    The residuals of a rough fit set the scale of those parameters. A `record` gives them instead.
    """

    name = "gaussian"
    has_likelihood = is_linear = True
    no_maximum = (
        "the likelihood has no maximum that could be found. The covariance may be too rich for "
        "the data, or fit them exactly: simplify it, or fix some of its parameters"
    )
    no_solution = (
        "A fixed lam may be far too small, or a fixed rho, scale or nugget may make the covariance "
        "singular. If one value of a curve's variable lies far from the rest, transform it"
    )
    most_renewals = 100
    never_renewed = (
        "the fitted values and the variances that power= gives them did not settle. Fix the power, "
        "or use variance= or dispersion="
    )

    def __init__(self, model: Model, record: Record | None = None) -> None:
        super().__init__(model)
        if record:
            self._baseline = model.least_squares(model.outcome)
            self.is_exact, self.parameters = record["is_exact"], record["parameters"]
            self._bind(record["rough_residuals"], record["means"])
            return
        self._design, rows = coarse_design(model.fixed), len(model.outcome)
        if not self._design.size:
            raise InputError(
                "The formula has no term for the mean. Keep the intercept: y ~ 1 + ..."
            )
        if rows <= self._design.n_fixed and model.covariance.estimates_variance():
            raise InputError(
                f"The model has {self._design.n_fixed} fixed coefficients and the data {rows} "
                "usable rows, which leaves nothing to estimate a variance from. Use fewer terms."
            )
        # Least squares on the fixed columns, and then a rough spline fit, give the first residuals.
        self._baseline = model.least_squares(model.outcome)
        residuals = model.outcome - (model.offset + model.fixed.matrix @ self._baseline)
        rounding = 1e-14 * max(np.abs(model.outcome).max(), np.abs(model.offset).max()) or 1e-30
        self.is_exact = bool(np.sqrt(np.mean(residuals**2)) <= rounding)
        if self.is_exact:
            model.backend.require_rows("A response that the unpenalised terms fit exactly")
            residuals = rounding / 100 * (-1.0) ** np.arange(rows)
        count = len(self._design.penalised)
        self._log_weights, self._edf = np.full(count, np.inf), np.zeros(count)
        self._limits: Floats | None = None  # `limiting_edf`, for a unit of information
        if count and not self.is_exact:
            residuals = self._fit_roughly(residuals)
        self._bind(residuals, None if model.random else model.outcome - residuals)
        self.parameters = self.box.start.copy()
        self._other_starts: list[Floats] = []
        if self.is_exact:
            self.parameters[len(self._layout.marginal.errors.box) :] = 0.0
        else:
            starts = starts_for(self.first_working(), self._design, residuals)
            self.parameters, *self._other_starts = starts

    def _bind(self, residuals: Floats, means: Floats | None) -> None:
        """Start the random terms and the errors from their shares of some residuals' variance."""
        model, self._rough_residuals = self.model, residuals
        terms = random_terms(model, residuals)
        left = max(1 - sum(term.share for term in terms), 0.1)
        errors = model.covariance.bind(model.observed(residuals, model.rows.weights, left))
        if (power := model.covariance.power) is not None:
            errors = PowerErrors(errors, power, model.outcome, means)
        self._layout = Layout(CovarianceModel(errors, terms, model.clusters))
        self.box = self._layout.marginal.box

    def _fit_roughly(self, residuals: Floats) -> Floats:
        """Guess each λ and edf under independence, and return that fit's residuals."""
        model = self.model
        layout = Layout(independent_errors(model.observed(residuals, model.rows.weights)))
        self._design, rough = rough_fit(self._with(_layout=layout).first_working(), self._design)
        self._log_weights, self._edf = first_guesses(rough, map_of(rough).sum(pair_sums, model))
        if not (model.random or model.covariance.correlates_rows()):
            self._limits = rough.equations.limiting_edf / rough.equations.gram[0]
        return residuals - self._design.matrix @ rough.coefficients

    def prefers_cv(self) -> bool:
        """Prefer CV for clusters whose correlation is not modelled, which REML takes for signal."""
        model = self.model
        has_clusters = model.clusters.labels is not None and len(model.clusters) > 1
        return has_clusters and not (model.random or model.covariance.correlates_rows())

    def start(self, request: Request) -> Iterate:
        working = self.first_working()
        is_serial = self._layout.marginal.errors.order is not None
        design = first_design(self._design, self._edf, request, is_serial)
        if design is not self._design:
            self._design.free_matrix()
        equations = Equations(working.system(design), self.parameters)
        if self._limits is not None:
            equations.take_limits(self._limits * equations.gram[0])
        log_weights = request.with_held(self.model, design, self._log_weights)
        solution = Solution(equations, log_weights)
        has_head_start = not (self.is_exact or np.array_equal(self.parameters, self.box.start))
        if has_head_start and has_long_passes(self.model, design):
            # After a head start, this too is cheaper than the passes that it saves.
            free = self.by_likelihood(request, design)
            solution = descend(solution, free, request.criterion(design), is_rough=True)[0]
        first = self._iterate(working, design, solution)
        return self._highest_peak(first, request) if self._other_starts else first

    def _highest_peak(self, first: Iterate, request: Request) -> Iterate:
        """Climb from every start, and keep the best maximum. If there is none, return `first`."""
        free, to_fixed = self.by_likelihood(request, first.design), request.to_fixed(first.design)
        best, least = first, np.inf
        for parameters in [self.parameters, *self._other_starts]:
            with suppress(np.linalg.LinAlgError):
                origin = self.with_parameters(parameters).refit(first, first.solution.log_weights)
                peak = maximise(origin, free, to_fixed)
                value = searched_value(peak, to_fixed)
                if not peak.failure and value < least - LIKELIHOOD_MARGIN:
                    best, least = peak, value
        return best

    def first_working(self) -> WorkingModel:
        return self.at_coefficients(None, self._baseline)

    def at(self, eta: Floats) -> WorkingModel:
        """Return the working model for y - η, whose fit keeps its digits if y has a large mean."""
        response, weights = self.model.outcome - eta, self.model.rows.weights
        working = WorkingModel(self, eta, response, weights, self._layout, self.parameters)
        return replace(working, baseline=self._baseline)

    def _iterate(self, working: WorkingModel, design: Design, solution: Solution) -> Iterate:
        """Return the iterate of a solution, with the engine at that solution's parameters."""
        parameters = solution.equations.parameters
        working = replace(working, engine=self.with_parameters(parameters), parameters=parameters)
        return Iterate(working, design, solution, solution.mean_coefficients)

    def update(self, iterate: Iterate, trial: Solution, request: Request) -> tuple[Iterate, float]:
        design = iterate.design
        movable = np.flatnonzero([part.label not in request.lam for part in design.penalised])
        if len(movable) > len(self.by_likelihood(request, design)):
            # With λ held, a new scale would change the curves. This sets it and leaves them.
            scale = Likelihood(trial, request.to_fixed(design)).best_scale
            trial = rescaled(trial, scale, movable)
        return self._iterate(iterate.working, design, trial), 0.0

    def refit(self, iterate: Iterate, log_weights: Floats, **control: Any) -> Iterate:
        """Solve the equations once, which is exact and leaves no iteration to `control`."""
        solution = iterate.solution
        if not np.array_equal(solution.equations.parameters, self.parameters):
            solution = Solution(Equations(solution.system, self.parameters), log_weights)
        return self._iterate(iterate.working, iterate.design, solution.at(log_weights))

    def likelihood(self, iterate: Iterate, to_fixed: Sparse | None) -> MarginalLikelihood:
        return Likelihood(iterate.solution, to_fixed)

    def noise(self, iterate: Iterate) -> float:
        return 1e-7 + 1e-12 * iterate.solution.system.n_rows

    def better_start(self, best: Iterate, free: Ints, to_fixed: Sparse | None) -> Iterate | None:
        if solution := other_peak(best.solution, free, to_fixed):
            return self._iterate(best.working, best.design, solution)
        highest, least = None, np.inf
        for solution in peaks_of_scans(best.solution, free, to_fixed):
            peak, value = climb(self._iterate(best.working, best.design, solution), free, to_fixed)
            least = min(least, searched_value(best, to_fixed) - LIKELIHOOD_MARGIN)
            if not peak.failure and value < least:
                highest, least = peak, value
        return highest

    def renewed(self, iterate: Iterate, to_fixed: Sparse | None) -> Iterate | None:
        """Give the conditional fitted values to errors whose variance follows them."""
        marginal, solution = self._layout.marginal, iterate.solution
        if not marginal.errors.follows_mean:
            return None
        means = self.model.outcome - solution.residuals
        if marginal.terms:
            means += solution.equations.covariance.random_part(solution.weighted_residuals)
        if not (errors := marginal.errors.at_means(self.parameters[marginal.error_slice], means)):
            return None
        engine = self._with(_layout=self._layout.with_errors(errors))
        working = replace(iterate.working, layout=engine._layout)
        solution = working.solve(solution.system, solution.log_weights)
        return engine._iterate(working, iterate.design, solution)

    def near_limits(self, iterate: Iterate) -> Iterator[tuple[slice, Floats]]:
        return iterate.solution.system.layout.marginal.near_limits(self.parameters)

    def on_design(
        self, iterate: Iterate, design: Design, log_weights: Floats, equations: Equations | None
    ) -> Iterate:
        old = iterate.solution.equations
        old.release()
        equations = equations or Equations(iterate.working.system(design), self.parameters)
        equations.take_limits(old.limiting_edf)
        return self._iterate(iterate.working, design, Solution(equations, log_weights))

    def covariance_to_hold(self, working: WorkingModel) -> Sparse:
        roots = sparse.diags_array(np.sqrt(self.model.rows.weights))  # which `Known` divides by
        return (roots @ working.layout.marginal.matrix(working.parameters) @ roots).tocsr()

    def describe(self, method: str, smoothness: str) -> str:
        covariance = self._layout.marginal.errors.method
        if smoothness and (covariance or smoothness != method):
            return f"smoothness by {smoothness}, covariance by {covariance or 'REML'}"
        return f"covariance by {covariance}" if covariance else method

    def on(self, model: Model) -> Self:
        layout = Layout(covariance_on(self._layout.marginal, model, model.rows))
        return self._with(model=model, _layout=layout, _design=None, _rough_residuals=None)

    def target(self, working: WorkingModel) -> Floats:
        return self.model.outcome - self.model.offset

    def with_terms(self, model: Model, working: WorkingModel) -> WorkingModel:
        changes = {"_baseline": model.least_squares(model.outcome), "_design": None}
        return self._with(model=model, parameters=working.parameters, **changes).first_working()

    def restarted(self, model: Model, eta: Floats) -> Engine:
        return GaussianEngine(model)

    def record(self, working: WorkingModel) -> Record:
        return super().record(working) | {
            "parameters": working.parameters,
            "is_exact": self.is_exact,
            "rough_residuals": self._rough_residuals,
            "means": working.layout.marginal.errors.held_means,
        }

    @classmethod
    def restored(cls, model: Model, record: Record) -> WorkingModel:
        return cls(model, record).first_working()


def refit_covariance(
    working: WorkingModel, equations: Equations, to_fixed: Sparse | None
) -> Iterate:
    """Maximise the likelihood of other unpenalised `equations`, such as for a fit's residuals."""
    engine, none = working.engine.with_parameters(equations.parameters), np.empty(0, dtype=int)
    start = Iterate(working, Design(engine.model.fixed), Solution(equations, none), none)
    return onto_limits(maximise(engine.refit(start, none), none, to_fixed), to_fixed)
