"""A guess about a file's layout never changes the model in silence."""

import csv
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SMALL, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.files import blocks, body, delimited, formats

DATA = SMALL[["id", "visit", "arm", "x", "y"]].round(3)
LINES = DATA.to_csv(index=False).splitlines()
FORMULA = "y ~ visit + x + (1 | id)"


def as_workbook(lines):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for cells in csv.reader(lines):
        book.active.append([cell or None for cell in cells])
    book.save(file)
    return file.getvalue()


FORMS = pytest.mark.parametrize("form", ["\n".join, as_workbook], ids=["text", "workbook"])


@FORMS
@pytest.mark.parametrize(
    "units",
    [
        ",weeks,,mg,kg",
        "no,weeks,text,mg,kg",
        ",(wk),,,",
        ",0-29,,,0-100",
        ",weeks,,,positive cells",
        "numeric,numeric,text,numeric,numeric",
        "-,d,-,µmol/L,%",
        "id,,arm,10^9/L,[mmHg]",
        "Number of the patient,Time since entry,Allocated group,Dose given,Body weight",
        ",weeks,,mg,kg\n,,,at entry,after fasting",
    ],
)
def test_a_row_of_units_is_skipped_with_a_warning(saved, form, units):
    path = saved(form([LINES[0], *units.split("\n"), *LINES[1:]]))
    with pytest.warns(ms.MixedSmoothWarning, match="Skipped as units: lines? 2"):
        result = fit(FORMULA, path)
    same_fit(result, fit(FORMULA, DATA))
    with pytest.warns(ms.MixedSmoothWarning, match="Skipped as units"):
        frame = ms.read(path)
    pd.testing.assert_frame_equal(frame, DATA)
    assert "Skipped as units" in fit(FORMULA, frame).summary()


def test_units_that_pandas_read_as_data_are_not_a_factor():
    text = "\n".join([LINES[0], ",weeks,,,", *LINES[1:]]).replace(",1,", ",2,")
    data = pd.read_csv(io.StringIO(text)).query("visit.str.len() != 2")
    with pytest.raises(ms.InputError, match=r"'visit' is mostly numbers.*'weeks'"):
        ms.fit(FORMULA, data)


@FORMS
@pytest.mark.parametrize(
    "first", ["P01,placebo,<50", "P01,placebo,ND", "Ann,other,BLQ", "P09,placebo,lost"]
)
def test_a_first_row_of_text_is_data(saved, form, first):
    rest = ["P01,placebo,230", "P02,active,150", "P02,active,155", "P03,placebo,170"]
    frame = ms.read(saved(form(["id,arm,rna", first, *rest])))
    assert (list(frame), frame.iloc[0].tolist()) == (["id", "arm", "rna"], first.split(","))


@FORMS
@pytest.mark.parametrize(
    "title",
    [
        "Trial 12",
        "Study,ABC,Site,Leeds,Final",
        "Design,,,Results,",
        "Trial 12,all,visits,of the,men\n",
    ],
)
def test_a_title_is_skipped_with_a_note(saved, form, title):
    result = fit(FORMULA, saved(form([*title.split("\n"), *LINES])))
    same_fit(result, fit(FORMULA, DATA))
    assert "Skipped as a title: line 1" in result.summary()


