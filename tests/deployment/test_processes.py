import json
import os
import signal
import stat
import subprocess
import sys
import time

import psutil
import pytest

import securefed as sf
from benchmarks.rehearsal import same_result

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or permissions")


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def waiting_for(study, name):
    return [party for status in sf.status(home=study.home(name)) for party in status.waiting_for]


def assert_results(study, commands):
    assert [command.wait() for command in commands] == [0] * len(commands)
    plan = study.study.replace(protocol="envelope")
    expected = json.loads(sf.simulate(plan, list(map(study.data, study.sites))).to_json())
    assert all(same_result(json.loads(command.out), expected) for command in commands)


@posix_only
def test_two_hospitals_run_sealed_through_one_port_and_outlive_a_kill_in_the_solve(rehearse):
    from benchmarks.faults import Sabotage

    study = rehearse("sealed", sites=("north", "south"))
    assert (study.lock.roster.key_holder, study.lock.roster.witness) == ("north", "south")
    sabotage = Sabotage("kill in a solve", 2, 20, 0, study.folder / "journal")
    hub, south = (study.start(name, [study.url]) for name in ("hub", "south"))
    north = study.start("north", [study.url], setting=sabotage)
    assert north.wait() == -signal.SIGKILL

    north = study.start("north", [study.url])
    parties = [psutil.Process(command.process.pid) for command in (hub, north, south)]
    eventually(lambda: sf.status(home=study.home("north"))[0].round > 2)
    workers = [worker for party in parties for worker in party.children(recursive=True)]
    listening = [
        (process.pid, tuple(connection.laddr))
        for process in parties + workers
        for connection in process.net_connections("inet")
        if not connection.raddr
    ]
    assert listening == [(hub.process.pid, ("127.0.0.1", study.port))]
    assert len(workers) == 3
    assert_results(study, [hub, north, south])
    assert not any(worker.is_running() for worker in workers)


def test_status_names_a_missing_site_and_a_home_takes_one_process(rehearse):
    study = rehearse("paillier")
    commands = [study.start(name, [study.share]) for name in ("hub", "north", "south")]
    eventually(lambda: waiting_for(study, "hub") == ["west"])
    status = study.command("status", "--home", study.home("hub"))
    second = study.start("north", [study.share])
    assert (status.wait(), second.wait()) == (0, 1)
    assert status.out.endswith("joining: waiting for west\n")
    assert "Another securefed process" in second.err
    assert_results(study, [*commands, study.start("west", [study.share])])

    [saved] = study.home("north").glob("result-*.json")
    edited = study.folder / "edited.json"
    edited.write_text(saved.read_text("utf-8").replace('"south"', '"east"'), "utf-8")
    good, bad = (study.command("verify", study.lock_file, file) for file in (saved, edited))
    assert (good.wait(), bad.wait()) == (0, 1)
    assert "differs from the one that the coordinator signed" in bad.err

    if os.name == "posix":
        home = study.home("north")
        shared = {f.name for f in (home, *home.iterdir()) if stat.S_IMODE(f.stat().st_mode) & 0o77}
        assert shared <= {"north.card", "policy.toml"}


def test_a_refusal_reaches_a_site_that_dials_late_and_a_waiver_resumes(rehearse):
    study = rehearse("envelope")
    (study.home("west") / "policy.toml").write_text("min_rows = 1000", "utf-8")
    hub, west, north = (study.start(name, [study.url]) for name in ("hub", "west", "north"))
    assert (west.wait(), north.wait()) == (1, 1)
    south = study.start("south", [study.url])
    assert (south.wait(), hub.wait()) == (1, 1)
    assert "150 complete rows" in west.err
    for other in (hub, north, south):
        assert "Error: west stopped before the start" in other.err and "min_rows" not in other.err
    assert sf.status(home=study.home("hub"))[0].stopped == ("west",)
    sf.waive(study.lock, "min_rows", home=study.home("west"), reason="agreed")
    assert_results(study, [study.start(name, [study.url]) for name in study.parties])


@posix_only
def test_ctrl_c_ends_with_one_message_and_no_worker(rehearse):
    study = rehearse("sealed")
    arguments = ["run", study.lock_file, "--home", study.home("hub"), "--via", study.url, "--yes"]
    with subprocess.Popen(
        [sys.executable, "-m", "securefed", *arguments],
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as hub:
        try:
            next(line for line in hub.stderr if " joining" in line)
            [worker] = psutil.Process(hub.pid).children()
            hub.send_signal(signal.SIGINT)
            assert hub.wait(60) == 1
        finally:
            hub.kill()
        [message] = hub.stderr.readlines()
    assert "run the same command to resume" in message
    assert not worker.is_running()


def test_mistakes_end_with_one_message_and_send_nothing(rehearse):
    study = rehearse("envelope")
    sf.keygen("north", home=study.folder / "impostor")
    run, hub, north = ["run", study.lock_file], study.home("hub"), study.home("north")
    via, data = ["--via", study.share], ["--data", study.data("north")]
    cases = {
        "not on the study's roster": [*run, "--home", study.folder / "impostor", *via, *data],
        "give its data with --data": [*run, "--home", north, *via],
        "takes no --data": [*run, "--home", hub, *via, *data],
        "Give one --via": [*run, "--home", north, *via, *via, *data],
        "approve it by adding --yes": [*run, "--home", north, *via, *data],
        "does not start with wss://": [*run, "--home", hub, "--via", "http://127.0.0.1"],
        "holds 0 identities": [*run, "--home", study.folder / "nowhere", *via],
        "not a lock file": ["run", study.data("north"), "--home", hub, *via],
        "absent.csv": [*run, "--home", north, *via, "--yes", "--data", "absent.csv"],
        "already exists": ["keygen", "hub", "--home", hub],
        "Did you mean 'min_rows'": ["waive", run[1], "min_row", "--home", hub, "--reason", "x"],
    }
    for message, arguments in cases.items():
        command = study.command(*arguments)
        assert command.wait() == 1, command.err
        assert message in command.err and command.err.count("Error:") == 1, command.err
    assert not study.share.exists()
