"""Opened values as they travel: a shape and big-endian bytes."""

import math
from typing import Any

import numpy as np

from securefed.errors import ProtocolError
from securefed.stats.engine.rounds import Opened

_WIRE_TYPES = {"bits": "u1", "numbers": ">f8"}


def to_wire(opened: Opened) -> dict[str, Any]:
    wire = {}
    for name, values in opened.items():
        kind = "bits" if values.dtype == bool else "numbers"
        wire[name] = [kind, list(values.shape), values.astype(_WIRE_TYPES[kind]).tobytes()]
    return wire


def from_wire(wire: dict[str, Any]) -> Opened:
    opened: Opened = {}
    for name, entry in wire.items():
        try:
            kind, shape, content = entry
            values = np.frombuffer(content, _WIRE_TYPES[kind])
            if len(values) != math.prod(shape) or not np.isfinite(values).all():
                raise ValueError
            opened[name] = values.reshape(shape).astype(bool if kind == "bits" else float)
        except (KeyError, TypeError, ValueError):
            raise ProtocolError("An opened value is malformed or is not finite.") from None
    return opened
