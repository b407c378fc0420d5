"""The protocol of any model for the response, whether it is for a row or for a whole cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Link, Log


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
    variance_names : those of its `variance_components` that are variances
    """

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]] = (Log(),)
    measure: ClassVar[str] = "density"
    refusals: ClassVar[Mapping[str, str]] = {}
    components_title: ClassVar[str] = "Variance components"
    has_normal_residuals: ClassVar[bool] = False
    has_error_variance: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    variance_names: ClassVar[tuple[str, ...]] = ()
    link: Link

    @property
    def columns(self) -> Sequence[str]:
        """The columns that it reads, besides the response."""
        return ()

    @property
    def label(self) -> str:
        """Its name in a table of fits."""
        return f"{self.name}, {self.link.name}"

    def heading(self, covariance: str) -> dict[str, str]:
        """Return its lines at the head of the summary."""
        return {"Family": f"{self.name.replace('_', ' ')}, {self.link.name} link"}

    def contains(self, other: "ResponseModel") -> bool:
        """Say whether `other` is a special case of it."""
        return self == other

    def require_linear(self, refusal: InputError) -> None:
        """Raise the `refusal`, unless the model is a linear one with Gaussian errors."""
        raise refusal

    def idle_rows(self, model: Any) -> tuple[Bools, int] | None:
        """Mark any rows of a `Model` that say nothing, and count the clusters that they make."""
        return None

    def bind(self, model: Any) -> "ResponseModel":
        """Refuse a `Model` that it does not suit, and return itself ready for those rows."""
        return self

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
