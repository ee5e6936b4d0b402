"""The secrets that a party makes for one run, and erases when the study ends.

Under a version 1 lock there is no run key, and the other secrets stay.
"""

from typing import Any

from securefed.crypto.identity import Identity
from securefed.crypto.masks import MaskKey
from securefed.crypto.run_key import RunKey
from securefed.errors import SetupError
from securefed.store import Store
from securefed.study.lock import Lock


class RunSecrets:
    def __init__(self, lock: Lock, identity: Identity, store: Store) -> None:
        self._identity, self._store = identity, store
        self.are_hybrid = lock.version > 1
        self._prefix = f"{lock.digest.hex()}/{'secret' if self.are_hybrid else 'kept'}/"
        self._run_key: RunKey | None = None

    def put(self, name: str, secret: bytes) -> None:
        key = self._prefix + name
        put = self._store.put_erasable if self.are_hybrid else self._store.put
        put(key, self._identity.card.encrypt(key, secret))

    def get(self, name: str) -> bytes:
        key = self._prefix + name
        sealed = self._store.get_erasable(key) if self.are_hybrid else self._store.get(key)
        if sealed is None:
            raise SetupError(
                f"This home no longer has its {name} for this study. Restore state.db from a "
                "backup, or freeze the study anew."
            )
        return self._identity.decrypt(key, sealed)

    def create(self, *, is_site: bool) -> dict[str, Any]:
        """Returns the public keys, for this party's approval."""
        if self.are_hybrid:
            self._run_key, key = None, RunKey.generate()
            self.put("run key", key.to_bytes())
            return {"run_key": key.public, "mask_key": key.mask_key.public}
        if not is_site:
            return {}
        self.put("mask key", (mask_key := MaskKey.generate()).to_bytes())
        return {"mask_key": mask_key.public}

    @property
    def run_key(self) -> RunKey:
        self._run_key = self._run_key or RunKey.from_bytes(self.get("run key"))
        return self._run_key

    @property
    def mask_key(self) -> MaskKey:
        return (
            self.run_key.mask_key if self.are_hybrid else MaskKey.from_bytes(self.get("mask key"))
        )

    @property
    def are_erased(self) -> bool:
        return self.are_hybrid and not self._store.keys(self._prefix)

    def erase(self) -> None:
        assert self.are_hybrid
        self._store.erase(self._prefix)
        self._run_key = None
