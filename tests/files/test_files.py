"""Files as people save them, and tables that are not pandas'. Each gives the clean frame."""

import datetime
import os

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import SMALL, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.files.writing import as_csv, whole_file

FORMULA = "y ~ x + arm + s(t) + (1 | id)"
CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "007", "12"],
        "seen": pd.to_datetime(["2020-03-31", "2020-04-03", "2021-01-02", "1999-12-13"]),
        "dose": [1.5, np.nan, -0.125, 1234.5],
        "count": [3, 0, 12, 1500],
        "städte": ["Zürich", "None", "Besançon, est", "Zürich"],
    }
)
TEXT = CLEAN.to_csv(index=False)
SEMICOLONS = CLEAN.to_csv(index=False, sep=";", decimal=",")


def assert_clean(frame):
    assert list(frame) == list(CLEAN)
    assert [frame[name].dtype.kind for name in ("seen", "dose")] == ["M", "f"]
    assert frame.fillna(-1).to_dict("list") == CLEAN.fillna(-1).to_dict("list")


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y", "%Y%m%d"]
SPELLINGS = {
    **{name: TEXT.encode(name) for name in ENCODINGS},
    **{form: CLEAN.to_csv(index=False, date_format=form) for form in DATES},
    **{gap: CLEAN.to_csv(index=False, na_rep=gap) for gap in ("NA", "N/A", ".", "NULL")},
    "times": CLEAN.to_csv(index=False, date_format="%m/%d/%Y %I:%M %p"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234,5", "1.234,5").replace("1500", "1.500"),
    "quoted": CLEAN.to_csv(index=False, quoting=1).replace("1234.5", "1,234.5"),
    "hint": "sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "title": "Trial 12, all visits\nExported,2024-01-05\n\n" + TEXT,
    "padded title": "Trial 12;;;;\n;;;;\n" + SEMICOLONS,
    "blank rows": TEXT.replace("\n", "\n\n , ,,,\n"),
    "spaces": SEMICOLONS.replace(";", " ; ").replace("\n", " \n "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "notes": "# a comment, with commas\n" + TEXT + "\nSource: the registry\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_text_file_gives_the_clean_frame(saved, name):
    assert_clean(ms.read(saved(SPELLINGS[name])))


@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Казань"]),
        ("cp932", ["東京都", "大阪府", "さいたま市"]),
    ],
)
def test_other_alphabets(saved, page, towns):
    text = "town,y\n" + "".join(f"{town},{k}\n" for k, town in enumerate(towns))
    assert ms.read(saved(text.encode(page)))["town"].tolist() == towns
    assert ms.read(saved(text.encode(page)), encoding=page)["town"].tolist() == towns


def test_excel_parquet_and_stata(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Visits of the trial"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Visits", index=False, startrow=2, startcol=1)
        book.sheets["Visits"]["B1"] = "All visits"
    CLEAN.set_index("id").to_parquet(tmp_path / "table.parquet")
    labelled = CLEAN.astype({"städte": "category", "dose": "float32"})
    labelled.to_stata(tmp_path / "table.dta", write_index=False, version=118)
    for name in ("book.xlsx", "table.parquet", "table.dta"):
        frame = ms.read(tmp_path / name)
        assert_clean(frame.astype({"städte": object}))
        with pytest.raises(ms.InputError, match="no use for encoding"):
            ms.read(tmp_path / name, encoding="cp1252")
        (tmp_path / "cut").write_bytes((tmp_path / name).read_bytes()[:300])
        with pytest.raises(ms.InputError, match="damaged"):
            ms.read(tmp_path / "cut")


def test_a_workbook_with_two_tables_and_a_merged_id(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Later")):
        for row in (["id", "y"], ["a", 1.234], [None, 2.345], ["b", 3.456]):
            sheet.append(row)
        sheet.merge_cells("A2:A3")
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ms.InputError, match=r"'Sheet', 'Later'.*--sheet"):
        ms.read(tmp_path / "book.xlsx")
    frame = ms.read(tmp_path / "book.xlsx", sheet="Later")
    assert frame.to_dict("list") == {"id": ["a", "a", "b"], "y": [1.234, 2.345, 3.456]}


@pytest.mark.parametrize(
    ("cells", "option", "readings"),
    [
        (
            ["03/04/2020", "01/02/2021"],
            "date_order",
            {"dmy": pd.Timestamp(2020, 4, 3), "mdy": pd.Timestamp(2020, 3, 4)},
        ),
        (['"1,234"', '"12,500"'], "decimal", {".": 1234, ",": 1.234}),
    ],
)
def test_an_ambiguous_column_names_the_option_that_settles_it(saved, cells, option, readings):
    path = saved("y,x\n" + "".join(f"{k * k},{cell}\n" for k, cell in enumerate(cells * 2)))
    for use in (ms.read, lambda file: ms.fit("y ~ x", file)):
        with pytest.raises(ms.InputError, match=f"'x' is ambiguous.*{option}="):
            use(path)
    assert ms.fit("y ~ 1", path).nobs == 4
    for choice, first in readings.items():
        assert ms.read(path, **{option: choice})["x"][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"y,x\n", "no rows"),
        (b"1,2\n3,4\n5,6\n", "no line above it names the columns"),
        (b"y,x\n1,2\n1,2,3\n3,4\n", "line 3"),
        (b'y,x\n1,"2\n3,4\n', "quotation mark on line 2"),
        (b"id,y,x\n1,2,3\n2,4,5\nTotal,6,8\n", "line 4 is labelled 'Total'"),
        (b"y,x,z\n1,2,3\n1,2\n", "line 3 has 2 fields"),
        (b"y,x,x\n1,2,3\n", "2 columns named 'x'"),
        (b"\x1f\x8b\x08\0\0\0\0\0", "compressed"),
    ],
)
def test_a_file_that_cannot_be_used(saved, content, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit("y ~ x", saved(content))


@pytest.mark.parametrize(
    ("label", "statistics", "sign"),
    [
        (["Mean", "SD", "N"], ["mean", "std", "count"], "is labelled 'Mean'"),
        (["All"], ["max"], "is labelled 'All'"),
        ([""], ["sum"], "holds the sum"),
        (["Moyenne", "Écart"], ["mean", "std"], "holds the means"),
    ],
)
def test_closing_statistics_are_not_taken_for_subjects(saved, label, statistics, sign):
    data = SMALL[["id", "t", "y"]]
    both = pd.concat([data, data.agg(statistics).round(3).assign(id=label)])
    with pytest.raises(ms.InputError, match=f"line {len(data) + 2} {sign}"):
        ms.read(saved(both.to_csv(index=False)))


def test_eight_digits_are_dates_only_where_that_is_plain(saved):
    days = [*pd.date_range("2016-02-10", periods=12).strftime("%Y%m%d")]
    text = "patient_id,seen,y\n" + "".join(f"{day},{day},{k % 5}\n" for k, day in enumerate(days))
    assert [dtype.kind for dtype in ms.read(saved(text)).dtypes] == ["i", "M", "i"]
    with pytest.raises(ms.InputError, match="mostly dates, but '20160231'"):
        ms.fit("y ~ seen", saved(text.replace("20160215", "20160231")))


def test_months_seasons_row_names_and_durations(saved, tmp_path):
    frame = ms.read(saved('"month" "season" "y"\n"1" 2015-03 2010-11 4\n"2" 2015-12 2011-12 7\n'))
    assert frame.iloc[1, 1:].tolist() == [pd.Timestamp("2015-12-01"), "2011-12", 7]
    book = openpyxl.Workbook()
    for row in (["took", "at"], [pd.Timedelta(hours=30).to_pytimedelta(), datetime.time(18)]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert ms.read(tmp_path / "book.xlsx").iloc[0].tolist() == [1.25, 0.75]


@pytest.mark.parametrize(
    ("event", "other"),
    [("Infection", "No infection"), ("infected", "uninfected"), ("Abnormal", "Normal"), ("b", "a")],
)
def test_the_event_among_two_labels(event, other):
    labelled = fit("e ~ x", SMALL.assign(e=np.where(SMALL["y"] > 1, event, other)))
    same_fit(labelled, fit("e ~ x", SMALL.assign(e=SMALL["y"] > 1)))


def test_a_fit_keeps_ids_labels_gaps_and_the_spelling_of_the_formula(saved):
    ids = SMALL["id"].map(lambda number: f"{number // 2:0{3 if number % 2 else 1}}")
    arms = SMALL["arm"].replace({"a": "None", "b": "b, c"})
    data = SMALL.assign(id=ids, arm=arms, x=SMALL["x"].mask(SMALL.index == 2))
    path = saved(data.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=","))
    for source in (path, ms.read(path)):
        result = fit(FORMULA, source)
        assert (result.n_clusters, list(result.dropped)) == (40, [2])
        assert list(result.params.index[:2]) == ["Intercept", "x"]
        same_fit(result, fit(FORMULA, SMALL.drop(2)))


def test_ids_that_are_one_number_in_two_spellings_are_questioned(saved):
    path = saved(SMALL.assign(id="1." + SMALL["id"].astype(str)).to_csv(index=False))
    with pytest.raises(ms.InputError, match=r"has both 1\.10? and 1\.10?,"):
        ms.fit(FORMULA, path)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow(convert):
    data = SMALL.assign(
        id=(SMALL["id"] + 2**60).astype("Int64").mask(SMALL.index == 5),  # floats would merge them
        arm=SMALL["arm"].astype("category"),
        t=pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(SMALL["visit"], "D"),
    )
    result, expected = fit(FORMULA, convert(data)), fit(FORMULA, data)
    assert (result.n_clusters, list(result.dropped)) == (40, [5])
    same_fit(result, expected)
    pd.testing.assert_series_equal(result.predict(convert(data)), expected.predict(data))


def test_a_file_is_written_whole_or_not_at_all(saved):
    path = saved("before")

    def interrupted():
        with whole_file(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), os.listdir(path.parent)) == ("before", ["data"])
    with whole_file(path) as file:
        file.write(b"after")
    assert (path.read_text(), os.listdir(path.parent)) == ("after", ["data"])


def test_a_spreadsheet_finds_no_formula_in_what_is_written():
    frame = pd.DataFrame({"=1+1": ["@SUM(A1)", "-2+3", "plain"], "y": [-1.5, 2, 3]})
    assert as_csv(frame) == b"'=1+1,y\n'@SUM(A1),-1.5\n'-2+3,2.0\nplain,3.0\n"
