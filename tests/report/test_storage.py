import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from securefed.errors import DataError, SetupError
from securefed.report import Result
from securefed.stats.estimates import Arms, Estimate

from . import samples

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def strictly(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_top_level_has_the_documented_shape():
    document = strictly(samples.result().to_json())
    assert (document["format"], document["version"]) == ("securefed-result", 1)
    assert (document["n"], document["rounds"], document["dropped"]) == (602, 7, 13)
    assert document["effect"] == pytest.approx(
        {"name": "aspirin", "estimate": -0.75, "se": 0.25}
        | {"ci_low": -1.239991, "ci_high": -0.260009, "p": 0.002699796}
    )
    assert document["coefficients"]["sex[T.M]"] == {"estimate": 0.1, "se": 0.3}
    assert document["warnings"] == ["The largest weight is 31.", "north: One row dominates a sum."]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_result_survives_a_windows_shell(tmp_path, encoding):
    result = samples.named("Zürich 北")
    path = tmp_path / "result.json"
    path.write_text(result.to_json() + "\n", encoding=encoding, newline="\r\n")
    assert Result.load(path).to_dict() == result.to_dict()


def test_save_and_load_lose_nothing(tmp_path):
    result = samples.result(gap=0.1)
    result.save(tmp_path / "result.json")
    assert vars(Result.load(str(tmp_path / "result.json"))) == vars(result)


@seeded
@given(st.text(), st.floats(), st.none() | st.floats(), st.sampled_from(["binomial", "cox"]))
def test_any_name_and_number_make_strict_json_and_come_back(name, value, se, family):
    term = Estimate(name, value, se)
    result = samples.result(
        samples.study(family=family),
        effect=term,
        coefficients=(term,),
        covariance=None,
        arms=Arms(term, samples.ESTIMATES.arms.untreated, 0.0),
    )
    restored = Result.from_dict(strictly(result.to_json()))
    assert repr(restored.estimates) == repr(result.estimates)


def test_the_shared_part_is_the_same_at_every_party():
    at_a_site = samples.result()
    numpy_effect = Estimate("aspirin", np.float32(-0.75), np.float64(0.25))
    elsewhere = samples.result(
        n=np.int64(602), effect=numpy_effect, parts={"local": {}, "signature": None}
    )
    loaded = Result.from_dict(strictly(elsewhere.to_json()))
    texts = {json.dumps(result.shared_dict()) for result in (at_a_site, elsewhere, loaded)}
    assert len(texts) == 1
    for absent in ("61234", "0317", "dominates", "dropped", at_a_site.signature, "ci_low", '"p"'):
        assert absent not in next(iter(texts))


def test_the_shared_part_covers_all_that_is_shown_as_shared():
    others = [
        samples.result(),
        samples.result(samples.study(estimand="att")),
        samples.result(warnings=()),
        samples.result(diagnostics=replace(samples.DIAGNOSTICS, equipoise=0.8)),
        samples.result(parts={"published": {}}),
        samples.result(parts={"revealed": []}),
        samples.result(parts={"sites": ["north", "south"]}),
    ]
    assert len({json.dumps(result.shared_dict()) for result in others}) == len(others)


def edited(path, value):
    document = part = strictly(samples.result().to_json())
    *parents, last = path
    for key in parents:
        part = part[key]
    part[last] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        (("effect", "estimate"), -0.7501, '"effect"'),
        (("effect", "p"), 0.0, '"effect"'),
        (("coefficients", "aspirin", "se"), 0.1, '"coefficients"'),
        (("risks", "ratio", "ci_high"), 0.6, '"risks"'),
        (("n",), 6020, '"n"'),
        (("warnings",), [], '"warnings"'),
        (("shared", "estimates", "effect", "se"), 0.1, '"effect"'),
        (("shared", "estimates", "effect", "note"), "x", "effect.note"),
        (("shared", "estimates", "covariance"), [[1.0]], "covariance"),
        (("shared", "estimates", "diagnostics", "overlap"), [[], []], "overlap"),
        (("shared", "study", "family"), "banana", "plan"),
        (("version",), "1", "version"),
    ],
)
def test_an_edit_is_noticed(path, value, named):
    with pytest.raises(DataError, match="edited or damaged") as caught:
        Result.from_dict(edited(path, value))
    assert named in str(caught.value)


def test_another_machine_s_last_digit_is_no_edit():
    p = samples.result().effect.p
    assert Result.from_dict(edited(("effect", "p"), math.nextafter(p, 1))).effect.p == p


def places(part, path=()):
    children = part.items() if isinstance(part, dict) else enumerate(part)
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


@settings(seeded, max_examples=200)
@given(
    st.sampled_from(list(places(samples.result().to_dict()))),
    st.sampled_from([None, True, -1, 0, 10**400, 1e308, "NaN", "x", [], [1], {}, {"a": 1}]),
)
def test_a_damaged_file_is_refused_clearly_or_reads_consistently(path, value):
    document = edited(path, value)
    try:
        result = Result.from_dict(document)
    except DataError as error:
        assert "This dictionary" in str(error)
    else:
        assert result.to_dict()["effect"] == document["effect"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read"),
        (b"", "not complete JSON"),
        (b"PK\x03\x04\xff\xfe\x80", "not complete JSON"),
        (b"[" * 100_000, "not complete JSON"),
        (b'{"n": 602}', "not a securefed result"),
        (b"[]", "not a securefed result"),
        (b'{"format": "securefed-result", "version": 3}', "version 3.*Upgrade"),
    ],
    ids=["missing", "empty", "binary", "nested", "other", "list", "newer"],
)
def test_another_file_is_refused_by_name(tmp_path, content, message):
    path = tmp_path / "other.json"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(DataError, match=message) as caught:
        Result.load(path)
    assert "other.json" in str(caught.value)


def test_a_missing_folder_is_a_clear_error(tmp_path):
    with pytest.raises(SetupError, match="Cannot write"):
        samples.result().save(tmp_path / "absent" / "result.json")


def test_json_output_needs_no_heavy_library():
    # Parsing the plan's formulas loads pandas, so imports are barred only after that.
    script = f"""
import sys
from securefed.stats.estimates import *
from securefed.study.plan import Study
study = Study(**{samples.study().to_dict()!r})
sys.modules.update(dict.fromkeys(["pandas", "statsmodels", "matplotlib", "scipy.stats"]))
from securefed.report import Result
print(Result(study, {samples.ESTIMATES!r}, sites=["north"]).to_json())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert strictly(run.stdout)["n"] == 602


def test_a_copy_to_pass_on_holds_nothing_local():
    result = samples.result()
    shared = result.without_local()
    assert shared.to_json() == samples.result(parts={"local": {}}).to_json()
    assert set(result.local) == {"north", "east"}
