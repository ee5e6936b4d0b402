"""Three workers on this machine, joined as the coordinator joins them."""

import json
import queue
import secrets
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np

from securefed.crypto.fixedpoint import encode
from securefed.crypto.sealed.links import LinkKey, derive_links
from securefed.crypto.sealed.process import Failed, Frame, Worker

HERE = str(Path(__file__).parent)


def flat(*arrays):
    return encode(np.concatenate([np.ravel(array) for array in arrays]))


def clinical_design(rows=400):
    """An intercept, a treatment, age to the third power and a calendar year."""
    rng = np.random.default_rng(0)
    age, year = rng.uniform(40, 90, rows), rng.integers(2010, 2020, rows)
    return np.column_stack([np.ones(rows), rng.integers(0, 2, rows), age, age**2, age**3, year])


class SolveFailed(Exception):
    pass


class Trio:
    """`tamper(sender, frame)` returns the frames to feed; `delay` is in seconds for each link."""

    def __init__(self, module="sealed_programs", tamper=None, delay=0.0, mode="checked"):
        self.tamper, self.delay = tamper, delay
        self.events = queue.SimpleQueue()
        self.wires = {}
        with mock.patch.object(sys, "path", [*sys.path, HERE]):
            self.workers = [
                Worker(module, index, lambda event, index=index: self._route(index, event))
                for index in range(3)
            ]
        keys = [LinkKey.generate() for _ in range(3)]
        session, publics = secrets.token_bytes(16), [key.public for key in keys]
        for index, worker in enumerate(self.workers):
            worker.begin(session, derive_links(index, keys[index], publics, session), mode)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for wire in self.wires.values():
            wire.put(None)
        for worker in self.workers:
            worker.close()

    def submit(self, program, totals, **arguments):
        """The totals are integers, already in fixed point."""
        job = json.dumps([program, arguments]).encode()
        masks = [secrets.randbits(305) for _ in totals]
        masked = [total + mask for total, mask in zip(totals, masks, strict=True)]
        for worker, share in zip(self.workers, [[-m for m in masks], masked, None], strict=True):
            worker.submit(job, len(totals), share)

    def collect(self, timeout=60):
        solved = {}
        while len(solved) < 3:
            index, event = self.events.get(timeout=timeout)
            if isinstance(event, Failed):
                raise SolveFailed(event.reason)
            solved[index] = event
        return [solved[index] for index in range(3)]

    def reports(self, program, totals, **arguments):
        self.submit(program, totals, **arguments)
        return [json.loads(solved.output) for solved in self.collect()]

    def run(self, program, totals, **arguments):
        """The answer, on which all three must agree."""
        first, second, third = self.reports(program, totals, **arguments)
        assert first == second == third
        return first

    def _route(self, sender, event):
        if not isinstance(event, Frame):
            self.events.put((sender, event))
            return
        for content in self.tamper(sender, event) if self.tamper else [event.content]:
            if self.delay:
                links = 1 if 0 in (sender, event.peer) else 2
                self._wire(sender, event.peer).put((time.monotonic() + links * self.delay, content))
            else:
                self.workers[event.peer].feed(sender, content)

    def _wire(self, sender, recipient):
        def carry(wire):
            for due, content in iter(wire.get, None):
                time.sleep(max(0, due - time.monotonic()))
                self.workers[recipient].feed(sender, content)

        if (sender, recipient) not in self.wires:
            wire = self.wires[sender, recipient] = queue.SimpleQueue()
            threading.Thread(target=carry, args=(wire,), daemon=True).start()
        return self.wires[sender, recipient]
