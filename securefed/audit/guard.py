"""A site's policy, enforced or merely reported, before anything is sent."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from securefed.audit import differencing
from securefed.audit.differencing import CohortSketch
from securefed.audit.ledger import Ledger, entries_of
from securefed.audit.leverage import largest_leverage
from securefed.audit.policy import CLIP, Breach, Policy
from securefed.crypto.identity import Card, Identity
from securefed.data import SiteData
from securefed.errors import DataError, PolicyError, ProtocolError
from securefed.stats.cell_counts import Basis, CellCounts, Concentration, Subset
from securefed.stats.options import uses_propensities
from securefed.stats.spec import Spec
from securefed.store import Store
from securefed.study.lock import Lock
from securefed.study.text import quote


class Guard(Protocol):
    policy: Policy

    def admit_study(self) -> None:
        """Called whenever the site starts or resumes."""

    def admit_round(self, number: int, basis: Sequence[Basis]) -> None:
        """Called before a round's numbers are encrypted."""


def _unit(data: SiteData) -> str:
    return "cluster" if data.spec.cluster else "row"


def judge_data(policy: Policy, data: SiteData) -> Iterator[Breach]:
    if not data.n:
        return policy.judge_rows(CellCounts(0, 0, {}, {}), 0.0, _unit(data))
    leverage = largest_leverage(data.spec, data.rows)
    return policy.judge_rows(data.cell_counts(), leverage, _unit(data))


def judge_study(policy: Policy, lock: Lock, data: SiteData) -> Iterator[Breach]:
    yield from policy.judge_plan(lock.study.protocol, len(lock.roster.sites), data.columns)
    yield from judge_data(policy, data)


def _against_concentration(spec: Spec) -> str:
    causes = ["clusters"] * bool(spec.cluster) + ["sampling weights"] * bool(spec.weights)
    ask = "Ask for a narrower `trim`, or for fewer terms" if spec.trim else CLIP
    if not causes:
        return ask
    check = f"Check the largest {' and '.join(causes)}"
    return f"{check}. Or {ask.lower()}" if uses_propensities(spec) else check


def judge_round(
    policy: Policy, data: SiteData, number: int, basis: Sequence[Basis]
) -> Iterator[Breach]:
    concentrations = [each for each in basis if isinstance(each, Concentration)]
    yield from policy.judge_round(
        number, concentrations, _unit(data), _against_concentration(data.spec)
    )
    for subset in (each for each in basis if isinstance(each, Subset)):
        for breach in judge_data(policy, data.subset(subset.keeps)):
            finding = f"among the rows that `{subset.cause}` leaves, {breach.finding}"
            yield Breach(
                breach.rule, finding, f"Ask for a wider `{subset.cause}`, or for fewer terms"
            )


def waived_rules(store: Store, card: Card, study: str) -> set[str]:
    return {e.details["rule"] for e in entries_of(store, card, "waived") if e.study == study}


class History:
    """What a home remembers of the rows with which it has answered. `study` is the present one."""

    def __init__(self, store: Store, identity: Identity, study: str) -> None:
        self._store, self._identity, self._study = store, identity, study

    @property
    def pinned(self) -> bool:
        return self._store.get(f"{self._study}/data") is not None

    def differs(self, data: SiteData) -> bool:
        """Whether this study has been answered with other data."""
        pinned = self._store.get(f"{self._study}/data")
        return pinned is not None and pinned != self._identity.tag("data", data.digest())

    def _fingerprint(self, cohort: CohortSketch) -> str:
        return self._identity.tag("cohort", cohort.rows_digest()).hex()

    def pin(self, data: SiteData, cohort: CohortSketch) -> str:
        """Returns the keyed fingerprint of the cohort, for the ledger."""
        self._store.put(f"{self._study}/data", self._identity.tag("data", data.digest()))
        sealed = self._identity.card.encrypt("cohort", cohort.to_bytes())
        self._store.put(f"cohort/{self._study}", sealed)
        return self._fingerprint(cohort)

    def _recall(self, study: str, fingerprint: str) -> CohortSketch | None:
        try:
            sealed = self._store.get(f"cohort/{study}") or b""
            cohort = CohortSketch.from_bytes(self._identity.decrypt("cohort", sealed))
        except ProtocolError:
            return None
        return cohort if self._fingerprint(cohort) == fingerprint else None

    def judge(
        self, policy: Policy, data: SiteData, name: str, sites: Sequence[str]
    ) -> list[Breach]:
        """Compare with every earlier study, unless this one is under way."""
        # Answers from two versions of the data would give away their difference.
        if self.differs(data):
            raise DataError(
                f"{data.label}: the data have changed since this site first answered in "
                "this study. Restore the earlier data, or ask for the study to be frozen anew."
            )
        records = [] if self.pinned else [*entries_of(self._store, self._identity.card, "cohort")]
        if not records:
            return []
        cohort, breaches = CohortSketch(name, tuple(sites), data.sketch()), list[Breach]()
        for entry in records:
            if earlier := self._recall(entry.study, entry.details["fingerprint"]):
                breaches += differencing.judge(policy, cohort, earlier, data.spec.cluster)
            else:
                finding = f"the cohort of ledger entry {entry.number} is lost or damaged"
                way_out = "Restore state.db from the latest backup"
                breaches.append(Breach("min_cohort_difference", finding, way_out))
        return breaches


