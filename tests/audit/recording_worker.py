"""The real worker of the sealed solve, which also writes down all that it learns."""

import json
import os
from pathlib import Path

import numpy as np

from securefed.crypto.sealed.algebra import SealedAlgebra
from securefed.crypto.sealed.party import MpcParty
from securefed.crypto.sealed.worker import serve
from securefed.federation.combine_worker import combine

reveal, inside, record = MpcParty.reveal, [], []


def recorded_reveal(party, kind, shares, field, announce):
    opening = reveal(party, kind, shares, field, announce)
    seen = [hex(number - field.modulus * (2 * number > field.modulus)) for number in opening.seen]
    record.append({"kind": kind, "inside": inside[-1] if inside else None, "seen": seen})
    return opening


def watch(name):
    method = getattr(SealedAlgebra, name)

    def watched(*arguments):
        inside.append(name)
        result = method(*arguments)
        inside.pop()
        for values in result.bits.values() if name == "inverse" else [result]:
            record.append({"kind": "declared", "values": np.ravel(values).tolist()})
        return result

    setattr(SealedAlgebra, name, watched)


def handle(job, totals, algebra):
    output = combine(job, totals, algebra)
    file = Path(os.environ["RECORD_FOLDER"], f"{totals.party.pid}.json")
    file.write_text(json.dumps(record), encoding="utf-8")
    return output


if __name__ == "__main__":
    MpcParty.reveal = recorded_reveal
    for name in ("open", "positive", "inverse"):
        watch(name)
    serve(handle)
