"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from mixedsmooth.exceptions import InputError

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A draft beside `path`, which takes its place only if the block ends well."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"The path to write must name a file, and {path!r:.60} does not.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.part"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is read-only" if target.is_file() else "it is not a plain file")
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def as_csv(frame: pd.DataFrame) -> bytes:
    """In which a spreadsheet will take no name or label for a formula."""

    def inert(value: object) -> object:
        is_live = isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
        return f"'{value}" if is_live else value

    labels = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    frame = frame.assign(**{name: labels[name].astype(object).map(inert) for name in labels})
    text = frame.rename(columns=inert).to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
