"""What cannot be fitted to a Dask frame."""

from mixedsmooth.data.table import name_of, reads_other_rows
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.model import Model
from mixedsmooth.model.reading import FormulaColumns

IN_MEMORY = "Fit a frame that is in memory, such as a sample of the clusters"


def cluster_columns(reading: FormulaColumns) -> tuple[str, ...]:
    """Return the columns that name a cluster, or none if every row is one.

    A model that Dask cannot fit is refused here, before any data move.
    """
    options = reading.specification
    cluster, covariance, family = options.cluster, options.covariance, options.family
    if not family.fits_partitions:
        raise refusal(f"family={family.name!r}")
    for part in family.parts:
        raise refusal(f"{part}=")
    if options.measurement_error is not None:
        raise refusal("measurement_error")
    if not covariance.fits_partitions:
        remedy = "Use Independence, Exchangeable, AR1, ARMA, Toeplitz or Unstructured"
        raise refusal(f"The covariance {type(covariance).__name__}", remedy)
    if covariance.power is not None:
        raise refusal("power=", "Give the variance a formula, with variance=")
    for source in filter(reads_other_rows, reading.inputs):
        raise refusal(
            f"{name_of(source)}, which depends on other rows,", "Compute that column first"
        )
    for smooth in reading.smooths:
        if smooth.term.has_bandwidth:
            raise refusal(smooth.label, f"Use s({smooth.term.variable})")
    for spec, reader in reading.effects:
        if reader.label:
            raise refusal(f"({reader.label} | {':'.join(spec.grouping)})", "Use random slopes")
    groupings = [spec.grouping for spec, _ in reading.effects]
    keys = cluster or min(groupings, key=len, default=())
    for grouping in groupings:
        if not set(keys) <= set(grouping):
            outer, inner = ":".join(keys), ":".join(grouping)
            remedy = f"If it is nested in {outer}, write its grouping as {outer}:{inner}"
            raise refusal(f"A random term for {inner} crossed with {outer}", remedy)
    if not keys and covariance.correlates_rows():
        raise refusal(f"{type(covariance).__name__} with no clusters", "Give cluster=")
    return keys


def require_rowwise(model: Model) -> None:
    """Refuse a transform that learns from the rows, since it would see only the schema sample's."""
    for text, lesson in model.table.memory.lessons.items():
        if any(lesson.states.values()) or not lesson.is_rowwise:
            raise refusal(f"{text}, which depends on all the rows,", "Compute that column first")


def refusal(what: str, remedy: str = IN_MEMORY) -> InputError:
    """Return the error that says `what` is not available on Dask, and names a remedy."""
    return InputError(f"{what} is not available for a Dask frame. {remedy}.")
