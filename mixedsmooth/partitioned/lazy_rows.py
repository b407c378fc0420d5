"""The result of a fit to a Dask frame. Whatever has an entry for each row is lazy."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.data.frames import is_dask
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.exceptions import MixedSmoothWarning
from mixedsmooth.inference.wald import Outcome
from mixedsmooth.model.response import usable_rows
from mixedsmooth.options import require_choice
from mixedsmooth.partitioned.backend import PartitionedSource
from mixedsmooth.partitioned.partitions import each_partition
from mixedsmooth.partitioned.refusals import refusal
from mixedsmooth.partitioned.shard import Shard, State
from mixedsmooth.results import lookup
from mixedsmooth.results.result import Result
from mixedsmooth.solver.penalised_map import PenalisedMap

# The members that need no rows, or are redefined below. Any other is refused, because it would
# take the skeleton for the data.
_AVAILABLE = {
    *("nobs", "n_clusters", "converged", "backend", "smoothing", "variance_components"),
    *("params", "cov_params", "bse", "pvalues", "conf_int", "edf", "edf_terms", "gcv", "cv"),
    *("llf", "penalty_matrix", "summary", "plot_difference", "curve", "difference"),
    *("smoothing_criterion", "plot_criterion", "report", "covariance_function"),
}
_REPEATS = (
    "The frame's index repeats labels, so Dask would pair these values with the wrong rows if they "
    "were assigned to it or combined with its columns. On their own they are right. To combine "
    "them, fit a frame with a unique index."
)


def _means(shard: Shard, state: State, coefficients: Floats, conditional: bool) -> Floats:
    eta, family = shard.model.offset + shard.matrix @ coefficients, shard.model.family
    if conditional:
        solution = shard.solution(state)
        eta += solution.equations.covariance.random_part(solution.weighted_residuals)
    return family.mean(eta) if family else eta


def _residuals(shard: Shard, **options: Any) -> Floats:
    return shard.model.outcome - _means(shard, **options)


def _leverage(shard: Shard, state: State, random_effects: bool) -> Floats:
    return PenalisedMap(shard.solution(state)).leverage(random_effects)


def _effects(shard: Shard, state: State, name: str) -> pd.DataFrame:
    solution = shard.solution(state)
    terms = zip(
        shard.model.random, solution.system.layout.marginal.each_term(state.parameters), strict=True
    )
    frames = [
        pd.DataFrame(
            term.effects(own, solution.weighted_residuals), columns.levels.labels, columns.names
        )
        for columns, (term, own) in terms
        if columns.levels.name == name
    ]
    return _flat(pd.concat(frames, axis=1))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Dask has no index of several levels."""
    return frame.reset_index() if frame.index.nlevels > 1 else frame


class PartitionedResult(Result):
    _fit: PenalisedEstimate

    @property
    def _source(self) -> PartitionedSource:
        source = self._fit.problem.source
        assert isinstance(source, PartitionedSource)
        return source

    def _task(self, work: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        work = partial(work, state=State.of(self._fit.solution), **options)
        return self._source.task([*self._fit.design.bases.values()], work)

    def _lazy(
        self, name: str, work: Callable[..., Floats], needs_clusters: bool, **options: Any
    ) -> Any:
        partitions = self._source.model.partitions
        task = self._task(
            lambda shard, **own: (shard.model.table.used, work(shard, **own)), **options
        )

        def in_place(frame: pd.DataFrame) -> pd.Series:
            rows, values = task(frame) or (slice(0), [])
            return pd.Series(values, frame.index[rows], float, name)

        if not needs_clusters:
            return each_partition(partitions.given, in_place, name)
        lazy = partitions.by_row(task, name)
        if partitions.has_repeated_labels:
            warnings.warn(_REPEATS, MixedSmoothWarning, stacklevel=3)
        return lazy

    def _lazy_means(self, name: str, work: Callable[..., Floats], conditional: bool) -> Any:
        conditional = conditional and bool(self._source.model.random)
        options = {"coefficients": self._fit.coefficients, "conditional": conditional}
        return self._lazy(name, work, conditional, **options)

    @property
    def fittedvalues(self) -> Any:
        return self._lazy_means("fitted", _means, False)

    @property
    def fittedvalues_conditional(self) -> Any:
        return self._lazy_means("fitted", _means, True)

    @property
    def resid(self) -> Any:
        return self._lazy_means("residual", _residuals, False)

    @property
    def resid_conditional(self) -> Any:
        return self._lazy_means("residual", _residuals, True)

    def leverage(self, random_effects: bool = False) -> Any:
        return self._lazy("leverage", _leverage, True, random_effects=random_effects)

    @property
    def edf_conditional(self) -> float:
        task = self._task(lambda shard, state: _leverage(shard, state, True).sum())
        return self._once("edf", lambda: float(self._source.model.partitions.sum(task)))

    @property
    def dropped(self) -> Any:
        model = self._source.model
        names, weights = model.table.names, model.weights_column

        def left_out(frame: pd.DataFrame) -> pd.Series:
            return pd.Series(
                0.0, frame.index[~usable_rows(frame, names, weights).used], name="dropped"
            )

        return each_partition(model.partitions.given, left_out, "dropped").index

    @property
    def random_effects(self) -> dict[str, Any]:
        model, lazy = self._source.model, {}
        for name, levels in {own.levels.name: own.levels for own in model.random}.items():
            names = [n for own in model.random if own.levels.name == name for n in own.names]
            empty = _flat(pd.DataFrame(index=levels.labels, columns=names, dtype=float))[:0]
            lazy[name] = model.partitions.frames(self._task(_effects, name=name), empty)
        return lazy

    @property
    def aic(self) -> float:
        if self._fit.request.select != "ml" and not self._fit.why_no_likelihood:
            raise refusal("aic after a fit that was not by ML", "Fit with select='ml'")
        return super().aic

    def predict(self, data: Any, *, random_effects: bool = False, scale: str = "response") -> Any:
        if random_effects:
            raise refusal("predict(random_effects=True)", "Use fittedvalues_conditional")
        if not is_dask(data):
            return super().predict(data, scale=scale)
        require_choice("scale", scale, ["response", "link", "marginal"])
        return each_partition(data, partial(self.predict, scale=scale), "estimate")

    def predict_interval(
        self, data: Any, *, level: float = 0.95, kind: str = "mean", random_effects: bool = False
    ) -> pd.DataFrame:
        if random_effects:
            raise refusal("predict_interval(random_effects=True)")
        return super().predict_interval(data, level=level, kind=kind)

    def plot(self, term: str | None = None, **options: Any) -> Any:
        for option in filter(options.get, ("residuals", "trajectories")):
            raise refusal(f"plot({option}=True)")
        return super().plot(term, **options)

    def test(self, hypothesis: Any, *, null: str = "zero") -> Outcome:
        for text in hypothesis if isinstance(hypothesis, list) else [hypothesis]:
            if isinstance(text, str) and lookup.curves_named(self._fit, text):
                raise refusal(f"A test of {text}", "Look at its band")
        return super().test(hypothesis, null=null)


def _refused(name: str) -> property:
    def refuse(result: Result) -> None:
        raise refusal(name)

    return property(refuse)


for _name in set(dir(Result)) - vars(PartitionedResult).keys() - _AVAILABLE:
    if not _name.startswith("_"):
        setattr(PartitionedResult, _name, _refused(_name))
