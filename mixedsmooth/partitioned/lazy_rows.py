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
from mixedsmooth.inference.scales import Scale
from mixedsmooth.model.response import usable_rows
from mixedsmooth.partitioned.partitions import Partitions, PartitionTask, each_partition
from mixedsmooth.partitioned.refusals import refusal
from mixedsmooth.partitioned.shard import Shard, State
from mixedsmooth.results.result import Result

_REPEATS = (
    "The frame's index repeats labels, so Dask would pair these values with the wrong rows if they "
    "were assigned to it or combined with its columns. On their own they are right. To combine "
    "them, fit a frame with a unique index."
)


class PartitionedResult(Result):
    """A result whose members with an entry for each row are lazy."""

    _fit: PenalisedEstimate

    @property
    def fittedvalues(self) -> Any:
        return self._lazy_means("fitted", _means, conditional=False)

    @property
    def fittedvalues_conditional(self) -> Any:
        return self._lazy_means("fitted", _means, conditional=True)

    @property
    def resid(self) -> Any:
        return self._lazy_means("residual", _residuals, conditional=False)

    @property
    def resid_conditional(self) -> Any:
        return self._lazy_means("residual", _residuals, conditional=True)

    def leverage(self, random_effects: bool = False) -> Any:
        work = partial(_leverage, random_effects=random_effects)
        return self._lazy("leverage", work, needs_clusters=True)

    @property
    def edf_conditional(self) -> float:
        task = self._task(lambda shard, state: _leverage(shard, state, True).sum())
        return self._once("edf", lambda: float(self._partitions.sum(task)))

    @property
    def dropped(self) -> Any:
        model = self._fit.model
        inputs, weights, memory = model.inputs, model.weights, model.table.memory

        def left_out(frame: pd.DataFrame) -> pd.Series:
            is_used = usable_rows(frame, inputs, weights, memory).used
            return pd.Series(0.0, frame.index[~is_used], name="dropped")

        return each_partition(self._partitions.given, left_out, "dropped").index

    @property
    def random_effects(self) -> dict[str, Any]:
        model, lazy = self._fit.model, {}
        for name, levels in {term.levels.name: term.levels for term in model.random}.items():
            names = [n for term in model.random if term.levels.name == name for n in term.names]
            empty = _flat(pd.DataFrame(index=levels.labels, columns=names, dtype=float))[:0]
            lazy[name] = self._partitions.frames(self._task(partial(_effects, name=name)), empty)
        return lazy

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool = False,
        scale: str = "response",
        part: str | None = None,
    ) -> Any:
        if random_effects:
            raise refusal("predict(random_effects=True)", "Use fittedvalues_conditional")
        Scale(self._fit, scale, part)  # which refuses any that this fit lacks
        if data is None:
            return self._lazy(
                "estimate",
                partial(_predictions, scale=scale, coefficients=self._fit.coefficients),
                needs_clusters=False,
            )
        if not is_dask(data):
            return super().predict(data, scale=scale)
        return each_partition(data, partial(self.predict, scale=scale), "estimate")

    def _lazy_means(self, name: str, work: Callable[..., Floats], conditional: bool) -> Any:
        conditional = conditional and bool(self._fit.model.random)
        work = partial(work, coefficients=self._fit.coefficients, conditional=conditional)
        return self._lazy(name, work, needs_clusters=conditional)

    def _lazy(self, name: str, work: Callable[..., Floats], needs_clusters: bool) -> Any:
        """Return `work`'s values as a lazy Series, from the shuffled rows if it needs clusters."""
        partitions = self._partitions
        task = self._task(lambda shard, state: (shard.model.table.used, work(shard, state=state)))

        def in_place(frame: pd.DataFrame) -> pd.Series:
            rows, values = task(frame) or (slice(0), [])
            return pd.Series(values, frame.index[rows], float, name)

        if not needs_clusters:
            return each_partition(partitions.given, in_place, name)
        lazy = partitions.by_row(task, name)
        if partitions.has_repeated_labels:
            warnings.warn(_REPEATS, MixedSmoothWarning, stacklevel=3)
        return lazy

    def _task(self, work: Callable[..., Any]) -> PartitionTask:
        """Return the function that calls `work(shard, state)` on a partition, at the estimate."""
        fit, work = self._fit, partial(work, state=State.of(self._fit.solution))
        return fit.model.backend.task(fit.working, [*fit.design.bases.values()], work)

    @property
    def _partitions(self) -> Partitions:
        return self._fit.model.backend.partitions


def _means(shard: Shard, state: State, coefficients: Floats, conditional: bool) -> Floats:
    eta, family = shard.model.offset + shard.matrix @ coefficients, shard.model.family
    if conditional:
        fit = shard.map(state)
        eta += fit.covariance.random_part(shard.effect_scores(fit))
    return family.mean(eta)


def _predictions(shard: Shard, state: State, coefficients: Floats, scale: str) -> Floats:
    eta, link = shard.model.offset + shard.matrix @ coefficients, shard.model.family.link
    if scale == "link" or not (scale == "marginal" and shard.model.random):
        return eta if scale == "link" else link.inverse(eta)
    return link.averaged(eta, shard.map(state).marginal.random_variances(state.parameters))


def _residuals(shard: Shard, **options: Any) -> Floats:
    return shard.model.outcome - _means(shard, **options)


def _leverage(shard: Shard, state: State, random_effects: bool) -> Floats:
    return shard.map(state).leverage(random_effects)


def _effects(shard: Shard, state: State, name: str) -> pd.DataFrame:
    """Return the BLUPs of a partition's levels of the grouping `name`."""
    fit, frames = shard.map(state), []
    terms = zip(shard.model.random, fit.marginal.each_term(state.parameters), strict=True)
    for columns, (term, parameters) in terms:
        if columns.levels.name == name:
            effects = term.effects(parameters, shard.effect_scores(fit))
            frames.append(pd.DataFrame(effects, columns.levels.labels, columns.names))
    return _flat(pd.concat(frames, axis=1))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn an index of several levels into columns, since Dask has no such index."""
    return frame.reset_index() if frame.index.nlevels > 1 else frame
