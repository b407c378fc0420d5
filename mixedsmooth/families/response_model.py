"""The protocol of any model for the response, whether it is for a row or for a whole cluster."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Link, Log
from mixedsmooth.records import Record


@dataclass(frozen=True)
class ResponseModel:
    """A `Family` of distributions for a row, or a criterion for a cluster.

    Attributes
    ----------
    name : what `family=` calls it
    links : those that it takes, with the default first
    measure : what its likelihood is. Fits can be compared only if theirs are the same.
    refusals : for each feature of a result that it rules out, the message
    has_error_variance : whether it has its own variance, which an effect for each row would repeat
    has_trials : whether the response can be cbind(successes, failures)
    has_categories : whether the response is one of some ordered categories
    has_mass_at_zero : whether its density gives way to a probability at zero
    has_plain_mean : whether the response's mean is the link's inverse at η
    has_kernels, fits_partitions : whether it takes a term with a bandwidth, and a Dask frame
    why_no_gee : the reason that it has no GEE, if it has none
    variance_names : those of its `variance_components` that are variances
    dispersion : the parameter whose logarithm `dispersion=` models, if it has one
    zero_parts : which of `zero=` and `hurdle=` it takes
    parts : the linear predictors that it has besides the mean's, named as `fit` names them
    """

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]] = (Log(),)
    measure: ClassVar[str] = "density"
    refusals: ClassVar[Mapping[str, str]] = {}
    components_title: ClassVar[str] = "Variance components"
    has_normal_residuals: ClassVar[bool] = False
    has_error_variance: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    has_categories: ClassVar[bool] = False
    has_mass_at_zero: ClassVar[bool] = False
    has_plain_mean: ClassVar[bool] = True
    has_kernels: ClassVar[bool] = True
    fits_partitions: ClassVar[bool] = True
    why_no_gee: ClassVar[str] = ""
    variance_names: ClassVar[tuple[str, ...]] = ()
    dispersion: ClassVar[str] = ""
    zero_parts: ClassVar[tuple[str, ...]] = ()
    link: Link
    parts: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def columns(self) -> Sequence[str]:
        """The columns that it reads, besides the response."""
        return ()

    @property
    def label(self) -> str:
        """Its name in a table of fits."""
        return ", ".join([self.name, self.link.name, *self.parts])

    @property
    def threshold_names(self) -> list[str]:
        """The names of any thresholds, which take the intercept's place among the params."""
        return []

    @property
    def is_quadratic(self) -> bool:
        """Whether the response is η plus a normal error, so that Laplace's integral is exact."""
        return False

    def measure_with(self, has_zeros: bool) -> str:
        """Return the `measure`, for a response that has some exact zeros or has none."""
        is_mixed = has_zeros and self.has_mass_at_zero and self.measure == "density"
        return "density and a probability of zero" if is_mixed else self.measure

    def parameter_of(self, part: str) -> str:
        """Name the parameter that one of its `parts` models."""
        return self.dispersion if part == "dispersion" else part

    def notes(self, response: str) -> Iterator[str]:
        """Yield warnings about the response that it was bound to."""
        return iter(())

    def heading(self, covariance: str) -> dict[str, str]:
        """Return its lines at the head of the summary."""
        return {"Family": f"{self.name.replace('_', ' ')}, {self.link.name} link"}

    def contains(self, other: "ResponseModel", kind: type | None = None) -> bool:
        """Say whether `other` is a special case of it, given that any `kind` of family is one."""
        is_alike = type(other) is (kind or type(self)) and other.link == self.link
        return is_alike and {*other.parts} <= {*self.parts}

    def require_linear(self, refusal: InputError) -> None:
        """Raise the `refusal`, unless the model is a linear one with Gaussian errors."""
        raise refusal

    def idle_rows(self, model: Any) -> tuple[Bools, int] | None:
        """Mark any rows of a `Model` that say nothing, and count the clusters that they make."""
        return None

    def bind(self, model: Any) -> "ResponseModel":
        """Refuse a `Model` that it does not suit, and return itself ready for those rows."""
        return self

    def record(self) -> Record:
        """Return the fields that `bind` set, and that predictions need once the rows have gone."""
        return {}

    def ignores_level(self) -> bool:
        """Say whether adding a constant to a cluster's η changes nothing."""
        return False

    def columns_for_mean(self, clusters: Groups) -> tuple[str, ...]:
        """Return the columns that name the set of rows on which a row's mean depends."""
        return ()

    def mean(self, eta: Floats, sets: Groups | None = None, y: Floats | None = None) -> Floats:
        """Return each row's mean. `sets` are the groups by `columns_for_mean`, if there are any."""
        return self.link.inverse(eta)

    def resampled(self, drawn: Ints) -> "ResponseModel":
        """Return it for a bootstrap sample of the clusters `drawn`."""
        return self
