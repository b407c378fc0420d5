"""What a reader skipped or converted, for the summary of any fit to the file."""

from typing import NamedTuple


class Note(NamedTuple):
    """One thing that a reader did, as a whole sentence.

    A note about a `column` reaches only the fits that use it. One that `warns` is about a guess or
    a loss that the user should check, and is issued as a warning too.
    """

    text: str
    column: str | None = None
    warns: bool = False
