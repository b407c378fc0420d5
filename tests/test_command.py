"""The `mixedsmooth` command, and the CSV files that it reads."""

import json
import subprocess
import sys

import pytest
from support import CD4, SMALL, close, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.cli import main

FORMULA = "y ~ x + arm + s(t) + (1 | id)"


@pytest.fixture
def path(tmp_path):
    SMALL.to_csv(tmp_path / "panel.csv", index=False)
    return str(tmp_path / "panel.csv")


def test_it_prints_the_summary():
    formula = "cd4_percent ~ smoker + s(time) + (1 | id)"
    command = [sys.executable, "-m", "mixedsmooth", "fit", CD4, formula]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stdout == f"{ms.fit(formula, CD4).summary()}\n"
    assert run.stderr == ""


def test_every_option_reaches_the_fit(path, capsys):
    options = ["--cluster", "id", "--covariance", "AR1('t', nugget=True)", "--weights", "w"]
    options += ["--select", "gcv", "--se", "robust", "--family", "gaussian", "--json"]
    assert main(["fit", path, "y ~ x + s(t)", *options]) == 0
    printed = json.loads(capsys.readouterr().out)
    covariance = ms.AR1("t", nugget=True)
    expected = ms.fit(
        "y ~ x + s(t)",
        SMALL,
        cluster="id",
        covariance=covariance,
        weights="w",
        select="gcv",
        se="robust",
    )
    for member in ("params", "bse", "smoothing", "variance_components"):
        assert printed[member] == pytest.approx(getattr(expected, member).to_dict())
    close([printed["edf"], printed["gcv"]], [expected.edf, expected.gcv])
    assert (printed["nobs"], printed["backend"]) == (len(SMALL), expected.backend)


def test_json_stays_valid_when_there_are_warnings(path, capsys):
    assert main(["fit", path, "y ~ t + s(t, lam=inf)", "--json"]) == 0
    out, err = capsys.readouterr()
    printed = json.loads(out, parse_constant=pytest.fail)
    assert printed["smoothing"] == {"s(t)": None}
    assert "aliased" in printed["warnings"][0]
    assert "aliased" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ s(time)"], "no column 'time'"),
        (["y ~ s(t"], "missing a closing"),
        ([FORMULA, "--family", "normal"], "family='normal'"),
        ([FORMULA, "--covariance", "AR2('t')"], "Did you mean 'AR1'"),
        ([FORMULA, "--covariance", "AR1(t)"], "column names quoted"),
        ([FORMULA, "--covariance", "AR1('t', nuget=True)"], "nuget"),
        ([FORMULA, "--covariance", "AR1"], "'time'"),
        ([FORMULA, "--covariance", "AR1(print('ran') or 't')"], "Cannot read --covariance"),
    ],
)
def test_bad_input_exits_2_with_one_message(path, capsys, arguments, message):
    assert main(["fit", path, *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "Cannot read"),
        (b"y,x\n", "no rows"),
        (b"y;x\n1;2\n", "not separated by commas"),
        (b"y,x\n1,2\n1,2,3\n", "line 3"),
        ("y,x\n1,2\n".encode("utf-16"), "UTF-8"),
        (b"id,y,x\n1,2,3\n2,4,5\nTotal,6,8\n", "last row .* is labelled 'Total'"),
        (b"y,x,z\n1,2,3\n1,2\n", "line 3 has 2 fields"),
        (b"y,x,x\n1,2,3\n", "2 columns named 'x'"),
    ],
)
def test_a_file_that_cannot_be_used(tmp_path, content, message):
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(ms.InputError, match=message):
        ms.fit("y ~ x", tmp_path / "bad.csv")


def test_a_file_keeps_its_ids_labels_and_gaps(tmp_path):
    ids = SMALL["id"].map(lambda number: f"{number // 2:0{3 if number % 2 else 1}}")
    arms = SMALL["arm"].replace({"a": "None", "b": "b, c"})
    data = SMALL.assign(id=ids, arm=arms, x=SMALL["x"].mask(SMALL.index == 2))
    data.to_csv(tmp_path / "panel.csv", index=False, na_rep="NA", encoding="utf-8-sig")
    with open(tmp_path / "panel.csv", "a") as file:
        file.write("\n, ,,\n")
    result = fit(FORMULA, tmp_path / "panel.csv")
    assert (result.n_clusters, list(result.dropped)) == (40, [2])
    same_fit(result, fit(FORMULA, SMALL.drop(2)))


def test_ids_that_are_one_number_in_two_spellings_are_questioned(tmp_path):
    SMALL.assign(id="1." + SMALL["id"].astype(str)).to_csv(tmp_path / "panel.csv", index=False)
    with pytest.raises(ms.InputError, match=r"has both 1\.10? and 1\.10?,"):
        ms.fit(FORMULA, tmp_path / "panel.csv")


def test_json_for_a_kernel(path, capsys):
    assert main(["fit", path, "y ~ x + sur(t) + (1 | id)", "--select", "ebbs", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["llf"] is None
    assert printed["smoothing"]["sur(t)"] > 0