@FORMS
@pytest.mark.parametrize(
    "notes",
    [
        "Source: the registry",
        "\nNotes\nx is in mg, and y in kg",
        "Note:,values are means of two",
        ",* lost to follow-up",
        "\nExported,2024-01-05",
        "\nn =,195",
        "Confidential",
        "Not all visits were attended,,,,",
        "<50 means below detection,,,,",
        "\nChecked by,JS,,2024,",
        "Source: clinic,2020,,,",
    ],
)
def test_notes_under_the_table_are_skipped_with_a_note(saved, form, notes):
    path = saved(form([*LINES, *notes.split("\n")]))
    pd.testing.assert_frame_equal(ms.read(path), DATA)
    assert "Skipped as a note under the table" in fit(FORMULA, path).summary()


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "Patient ID,Study week,Body weight\nnumber,weeks,kg\n1,0,60\n1,4,62\n",
            "Patient ID|Study week|Body weight",
        ),
        ("\u200b,\u200b\nid,y\n1,2\n3,4\n", "id|y"),
        (
            "id,y,,,\n1,2,,,\n1,3,,,\n2,4,ratio,5.5,ok\n2,7,,,\n3,1,,,\n",
            "id|y|Unnamed: 2|Unnamed: 3|Unnamed: 4",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped as units")
def test_the_first_line_of_names_is_the_header(saved, text, names):
    assert list(ms.read(saved(text))) == names.split("|")


@pytest.mark.parametrize(
    ("middle", "end"),
    [(['"id","visit","arm","x","y"'], []), ([], ["Source: the registry", *[",,,,"] * 98])],
)
def test_a_long_file_loses_a_quoted_header_and_notes_far_from_its_end(
    saved, monkeypatch, middle, end
):
    shorten(monkeypatch)
    path = saved("\n".join([*LINES, *LINES[1:], *middle, *LINES[1:], *end, ""]))
    pd.testing.assert_frame_equal(ms.read(path), pd.concat([DATA] * 3, ignore_index=True))


def test_a_last_row_with_gaps_is_no_note(saved):
    text = "name,town,y\nAnn Lee,Leeds,1\nBo Wu,York,2\nCy Oz,Leeds,4\nDi Ax,New York,\n"
    assert len(ms.read(saved(text))) == 4


def test_every_conversion_reaches_the_summary_of_a_fit_that_uses_its_column(saved):
    days = pd.Timestamp("2020-01-13") + pd.to_timedelta(DATA["visit"], "D")
    data = DATA.assign(seen=days, x=DATA["x"].mask(DATA.index == 3), é=1.5)
    lines = data.to_csv(index=False, sep=";", decimal=",", na_rep="NULL", date_format="%d/%m/%Y")
    lines = lines.splitlines()
    path = saved(
        "\n".join([*lines[:9], "", "# checked twice", lines[0], *lines[9:]]).encode("cp1252")
    )
    summary = " ".join(fit("y ~ x + seen", path).summary().split())
    for note in (
        "cp1252",
        "blank: line 10",
        "comment: line 11",
        "header: line 12",
        "'NULL' is missing",
    ):
        assert note in summary
    assert "'seen' was read as dates" in summary
    assert "'y' was read as numbers" in summary
    assert "'é'" not in summary


def test_a_repeated_name_stops_only_a_fit_that_uses_it(saved):
    path = saved(DATA.rename(columns={"arm": "x"}).to_csv(index=False))
    assert "repeats the names 'x'" in fit("y ~ visit", path).summary()
    with pytest.raises(ms.InputError, match="2 columns named 'x'"):
        ms.fit(FORMULA, path)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["<50", "60", "75", "80"], r"'<50'.*limit of detection"),
        (["ND"] * 7 + ["<50", "60", "75", "80"], "'ND', '<50'|'<50', 'ND'"),
        (["1,5", "2,5", "3"], "decimal=','"),
        (["1,5", "2,5", "3.5"], "decimal=','"),
    ],
)
def test_numbers_with_a_few_words_are_never_a_factor_by_accident(saved, values, message):
    data = DATA.assign(x=np.resize(values, len(DATA)))
    for source in (data, saved(data.to_csv(index=False))):
        with pytest.raises(ms.InputError, match=message):
            ms.fit(FORMULA, source)
        assert len(fit("y ~ C(x)", source).params) == len(set(values))


def test_a_few_numbers_held_as_text_are_a_factor():
    codes = DATA["id"] % 3
    same_fit(
        ms.fit("y ~ x", DATA.assign(x=codes.astype(str))), ms.fit("y ~ C(x)", DATA.assign(x=codes))
    )


