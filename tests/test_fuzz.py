"""Any formula and any file give a result or an `InputError`. FUZZ sets how many are tried."""

import io
import os
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SMALL

import mixedsmooth as ms
from mixedsmooth.cli import parse_covariance

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
fuzzed = settings(max_examples=int(os.environ.get("FUZZ", 150)))
DATA = SMALL.head(60)

# A formula can run Python, so it is made of harmless pieces.
PIECES = [
    *[
        "y",
        "x",
        "t",
        "u",
        "id",
        "arm",
        "absent",
        "`t`",
        "`",
        "0",
        "1",
        "2.5",
        "1e400",
        "-1",
        "None",
        "True",
        "'all'",
        "'",
        '"',
        "é",
    ],
    *[
        "~",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        "^",
        "|",
        "||",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        "=",
        ".",
        "%in%",
        "#",
        "\\",
        "\x00",
        "\n",
    ],
    *[
        "s(",
        "te(",
        "bspline(",
        "sur(",
        "local(",
        "piecewise(",
        "offset(",
        "C(",
        "I(",
        "np.log(",
        "poly(",
    ],
    *["by=", "knots=", "lam=", "edf=", "order=", "period=", "df=", "degree=", "h=", "kernel="],
]
pieces = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
names = st.sampled_from(["x", "t", "u", "id", "arm", "half", "np.log(w)", "I(0 * x)"])
values = st.sampled_from(["0", "1", "3", "-1", "0.5", "inf", "1e-300", "1e300", "[1, 2, 3]", "arm"])
options = st.tuples(st.sampled_from(PIECES[-10:]), values | pieces).map(lambda o: ", " + "".join(o))
calls = st.builds(
    "{}({}{})".format,
    st.sampled_from(["s", "bspline", "sur", "local", "piecewise", "offset"]),
    names,
    st.lists(options, max_size=2).map("".join),
)
groups = st.builds("({} | {})".format, st.just("1") | names | calls | pieces, names | pieces)
formulas = st.lists(names | calls | groups | pieces, min_size=1, max_size=3).map(" + ".join)


@fuzzed
@given(st.sampled_from(["y ~ "] * 5 + ["", "arm ~ ", "y ~ x + s("]), formulas)
def test_formulas(start, rest):
    with suppress(ms.InputError):
        result = ms.fit(start + rest, DATA)
        assert np.isfinite(result.fittedvalues).all()
        assert "Total edf" in result.summary()


@fuzzed
@given(st.sampled_from(["AR1(", "AR1('t',", "Exchangeable(", "QIF(", ""]), pieces | st.text())
def test_covariances(start, rest):
    with suppress(ms.InputError):
        assert repr(parse_covariance(f"{start}{rest})")).endswith(")")


CELLS = [
    *[
        "y",
        "x",
        "X",
        "1",
        "007",
        "-2.5",
        "1,5",
        "1.234,5",
        "1e999",
        "٣",
        "²",
        "NA",
        ".",
        "inf",
        "03/04/2020",
        "31.12.99",
        "2020-02-30",
        '"',
    ],
    *[
        "2020-01-01T25:61Z",
        "1 Jan 0001",
        "Total",
        "# a",
        "sep=",
        '="1"',
        "\ufeff",
        "\xa0",
        "",
        "9" * 400,
    ],
]
cells = st.sampled_from(CELLS) | st.integers(-99, 99).map(str) | st.text(max_size=3)


@st.composite
def text_files(draw):
    separator, width = draw(st.sampled_from(",;\t |")), draw(st.integers(1, 3))
    rows = draw(st.lists(st.lists(cells, min_size=width, max_size=width), max_size=6))
    lines = map(separator.join, [["y", "x", "z"][:width]] * draw(st.booleans()) + rows)
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@cache
def saved(writer):
    file = io.BytesIO()
    getattr(DATA[["y", "x", "arm"]].head(8), writer)(file)
    return file.getvalue()


@st.composite
def damaged_files(draw):
    content = saved(draw(st.sampled_from(["to_csv", "to_excel", "to_parquet", "to_stata"])))
    place = draw(st.integers(0, 999)) * len(content) // 1000
    patch = draw(st.binary(max_size=4))
    return content[:place] + patch + content[place + len(patch) :] * draw(st.booleans())


@fuzzed
@given(content=text_files() | damaged_files() | st.binary())
def test_files(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(content)
    with suppress(ms.InputError):
        assert isinstance(ms.read(path), pd.DataFrame)
        assert ms.fit("y ~ x", path).nobs > 0
