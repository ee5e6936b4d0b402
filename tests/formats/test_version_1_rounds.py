"""Under a version 1 lock, every number keeps its place and its meaning in every release."""

import json

import pytest

from .transcripts import FOLDER, plans, transcript

STORED = [json.loads(line) for line in (FOLDER / "rounds.jsonl").read_text("ascii").splitlines()]


def test_every_plan_has_a_stored_transcript():
    assert [each["plan"] for each in STORED] == list(plans())


@pytest.mark.parametrize(
    "stored", STORED, ids=lambda each: " ".join(map(str, each["plan"].values()))
)
def test_the_rounds_are_the_stored_ones(stored):
    found = transcript(stored["plan"])
    assert found["outline"] == stored["outline"]
    for now, then in zip(found["rounds"], stored["rounds"], strict=True):
        assert [now[key] for key in ("sends", "bytes", "solve")] == [
            then[key] for key in ("sends", "bytes", "solve")
        ]
        assert now["sent"] == pytest.approx(then["sent"], rel=1e-7, abs=1e-8)
        assert now["opened"] == pytest.approx(then["opened"], rel=1e-7, abs=1e-8)
    assert found["effect"] == pytest.approx(stored["effect"], rel=1e-9)
