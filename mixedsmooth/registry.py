"""The lists by which a name in a formula, an option or the command finds its class."""

from typing import Any, TypeVar

from mixedsmooth.exceptions import InputError

T = TypeVar("T", bound=type)


class Registry(dict[str, T]):
    """The classes of one kind, by their `name` attribute or else by their own name."""

    def __init__(self, *kinds: T) -> None:
        for kind in kinds:
            self.add(kind)

    def add(self, kind: Any) -> Any:
        """Register a class and return it, so that this can be a decorator."""
        name = getattr(kind, "name", kind.__name__)
        known = self.get(name, kind)
        # A notebook's cell may be run again, but nothing may take over another module's name.
        if known.__module__ != kind.__module__:
            raise InputError(f"The name {name!r} is taken by {known.__module__}. Choose another.")
        self[name] = kind
        return kind
