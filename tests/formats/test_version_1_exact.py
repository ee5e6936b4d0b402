"""Exact fits that the first release finished, or began, open whole and come to their end."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import securefed as sf
from benchmarks.rehearsal import reserve_port

PARTIES = ("north", "south", "west", "hub")
STUDIES = ("finished", "stopped", "stopped-sealed")


@pytest.fixture
def enter(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "1-exact", tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("SECUREFED_PASSPHRASE", "published example")
    return lambda study: monkeypatch.chdir(tmp_path / study)


def data_of(name):
    return None if name == "hub" else f"../{name}.csv"


def play(name, via, **options):
    return sf.run("study.lock", home=name, via=via, data=data_of(name), approve=False, **options)


def assert_audits_verify():
    via = "share" if Path("share").exists() else None
    for name in PARTIES:
        assert sf.read_audit(name, via=via, data=data_of(name)).faults == []


def assert_stored_result(results):
    expected = sf.Result.load("result.json")
    for result in results:
        sf.verify("study.lock", result)
        assert (result.rounds, result.warnings) == (expected.rounds, expected.warnings)
        assert result.params.tolist() == pytest.approx(expected.params.tolist(), rel=1e-9)
        assert result.bse.tolist() == pytest.approx(expected.bse.tolist(), rel=1e-9)
        # A party that has not upgraded compares this part, key for key.
        found, stored = (each.to_dict()["shared"] for each in (result, expected))
        assert result.to_dict()["version"] == 1
        assert found["study"] == stored["study"]
        assert found["estimates"].keys() == stored["estimates"].keys()


@pytest.mark.parametrize("study", STUDIES)
def test_the_result_opens_whole_and_the_ledgers_verify(enter, study):
    enter(study)
    written = json.loads(Path("result.json").read_text(encoding="ascii"))
    document = sf.verify("study.lock", "result.json").to_dict()
    assert all(document[part] == written[part] for part in ("shared", "local", "signature"))
    assert len(document["warnings"]) == len(written["warnings"])
    assert_audits_verify()


def test_a_finished_home_gives_its_result_again(enter):
    enter("finished")
    assert_stored_result([play(name, "share", once=True) for name in PARTIES])


def test_a_study_stopped_among_its_newton_steps_is_finished(enter):
    enter("stopped")
    results = {}
    for name in PARTIES * 6:
        results[name] = results.get(name) or play(name, "share", once=True)
    assert_stored_result(results.values())
    assert_audits_verify()


def test_a_stopped_sealed_study_is_finished(enter):
    enter("stopped-sealed")
    holder, port = reserve_port()
    url = f"wss://127.0.0.1:{port}"
    with holder, ThreadPoolExecutor(len(PARTIES)) as pool:
        assert_stored_result(pool.map(lambda name: play(name, url), PARTIES))
    assert_audits_verify()
