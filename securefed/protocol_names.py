"""The protocols, by what they have in common."""

from typing import Literal, TypeAlias

ProtocolName: TypeAlias = Literal["sealed", "sealed-envelope", "paillier", "envelope"]

SEALED = ("sealed", "sealed-envelope")  # three parties compute, and nobody sees the totals
PAILLIER = ("sealed", "paillier")  # the key holder has a Paillier key
PADDED = "sealed-envelope"  # it shares a pad with each site instead
