import queue
import time

import pytest

from securefed.transport.mailbox import OutgoingMessage

STUDY = bytes(range(32))
# Only a failing test waits this long.
PATIENCE = 20


def outgoing(recipient, content, durable=True):
    return OutgoingMessage(recipient, "01-note", content, durable)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            pytest.fail("it never happened")
        time.sleep(0.005)


class Inbox(queue.Queue):
    def take(self, count):
        return [self.get(timeout=PATIENCE) for _ in range(count)]
