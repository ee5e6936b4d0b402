"""Studies between real processes that are killed, cut off, short of disk and sent broken files.

Run: python -m benchmarks.faults [TRIALS [FIRST_SEED]]

A seed fixes which faults are planned, and where. The order in which processes run is left to the
system, so a planned fault may not be reached; only those that happened are counted.
"""

import json
import os
import random
import resource
import select
import signal
import socket
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.rehearsal import Rehearsal, same_result
from benchmarks.servers import s3_server, sftp_server
from securefed.crypto.sealed.process import Worker
from securefed.federation.run_state import RunState
from securefed.protocol_names import SEALED
from securefed.store import Store
from securefed.study.roster import OFFICES
from securefed.transport import folder, local_storage
from securefed.transport.remote import RemoteMailbox
from securefed.transport.s3 import S3Storage
from securefed.transport.sftp import SftpStorage

SETTINGS = [
    (protocol, transport)
    for transport in ("mixed", "socket", "folder", "sftp", "s3")
    for protocol in ("sealed", "paillier", "envelope", "sealed-envelope")
]
SERVERS = {"s3": s3_server, "sftp": sftp_server}
SECONDS_FOR_A_TRIAL = 300


@dataclass
class Sabotage:
    """Inside a party's process: one fault, some steps into a round, and damage to its files."""

    kind: str  # "kill", "full disk", "kill in a solve", "worker killed" or "none"
    round: int
    steps: int  # writes to the store or a file, or frames of a solve
    seed: int
    journal: Path

    def __enter__(self):
        self._reached, self._draw, self._files = 0, random.Random(self.seed), set()
        self._limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        self._before(RunState, "follow", self._follow)
        if self.kind in ("kill", "full disk"):
            self._before(Store, "put", self._step)
            self._before(os, "fsync", self._step)
            self._before(folder.FolderMailbox, "send", self._step)
            self._before(RemoteMailbox, "send", self._step)
        elif self.kind != "none":
            self._before(Worker, "feed", self._step)
        self._late, write, local_storage.WRITE_PATIENCE = [], folder.write_atomically, 1.0
        folder.write_atomically = lambda path, content: self._write_badly(
            lambda name, content: write(path.with_name(name), content), path.name, content
        )
        for storage in (local_storage.LocalStorage, S3Storage, SftpStorage):
            self._damage_writes(storage)

    def __exit__(self, *_):
        resource.setrlimit(resource.RLIMIT_FSIZE, self._limits)

    def _before(self, owner, name, action):
        original = getattr(owner, name)
        setattr(owner, name, lambda *given: (action(given[0]), original(*given))[1])

    def _record(self, fault):
        with suppress(OSError), self.journal.open("a", encoding="utf-8") as file:
            file.write(f"{fault}\n")

    def _follow(self, course):
        self._reached = course.number

    def _step(self, subject):
        self.steps -= self._reached >= self.round
        if self.steps:
            return
        self.steps = -1
        self._record(f"{self.kind}\t{self._reached}")
        if self.kind == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (self._draw.randrange(500), self._limits[1]))
        else:
            os.kill(subject.pid if self.kind == "worker killed" else os.getpid(), signal.SIGKILL)

    def _write_badly(self, write, name, content):
        """`write(name, content)` is the real thing. A solve has hundreds of live files."""
        luck = 1 if name in self._files or not content else self._draw.random()
        luck *= 30 if name.endswith(".live") else 1
        self._files.add(name)
        if 0.3 <= luck < 0.45 and name.endswith(".live"):
            self._record("late file")
            self._late.append((time.monotonic() + 1.5, name, content))
            time.sleep(0.3)
        write(name, content[: self._draw.randrange(len(content))] if luck < 0.15 else content)
        if luck < 0.15:
            self._record("truncated file")
        elif luck < 0.3:
            stem, _, suffix = name.rpartition(".")
            write(f"{stem} (conflicted copy).{suffix}", content)
            self._record("duplicated file")
        # It comes once more, when it has been read and cleared away.
        while self._late and self._late[0][0] < time.monotonic():
            with suppress(IndexError):
                write(*self._late.pop(0)[1:])

    def _damage_writes(self, storage):
        write = storage.write
        storage.write = lambda self_, name, content: self._write_badly(
            partial(write, self_), name, content
        )


class Relay:
    """Passes loopback connections to one port, and cuts the first few after so many bytes."""

    def __init__(self, target, allowances):
        self._target, self._allowances, self.cuts = target, list(allowances), 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.1)
        self.url = f"wss://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.close()

    def _accept(self):
        while self._listener.fileno() >= 0:
            with suppress(OSError):
                caller, _ = self._listener.accept()
                threading.Thread(target=self._carry, args=(caller,), daemon=True).start()

    def _carry(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as far:
            left = self._allowances.pop() if self._allowances else sys.maxsize
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while left > 0:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(min(left, 65536))):
                    return
                (far if source is near else near).sendall(data)
                left -= len(data)
            self.cuts += 1


