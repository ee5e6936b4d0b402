"""The sealed solve between the coordinator, the key holder and the witness.

Nothing here is durable. Whenever one of the three starts, reconnects or fails, it offers a new
link key, and the coordinator begins a new session: new workers, new masks, the same totals.

Invariants:
- The key holder decrypts only totals that the coordinator has just masked afresh.
- A session's keys are used by one worker only, so no frame nonce repeats.
"""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import TypeAlias

from securefed.crypto.envelope import Message
from securefed.crypto.packing import frame, pack, unpack
from securefed.crypto.sealed.links import LinkKey, derive_links
from securefed.crypto.sealed.process import Failed, Frame, Solved, Worker
from securefed.errors import ProtocolError
from securefed.federation import arrays, coordinator
from securefed.federation.key_exchange import KeyExchange
from securefed.federation.key_holder import KeyHolderRole
from securefed.federation.message_store import MessageStore
from securefed.federation.run_state import RunState
from securefed.protocol_names import PADDED
from securefed.transport.mailbox import OutgoingMessage

WorkerEvent: TypeAlias = Frame | Solved | Failed
# Starts the worker of party 0, 1 or 2, whose events must reach the callback on the party's thread.
StartWorker: TypeAlias = Callable[[int, Callable[[WorkerEvent], None]], Worker]

FRAME_MAGIC = b"SFLV\x01"
_SESSION_BYTES = 16
_MAX_FAILURES = 5


