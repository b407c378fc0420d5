"""The protocol by which a small object, such as a basis, goes into a saved fit."""

from typing import Any, ClassVar, Self, TypeAlias

from mixedsmooth.exceptions import InputError

# Named values: numbers, text, arrays, pandas objects, `Recorded` objects, and lists of those.
Record: TypeAlias = dict[str, Any]
KINDS: dict[str, type["Recorded"]] = {}


class Recorded:
    """An object that a file holds as the name of its `kind` and a few of its attributes.

    A class gives that name in its first line, as in `class Halves(Basis, kind="halves")`. Files
    that users keep depend on the name, and on the `recorded` attributes less any first underscore.
    So neither may change without a new format. A subclass with no name of its own is not saved.
    """

    recorded: ClassVar[tuple[str, ...]] = ()
    recorded_as: ClassVar[str | None] = None

    def __init_subclass__(cls, kind: str | None = None) -> None:
        cls.recorded_as = kind
        if kind is None:
            return
        # A notebook's cell may be run again, but nothing may take over another module's name.
        if (known := KINDS.get(kind, cls)).__module__ != cls.__module__:
            raise InputError(f"The kind {kind!r} is taken by {known.__module__}. Choose another.")
        KINDS[kind] = cls

    def record(self) -> Record:
        """Return all that `restored` needs."""
        return {name.removeprefix("_"): getattr(self, name) for name in self.recorded}

    @classmethod
    def restored(cls, record: Record) -> Self:
        """Return the object that gave that record. By default its constructor is not called."""
        restored = cls.__new__(cls)
        vars(restored).update({name: record[name.removeprefix("_")] for name in cls.recorded})
        return restored


class RecordedArguments(Recorded):
    """An object whose `recorded` attributes are the arguments of its constructor."""

    @classmethod
    def restored(cls, record: Record) -> Self:
        return cls(**record)