def _plan_faults(draw, study, name, rounds):
    """One or two for a party, in the order of their rounds."""
    in_solve = study.study.protocol in SEALED and name in study.lock.roster.offices.values()
    kinds = ["kill", "kill", "full disk"] + ["kill in a solve", "worker killed"] * in_solve
    faults = []
    for round_ in sorted(draw.randint(0, rounds) for _ in range(draw.randint(1, 2))):
        kind = draw.choice(kinds)
        writes = 50 if name == "hub" else 14
        faults.append((kind, round_, draw.randint(1, writes if kind in kinds[:3] else 100)))
    return faults


def _upset(server, draw):
    if hasattr(server, "throttle") and draw.random() < 0.5:
        server.throttle(draw.randint(5, 40))
        return "burst of throttling"
    server.stop()
    time.sleep(draw.uniform(0.2, 1.5))
    server.start()
    return "server outage"


def _supervise(study, transport, draw, expected, url):
    """Run each party again until it has the result, as its operator would.

    Returns the counts of what was done to the server.
    """
    counts, upsets = Counter(), sorted(draw.uniform(0.5, 8) for _ in range(2 * bool(study.server)))
    outages, began = random.Random(draw.random()), time.monotonic()
    planned = {name: _plan_faults(draw, study, name, expected["rounds"]) for name in study.parties}
    seeds = {name: random.Random(draw.random()) for name in study.parties}

    def start(name):
        fault = planned[name].pop(0) if planned[name] else ("none", 0, 0)
        sabotage = Sabotage(*fault, seeds[name].getrandbits(32), study.folder / f"{name}.faults")
        return study.start(name, study.via(name, transport, url), setting=sabotage)

    running = {name: start(name) for name in study.parties}
    deadline, changed = time.monotonic() + SECONDS_FOR_A_TRIAL, time.monotonic()
    while running:
        time.sleep(0.02)
        if upsets and time.monotonic() > began + upsets[0]:
            counts[_upset(study.server, outages)] += 1
            del upsets[0]
        for name, command in list(running.items()):
            if (status := command.wait(0)) is None:
                continue
            changed = time.monotonic()
            if status == 0:
                assert same_result(json.loads(command.out), expected), f"{name}: {command.out}"
                del running[name]
            else:
                full = status == 1 and any(w in command.err for w in ("Cannot use", "Cannot write"))
                assert status == -signal.SIGKILL or full, f"{name}: {command.err}"
                running[name] = start(name)
        # The coordinator's last files may be broken, and only it can write them again.
        if running and "hub" not in running and time.monotonic() > changed + 1.5:
            running["hub"] = start("hub")
        assert time.monotonic() < deadline, f"still running: {', '.join(running)}"
    return counts


def trial(seed, simulated):
    """Raises AssertionError unless every party gets the result of `simulate`. Counts the faults.

    `simulated` keeps that result, by protocol and fit, from one trial to the next.
    """
    draw, (protocol, transport) = random.Random(seed), SETTINGS[seed % len(SETTINGS)]
    roles = [role.replace(" ", "_") for role in OFFICES[protocol][1:]]
    offices = {office: office for office in roles if draw.random() < 0.5}
    # A solve's many small files keep the test servers busy, so those trials take fewer rounds.
    fit = "one-shot" if protocol in SEALED and transport in SERVERS else "exact"
    allowances = [int(2_000 * 10 ** draw.uniform(0, 1.3)) for _ in range(draw.randint(2, 5))]
    if protocol in SEALED:
        allowances.insert(0, draw.randint(50_000, 400_000))
    with (
        tempfile.TemporaryDirectory() as scratch,
        SERVERS[transport](Path(scratch, "server"))
        if transport in SERVERS
        else nullcontext() as server,
        Rehearsal(scratch, protocol, offices=offices, server=server, fit=fit) as study,
        Relay(study.port, allowances) as relay,
    ):
        if (protocol, fit) not in simulated:
            simulated[protocol, fit] = json.loads(study.simulate().to_json())
        counts = _supervise(study, transport, draw, simulated[protocol, fit], relay.url)
        counts["dropped connection"] += relay.cuts
        for journal in study.folder.glob("*.faults"):
            for line in journal.read_text(encoding="utf-8").splitlines():
                fault, _, round_ = line.partition("\t")
                counts[fault] += 1
                if fault.startswith("kill"):
                    counts[f"  kills in round {round_}"] += 1
                    roles = study.lock.roster.roles(journal.stem)
                    counts.update(f"  kills of a {role}" for role in roles)
    return +counts


def main(trials=100, first=0):
    counts, simulated, passed = Counter(), {}, 0
    for seed in range(first, first + trials):
        started = time.monotonic()
        try:
            counts += trial(seed, simulated)
            verdict, passed = "same result", passed + 1
        except AssertionError as failure:
            verdict = f"FAILED: {failure}"
        setting = " by ".join(SETTINGS[seed % len(SETTINGS)])
        print(f"{seed:4} {setting:27}{time.monotonic() - started:4.0f} s  {verdict}", flush=True)
    print(f"\n{passed} of {trials} trials gave every party the result of simulate, through:")
    for fault in sorted(counts, key=lambda fault: (fault.startswith(" "), fault)):
        print(f"{counts[fault]:6} {fault}")
    return passed < trials


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
