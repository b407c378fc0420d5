"""The zip file of a saved fit: its format number, its digests and its limits."""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

import mixedsmooth
from mixedsmooth.exceptions import InputError, cause_of

FORMAT = 1
_MANIFEST, CONTENTS = "format.json", "fit.json"
_LARGEST, _LARGEST_TEXT = 2 * 1024**3, 128 * 1024**2  # bytes unpacked: in all, and in a JSON member
_MOST_MEMBERS = 50_000
_WORTH_PACKING = 0.9  # the share of its size to which a member's start must shrink


def packed(members: Mapping[str, bytes]) -> bytes:
    """Return the zip of those members and their manifest. The same members give the same bytes."""
    if excess := _excess({name: len(data) for name, data in members.items()}):
        raise InputError(f"This fit cannot be saved, because its file would have {excess}.")
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in members.items()}
    manifest = {"format": FORMAT, "mixedsmooth": mixedsmooth.__version__, "sha256": digests}
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in {_MANIFEST: json.dumps(manifest, indent=1).encode(), **members}.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, _compression(data), compresslevel=1)
    return file.getvalue()


def _compression(data: bytes) -> int:
    """Leave a long member as it is if it hardly shrinks, since packing it is slow."""
    start = data[: 2**16]
    is_dense = len(data) > len(start) and len(zlib.compress(start, 1)) > _WORTH_PACKING * len(start)
    return zipfile.ZIP_STORED if is_dense else zipfile.ZIP_DEFLATED


def unpacked(path: str | os.PathLike[str]) -> dict[str, bytes]:
    """Return the members of a saved fit, once its format, size and digests have been checked."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"The path to load must name a file, and {path!r:.60} does not.")
    name = repr(os.fspath(path))
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return _members_of(file, name)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


def _members_of(file: Any, name: str) -> dict[str, bytes]:
    start = file.read(4)
    if start[:1] == b"\x80":
        raise InputError(f"{name} is a pickle, which load() never opens. Write it with save().")
    if not start or not b"PK\x03\x04".startswith(start):
        raise InputError(f"{name} is {'not a saved fit' if start else 'empty'}. save() writes one.")
    try:
        with zipfile.ZipFile(file) as archive:
            return _checked(archive, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and json each have errors of their own
        raise damaged(name, f"it is cut short or corrupt ({cause_of(error):.100})") from error


def _checked(archive: zipfile.ZipFile, name: str) -> dict[str, bytes]:
    sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    if _MANIFEST not in sizes:
        raise InputError(f"{name} is a zip with no {_MANIFEST}, so it is not a whole saved fit.")
    if excess := _excess(sizes):
        raise InputError(f"{name} is refused, because it has {excess}.")

    def read(member: str) -> bytes:
        with archive.open(member) as stream:
            return stream.read(sizes[member] + 1)  # with no size, it would unpack all that is there

    manifest = json.loads(read(_MANIFEST))
    if type(number := manifest["format"]) is not int or number < 1:
        raise damaged(name, f"its format is given as {number!r:.20}")
    if number > FORMAT:
        raise InputError(
            f"{name} has format {number}, which is newer than mixedsmooth "
            f"{mixedsmooth.__version__} can read. Upgrade mixedsmooth."
        )
    digests = manifest["sha256"]
    for member in sorted(sizes.keys() ^ {_MANIFEST, CONTENTS, *digests}):
        raise damaged(name, f"{member!r:.60} was {'added' if member in sizes else 'taken out'}")
    if len(sizes) < len(archive.infolist()):
        raise damaged(name, "two of its members have one name")
    members = {member: read(member) for member in sizes if member != _MANIFEST}
    for member, data in members.items():
        if hashlib.sha256(data).hexdigest() != digests[member]:
            raise damaged(name, f"{member!r:.60} was altered after it was saved")
    return members


def _excess(sizes: Mapping[str, int]) -> str | None:
    """Say which limit some members of those sizes pass, if they pass any."""
    text = max((size for member, size in sizes.items() if not member.endswith(".npy")), default=0)
    if sum(sizes.values()) > _LARGEST:
        return f"{sum(sizes.values()) / 1024**3:,.1f} GiB unpacked, past the limit of 2 GiB"
    if text > _LARGEST_TEXT:
        return f"{text / 1024**2:,.0f} MiB of text unpacked, past the limit of 128 MiB"
    if len(sizes) > _MOST_MEMBERS:
        return f"{len(sizes):,} members, past the limit of {_MOST_MEMBERS:,}"
    return None


def damaged(name: str, cause: str) -> InputError:
    """Return the refusal of the file with that quoted name."""
    return InputError(f"{name} is damaged: {cause}. Use another copy, or save the fit again.")


def array_bytes(array: np.ndarray) -> bytes:
    """Return an array of numbers or booleans in NumPy's own format."""
    np.lib.format.write_array(file := io.BytesIO(), array, (1, 0), allow_pickle=False)
    return file.getvalue()


def array_from(data: bytes) -> np.ndarray:
    """Return the array in some bytes. Its header cannot ask for more memory than they take."""
    np.lib.format.read_magic(file := io.BytesIO(data))
    shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError("an array is not what its header says")
    values = np.frombuffer(data, dtype, offset=file.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if is_by_columns else "C")
