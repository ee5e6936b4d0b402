"""What a party can find out for itself: what would leave, and what did."""

import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from securefed.audit.check import Check
from securefed.audit.exposure import exposure
from securefed.audit.guard import History, judge_data, judge_round, waived_rules
from securefed.audit.ledger_summary import summarise_study
from securefed.audit.policy import Breach, Policy
from securefed.audit.preview import planned_rounds
from securefed.audit.record import Audit
from securefed.audit.verification import Proof, Verifier, stored_locks
from securefed.data import SiteData, Source, prepare
from securefed.errors import SetupError, StudyError
from securefed.federation.kinds import LIVE
from securefed.federation.site import statistics_of
from securefed.runtime.audit_replay import collect, judge_mailbox, recompute
from securefed.runtime.freezing import FilePath, lock_from
from securefed.runtime.home import PASSPHRASE_VARIABLE, Home
from securefed.stats.engine.schedule import outline
from securefed.stats.site.findings import published_effect
from securefed.store import Store
from securefed.study.compilation import specify
from securefed.study.lock import Lock
from securefed.study.plan import Study
from securefed.study.text import listing, quote


@contextmanager
def _snapshot(home: Home) -> Iterator[Store]:
    """A copy of the state at one moment, so that looking changes nothing and races with no run."""
    file = home.folder / "state.db"
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        copy = Path(scratch, "state.db")
        try:
            if file.exists():
                _copy_state(file, copy)
        except sqlite3.Error as error:
            raise SetupError(
                f"{file} is damaged or cannot be read ({quote(error)}), so its ledger cannot be "
                "verified. Keep the file, and restore a copy from the latest backup."
            ) from error
        with closing(Store(copy)) as store:
            yield store


def _copy_state(file: Path, copy: Path) -> None:
    with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)
        if target.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
            raise sqlite3.DatabaseError("it fails SQLite's integrity check")


def _study_or_lock(given: Study | Lock | FilePath) -> tuple[Study, Lock | None]:
    if not isinstance(given, Study | Lock):
        try:
            with Path(given).open("rb") as file:
                is_json = file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
        except OSError:
            is_json = False  # `Study.load` says why
        given = Lock.load(given) if is_json else Study.load(given)
    return (given.study, given) if isinstance(given, Lock) else (given, None)


def _site_name(study: Study, lock: Lock | None, home: Home | None, site: str | None) -> str:
    """Empty if the plan is the same for every site and none is named."""
    card = home.card() if home else None
    if card and site not in (None, card.name):
        raise StudyError(f"This home belongs to {card.name}, not to {quote(site)}. Give only one.")
    name = card.name if card else site
    if name is None and study.sites:
        raise StudyError("The plan differs by site: say which this is, with --home or --site.")
    if lock and name is not None and name not in lock.roster.sites:
        raise StudyError(f"{quote(name)} is not among the sites: {listing(lock.roster.sites)}.")
    if lock and card and lock.cards[card.name] != card:
        raise StudyError(f"The study knows {card.name} by another key than this home's.")
    return name or ""


def _consult(
    home: Home, passphrase: str | None, study: Study, lock: Lock | None, rows: SiteData
) -> tuple[list[Breach] | None, set[str]]:
    """Near matches with earlier studies (None if that takes a passphrase), and the waivers."""
    digest, sites = (lock.digest.hex(), lock.roster.sites) if lock else ("", ())
    with _snapshot(home) as store:
        waived = waived_rules(store, home.card(), digest)
        if not (passphrase or os.environ.get(PASSPHRASE_VARIABLE)):
            return None if store.keys("cohort/") else [], waived
        history = History(store, home.identity(passphrase), digest)
        return history.judge(home.policy(), rows, study.name, sites), waived