class PolicyAdviser:
    """For `simulate`, where one party holds every row: notes what would stop a real site."""

    def __init__(self, lock: Lock, data: SiteData) -> None:
        self.policy, self._lock, self._data = Policy(), lock, data
        self._breaches: dict[str, Breach] = {}

    def _note(self, breaches: Iterable[Breach]) -> None:
        for breach in breaches:
            self._breaches.setdefault(breach.rule, breach)

    def admit_study(self) -> None:
        self._note(judge_study(self.policy, self._lock, self._data))

    def admit_round(self, number: int, basis: Sequence[Basis]) -> None:
        self._note(judge_round(self.policy, self._data, number, basis))

    def warnings(self) -> tuple[str, ...]:
        lead = "In a real study the default site policy would stop this site"
        if len(self._breaches) > 1:
            return (f"{lead}: {', '.join(self._breaches)}. `securefed check` says why.",)
        return tuple(f"{lead}: {each.rule} ({each.finding})." for each in self._breaches.values())


class PolicyEnforcer:
    """Enforces a site's policy, and pins its data for the run."""

    def __init__(
        self, policy: Policy, lock: Lock, data: SiteData, identity: Identity, store: Store
    ) -> None:
        self.policy, self._lock, self._data = policy, lock, data
        self._store, self._ledger = store, Ledger(store, identity, lock.digest)
        self._history = History(store, identity, lock.digest.hex())
        self._waived = waived_rules(store, identity.card, lock.digest.hex())

    def _enforce(self, breaches: Iterable[Breach]) -> None:
        standing = [breach for breach in breaches if breach.rule not in self._waived]
        if not standing:
            return
        self._ledger.append("stopped", {"rules": sorted({breach.rule for breach in standing})})
        raise PolicyError(
            f"This site's policy stops the study {quote(self._lock.study.name)}, and these sums "
            "were not sent.\n"
            + "".join(f"  {breach}\n" for breach in standing)
            + "Or the site's steward can waive a rule for this study alone, and run it again:\n"
            f"  securefed waive STUDY.lock {standing[0].rule} --home DIR --reason '...'"
        )

    def _record_policy(self) -> None:
        """Otherwise an edit of the policy file would be a waiver that no audit shows."""
        key = f"{self._lock.digest.hex()}/policy"
        changes = self.policy.changes()
        if changes != json.loads(self._store.get(key) or b"{}"):
            with self._store.transaction():
                self._ledger.append("policy", {"changes": changes})
                self._store.put(key, json.dumps(changes).encode())

    def admit_study(self) -> None:
        lock = self._lock
        self._record_policy()
        near = self._history.judge(self.policy, self._data, lock.study.name, lock.roster.sites)
        self._enforce([*judge_study(self.policy, lock, self._data), *near])

    def admit_round(self, number: int, basis: Sequence[Basis]) -> None:
        self._enforce(judge_round(self.policy, self._data, number, basis))
        if not self._history.pinned:
            cohort = CohortSketch(
                self._lock.study.name, self._lock.roster.sites, self._data.sketch()
            )
            with self._store.transaction():
                fingerprint = self._history.pin(self._data, cohort)
                self._ledger.append("cohort", {"fingerprint": fingerprint})
