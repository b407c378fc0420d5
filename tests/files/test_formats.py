"""Workbooks, the files of statistical packages, Arrow's dictionaries, and archives."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow import parquet
from support import ROOT, SMALL, close, fit, same_fit

import mixedsmooth as ms

SAVED = ROOT / "tests" / "reference" / "saved"
DATA = SMALL[["id", "x", "y"]].round(3)
TEXT = DATA.to_csv(index=False).encode()
TABLE = {
    "id": ["007", "7", "12", None],
    "y": [1.5, None, -0.125, 4],
    "count": [3, 0, None, 15],
    "seen": [pd.Timestamp(2020, 3, 31), None, pd.Timestamp(2021, 1, 2), pd.Timestamp(1999, 12, 13)],
    "town": ["Zürich", "Besançon", "Zürich", "Bern"],
}


def values_of(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def zipped(**files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


# Each cell is a value and its format. The first two ids are one merged cell.
CELLS = [
    [(name, "General") for name in ("id", "took", "clock", "seen", "y", "done")],
    *(
        [
            (key, "General"),
            (took, "[h]:mm"),
            (clock, "h:mm"),
            (seen, "dd/mm/yyyy"),
            (y, "General"),
            (done, "General"),
        ]
        for key, took, clock, seen, y, done in [
            ("007", 1.25, 0.75, datetime.date(2020, 4, 3), 1.234, True),
            (None, 0.5, 1.5, datetime.date(2020, 3, 4), 2.0, False),
            ("7", 45.0, 0.25, datetime.date(2021, 1, 2), 3.456, True),
        ]
    ),
]


def test_old_and_new_workbooks_have_the_same_durations_dates_and_merged_cells(tmp_path):
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    sheet = old.add_sheet("Visits", cell_overwrite_ok=True)
    for i, row in enumerate(CELLS):
        for j, (value, pattern) in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=pattern))
            new.active.cell(i + 1, j + 1, value).number_format = pattern
    sheet.merge(1, 2, 0, 0)
    sheet.write(5, 0, "Source: the registry")
    new.active.merge_cells("A2:A3")
    old.save(tmp_path / "old.xls")
    new.save(tmp_path / "new.xlsx")
    for name in ("old.xls", "new.xlsx"):
        assert values_of(ms.read(tmp_path / name)) == {
            "id": ["007", "007", "7"],
            "took": [1.25, 0.5, 45],
            "clock": [0.75, 1.5, 0.25],
            "seen": [*map(pd.Timestamp, ["2020-04-03", "2020-03-04", "2021-01-02"])],
            "y": [1.234, 2, 3.456],
            "done": [True, False, True],
        }
        assert "merged cell" in ms.fit("y ~ C(id)", tmp_path / name).summary()


def with_formulas(path, first, stored=None):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "z"])
    for row in range(40):
        book.active.append([DATA["x"][row], DATA["y"][row] if row < first else "=A2*2", row % 7])
    book.save(path)
    if stored:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        value = f"</f><v>{stored}</v>".encode()
        path.write_bytes(
            zipped(**{k: own.replace(b"</f><v />", value) for k, own in parts.items()})
        )
    return path


@pytest.mark.parametrize("stored", [None, "0"])
def test_a_formula_with_no_stored_value_is_a_warning(tmp_path, stored):
    path = with_formulas(tmp_path / "book.xlsx", 20, stored)
    for use in (ms.read, lambda file: ms.fit("y ~ x", file)):
        with pytest.warns(ms.MixedSmoothWarning, match="20 of the .* column B hold a formula"):
            use(path)
    assert ms.fit("z ~ x", path).nobs == 40
    with pytest.raises(ms.InputError, match=r"No rows are left.*hold a formula"):
        ms.fit("y ~ x", with_formulas(path, 0, stored))


def test_a_formula_s_stored_value_is_read(tmp_path):
    assert ms.read(with_formulas(tmp_path / "book.xlsx", 20, "2.5"))["y"][39] == 2.5


def test_a_cell_in_the_far_corner_of_a_sheet_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(DATA), *DATA.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD100000"].number_format = "0.0"
    book.save(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(ms.read(tmp_path / "book.xlsx"), DATA)


CODED = DATA.assign(site=DATA["id"] % 3 + 1, q=DATA["id"] % 4 + 1, age=DATA["id"] % 9 + 91)
LABELS = {
    "site": {1: "west", 2: "north", 3: "south"},
    "q": {1: "yes", 2: "no", 3: "other", 4: "other"},
    "age": {98: "not given", 99: "not given"},
}


@pytest.mark.parametrize("package", ["Stata", "SPSS"])
def test_a_label_that_two_codes_share_touches_its_own_column_alone(tmp_path, package):
    if package == "Stata":
        CODED.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=LABELS)
    else:
        pyreadstat.write_sav(CODED, path := tmp_path / "a.sav", variable_value_labels=LABELS)
    assert list(ms.fit("y ~ site", path).params.index[1:]) == ["site[T.north]", "site[T.south]"]
    with pytest.warns(ms.MixedSmoothWarning, match="codes of 'q' share the label 'other'"):
        same_fit(ms.fit("y ~ q", path), ms.fit("y ~ C(pmin(q, 3))", CODED))
    measured = ms.fit("y ~ age", path)
    same_fit(measured, ms.fit("y ~ age", CODED))
    assert "'age' keeps its codes" in measured.summary()


def test_two_stata_columns_that_each_repeat_a_label(tmp_path):
    labels = {"site": {1: "a", 2: "a", 3: "b"}, "q": {1: "x", 2: "y", 3: "y", 4: "z"}}
    CODED.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(ms.MixedSmoothWarning, match="are merged"):
        frame = ms.read(path)
    for name, own in labels.items():
        assert frame[name].tolist() == CODED[name].map(own).tolist()


@pytest.mark.parametrize(
    ("write", "formats", "month"),
    [
        (
            pyreadstat.write_sav,
            ["DTIME11", "MOYR8"],
            13_802_400_000,
        ),  # seconds from 14 October 1582
        (pyreadstat.write_xport, ["TIME8.", "MONYY7."], 21_975),  # days from 1960
    ],
)
def test_long_durations_and_dates_shown_as_months(tmp_path, write, formats, month):
    data = pd.DataFrame({"took": [3600.0 * 12, 3600 * 72], "month": float(month)})
    write(data, path := tmp_path / "data", variable_format=dict(zip(data, formats, strict=True)))
    assert values_of(ms.read(path)) == {"took": [0.5, 3], "month": [pd.Timestamp(2020, 3, 1)] * 2}


def test_spss_s_missing_codes_and_times(tmp_path):
    data = pd.DataFrame(TABLE | {"count": [3, 0, -99, 15], "at": [datetime.time(6)] * 4})
    for compress in (False, True):
        path = tmp_path / "a.sav"
        pyreadstat.write_sav(data, path, missing_ranges={"count": [-99]}, compress=compress)
        assert values_of(ms.read(path)) == TABLE | {"at": [0.25] * 4}
    assert "marks -99.0 as missing" in ms.fit("count ~ 1", path).summary()


@pytest.mark.parametrize("name", ["table.sas7bdat", "table.xpt"])
def test_sas(name):
    with pytest.warns(ms.MixedSmoothWarning, match="'code' has the SAS format SITEFMT"):
        assert values_of(ms.read(SAVED / name)) == TABLE | {"code": [1, 2, None, 1]}


def test_sas_takes_its_labels_from_a_catalogue_beside_it(saved, monkeypatch):
    """Only SAS writes a catalogue, so this one stands in for what pyreadstat reads from one."""
    about = type("About", (), {"value_labels": {"SITEFMT.": {1.0: "west", 2.0: "north"}}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path, encoding: (None, about))
    saved(b"", "formats.sas7bcat")
    codes = ms.read(saved((SAVED / "table.sas7bdat").read_bytes()))["code"]
    assert list(codes.cat.categories) == ["west", "north"]
    assert codes.cat.codes.tolist() == [0, 1, -1, 0]


def test_r_s_files():
    frame = ms.read(SAVED / "table.rds")
    start = pd.Timestamp("2021-03-28 00:30", tz="Europe/Berlin")
    assert values_of(frame) == TABLE | {
        "code": ["north", "south", None, "north"],
        "dose": ["mid", "low", None, "mid"],
        "flag": [True, None, False, True],
        "when": [start, start + pd.Timedelta(hours=2), None, start + pd.Timedelta(hours=5)],
        "took": [*(pd.Timedelta(hours=k) for k in (1, 36)), None, pd.Timedelta(hours=12)],
        "scaled": [-1.5, -0.5, 0.5, 1.5],
    }
    assert frame["dose"].dtype == pd.CategoricalDtype(["none", "low", "mid"], ordered=True)
    assert "'nested' was skipped" in ms.fit("y ~ 1", frame).summary()
    assert values_of(ms.read(SAVED / "tables.RData", sheet="visits")) == TABLE
    with pytest.raises(ms.InputError, match=r"'visits', 'subjects'.*sheet="):
        ms.read(SAVED / "tables.RData")
    with pytest.raises(ms.InputError, match="no data frames"):
        ms.read(SAVED / "vector.rds")


@pytest.mark.parametrize(("name", "package"), [("table.xpt", "pyreadstat"), ("table.rds", "rdata")])
def test_a_missing_reader_names_the_extra(monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ms.InputError, match=rf"needs {package}.*\[files\]"):
        ms.read(SAVED / name)


@pytest.mark.parametrize("name", ["table.sas7bdat", "table.xpt", "table.rds"])
def test_a_file_that_is_cut_short_is_refused(saved, name):
    content = (SAVED / name).read_bytes()
    for lacking in (len(content) // 2, 100):
        with pytest.raises(ms.InputError, match="damaged"):
            ms.read(saved(content[:-lacking]))


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda text: zipped(**{"a/b.csv": text, "__MACOSX/._b": "x"}),
    ],
)
def test_compressed_text(saved, pack):
    pd.testing.assert_frame_equal(ms.read(saved(pack(TEXT))), DATA)
    with pytest.raises(ms.InputError, match="damaged"):
        ms.read(saved(pack(TEXT)[:-30]))


def test_an_archive_must_hold_one_file_which_may_be_a_workbook(saved):
    DATA.to_excel(book := io.BytesIO(), index=False)
    pd.testing.assert_frame_equal(ms.read(saved(zipped(a=book.getvalue()))), DATA)
    with pytest.raises(ms.InputError, match="archive of 2 files: 'a', 'b'"):
        ms.read(saved(zipped(a=TEXT, b=TEXT)))


OUTCOMES = DATA.assign(out=np.where(DATA["y"] > 1, "success", "failure"), arm=SMALL["arm"])


@pytest.mark.parametrize("route", ["arrow", "parquet", "polars", "polars parquet", "arrow-backed"])
@pytest.mark.parametrize("ascending", [True, False])
def test_the_order_of_the_rows_never_picks_the_event_or_the_reference(tmp_path, route, ascending):
    rows = OUTCOMES.sort_values("y", ascending=ascending)
    columns = {name: pa.array(rows[name].tolist()).dictionary_encode() for name in ("out", "arm")}
    data = table = pa.table({"x": rows["x"].to_numpy(), **columns})
    if route.startswith("polars"):
        data = pl.from_arrow(table)
    if route.endswith("parquet"):
        path = tmp_path / "a.parquet"
        data.write_parquet(path) if route != "parquet" else parquet.write_table(table, path)
        data = path
    if route == "arrow-backed":
        data = table.to_pandas(types_mapper=pd.ArrowDtype)
    result, expected = (fit("out ~ x + arm", own, family="binomial") for own in (data, OUTCOMES))
    pd.testing.assert_series_equal(result.params, expected.params)


@pytest.mark.parametrize("ordered", [True, False])
def test_a_declared_order_is_kept(tmp_path, ordered):
    levels = ["c", "unused", "a", "b"]
    data = OUTCOMES.assign(arm=pd.Categorical(OUTCOMES["arm"], levels, ordered))
    data.to_parquet(path := tmp_path / "a.parquet")
    sources = [path, pa.Table.from_pandas(data)]
    if ordered:
        sources += [
            sources[1].replace_schema_metadata(),
            pd.read_parquet(path, dtype_backend="pyarrow"),
        ]
        sources += [pl.from_pandas(OUTCOMES).with_columns(pl.col("arm").cast(pl.Enum(levels)))]
    for source in sources:
        assert list(ms.fit("y ~ arm", source).params.index[1:]) == ["arm[T.a]", "arm[T.b]"]
        if ordered:
            close(
                ms.fit("y ~ I(arm > 'a')", source).params, ms.fit("y ~ I(arm == 'b')", data).params
            )


def test_parquet_keeps_a_factor_of_numbers_and_long_ids(tmp_path):
    CODED.astype({"site": "category"}).to_parquet(path := tmp_path / "a.parquet")
    assert len(ms.fit("y ~ site", path).params) == 3
    ids = pa.array(DATA["id"].to_numpy() + 2**60, mask=DATA.index == 5)
    parquet.write_table(pa.table({"id": ids, "y": DATA["y"].to_numpy()}), path)
    assert fit("y ~ (1 | id)", path).n_clusters == 40
