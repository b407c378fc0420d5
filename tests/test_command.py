"""The `mixedsmooth` command."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import CD4, ROOT, SMALL, close, fit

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


def test_json_for_a_kernel(path, capsys):
    assert main(["fit", path, "y ~ x + sur(t) + (1 | id)", "--select", "ebbs", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["llf"] is None
    assert printed["smoothing"]["sur(t)"] > 0


def test_the_files_that_it_writes(tmp_path, capsys):
    data = SMALL.assign(x=SMALL["x"].mask(SMALL.index == 2), note="=1+1", fitted=0)
    (tmp_path / "in.csv").write_text("Title\n" + data.to_csv(index=False, sep=";", decimal=","))
    outputs = [f"--{name}={tmp_path / name}" for name in ("fitted", "hat", "report")]
    assert main(["fit", str(tmp_path / "in.csv"), FORMULA, "--header-line", "2", *outputs]) == 0
    expected, written = fit(FORMULA, data), pd.read_csv(tmp_path / "fitted")
    printed, errors = capsys.readouterr()
    assert (printed.split("\n\nNotes")[0], errors) == (expected.summary(), "")
    assert "Column 'x' was read as numbers" in printed
    assert list(written)[: data.shape[1]] == list(data)
    assert (written["note"][0], written["new_fitted"].isna().sum()) == ("'=1+1", 1)
    close(written["new_fitted"].drop(2), expected.fittedvalues)
    close(written["new_residual_conditional"].drop(2), expected.resid_conditional)
    close(np.load(tmp_path / "hat"), expected.hat_matrix())
    assert "Most influential" in (tmp_path / "report").read_text("utf-8")


@pytest.mark.parametrize(
    ("hat", "message"),
    [
        ("panel.csv", "would overwrite the data"),
        ("kept.csv", "would overwrite --fitted"),
        ("absent/hat.npy", "no such folder"),
        ("hat.csv", "writes a .npy file"),
        (".", "not a plain file"),
        ("hat.npy", "No space left"),
    ],
)
def test_a_failure_leaves_every_file_as_it_was(path, tmp_path, monkeypatch, capsys, hat, message):
    def full_disk(file, matrix):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(np, "save", full_disk)
    (tmp_path / "kept.csv").write_text("before")
    before = {own: own.read_bytes() for own in tmp_path.iterdir()}
    assert main(["fit", path, FORMULA, "--fitted", "kept.csv", "--hat", hat]) == 2
    assert message in capsys.readouterr().err
    assert {own: own.read_bytes() for own in tmp_path.iterdir()} == before


def test_help_shows_examples(capsys):
    for arguments in (["--help"], ["fit", "--help"]):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        assert "mixedsmooth fit visits.xlsx" in capsys.readouterr().out


def test_the_reference_is_an_option(capsys):
    arguments = ["fit", str(CD4), "cd4_percent ~ smoker + time + (1 | id)", "--se", "cr2"]
    expected = ms.fit(arguments[2], CD4, se="cr2").table()["df"]
    for df, shown in (("auto", expected.to_dict()), ("asymptotic", dict.fromkeys(expected.index))):
        assert main([*arguments, "--df", df, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["df"] == pytest.approx(shown)
    assert main(arguments) == 0
    assert "CR2 standard errors, Bell-McCaffrey df" in capsys.readouterr().out


def test_clusters_are_named_by_several_columns(capsys):
    path = str(ROOT / "tests" / "reference" / "translations.csv")
    start = ["fit", path, "yield ~ t", "--covariance", "Spatial(['t', 'u'], 'matern32')"]
    assert main([*start, "--cluster", "site,number"]) == 0
    assert "90 by site:number" in capsys.readouterr().out
    assert main([*start, "--cluster", "site", "--cluster", "id"]) == 0
    assert "only the last --cluster counts" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--without-rows"]])
def test_a_saved_fit_predicts_another_file(flags, tmp_path, capsys):
    formula, model = "cd4_percent ~ smoker + s(time) + (1 | id)", str(tmp_path / "cd4.fit")
    (new := tmp_path / "new.csv").write_text("Time;smoker;note\n0,5;1;=a\n2;;b\n4;0;c\n", "utf-8")
    assert main(["fit", str(CD4), formula, "--save", model, *flags]) == 0
    capsys.readouterr()
    assert main(["predict", model, str(new), "--kind", "observation", "--level", "0.8"]) == 0
    printed = capsys.readouterr()
    table = pd.read_csv(io.StringIO(printed.out))
    rows = {"time": [0.5, 2, 4], "smoker": [1, np.nan, 0]}
    expected = ms.fit(formula, CD4).predict_interval(rows, kind="observation", level=0.8)
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-8)
    assert table["note"].tolist() == ["'=a", "b", "c"]
    assert "1 of the rows lack" in printed.err

    status = main(["predict", model, str(CD4), "--random-effects", "--out", f"{tmp_path}/out.csv"])
    assert status == (2 if flags else 0)
    if not flags:
        conditional = ms.fit(formula, CD4).fittedvalues_conditional
        np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["estimate"], conditional)


def test_saving_and_predicting_refuse_what_would_lose_something(tmp_path, capsys):
    model = str(tmp_path / "cd4.fit")
    assert main(["fit", str(CD4), "cd4_percent ~ time", "--save", model]) == 0
    for arguments, message in [
        (["fit", str(CD4), "cd4_percent ~ time", "--without-rows"], "is for the file of --save"),
        (["fit", str(CD4), "cd4_percent ~ time", "--save", str(CD4)], "would overwrite the data"),
        (["predict", model, str(CD4), "--out", model], "would overwrite the model"),
        (["predict", str(CD4), model], "not a saved fit"),
    ]:
        assert main(arguments) == 2
        assert message in capsys.readouterr().err
