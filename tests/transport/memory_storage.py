"""Shared storage in memory, which a test can make lose, damage and refuse things."""

import threading

from securefed.transport.storage import Unreachable


class MemoryStorage:
    place = "the store"

    def __init__(self):
        self.files, self.written, self.read_names = {}, [], []
        self.fault = None  # raised by every call
        self.on_write = lambda name, content: content  # what is stored; None loses it
        self._lock = threading.Lock()

    def _enter(self):
        if self.fault:
            raise self.fault
        return self._lock

    def go_down(self):
        self.fault = Unreachable("The store does not answer.")

    def sizes(self, prefix):
        with self._enter():
            return {n: len(file) for n, file in self.files.items() if n.startswith(prefix)}

    def read(self, name):
        with self._enter():
            self.read_names.append(name)
            return self.files.get(name)

    def write(self, name, content):
        stored = self.on_write(name, content)
        with self._enter():
            self.written.append(name)
            if stored is not None:
                self.files[name] = stored

    def delete(self, name):
        with self._enter():
            self.files.pop(name, None)

    def close(self):
        pass

    def named(self, suffix):
        with self._lock:
            return {name: file for name, file in self.files.items() if name.endswith(suffix)}