def test_text_that_only_may_be_numbers_is_a_factor_with_a_warning():
    with pytest.warns(ms.MixedSmoothWarning, match="fitted as a factor.*'<50'"):
        ms.fit("y ~ x", DATA.assign(x=np.resize(["<50", "<50", "<50", "60", "75"], len(DATA))))


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (["cd4_0", "cd4_4", "cd4_8"], "cd4 ~ arm"),
        (["cd4_before", "cd4_after"], "cd4 ~ arm"),
        (["week0", "week4", "week8"], "y ~ arm"),
        (["0", "4", "8"], "y ~ arm"),
    ],
)
def test_a_wide_table_is_shown_how_to_reshape(names, formula):
    data = SMALL[["id", "arm"]].assign(**dict.fromkeys(names, SMALL["y"]))
    with pytest.raises(ms.InputError, match="reshape") as caught:
        ms.fit(formula, data)
    long = eval(str(caught.value).partition("each: ")[2].partition(". For")[0], {"data": data})
    assert ms.fit(formula, long).nobs == len(names) * len(data)


def test_a_slip_beside_numbered_covariates_is_only_a_slip():
    with pytest.raises(ms.InputError, match=r"Did you mean 'visit'\?$"):
        ms.fit("y ~ visits", DATA.assign(x1=1, x2=2, x3=3))


def random_table(seed, rows):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2019-12-25") + pd.to_timedelta(rng.integers(0, 900, rows), "D")
    table = pd.DataFrame(
        {
            "count": rng.integers(-5, 2000, rows),
            "subject": [f"P{number:03}" for number in rng.integers(0, 50, rows)],
            "code": [f"{number:04}" for number in rng.integers(0, 500, rows)],
            "exact": rng.normal(size=rows) * 10.0 ** rng.integers(-6, 7),
            "dose": rng.uniform(0, 9, rows).round(2) + 0.125,
            "town": rng.choice(["Zürich", "a, b; c", 'the "old" one', "None", "two\nlines"], rows),
            "seen": days,
            "stamp": days + pd.to_timedelta(rng.integers(1, 86_400, rows), "s"),
            "flag": rng.random(rows) < 0.5,
        }
    )
    table.loc[0, "dose"] = 0.5  # which shows the decimal mark
    for name in rng.choice(["count", "exact", "town", "seen"], rng.integers(3), replace=False):
        table[name] = table[name].mask((rng.random(rows) < 0.1) & (table.index > 1))
    others = rng.permutation(table.columns.drop("dose"))[: rng.integers(2, 9)]
    return table[rng.permutation([*others, "dose"])]


DIALECTS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "na_rep": st.sampled_from(["", "NA", "N/A", "."]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "date_format": st.sampled_from([None, "%d/%m/%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p"]),
    }
)
LAYOUTS = st.sets(st.sampled_from(["title", "units", "blank", "comment", "joined", "note", "cut"]))


def written(table, dialect, layout):
    end, sep, half = dialect["lineterminator"], dialect["sep"], len(table) // 2
    header = table[:0].to_csv(index=False, **dialect)
    first, second = (
        own.to_csv(index=False, header=False, **dialect) for own in (table[:half], table[half:])
    )
    units = sep.join("mg" if table[name].dtype.kind == "f" else "" for name in table)
    parts = {
        "title": f"Trial 12{end}{end}",
        "header": header,
        "units": units + end,
        "first": first,
        "blank": end + sep * (table.shape[1] - 1) + end,
        "comment": f"# checked twice{end}",
        "joined": header,
        "cut": f"7{sep}8{end}",
        "second": second,
        "note": f"{end}Source: the registry{end}",
    }
    return "".join(
        text for name, text in parts.items() if name in {*layout, "header", "first", "second"}
    )


