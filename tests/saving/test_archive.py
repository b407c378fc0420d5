"""A file that is not as it was saved is refused, and a save is whole or not at all."""

import hashlib
import io
import json
import os
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from saved_fits import fitted
from support import ROOT

import mixedsmooth as ms
from mixedsmooth.saving import archive

RESULT = fitted("no_curve")


@pytest.fixture
def path(tmp_path):
    RESULT.save(path := tmp_path / "model.fit")
    return path


def members_in(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewrite(path, members, is_signed=False):
    if is_signed:
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in members.items()}
        del digests["format.json"]
        members = members | {"format.json": json.dumps({"format": 1, "sha256": digests})}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        for name, data in members.items():
            file.writestr(name, data)


def test_it_is_json_and_arrays_and_the_same_each_time(path):
    members, first = members_in(path), path.read_bytes()
    manifest = json.loads(members.pop("format.json"))
    assert (manifest["format"], manifest["mixedsmooth"]) == (1, ms.__version__)
    assert json.loads(members.pop("fit.json"))["call"]["formula"] == RESULT.formula
    assert all(np.load(io.BytesIO(data)).dtype.kind in "biuf" for data in members.values())
    RESULT.save(path)
    assert path.read_bytes() == first
    rewrite(path, members_in(path))  # another zip program may repack it
    assert ms.load(path).summary() == RESULT.summary()


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in [0, 1, 3, *range(4, len(whole), len(whole) // 40), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ms.InputError, match=r"cut short|empty"):
            ms.load(path)


def test_no_changed_byte_changes_a_number(path):
    whole, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(0, len(whole), 150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            params = ms.load(path).params  # some bytes of a zip, such as its dates, are never read
        except ms.InputError:
            refused += 1
        else:
            np.testing.assert_allclose(params, RESULT.params, rtol=1e-10)
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: m | {"fit.json": m["fit.json"].replace(b"y ~", b"x ~")},
            "'fit.json' was altered",
        ),
        (lambda m: m | {"arrays/0.npy": m["arrays/1.npy"]}, "'arrays/0.npy' was altered"),
        (lambda m: m | {"../run.py": b""}, "'../run.py' was added"),
        (lambda m: {k: v for k, v in m.items() if k != "arrays/2.npy"}, "was taken out"),
        (lambda m: {k: v for k, v in m.items() if k != "format.json"}, "no format.json"),
        (lambda m: m | {"format.json": b'{"format": 2}'}, "format 2, which is newer.*Upgrade"),
        (lambda m: m | {"format.json": b'{"format": "1"}'}, "format is given as '1'"),
        (lambda m: m | {"format.json": b"[" * 100_000}, "corrupt"),
    ],
)
def test_an_altered_or_newer_file_is_refused(change, message, path):
    rewrite(path, change(members_in(path)))
    with pytest.raises(ms.InputError, match=message):
        ms.load(path)


def test_contents_that_are_no_fit_are_refused_even_with_true_digests(path):
    members, header = members_in(path), io.BytesIO()
    huge = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, huge)
    np.save(objects := io.BytesIO(), np.array([print], dtype=object))
    for changed in (
        {"arrays/0.npy": header.getvalue()},
        {"arrays/0.npy": objects.getvalue()},
        {"fit.json": b'{"@": "os.system", "text": "exit"}'},
        {"fit.json": b"{}"},
    ):
        rewrite(path, members | changed, is_signed=True)
        with pytest.raises(ms.InputError, match="describes no fit"):
            ms.load(path)


def with_size(data, member, size):
    """The same zip, whose directory gives a member another unpacked size."""
    place = data.rindex(member.encode()) - 46 + 24
    return data[:place] + struct.pack("<I", size) + data[place + 4 :]


@pytest.mark.parametrize(
    ("member", "size", "message"),
    [
        ("arrays/0.npy", 3 * 2**30, "3.0 GiB unpacked, past the limit of 2 GiB"),
        ("fit.json", 2**28, "256 MiB of text unpacked, past the limit of 128 MiB"),
        ("arrays/0.npy", 100, "corrupt"),
    ],
)
def test_a_swollen_file_is_refused_before_it_is_unpacked(member, size, message, path):
    rewrite(path, members_in(path) | {member: bytes(2**25)})
    path.write_bytes(with_size(path.read_bytes(), member, size))
    tracemalloc.start()
    with pytest.raises(ms.InputError, match=message):
        ms.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_a_fit_too_large_to_load_is_not_saved(path, monkeypatch):
    old = path.read_bytes()
    monkeypatch.setattr(archive, "_LARGEST", 1_000)
    with pytest.raises(ms.InputError, match=r"cannot be saved.*past the limit"):
        RESULT.save(path)
    assert path.read_bytes() == old


def test_other_files_and_paths_are_refused(path, tmp_path):
    for data, message in [(pickle.dumps(RESULT), "is a pickle"), (b"y,x\n", "not a saved fit")]:
        path.write_bytes(data)
        with pytest.raises(ms.InputError, match=message):
            ms.load(path)
    for bad, message in [(tmp_path / "no", "No such"), (tmp_path, "directory"), (3, "name a file")]:
        with pytest.raises(ms.InputError, match=message):
            ms.load(bad)
    with pytest.raises(ms.InputError, match="no such folder"):
        RESULT.save(tmp_path / "no" / "model.fit")
    with pytest.raises(ms.InputError, match="rows must be"):
        RESULT.save(path, rows="no")


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_old_file(trouble, path, monkeypatch):
    def fail(descriptor):
        raise trouble

    old = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((KeyboardInterrupt, ms.InputError)):
        RESULT.save(path, rows=False)
    assert path.read_bytes() == old
    assert [*path.parent.iterdir()] == [path]


def test_a_process_that_dies_in_a_save_leaves_the_old_file(path):
    job = (
        "import os, sys, mixedsmooth as ms; fit = ms.load(sys.argv[1])\n"
        "os.fsync = lambda descriptor: os._exit(9)\n"
        "fit.save(sys.argv[1], rows=False)"
    )
    old = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", job, path], cwd=ROOT).returncode == 9
    assert path.read_bytes() == old
