import numpy as np
import pytest

from benchmarks.rehearsal import SITES, patients
from securefed.audit.policy import Policy
from securefed.errors import DataError, ModelError, PolicyError, ProtocolError
from securefed.federation.progress import unanswered
from tests.federation.bench import Bench


def halt(bench, name, error=None):
    bench[name].halt(error or PolicyError("a reason of its own"))
    bench.step(name)


def assert_others_heard(bench, name):
    for other in set(bench.identities) - {name}:
        assert isinstance(bench[other].error, ProtocolError)
        assert str(bench[other].error).startswith(f"{name} stopped")
        assert bench.progress(other).stopped == (name,)


@pytest.mark.parametrize("name", ["hub", "keeper", "witness", "north"])
def test_any_role_may_halt_twice_in_a_round_and_then_resume(name):
    bench = Bench("sealed").start().run(until="02-contribution")
    others = [other for other in bench.identities if other != name]
    for _ in range(2):
        halt(bench, name)
        bench.run()
        assert_others_heard(bench, name)
        assert bench.progress(name).stopped == (name,)
        bench.stop(name)
        bench.start(*others)
        assert not any(bench[other].error for other in others)
        bench.build(name)
        while bench[name].run_state.follow():
            pass
    bench.start(name).run().assert_finished()


def test_a_site_that_declined_can_approve_later():
    bench = Bench().start("hub", "north", "south")
    bench.build("west")
    halt(bench, "west")
    bench.run()
    assert_others_heard(bench, "west")
    assert not bench.sent("00-join", "west")
    bench.start().run().assert_finished()


def test_a_halt_that_was_lifted_stops_nobody_who_comes_late():
    bench = Bench().start("hub")
    bench.build("west")
    halt(bench, "west")
    bench.run().start("west", "hub").run()
    assert len(bench.sent("00-halted", recipient="north")) == 2
    # A restarted coordinator offers only its latest word.
    [notice] = bench.build("hub").messages.outbox("north")
    assert bench.read(notice).body["parties"] == {}
    bench.start("hub", "north", "south").run().assert_finished()


def test_two_sites_that_halt_together_can_resume_one_after_the_other():
    bench = Bench()
    bench.policies |= dict.fromkeys(["north", "south"], Policy(max_rounds=1))
    bench.start().run().start("hub").run().start("hub", "west").run()
    assert bench.progress("hub").stopped == ("north", "south")
    bench.policies |= dict.fromkeys(["north", "south"], Policy())
    bench.start("hub", "west", "north").run()
    assert bench.progress("west").stopped == ("south",)
    bench.start("south").run().assert_finished()


def test_a_refusal_is_the_same_notice_whatever_the_reason():
    notices = []
    for policy in (Policy(min_rows=1000), Policy(min_cell=100), Policy(protocols=("sealed",))):
        bench = Bench()
        bench.policies["west"] = policy
        bench.start().run()
        assert isinstance(bench["west"].error, PolicyError)
        assert_others_heard(bench, "west")
        [outgoing] = [outgoing for sender, outgoing in bench.log if sender == "west"]
        body = bench.read(outgoing).body
        assert body.keys() == {"stopped", "time", "head"}
        notices.append((len(outgoing.content), body["stopped"], body["head"][0]))
    assert len(set(notices)) == 1


def test_a_site_whose_data_changed_answers_nothing_until_they_are_restored():
    bench = Bench().start().run(until="01-opened")
    bench.data["north"].loc[0, "age"] += 1
    bench.start("north").run()
    assert isinstance(bench["north"].error, DataError)
    assert "have changed" in str(bench["north"].error)
    assert not bench.sent("02-contribution", "north")
    assert_others_heard(bench, "north")
    bench.data["north"] = patients("north")
    bench.start().run().assert_finished()


def test_changed_data_after_the_end_get_no_result_and_disturb_nobody():
    bench = Bench().start().run()
    messages = {outgoing for _, outgoing in bench.log}
    bench.data["north"].loc[0, "age"] += 1
    bench.start("north").run()
    assert isinstance(bench["north"].error, DataError)
    assert bench["north"].result is None
    assert {outgoing for _, outgoing in bench.log} == messages
    assert bench.progress("north").state == "finished"


def test_a_sum_past_the_encoding_stays_at_the_site(monkeypatch):
    bench = Bench()
    monkeypatch.setattr(
        "securefed.stats.engine.rounds.Round.contribute",
        lambda current, site: (np.full(current.size, 1e40), ()),
    )
    bench.start().run()
    assert "past the encoding's range" in str(bench["north"].error)
    assert not bench.sent("01-contribution")


@pytest.mark.parametrize("protocol", ["envelope", "paillier", "sealed", "sealed-envelope"])
def test_separation_reaches_every_party_in_the_same_words(protocol):
    bench = Bench(protocol)
    for site in SITES:
        bench.data[site].loc[bench.data[site].aspirin == 1, "died"] = 0
    for _ in range(2):
        bench.start().run()
        errors = [party.error for party in bench.parties.values()]
        assert all(isinstance(error, ModelError) for error in errors)
        [message] = set(map(str, errors))
        assert "'aspirin'" in message
        assert {bench.progress(name).state for name in bench.parties} == {"failed"}
        assert not any(unanswered(party) for party in bench.parties.values())


def test_progress_names_who_is_missing():
    bench = Bench("paillier").start("hub", "north", "keeper").run()
    assert str(bench.progress("hub")) == "joining: waiting for south, west"
    assert str(bench.progress("north")) == "joining: waiting for hub"
    bench.start("south", "west").run(until="01-start").stop("south")
    assert bench.run().progress("hub").waiting_for == ("south",)
    bench.stop("keeper")
    assert bench.start("south").run().progress("hub").waiting_for == ("keeper",)