@pytest.mark.parametrize("rows", [12, 700])
@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    dialect=DIALECTS,
    layout=LAYOUTS | st.just(set()),
    encoding=st.sampled_from(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_dialect_and_layout_gives_the_clean_table(
    tmp_path_factory, rows, seed, dialect, layout, encoding
):
    table, path = random_table(seed, rows), tmp_path_factory.getbasetemp() / "random"
    if dialect["lineterminator"] == "\r":  # with which pandas would not quote a newline
        table = table.replace("two\nlines", "one line")
    path.write_bytes(written(table, dialect, layout).encode(encoding))
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MixedSmoothWarning)
        shorten(patch)
        if "cut" in layout:
            with pytest.raises(ms.InputError, match=r"line \d+ has 2 fields"):
                ms.read(path)
            return
        frame = ms.read(path, date_order="dmy" if rows < 20 else None)
    assert len(caught) == ("units" in layout)
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == (
        table.astype(object).where(table.notna(), None).to_dict("list")
    )


def shorten(patch):
    """Have a few hundred rows take the way of a long file."""
    patch.setattr(body, "_FEW", 250)
    patch.setattr(delimited, "_LONG", 2_000)
    patch.setattr(blocks, "_PIECE", 3_000)
    patch.setattr(formats, "_MAPPED", 2_000)


@pytest.mark.parametrize("bad", ["7", "7,8,9", '7,"8'])
def test_a_bad_line_deep_in_a_long_file_is_named_by_its_number(saved, bad):
    rows = [f'{k},"two\nlines"' if k == 300 else f"{k},a" for k in range(3_000)]
    path = saved("\n".join(["A title", "", "x,arm", *rows, bad, *rows[301:], ""]))
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        with pytest.raises(ms.InputError, match="line 3005 "):
            ms.read(path)


HIDDEN = (
    '007|1.10|1.000|12345678901234567|<50|NULL|.| 5 |="07"|\xa0b||5" tall|1e3|"2,5"|2021-02-30|'
    "9999-12-31|20210203|2021-02-03 10:00+01:00|TRUE|inf|#N/A|#1 best|Jose\u0301e"
)


COLUMNS = ["count", "dose", "fixed", "code", "arm", "seen", "day", "flag", "empty"]
PLACES = [(400, ","), (400, ";"), (799, ",")]


# Each cell hides in every column, and each cell and each column meet every place.
@pytest.mark.parametrize(
    ("cell", "column", "place", "sep"),
    [
        (cell, column, *PLACES[(i + j) % 3])
        for i, cell in enumerate(HIDDEN.split("|"))
        for j, column in enumerate(COLUMNS)
    ],
)
def test_a_long_file_reads_as_a_short_one_whatever_hides_in_it(saved, place, sep, column, cell):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "arm": rng.choice(["a", "b"], 800),
            "count": rng.integers(0, 99, 800),
            "dose": rng.integers(0, 30, 800) / 10,
            "seen": pd.date_range("2020-01-01", periods=800).strftime("%Y-%m-%d"),
            "day": pd.date_range("2020-01-01", periods=800).strftime("%d/%m/%Y"),
            "fixed": [f"{value:.1f}" for value in [1.1, *rng.normal(0, 50, 799)]],
            "code": [f"{number:04}" for number in range(800)],
            "flag": rng.random(800) < 0.5,
            "empty": "",
        }
    ).astype(str)
    table.loc[place, column] = cell
    path = saved("".join(sep.join(row) + "\n" for row in [table.columns, *table.to_numpy()]))
    closely = formats.File(path).frame()
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        quickly = formats.File(path).frame()
    pd.testing.assert_frame_equal(quickly, closely, check_exact=True)
    assert quickly.attrs[formats.DOUBTS] == closely.attrs[formats.DOUBTS]
    if cell == "1.10":
        twins = [{*own.attrs[formats.LOOK_ALIKES].get(column, ())} for own in (quickly, closely)]
        assert twins[0] == twins[1]
