"""WebSocket mailboxes: the coordinator listens, and everyone else dials."""

from securefed.transport.socket_dialler import DiallingMailbox
from securefed.transport.socket_listener import ListeningMailbox

__all__ = ["DiallingMailbox", "ListeningMailbox"]
