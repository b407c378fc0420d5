"""Where the rows are held. Estimation reaches them only through sums over the clusters.

`Strata` serve if every cluster's covariance is aI + b11', and `LevelSums` if one grouping has all
the effects and the errors are independent. Both take cross-products once, and hand back to the rows
where differences of those would lose digits. Any other system has `Sums`, a pass over the rows.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.data.frames import as_frame
from mixedsmooth.engines.engine import WorkingModel
from mixedsmooth.model.design import Design
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.solver.level_sums import LevelSums
from mixedsmooth.solver.strata import Strata, has_room, stratify
from mixedsmooth.solver.system import System

T = TypeVar("T")
# From an engine and η to a function whose values are sums over that engine's clusters.
SumTask: TypeAlias = Callable[[Any, Floats], Callable[..., T]]


class Backend:
    """The backend for rows in memory. `partitioned.dask_backend` holds them on Dask instead."""

    score_weights: Any = None  # which stand for the rows in a sandwich's degrees of freedom
    has_thin_sample = False  # whether those may miss a level with few clusters

    def model(self, specification: Specification, data: Any) -> Model:
        """Meet the specification with the data."""
        return Model(specification, as_frame(data), self)

    def system(self, working: WorkingModel, design: Design | None) -> System:
        """Return a working model's system, on sufficient statistics if its covariance allows."""
        matrix, layout = (design or working.engine.model.fixed).matrix, working.layout
        penalties = design.penalised if design else []
        system = System(matrix, penalties, layout, working.response, factors=working.factors)
        groups, pattern = layout.marginal.tied_groups, system.pattern
        if (
            design
            and layout.has_strata
            and has_room(len(np.flatnonzero(np.bincount(groups.sizes))), pattern)
        ):
            system.sums = Strata(stratify(matrix, working.response, groups, pattern), system)
        elif design and layout.has_level_sums:
            system.sums = LevelSums(system)
        return system

    def reuse(self, working: WorkingModel, system: System) -> System:
        """Return the system of another working model with the same design, for this one."""
        return system.on(working.layout, working.response, working.factors)

    def with_totals(self, working: WorkingModel) -> WorkingModel:
        """Return a working model with any deviance and log determinant summed over all the rows."""
        return working

    def summed(self, working: WorkingModel, task: SumTask[T]) -> Callable[..., T]:
        """Return the function `task(engine, eta)`, with its values summed over all the clusters."""
        return task(working.engine, working.eta)

    def require_rows(self, what: str, remedy: str = "") -> None:
        """Refuse `what`, unless all the rows are here."""

    def kept(self, key: str, compute: Callable[[], T]) -> T:
        """Return `compute()`, for a finished fit. Dask keeps it, since the rows may then go."""
        return compute()

    def close(self, fit: Any) -> Any:
        """Return the finished `Estimate`, with any sums that must be taken while the rows last."""
        return fit

    def keep_errors(self, fit: Any, kind: str) -> None:
        """Take any more that are needed by that kind of standard error, once it is chosen."""