def check(
    study: Study | Lock | FilePath,
    data: Source,
    *,
    home: FilePath | None = None,
    site: str | None = None,
    mapping: FilePath | None = None,
    learners: Mapping[str, Any] | None = None,
    numbers: bool = False,
    passphrase: str | None = None,
) -> Check:
    """Say, offline, whether a site's data fit a study or lock, and what it would reveal.

    Raises `DataError` if they do not fit. The policy is that of `home`, or else the default one;
    with the passphrase, the rows are compared with that home's earlier studies. `site` picks a
    [sites.NAME] table if there is no home. `numbers` adds the site's own sums. Nothing is written.
    """
    study, lock = _study_or_lock(study)
    folder = None if home is None else Home(home)
    plan = study.for_site(_site_name(study, lock, folder, site))
    policy = folder.policy() if folder else Policy()
    rows = prepare(plan, data, mapping)
    statistics, spec = statistics_of(plan, rows, learners), lock.spec if lock else specify(study)
    stages = list(outline(spec))
    near, waived = _consult(folder, passphrase, study, lock, rows) if folder else (None, set())
    published, basis = published_effect(statistics) if policy.publish_effect else (None, ())
    found = [
        *policy.judge_plan(study.protocol, len(lock.roster.sites) if lock else None, rows.columns),
        *judge_data(policy, rows),
        *(near or ()),
        *judge_round(policy, rows, 1, [*stages[0].round.contribute(statistics)[1], *basis]),
        *policy.judge_round(sum(not stage.repeats for stage in stages), ()),
    ]
    unchecked = []
    if len(stages) > 1:
        unchecked.append("later rounds' weights. Each round is judged before it is sent.")
    if lock is None:
        unchecked.append("the roster, which is known only once the study is frozen.")
    if near is None:
        unchecked.append("overlap with earlier studies, which takes --home and its passphrase.")
    return Check(
        study.name,
        study.protocol,
        rows.label,
        rows.n,
        rows.dropped,
        rows.warnings,
        str(folder.policy_file) if folder and folder.policy_file.exists() else "the defaults",
        tuple(dict.fromkeys(breach for breach in found if breach.rule not in waived)),
        tuple(breach for breach in found if breach.rule in waived),
        tuple(unchecked),
        exposure(study, spec, lock.roster if lock else None),
        published,
        planned_rounds(study, spec, statistics if numbers else None),
    )


def _answered(locks: Mapping[str, Lock], name: str) -> Lock:
    """The study to which the data belong."""
    own = [lock for lock in locks.values() if name in lock.roster.sites]
    if not own:
        raise StudyError(
            f"{name} is not a site in a study here, so there are no sums to recompute."
        )
    if len(own) > 1:
        raise StudyError(f"{name} is a site in {len(own)} studies. Give the lock of these data.")
    return own[0]


def read_audit(
    home: FilePath,
    *,
    lock: Lock | FilePath | None = None,
    data: Source | None = None,
    mapping: FilePath | None = None,
    learners: Mapping[str, Any] | None = None,
    via: FilePath | None = None,
    passphrase: str | None = None,
) -> Audit:
    """Read and verify a home's ledger, without changing it. Look at `verified` in the answer.

    `lock` narrows the listing to one study; the whole ledger is verified regardless. With `data`,
    every sum that the site sent is recomputed. With `via`, the ledger is compared with the messages
    in that folder. Only those two need the passphrase.
    """
    folder = Home(home)
    card = folder.card()
    given = {} if lock is None else {(one := lock_from(lock)).digest.hex(): one}
    if lock is not None and card.name not in one.cards:
        raise StudyError(f"{card.name} is not on this study's roster. Check --home and the lock.")
    identity = None if data is None and via is None else folder.identity(passphrase)
    messages = None
    if via is not None:  # before the ledger is read, which a running study writes before it sends
        with _snapshot(folder) as store:
            messages = collect(via, (given or stored_locks(store)).values(), card.name)

    with _snapshot(folder) as store:
        locks = stored_locks(store) | given
        shown, verifier = given or locks, Verifier(store, card, locks)
        proofs = [
            verifier.chain(),
            verifier.studies(),
            verifier.envelopes(LIVE),
            verifier.stored_receipts(),
        ]
        if identity and messages is not None:
            proofs.append(judge_mailbox(messages, identity, verifier))
        else:
            needs = "Add --via FOLDER to find out if this home was put back to an earlier state."
            proofs.append(Proof("mailbox", needs, done=False))
        if identity and data is not None:
            answered = _answered(shown, card.name)
            plan = answered.study.for_site(card.name)
            rows = prepare(plan, data, mapping)
            statistics = statistics_of(plan, rows, learners)
            proofs.append(recompute(answered, identity, store, verifier.entries, rows, statistics))
        elif any(card.name in each.roster.sites for each in shown.values()):
            proofs.append(Proof("sums", "Add --data to recompute every sum sent.", done=False))

    entries = [entry for entry in verifier.entries if not given or entry.study in given]
    order = dict.fromkeys([*(entry.study for entry in entries), *given])
    studies = tuple(
        summarise_study(locks[each], card.name, entries) for each in order if each in locks
    )
    time = datetime.now(UTC).isoformat(timespec="seconds")
    return Audit(card.name, card.fingerprint, time, studies, tuple(proofs), tuple(entries))
