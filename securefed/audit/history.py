"""What a home remembers of its earlier studies, and what that means for a new one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from securefed.audit import differencing
from securefed.audit.differencing import CohortSketch, RosterChange
from securefed.audit.ledger import entries_of
from securefed.audit.notices import Approvals, Newcomers, newcomers
from securefed.audit.policy import Breach, Policy
from securefed.audit.waivers import Waivers
from securefed.crypto.identity import Identity
from securefed.data import SiteData
from securefed.errors import DataError, ProtocolError
from securefed.stats.cell_counts import CohortDifference
from securefed.stats.cover.settings import fingerprint_of
from securefed.stats.spec import Spec
from securefed.store import Store

_SMALL_CHANGE = 5  # of a roster, in sites


@dataclass
class Review:
    """A new study beside this home's earlier ones."""

    breaches: list[Breach] = field(default_factory=list)
    # By earlier lock with the same roster: how the rows differ, and what the census has to cover.
    differences: dict[str, CohortDifference] = field(default_factory=dict)
    referred: dict[str, Breach] = field(default_factory=dict)
    newcomers: dict[frozenset[str], Newcomers] = field(default_factory=dict)  # by earlier roster

    def for_approval(self) -> dict[str, Any]:
        """All that the other parties are told of it."""
        return {
            "earlier": sorted(self.differences),
            "newcomers": list(map(list, self.newcomers.values())),
        }


class History:
    """What a home remembers of the rows with which it has answered. `study` is the present one."""

    def __init__(self, store: Store, identity: Identity, study: str) -> None:
        self._store, self._identity, self._study = store, identity, study

    @property
    def remembers(self) -> bool:
        """Whether later studies will be compared with this one."""
        entries = entries_of(self._store, self._identity.card, "cohort")
        return any(entry.study == self._study for entry in entries)

    def differs(self, data: SiteData) -> bool:
        """Whether this study has been answered with other data."""
        pinned = self._store.get(f"{self._study}/data")
        return pinned is not None and pinned != self._identity.tag("data", data.digest())

    def _fingerprint(self, cohort: CohortSketch) -> str:
        return self._identity.tag("cohort", cohort.rows_digest()).hex()

    def pin(self, data: SiteData) -> None:
        if self._store.get(key := f"{self._study}/data") is None:
            self._store.put(key, self._identity.tag("data", data.digest()))

    def remember(self, cohort: CohortSketch) -> str:
        """Returns its keyed fingerprint, for the ledger."""
        sealed = self._identity.card.encrypt("cohort", cohort.to_bytes())
        self._store.put(f"cohort/{self._study}", sealed)
        return self._fingerprint(cohort)

    def _recall(self, study: str, fingerprint: str) -> CohortSketch | None:
        try:
            sealed = self._store.get(f"cohort/{study}") or b""
            cohort = CohortSketch.from_bytes(self._identity.decrypt("cohort", sealed))
        except ProtocolError:
            return None
        return replace(cohort, lock=study) if self._fingerprint(cohort) == fingerprint else None

    def _earlier(self) -> Iterator[tuple[int, CohortSketch | None]]:
        """With the numbers of their ledger entries. None is a cohort that is lost."""
        for entry in entries_of(self._store, self._identity.card, "cohort"):
            yield entry.number, self._recall(entry.study, entry.details["fingerprint"])

    def review(
        self, policy: Policy, spec: Spec, data: SiteData, name: str, sites: Sequence[str]
    ) -> Review:
        """Compare with every earlier study, unless this one is under way."""
        # Answers from two versions of the data would give away their difference.
        if self.differs(data):
            raise DataError(
                f"{data.label}: the data have changed since this site first answered in "
                "this study. Restore the earlier data, or ask for the study to be frozen anew."
            )
        review, records = Review(), [] if self.remembers else list(self._earlier())
        if not records:
            return review
        new, cluster = CohortSketch(name, tuple(sites), data.sketch()), data.spec.cluster
        comparable = [each for _, each in records if each and each.is_comparable(new)]
        refers = "min_cohort_difference" in policy.referred(spec)
        for earlier in comparable:
            near = list(differencing.judge_rows(policy, new, earlier, cluster))
            change = RosterChange.of(new, earlier)
            if not change.size:
                apart = differencing.units_apart(new, earlier, cluster)
                review.differences[earlier.lock] = CohortDifference(apart, refers and bool(near))
                if near and refers:
                    review.referred[earlier.lock] = near.pop()
            review.breaches += near
            is_small = change.size < max(_SMALL_CHANGE, policy.min_roster_difference)
            if change.joined and (is_small or not change.left):
                notice = Newcomers(earlier.lock, len(change.left), change.joined)
                review.newcomers[frozenset(earlier.sites)] = notice
        review.breaches += self.judge_rosters(policy, spec, new)
        for number in (number for number, each in records if each is None):
            finding = f"the cohort of ledger entry {number} is lost or damaged"
            way_out = "Restore state.db from the latest backup"
            review.breaches.append(Breach("min_cohort_difference", finding, way_out))
        return review

    def judge_rosters(
        self, policy: Policy, spec: Spec, new: CohortSketch, *, after_census: bool = False
    ) -> Iterator[Breach]:
        """Before the study, and again once it is known how many sites have no rows."""
        comparable = [each for _, each in self._earlier() if each and each.is_comparable(new)]
        repeats_roster = [each for each in comparable if set(each.sites) == set(new.sites)]
        for earlier in comparable:
            if policy.cover == "site" or spec.census is None:
                yield from differencing.judge_roster(policy, new, earlier)
                if after_census:
                    yield from differencing.judge_empty_sites(policy, new, earlier)
            # A site that has left cannot decide, unless the two rosters have been accepted before.
            elif RosterChange.of(new, earlier).left and not any(
                each.is_comparable(earlier) for each in repeats_roster
            ):
                yield from differencing.judge_roster(policy, new, earlier)

    def as_newcomer(
        self, policy: Policy, sites: Sequence[str], approvals: Approvals, rows: int
    ) -> dict[str, CohortDifference]:
        """For each earlier study without this site: all of its rows are the difference."""
        asks = bool(rows) and policy.min_roster_difference > 1 and not self._has_accepted(sites)
        locks = (each.lock for each in newcomers(approvals) if self._identity.name in each.names)
        return dict.fromkeys(locks, CohortDifference(rows, asks))

    def judge_joining(
        self, policy: Policy, sites: Sequence[str], approvals: Approvals
    ) -> Iterator[Breach]:
        """The other sites say whether an earlier study of theirs lacked little but this site."""
        own = (each for each in newcomers(approvals) if self._identity.name in each.names)
        locks = sorted({each.lock for each in own if each.change < policy.min_roster_difference})
        if not locks or self.remembers or self._has_accepted(sites):
            return
        yield Breach(
            "min_roster_difference",
            f"the other sites have run a study without this one (lock {fingerprint_of(locks[0])}), "
            "so whoever has both results can work out much of this site's own",
            "Ask for another new site to join as well. A waiver also covers later studies among "
            "these sites, with or without this one",
        )

    def _has_accepted(self, sites: Sequence[str]) -> bool:
        """By a waiver for this study, or for an earlier one with the same roster."""
        same = (each.lock for _, each in self._earlier() if each and set(each.sites) == set(sites))
        waivers = (
            Waivers.of(self._store, self._identity.card, lock) for lock in (self._study, *same)
        )
        return any("min_roster_difference" in each.rules for each in waivers)
