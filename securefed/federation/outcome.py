"""The signed result: made by the coordinator, and checked by everyone against their own."""

import base64
import binascii
import json
import math
from collections.abc import Mapping
from dataclasses import replace

from securefed import version_1
from securefed.audit.exposure import exposure
from securefed.crypto import envelope
from securefed.errors import ProtocolError
from securefed.federation.message_store import MessageStore
from securefed.federation.run_state import RunState
from securefed.report.result import Result
from securefed.report.storage import agree
from securefed.stats.estimates import Estimate, Estimates, SiteFindings
from securefed.study.lock import Lock


def _published(messages: MessageStore, statements: list[bytes]) -> dict[str, Estimate]:
    published = {}
    for signed in statements:
        statement = messages.verified(signed, "effect", 1, None)
        estimate, se = statement.field("estimate", float), statement.field("se", float)
        if not (
            statement.sender in messages.roster.sites and math.isfinite(estimate + se) and se > 0
        ):
            raise ProtocolError(f"The effect that {statement.sender} published is unusable.")
        published[statement.sender] = Estimate(messages.lock.study.treatment, estimate, se)
    return published


def _as_signed(lock: Lock, estimates: Estimates) -> Estimates:
    if lock.version > 1:
        return estimates
    fields = {"gap": estimates.gap, "variance": lock.study.variance}
    sentences = tuple(version_1.WARNINGS[code].format(**fields) for code in estimates.findings)
    return replace(estimates, findings=(), warnings=sentences)


def _result(
    messages: MessageStore,
    run_state: RunState,
    statements: list[bytes],
    local: Mapping[str, SiteFindings],
    signature: str | None,
) -> Result:
    study, published = messages.lock.study, _published(messages, statements)
    revealed = exposure(study, run_state.analysis.spec, messages.roster).sentences()
    if published:
        revealed.append(f"These sites chose to publish their own effect: {', '.join(published)}.")
    return Result(
        study,
        _as_signed(messages.lock, run_state.analysis.outcome()),
        sites=messages.roster.sites,
        revealed=revealed,
        published=published,
        local=local,
        signature=signature,
    )


def _signed_part(result: Result) -> bytes:
    """Each party words for itself what was revealed, so releases may word it differently."""
    shared = {key: value for key, value in result.shared_dict().items() if key != "revealed"}
    return json.dumps(shared).encode()


def announce_result(messages: MessageStore, run_state: RunState) -> None:
    if messages.has_sent("result", run_state.number, messages.name):
        return
    number = run_state.analysis.first_after_census
    first = (messages.get("contribution", number, site) for site in messages.roster.sites)
    statements = [m.field("published", bytes) for m in first if m and "published" in m.body]
    shared = _signed_part(_result(messages, run_state, statements, {}, None))
    statement = messages.statement("outcome", run_state.number, {"result": shared})
    messages.broadcast(
        "result", run_state.number, {"statement": statement, "published": statements}
    )


def received_result(
    messages: MessageStore, run_state: RunState, local: Mapping[str, SiteFindings]
) -> Result:
    """This party's own result, with the coordinator's signature if the two agree."""
    message = messages.get("result", run_state.number, messages.roster.coordinator)
    assert message is not None
    signed = message.field("statement", bytes)
    messages.verified(signed, "outcome", run_state.number, messages.roster.coordinator)
    signature = base64.b64encode(signed).decode("ascii")
    result = _result(messages, run_state, message.field("published", list), local, signature)
    verify_result(messages.lock, result)
    return result


def verify_result(lock: Lock, result: Result) -> None:
    if result.signature is None:
        raise ProtocolError("This result is not signed: it comes from `simulate`, or was edited.")
    try:
        signed = base64.b64decode(result.signature, validate=True)
        statement = envelope.verify(signed, lock.digest, lock.cards)
        stated = json.loads(statement.field("result", bytes))
    except (binascii.Error, ValueError, RecursionError, ProtocolError) as error:
        raise ProtocolError(
            f"The result's signature does not hold for this lock. {error}"
        ) from None
    if (statement.kind, statement.sender) != ("outcome", lock.roster.coordinator):
        raise ProtocolError("The result is not signed by this study's coordinator.")
    if not agree(stated, json.loads(_signed_part(result))):
        raise ProtocolError("The result differs from the one that the coordinator signed.")


def stored_result(text: bytes) -> Result:
    return Result.from_dict(json.loads(text))
