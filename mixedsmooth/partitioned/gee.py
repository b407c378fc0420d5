"""A GEE on partitions. Scoring runs on the skeleton's η, with every row's equations."""

from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.engines.gee import GeeEngine, Residuals
from mixedsmooth.engines.pirls import WorkingModel
from mixedsmooth.model.model import Model
from mixedsmooth.partitioned.all_rows import PartitionedModel
from mixedsmooth.partitioned.backend import PartitionedSource, bases_of
from mixedsmooth.partitioned.shard import Predictor, Recipe, Shard
from mixedsmooth.solver.system import System


class PartitionedGee(GeeEngine):
    model: PartitionedModel

    def __init__(
        self, model: Model, covariance: Covariance, frame: pd.DataFrame, eta: Floats
    ) -> None:
        super().__init__(model, covariance, frame, eta)
        self._light = self.model.light()

    def source(self, working: WorkingModel, predictor: Predictor) -> PartitionedSource:
        recipe = Recipe(self._light, self.on(self._light), predictor)
        return PartitionedSource(self.model, working.layout.marginal, recipe)

    def _with_source(self, eta: Floats, predictor: Predictor) -> WorkingModel:
        working = super().at(eta)
        return replace(working, source=self.source(working, predictor))

    def at(self, eta: Floats) -> WorkingModel:
        """For a start, which the fixed columns can give."""
        fixed = self.model.fixed
        start = fixed.basis.least_squares(fixed.matrix, eta - self.model.offset)
        return self._with_source(self.model.offset + fixed.matrix @ start, Predictor([], start))

    def at_coefficients(self, system: System, coefficients: Floats) -> WorkingModel:
        eta = self.model.offset + system.mean_design @ coefficients
        return self._with_source(eta, Predictor(bases_of(system), coefficients))

    def _residuals(self, working: WorkingModel) -> Residuals:
        return _SummedResiduals(self, working)


def _of_shard(call: methodcaller, shard: Shard) -> Any:
    return call(Residuals(shard.engine, shard.eta))


class _SummedResiduals(Residuals):
    def __init__(self, engine: PartitionedGee, working: WorkingModel) -> None:
        self._gee, self._working = engine, working

    def _sum(self, method: str, *arguments: Any) -> Any:
        earlier = self._working.source
        assert isinstance(earlier, PartitionedSource)
        source = self._gee.source(self._working, earlier.recipe.predictor)  # at the latest α
        work = partial(_of_shard, methodcaller(method, *arguments))
        return source.model.partitions.sum(source.task([], work))

    def deviance(self, alpha: float) -> float:
        return self._sum("deviance", alpha)

    def squares(self) -> float:
        return self._sum("squares")

    def misfit(self, parameters: Floats) -> Floats:
        return self._sum("misfit", parameters)
