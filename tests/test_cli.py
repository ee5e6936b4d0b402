import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

import securefed as sf
from securefed.cli import main

from .stats.oracle import cohort

STUDY = """
treatment = "w"
outcome = "y ~ w + age + sex"
propensity = "w ~ age + sex"
protocol = "envelope"
"""


def securefed(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    for name, rows in cohort(sizes=(300, 200, 5)).items():
        rows = rows.assign(age=rows.age.where((rows.index < 2) | (name != "s2")))
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    return ["study.toml", "s0.csv", "s1.csv", "s2.csv"]


def test_help_imports_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "securefed", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "pandas", "statsmodels", "gmpy2", "mpyc"}


def test_help_lists_the_commands_as_a_study_goes_and_cuts_none_short():
    printed = CliRunner().invoke(main, ["--help"], terminal_width=78).stdout
    lines = printed.partition("Commands:\n")[2].splitlines()
    names = [line.split()[0] for line in lines]
    steps = ["demo", "init", "simulate", "keygen", "freeze", "check", "run", "report", "audit"]
    assert [name for name in names if name in steps] == steps
    assert not any(line.endswith("...") for line in lines)


def test_a_missing_extra_comes_with_a_line_for_any_shell_and_folder(files, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "s3.sav").write_text("$FL2")
    assert 'pip install "pyreadstat>=' in securefed("simulate", *files, "s3.sav").stderr


def test_a_guessed_code_page_is_a_plain_warning(files, tmp_path):
    (tmp_path / "study.toml").write_text(f'name = "Zürich"{STUDY}', encoding="cp1252")
    assert securefed("simulate", *files).stderr.startswith("Warning: study.toml is not UTF-8")


def test_simulate_keeps_json_on_standard_output_and_warnings_off_it(files):
    run = securefed("simulate", *files, "--json")
    result, expected = json.loads(run.stdout), sf.simulate(files[0], files[1:])
    assert (run.exit_code, result["n"], result["rounds"]) == (0, 502, expected.rounds)
    assert set(result["effect"]) == {"name", "estimate", "se", "ci_low", "ci_high", "p"}
    assert result["effect"]["estimate"] == expected.effect.estimate
    assert result["coefficients"]["sex[T.M]"]["se"] == expected.bse["sex[T.M]"]
    assert "s2: " in run.stderr
    assert "Most rows are incomplete" in run.stderr


def test_a_saved_result_becomes_a_report(files, tmp_path):
    (tmp_path / "result.json").write_text(securefed("simulate", *files, "--json").stdout)
    assert securefed("report", "result.json").exit_code == 0
    ratio = sf.Result.load("result.json").ratio.estimate
    page = (tmp_path / "result.html").read_text(encoding="utf-8")
    assert f"{ratio:.3g}" in page
    assert "Most rows are incomplete" in page
    assert securefed("report", "result.json", "--shared").exit_code == 0
    assert "Most rows" not in (tmp_path / "result.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "absent.toml", "s0.csv"], "absent.toml"),
        (["simulate", "study.toml", "absent.csv"], "absent.csv"),
        (["simulate", "study.toml", "s0.csv", "./s0.csv"], "twice"),
        (["init", "s0.csv", "-o", "study.toml"], "already exists"),
        (["simulate", "s0.csv", "study.toml"], "The study comes first"),
        (["simulate", "study.toml", "study.toml"], "a study file, not a site's data"),
        (["report", "s0.csv"], "s0.csv"),
        (["report", "result.json", "-o", "study.toml"], "would replace"),
        (["freeze", "a.toml", "--site=a", "--coordinator=b", "-o", "study.toml"], "would replace"),
        (["report", "study.toml", "-o", "study.toml"], "would replace"),
    ],
)
def test_a_mistake_gets_one_message_and_loses_nothing(files, tmp_path, arguments, message):
    run = securefed(*arguments)
    assert (run.exit_code, run.stdout) == (1, "")
    assert message in run.stderr
    assert (tmp_path / "study.toml").read_text() == STUDY


def test_files_of_one_name_in_different_folders_are_different_sites(files, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "s1.csv").rename(tmp_path / "other" / "s0.csv")
    result = sf.simulate("study.toml", ["s0.csv", "other/s0.csv"])
    assert (result.sites, result.n) == (("other/s0.csv", "s0.csv"), 500)
