"""Mailboxes for parties in one process."""

from collections.abc import Callable

from securefed.transport.mailbox import Arrival, OutgoingMessage


class MemoryNetwork:
    """Open every party's mailbox before any of them sends."""

    def __init__(self) -> None:
        self.addresses: dict[str, Callable[[Arrival], None]] = {}

    def mailbox(self, name: str) -> "MemoryMailbox":
        return MemoryMailbox(self, name)

    def carry(self, sender: str, message: OutgoingMessage) -> None:
        self.addresses[message.recipient](message.content)


class MemoryMailbox:
    keeps_messages = False

    def __init__(self, network: MemoryNetwork, name: str) -> None:
        self._network, self._name = network, name

    def open(self, deliver: Callable[[Arrival], None]) -> None:
        self._network.addresses[self._name] = deliver

    def send(self, message: OutgoingMessage) -> None:
        self._network.carry(self._name, message)

    def close(self, patience: float = 0.0) -> None:
        self._network.addresses.pop(self._name, None)
