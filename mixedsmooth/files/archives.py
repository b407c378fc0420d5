"""Unpacking a file that was compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from mixedsmooth.exceptions import InputError
from mixedsmooth.files.encodings import Bytes

_LARGEST = 512 * 1024**2
_LARGEST_WORKBOOK = 2 * 1024**3  # of XML, which is many times longer than the same table as text
_KEPT, _PIECE = 128 * 1024**2, 4 * 1024**2
_MOST_PACKED = 1_000  # times, beyond what is kept in counting. No real table shrinks so far.
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh[1-9]1AY&SY": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}


def unpacked(data: Bytes) -> Bytes:
    """Return what gzip, bzip2, xz or zip holds. Anything else, or a workbook, stays as it is."""
    try:
        if data[:4] == b"PK\x03\x04":
            data = _from_zip(data[:])
        for signature, opener in _STREAMS.items():
            if re.match(signature, data):
                return _from_stream(data[:], opener)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors, for a password too
        raise InputError(
            f"it is compressed, but damaged or locked ({error!s:.200}). Unpack or save it again"
        ) from error
    return data


def _from_stream(data: bytes, opener: Callable[[Any], Any]) -> bytes:
    """Count the bytes before keeping many, since a stream need not say how many it has."""
    most = min(max(_MOST_PACKED * len(data), _KEPT), _LARGEST)
    with opener(file := io.BytesIO(data)) as stream:
        pieces, size = [], 0
        while piece := stream.read(_PIECE):
            size += len(piece)
            # Unpacking is slow, so one that is on course for far more is refused at once.
            foreseen = size * len(data) / file.tell() if size > _KEPT / 4 else 0
            _require_small(max(size, foreseen / 2), most)
            if size <= _KEPT:
                pieces.append(piece)
    if size <= _KEPT:
        return b"".join(pieces)
    del pieces
    with opener(io.BytesIO(data)) as stream:
        return stream.read()


def _from_zip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
            _require_small(sum(member.file_size for member in members), _LARGEST_WORKBOOK)
            return data
        members = [
            member for member in members if not re.search(r"__MACOSX|(^|/)\.", member.filename)
        ]
        if len(members) != 1:
            names = ", ".join(repr(member.filename) for member in members[:5])
            raise InputError(f"it is an archive of {len(members)} files: {names}. Unpack it")
        _require_small(members[0].file_size, _LARGEST)
        with archive.open(members[0]) as member:
            inside = member.read(members[0].file_size)
    return _from_zip(inside) if b"[Content_Types].xml" in inside[-(2**16) :] else inside


def _require_small(size: float, most: int) -> None:
    if size > most:
        raise InputError(
            f"it unpacks to over {most // 1024**2:,} MiB, which is the limit for such a compressed "
            "file. Unpack it first, or save it as Parquet"
        )
