"""The launcher's decisions, with stand-ins for Python, pip, apt and the tools that it starts."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the launcher is a bash script")

ROOT = Path(__file__).resolve().parents[1]
REAL = ["awk", "bash", "cat", "cksum", "cp", "dirname", "env", "grep", "mkdir", "readlink", "rm"]

# Every stand-in logs its call, then fails or sends Ctrl-C if the call matches a pattern.
PREAMBLE = """#!/usr/bin/env bash
call="${0##*/} $*"
echo "${MIXEDSMOOTH_BACKEND:+[$MIXEDSMOOTH_BACKEND] }$call" >>"$CALLS"
if [[ $call == $INTERRUPT ]]; then trap '' INT; kill -INT 0; exit 1; fi
if [[ $call == $FAIL ]]; then exit "${STATUS:-1}"; fi
"""
STAND_INS = {
    "python3": """case $* in
        *_base_executable*) echo "$0" ;;
        *version_info*) echo 3.11 ;;
        *"-m venv"*) venv=${!#}; rm -rf "$venv"; mkdir -p "$venv/bin"
            cp "$0" "$venv/bin/python"; cp "${0%/*}/mixedsmooth" "$venv/bin" ;;
        *" install "*scikit-sparse*) echo built >"$0.sksparse" ;;
        *"import sksparse"*) [ -f "$0.sksparse" ] ;;
        *"-m pip"*) echo "pip's chatter"; cat ;;
        esac""",
    "mixedsmooth": 'printf "%s\\n" "$PWD" "$@"; cat',
    "id": 'echo "${USER_ID:-1000}"',
    "sudo": '[ "$1" = -n ] && [ -n "$MAY_SUDO" ] && "${@:2}"',
    "apt-get": 'echo "apt\'s chatter"',
    "dpkg-query": '[ "$2" = libsuitesparse-dev ] || echo "Status: install ok installed"',
    **dict.fromkeys(["brew", "c++", "mypy", "pytest", "ruff", "true"], ""),
}


class Machine:
    """A checkout, and a PATH on which nothing can install anything."""

    def __init__(self, home):
        self.home = home
        self.checkout = home / "a checkout"
        self.tools = home / "tools"
        self.include = home / "include"
        for folder in (self.checkout / ".ci", self.tools, self.include):
            folder.mkdir(parents=True)
        for name in ("run", ".ci/run", "pyproject.toml"):
            shutil.copy(ROOT / name, self.checkout / name)
        for name in REAL:
            (self.tools / name).symlink_to(shutil.which(name))
        for name, body in STAND_INS.items():
            (self.tools / name).write_text(PREAMBLE + body + "\n")
            (self.tools / name).chmod(0o755)

    def install_suitesparse(self, major=5, minor=12):
        (self.include / "cholmod.h").touch()
        (self.include / "SuiteSparse_config.h").write_text(
            f"#define SUITESPARSE_MAIN_VERSION {major}\n#define SUITESPARSE_SUB_VERSION  {minor}\n"
        )

    def run(self, *arguments, script="run", succeeds=True, **variables):
        log = self.home / "calls"
        log.write_text("")
        variables |= {"PATH": self.tools, "CALLS": log, "SUITESPARSE_INCLUDE_DIR": self.include}
        result = subprocess.run(
            [self.checkout / script, *arguments],
            cwd=self.home,
            env=variables,
            input="piped\n",
            capture_output=True,
            text=True,
            timeout=60,
            start_new_session=True,  # so that a stand-in's Ctrl-C reaches only the launcher
        )
        assert (result.returncode == 0) == succeeds, result.stderr
        self.calls = log.read_text().splitlines()
        return result

    def called(self, text):
        return any(text in call for call in self.calls)


@pytest.fixture
def machine(tmp_path):
    # A background job ignores Ctrl-C, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield Machine(tmp_path.resolve())
    signal.signal(signal.SIGINT, previous)


def test_set_up_leaves_the_command_its_arguments_directory_and_streams(machine):
    result = machine.run("fit", "data.csv", "y ~ s(t) + (1 | id)", USER_ID="0")
    expected = [str(machine.home), "fit", "data.csv", "y ~ s(t) + (1 | id)", "piped"]
    assert result.stdout.splitlines() == expected


def test_the_second_run_is_silent_and_installs_nothing(machine):
    machine.install_suitesparse()
    machine.run("fit")
    assert not machine.called("[dev]")
    assert machine.run("python", "script.py").stderr == ""
    assert machine.calls[-1] == "python script.py"
    assert not machine.called("install")


@pytest.mark.parametrize("rights", [{"USER_ID": "0"}, {"MAY_SUDO": "yes"}])
def test_missing_system_packages_are_installed_where_allowed(machine, rights):
    machine.run("fit", **rights)
    assert any(c.startswith("apt-get") and c.endswith("libsuitesparse-dev") for c in machine.calls)


@pytest.mark.parametrize(
    ("absent", "line"),
    [
        ([], "apt-get install libsuitesparse-dev"),
        (["apt-get"], "brew install"),
        (["apt-get", "brew"], "conda install"),
    ],
)
def test_otherwise_a_line_is_printed_and_following_it_is_noticed(machine, absent, line):
    for name in absent:
        (machine.tools / name).unlink()
    messages = machine.run("fit").stderr
    assert line in messages
    assert "SciPy back end" in messages
    assert not any(machine.called(name) for name in ("apt-get", "brew", "scikit-sparse"))
    machine.install_suitesparse()
    machine.run("fit")
    assert machine.called("scikit-sparse==")


@pytest.mark.parametrize(
    ("major", "minor", "wanted"),
    [(5, 12, "==0.4.16"), (7, 3, "==0.4.16"), (7, 4, ">=0.5"), (7, 10, ">=0.5"), (8, 0, ">=0.5")],
)
def test_scikit_sparse_is_chosen_by_the_suitesparse_release(machine, major, minor, wanted):
    machine.install_suitesparse(major, minor)
    machine.run("fit")
    assert machine.called(f"scikit-sparse{wanted}")


def test_a_failed_build_falls_back_and_is_not_repeated(machine):
    machine.install_suitesparse()
    assert "SciPy back end" in machine.run("fit", FAIL="* install *scikit-sparse*").stderr
    machine.run("fit")
    assert not machine.called("scikit-sparse")


@pytest.mark.parametrize("mishap", ["FAIL", "INTERRUPT"])
def test_an_unfinished_environment_is_made_again(machine, mishap):
    machine.run("fit", succeeds=False, **{mishap: "*--editable*"})
    machine.run("fit")
    assert machine.called("-m venv")


def test_an_interrupted_build_does_not_count_as_a_failed_one(machine):
    machine.install_suitesparse()
    machine.run("fit", succeeds=False, INTERRUPT="* install *scikit-sparse*")
    machine.run("fit")
    assert machine.called("scikit-sparse==")


def test_changed_requirements_and_a_moved_checkout_are_installed_again(machine):
    machine.run("test")
    (machine.checkout / "pyproject.toml").write_text("# changed\n")
    machine.run("test")
    assert machine.called("[dev]")
    assert not machine.called("-m venv")
    machine.checkout = machine.checkout.rename(machine.home / "moved")
    machine.run("fit")
    assert machine.called("-m venv")


def test_without_a_recent_python_it_says_so(machine):
    assert "Python 3.11 or later" in machine.run("fit", succeeds=False, FAIL="python3 *").stderr


def test_ci_runs_every_check_and_both_back_ends(machine):
    machine.run(script=".ci/run")
    assert machine.calls[-5:] == [
        "[cholmod] ruff check .",
        "[cholmod] ruff format --check .",
        "[cholmod] mypy ",
        "[cholmod] pytest ",
        "[scipy] pytest -m solver",
    ]


@pytest.mark.parametrize("check", ["ruff check*", "ruff format*", "mypy*", "pytest ", "*solver"])
def test_any_failed_check_fails_the_run(machine, check):
    machine.run("test", succeeds=False, FAIL=check)


def test_pytest_gets_the_callers_selection_which_may_leave_out_the_solver(machine):
    (machine.home / "test_a.py").touch()
    machine.run("test", "-x", "test_a.py::test_b", FAIL="*solver", STATUS="5")
    assert f"pytest -x {machine.home}/test_a.py::test_b" in machine.calls
    machine.run("test", succeeds=False, FAIL="*solver", STATUS="5")