class MpcSession:
    def __init__(
        self,
        messages: MessageStore,
        run_state: RunState,
        exchange: KeyExchange,
        holder: KeyHolderRole | None,
        start_worker: StartWorker,
    ) -> None:
        self._messages, self._run_state, self._holder = messages, run_state, holder
        self._exchange, self._is_padded = exchange, messages.lock.study.protocol == PADDED
        self._names = list(messages.roster.offices.values())
        self._index = self._names.index(messages.name)
        self._start_worker = start_worker
        self._run = messages.run
        self._key: LinkKey | None = None
        self._offers: dict[str, bytes] = {}  # signed link keys, at the coordinator
        self._session, self._sessions_seen = b"", set[bytes]()
        self._solve: Message | None = None
        self._submitted: list[int] = []  # the rounds given to this session's worker
        self._output: bytes | None = None  # at the coordinator: solved, and not yet announced
        self._solved = self._failures = self._generation = 0
        self._reason = ""
        self._frames = self._bytes = 0  # sent, and not yet in the ledger
        self.outgoing: list[OutgoingMessage] = []
        self._worker = self._new_worker()  # starts up while the sites compute

    def _new_worker(self) -> Worker:
        self._generation += 1
        return self._start_worker(self._index, partial(self._hear, self._generation))

    def close(self) -> None:
        self._generation += 1
        self._worker.close()
        self._record_traffic()

    def _record_traffic(self) -> None:
        """Also for a solve that was cut short, or whose end this party did not wait for."""
        if self._frames:
            number = self._submitted[self._solved]
            traffic = {"round": number, "frames": self._frames, "bytes": self._bytes}
            self._frames = self._bytes = 0
            self._messages.ledger.append("solved", traffic)

    def _end_session(self, *, failed: bool = False) -> None:
        if self._session or failed:
            self.close()
            self._worker = self._new_worker()
        self._session, self._solve, self._submitted, self._solved = b"", None, [], 0

    def reconnected(self, peer: str) -> None:
        """Frames may have been lost. The party that dialled makes the new offer."""
        if peer in self._names:
            self._end_session()
            self._offers.pop(peer, None)
            self._key = None

    @property
    def solving(self) -> bool:
        return self._solved < len(self._submitted)

    def absent(self) -> list[str]:
        """At the coordinator: the parties that have offered no link key."""
        return [name for name in self._names[1:] if name not in self._offers]

    def _offer(self) -> bytes:
        self._key = LinkKey.generate()
        return self._messages.statement("link", 1, {"key": self._key.public})

    def _begin(self, offers: list[bytes]) -> None:
        if len(offers) != len(self._names):
            raise ProtocolError("A sealed session needs three link keys.")
        publics = [
            self._messages.verified(offer, "link", 1, name).field("key", bytes)
            for offer, name in zip(offers, self._names, strict=True)
        ]
        session = hashlib.sha256(frame("session", *offers)).digest()[:_SESSION_BYTES]
        stale = self._key is None or publics[self._index] != self._key.public
        if self._key is None or stale or session in self._sessions_seen:
            return
        self._end_session()
        self._session = session
        self._sessions_seen.add(session)
        self._worker.begin(session, derive_links(self._index, self._key, publics, session))

    def receive(self, message: Message) -> None:
        if message.kind == "ready":
            offer = message.field("offer", bytes)
            self._messages.verified(offer, "link", 1, message.sender)
            self._offers[message.sender] = offer
            self._end_session()
        elif message.kind == "session":
            self._begin(message.field("offers", list))
        elif message.field("session", bytes) == self._session:
            self._solve = message

    def _pass_on(self, source: int, target: int, content: bytes) -> None:
        header = FRAME_MAGIC + self._session + bytes([source, target])
        recipient = self._names[0 if self._index else target]
        self.outgoing.append(OutgoingMessage(recipient, "frame", header + content, durable=False))

    def receive_frame(self, message: bytes) -> None:
        header = FRAME_MAGIC + self._session
        if not (self._session and message.startswith(header) and len(message) > len(header) + 2):
            return  # left over from an earlier session
        source, target, content = (
            message[len(header)],
            message[len(header) + 1],
            message[len(header) + 2 :],
        )
        if source == target or max(source, target) > 2:
            raise ProtocolError("A frame of the sealed solve is wrongly addressed.")
        if target == self._index:
            self._worker.feed(source, content)
        elif not self._index:
            self._pass_on(source, target, content)

    def _hear(self, generation: int, event: WorkerEvent) -> None:
        if generation != self._generation:
            return
        if isinstance(event, Frame):
            self._frames, self._bytes = self._frames + 1, self._bytes + len(event.content)
            self._pass_on(self._index, event.peer, event.content)
        elif isinstance(event, Solved):
            self._record_traffic()
            self._solved, self._failures = self._solved + 1, 0
            self._output = None if self._index else event.output
        else:
            self._failures, self._reason = self._failures + 1, event.reason
            self._end_session(failed=True)
            self._key = None

    def _submit(self, share: list[int] | None) -> None:
        run_state = self._run_state
        assert run_state.round is not None
        history = [arrays.to_wire(opened) for opened in run_state.history]
        job = pack({"spec": asdict(run_state.analysis.planned), "history": history})
        # Before any frame can leave: `solved` counts them afterwards, unless the party is killed.
        self._messages.ledger.append("solving", {"round": run_state.number})
        self._submitted.append(run_state.number)
        self._worker.submit(job, run_state.round.size, share)

    def _lead(self, count: int) -> bool:
        messages, run_state = self._messages, self._run_state
        if self._output is not None:
            opened, self._output = arrays.from_wire(unpack(self._output)), None
            coordinator.announce(messages, run_state, run_state.sign_opened(opened))
            return True
        if not self._session and not self.absent():
            offers = [self._offer(), *(self._offers[name] for name in self._names[1:])]
            for name in self._names[1:]:
                messages.send("session", run_state.number, name, {"offers": offers})
            self._begin(offers)
            return True
        if not self._session or run_state.number in self._submitted:
            return False
        if coordinator.missing_sites(messages, run_state):
            return False
        total, body, for_holder = (
            coordinator.total(messages, run_state),
            {"session": self._session},
            {},
        )
        if self._is_padded:
            run_state.record_opening(
                "the totals under pads that the sites share with the key holder"
            )
            share = run_state.summation.padded(total, count)
        else:
            for_holder["total"], share = run_state.summation.blind(total, count)
        messages.send("solve", run_state.number, self._names[1], body | for_holder)
        messages.send("solve", run_state.number, self._names[2], body)
        self._submit(share)
        return True

    def _assist(self, count: int) -> bool:
        messages, run_state, solve = self._messages, self._run_state, self._solve
        if self._key is None:
            messages.send("ready", run_state.number, self._names[0], {"offer": self._offer()})
            return True
        if solve is None or solve.round != run_state.number or solve.round in self._submitted:
            return False
        if not self._exchange.is_complete:
            return False
        share = None
        if self._is_padded and self._index == 1:
            share = [-pad for pad in self._exchange.pads_with(messages.roster.sites, count)]
        elif self._holder:
            run_state.record_opening("the totals under the coordinator's fresh random masks")
            blinded = solve.field("total", bytes)
            share = run_state.summation.unblind(blinded, count, self._holder.secret(messages))
        self._submit(share)
        return True

    def advance(self) -> bool:
        if self._failures >= _MAX_FAILURES:
            raise ProtocolError(f"The sealed solve failed {self._failures} times: {self._reason}")
        if self._run != self._messages.run:
            self._end_session()
            self._run, self._key, self._offers, self._output = (self._messages.run, None, {}, None)
        if (current := self._run_state.round) is None:
            return False
        return self._assist(current.size) if self._index else self._lead(current.size)
