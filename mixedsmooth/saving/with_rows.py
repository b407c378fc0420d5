"""A fit that is saved with its rows: the model's table, and what each search found."""

from mixedsmooth.data.table import Table
from mixedsmooth.engines.backend import Backend
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.files.notes import Note
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.pipeline import restore
from mixedsmooth.records import Record


def record_with_rows(fit: Estimate) -> Record:
    """Return all that `estimate_with_rows` needs, besides the specification."""
    model = fit.model
    return {
        "table": model.table.record(),
        "idle_sets": model.idle_sets,
        "file_notes": model.file_notes,
        "estimate": fit.record(),
    }


def estimate_with_rows(specification: Specification, record: Record) -> Estimate:
    """Meet the specification with the saved rows, and solve once at the saved parameters."""
    model = Model(specification, Table.frame_of(record["table"]), Backend())
    model.table.take_history(record["table"])
    model.idle_sets, model.file_notes = (
        record["idle_sets"],
        [Note(*n) for n in record["file_notes"]],
    )
    vars(model).pop("tally", None)  # which counted no dropped rows
    return restore(model, record["estimate"])
