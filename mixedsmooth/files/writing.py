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


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work, a path that plainly cannot be written. Return the real path."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"The path to write must name a file, and {path!r:.60} does not.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    with _explaining(path):
        if not target.parent.is_dir():
            raise OSError(0, "there is no such folder")
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a plain file")
        if not all(os.access(part, os.W_OK) for part in (target, target.parent) if part.exists()):
            raise OSError(0, "it or its folder is read-only")
    return target


@contextmanager
def _explaining(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place only if the block ends well."""
    target = require_writable(path)
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.part"
    try:
        with _explaining(path):
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def as_csv(frame: pd.DataFrame) -> bytes:
    """Encode a frame as CSV, in which a spreadsheet will take no name or label for a formula."""

    def inert(value: object) -> object:
        is_live = isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
        return f"'{value}" if is_live else value

    def written(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "f" and column.abs().max() < 2**53:
            return column.convert_dtypes()  # whole numbers stay whole beside a gap
        return column if column.dtype.kind in "biufmM" else column.astype(object).map(inert)

    frame = pd.concat([written(column) for _, column in frame.items()], axis=1)
    text = frame.rename(columns=inert).to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
