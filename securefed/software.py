"""Which securefed this is."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.2.0"


@cache
def software_version() -> str:
    """The release and a hash of its source, since installations from git share one number."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:8]}"
